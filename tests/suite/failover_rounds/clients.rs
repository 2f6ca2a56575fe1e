//! Clients that keep asking any of the instances, and what they were told.

use std::{
    collections::BTreeMap,
    sync::{
        Mutex,
        atomic::{AtomicBool, AtomicU64, Ordering::SeqCst},
    },
    time::{Duration, Instant},
};

use ureq::{Agent, http::Request};

use crate::harness::*;

pub const TENANT: &str = "/v1/workspaces/north";

#[derive(Default)]
pub struct Clients {
    pub urls: Vec<String>,
    pub stop: AtomicBool,
    pub told: Mutex<Told>,
    last_value: AtomicU64,
}

#[derive(Default)]
pub struct Told {
    /// By revision: the value of each write that was answered as done.
    pub writes: BTreeMap<u64, String>,
    /// The same in the workspace, where overrides also expire.
    pub temporary_writes: BTreeMap<u64, String>,
    /// When the last of `writes` to be answered was sent.
    pub last_write_sent: Option<Instant>,
    /// The values of writes that were refused for their condition.
    pub refused: Vec<String>,
    pub unanswered: usize,
    /// By revision: the value that reads have shown.
    pub reads: BTreeMap<u64, Value>,
    /// By id: what the queue has given.
    pub events: BTreeMap<u64, Value>,
    pub confirmed_through: u64,
}

/// Panics if the number has meant something else before.
#[track_caller]
fn note<T: PartialEq + std::fmt::Debug>(known: &mut BTreeMap<u64, T>, number: u64, meaning: T) {
    match known.get(&number) {
        Some(earlier) => assert_eq!(*earlier, meaning, "{number} means two things"),
        None => drop(known.insert(number, meaning)),
    }
}

impl Clients {
    pub fn new(urls: Vec<String>) -> Self {
        Self {
            urls,
            ..Self::default()
        }
    }

    pub fn repeat(&self, step: impl Fn(&Self) -> Option<()>) {
        while !self.stop.load(SeqCst) {
            step(self);
            std::thread::sleep(Duration::from_millis(fastrand::u64(..30)));
        }
    }

    /// `None` if the instance gives no answer, or says that it cannot. Half of the requests outwait
    /// a pause.
    fn ask(
        &self,
        method: &str,
        path: &str,
        if_match: Option<u64>,
        body: &Value,
    ) -> Option<(u16, Value)> {
        let patience = Duration::from_secs(if fastrand::bool() { 2 } else { 20 });
        let settings = Agent::config_builder()
            .http_status_as_error(false)
            .proxy(None);
        let agent: Agent = settings.timeout_global(Some(patience)).build().into();
        let url = fastrand::choice(&self.urls).unwrap();
        let mut request = Request::builder()
            .method(method)
            .uri(format!("{url}{path}"));
        if let Some(revision) = if_match {
            request = request.header("if-match", format!("\"{revision}\""));
        }
        let response = if body.is_null() {
            agent.run(request.body(()).unwrap())
        } else {
            agent.run(
                request
                    .header("content-type", "application/json")
                    .body(body.to_string())
                    .unwrap(),
            )
        };
        let mut response = response.ok()?;
        let status = response.status().as_u16();
        let body: Value = serde_json::from_str(&response.body_mut().read_to_string().ok()?).ok()?;
        assert!(
            [200, 412, 503, 504].contains(&status),
            "{method} {path}: {status} {body}"
        );
        (status < 500).then_some((status, body))
    }

    fn new_value(&self) -> String {
        (1_000 + self.last_value.fetch_add(1, SeqCst)).to_string()
    }

    pub fn write_conditionally(&self) -> Option<()> {
        let known = self.told.lock().unwrap().writes.keys().next_back().copied();
        let (_, config) = self.ask("GET", "/v1/config", None, &Value::Null)?;
        let revision = config["revision"].as_u64().unwrap();
        assert!(
            Some(revision) >= known,
            "revision {revision} was read after {known:?} was confirmed"
        );
        note(
            &mut self.told.lock().unwrap().reads,
            revision,
            config["values"][0]["value"].clone(),
        );

        let (value, sent) = (self.new_value(), Instant::now());
        let answer = self.ask("PATCH", "/v1/config", Some(revision), &app(KEY, &value));
        let mut told = self.told.lock().unwrap();
        match answer {
            Some((200, result)) => {
                assert_eq!(
                    result["revision"],
                    revision + 1,
                    "If-Match was not exact: {result}"
                );
                note(&mut told.writes, revision + 1, value);
                told.last_write_sent = told.last_write_sent.max(Some(sent));
            }
            Some(_) => told.refused.push(value),
            None => told.unanswered += 1,
        }
        Some(())
    }

    pub fn write_temporarily(&self) -> Option<()> {
        std::thread::sleep(Duration::from_millis(fastrand::u64(..400)));
        let value = self.new_value();
        let body = json!({"value": value, "ttlMs": 200});
        let (_, result) = self.ask("PUT", &format!("{TENANT}/config/app/{KEY}"), None, &body)?;
        let revision = result["revision"].as_u64().unwrap();
        note(
            &mut self.told.lock().unwrap().temporary_writes,
            revision,
            value,
        );
        Some(())
    }

    pub fn read_queue(&self) -> Option<()> {
        let take = json!({"limit": 20, "leaseMs": 500});
        let (_, batch) = self.ask("POST", "/v1/subscriptions/audit/take", None, &take)?;
        assert_eq!(batch["dropped"], 0);
        let mut last = None;
        for event in batch["events"].as_array().unwrap() {
            let id = event["id"].as_u64().unwrap();
            let mut told = self.told.lock().unwrap();
            assert!(
                id > told.confirmed_through,
                "event {id} came again after it was confirmed"
            );
            note(&mut told.events, id, event.clone());
            last = Some(id);
        }
        let through = last?;
        self.ask(
            "POST",
            "/v1/subscriptions/audit/confirm",
            None,
            &json!({"through": through}),
        )?;
        self.told.lock().unwrap().confirmed_through = through;
        Some(())
    }
}
