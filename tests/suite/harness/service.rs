use std::{
    ffi::OsString,
    io::{BufRead, BufReader},
    process::Command,
};

use ureq::{Agent, http};

use super::{
    Finished, NO_REPEATS, PATIENCE, Process, Record, Site, TIMERS, Value, broker::reserve, cli,
    finish,
};

/// A running `serve`, and clients for it.
pub struct Service {
    pub process: Process,
    pub url: String,
    /// Sent with each request and command.
    pub token: Option<&'static str>,
    data: String,
    more: Vec<String>,
    /// Its commands have the same timers as it has.
    timers: Option<OsString>,
}

#[derive(Debug)]
pub struct Response {
    pub status: u16,
    pub headers: http::HeaderMap,
    pub text: String,
}

impl Service {
    pub fn start(site: &Site, data: &str, address: &str, more: &[&str]) -> Self {
        Self::start_as(site.command(&[]), data, address, more)
    }

    pub fn start_as(mut program: Command, data: &str, address: &str, more: &[&str]) -> Self {
        let timers = program
            .get_envs()
            .find(|(name, _)| *name == TIMERS)
            .and_then(|(_, value)| value.map(OsString::from));
        let process = Process::start(
            program
                .args(["serve", "--data", data, "--http", address])
                .args(more),
        );
        let url = process
            .prints("ready")
            .strip_prefix("ready ")
            .unwrap()
            .into();
        Self {
            process,
            url,
            token: None,
            data: data.into(),
            more: more.iter().map(|argument| argument.to_string()).collect(),
            timers,
        }
    }

    /// Kills the service, and starts it again at the same address after `meanwhile`.
    pub fn restart(self, site: &Site, meanwhile: impl FnOnce()) -> Self {
        let Self {
            process,
            url,
            token,
            data,
            more,
            ..
        } = self;
        drop(process);
        reserve(url.trim_start_matches("http://"));
        meanwhile();
        Self {
            token,
            ..Self::start(
                site,
                &data,
                url.trim_start_matches("http://"),
                &Vec::from_iter(more.iter().map(|argument| &**argument)),
            )
        }
    }

    /// Kills the service, and starts it again on a broker whose log has only these records.
    pub fn restart_on_new_log(
        self,
        site: &mut Site,
        records: &[Record],
        keeps_times: bool,
    ) -> Self {
        drop(self);
        site.start_new_log(records, keeps_times);
        site.serve(&[])
    }

    pub fn address(&self) -> &str {
        self.url.trim_start_matches("http://")
    }

    pub fn command(&self, arguments: &[&str]) -> Command {
        let mut command = cli(arguments);
        command
            .env("MDX_CONFIG_SERVER", &self.url)
            .env("USER", "tester")
            .envs(self.timers.iter().map(|value| (TIMERS, value)))
            .envs(self.token.map(|token| ("MDX_CONFIG_TOKEN", token)));
        command
    }

    /// The arguments are the words of `line`.
    pub fn run(&self, line: &str) -> Finished {
        finish(&mut self.command(&Vec::from_iter(line.split(' '))), b"")
    }

    /// The same, with no time to ask again after an answer that leaves the outcome open.
    pub fn run_once(&self, line: &str) -> Finished {
        let mut command = self.command(&Vec::from_iter(line.split(' ')));
        finish(command.env(TIMERS, NO_REPEATS), b"")
    }

    fn open(
        &self,
        method: &str,
        path: &str,
        headers: &[(&str, &str)],
        body: Vec<u8>,
    ) -> http::Response<ureq::Body> {
        let agent: Agent = Agent::config_builder()
            .http_status_as_error(false)
            .proxy(None)
            .timeout_global(Some(PATIENCE))
            .build()
            .into();
        let url = if path.starts_with("http") {
            path.into()
        } else {
            format!("{}{path}", self.url)
        };
        let token = self.token.map(|token| format!("Bearer {token}"));
        let headers = headers
            .iter()
            .copied()
            .chain(token.as_deref().map(|token| ("authorization", token)));
        let request = headers.fold(
            http::Request::builder().method(method).uri(url),
            |request, (name, value)| request.header(name, value),
        );
        if body.is_empty() {
            agent.run(request.body(()).unwrap())
        } else {
            agent.run(request.body(body).unwrap())
        }
        .unwrap_or_else(|error| panic!("{error}: {}", self.process.logs()))
    }

    pub fn raw(
        &self,
        method: &str,
        path: &str,
        headers: &[(&str, &str)],
        body: impl Into<Vec<u8>>,
    ) -> Response {
        let (head, body) = self.open(method, path, headers, body.into()).into_parts();
        Response {
            status: head.status.as_u16(),
            headers: head.headers,
            text: std::io::read_to_string(body.into_reader()).unwrap(),
        }
    }

    pub fn send(&self, method: &str, path: &str, body: &Value) -> Response {
        self.raw(
            method,
            path,
            &[("content-type", "application/json")],
            body.to_string(),
        )
    }

    pub fn call(&self, method: &str, path: &str) -> Response {
        self.raw(method, path, &[], "")
    }

    #[track_caller]
    pub fn get(&self, path: &str) -> Value {
        self.call("GET", path).is(200)
    }

    /// The `data` of each server-sent event.
    pub fn stream(
        &self,
        path: &str,
        headers: &[(&str, &str)],
    ) -> impl Iterator<Item = Value> + use<> {
        let response = self.open("GET", path, headers, Vec::new());
        assert_eq!(response.headers()["content-type"], "text/event-stream");
        let lines = BufReader::new(response.into_body().into_reader())
            .lines()
            .map(Result::unwrap);
        lines.filter_map(|line| Some(serde_json::from_str(line.strip_prefix("data: ")?).unwrap()))
    }
}

impl Response {
    #[track_caller]
    pub fn is(self, status: u16) -> Value {
        assert_eq!(self.status, status, "{}", self.text);
        serde_json::from_str(&self.text).unwrap()
    }

    /// An error in JSON, whose cause contains `cause`.
    #[track_caller]
    pub fn fails(self, status: u16, cause: &str) {
        let body = self.is(status);
        assert!(body["error"].as_str().unwrap().contains(cause), "{body}");
    }
}
