//! Three instances of the service under random faults. `scripts/failover-rounds` runs many.

mod clients;

use std::{
    collections::BTreeMap,
    fs,
    net::TcpStream,
    sync::atomic::Ordering::SeqCst,
    thread,
    time::{Duration, Instant},
};

use clients::{Clients, TENANT};
use rdkafka::producer::{BaseProducer, Producer};

use crate::{fleet::shows, harness::*, outages::trim};

const LIMITS: [&str; 2] = ["--history-limit", "1000000"];

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Fault {
    Kill,
    Terminate,
    Pause,
    Wipe,
    RestoreOldCopy,
    WipeAll,
}

const FAULTS: [Fault; 6] = [
    Fault::Kill,
    Fault::Terminate,
    Fault::Pause,
    Fault::Wipe,
    Fault::RestoreOldCopy,
    Fault::WipeAll,
];

fn chosen_faults() -> Vec<Fault> {
    let names = std::env::var("FAILOVER_FAULTS").ok();
    let is_chosen = |fault: &Fault| {
        names
            .as_ref()
            .is_none_or(|names| names.split(',').any(|name| name == format!("{fault:?}")))
    };
    FAULTS.into_iter().filter(is_chosen).collect()
}

/// When a fault may strike.
#[derive(Clone, Copy, PartialEq)]
enum Moment {
    Any,
    /// So that no transaction is aborted. After one, noida-db 0.2.3 has a reader that starts later
    /// skip that producer's commits too, and no standby can follow the topic.
    BetweenCommits,
}

struct Trio<'a> {
    site: &'a Site,
    moment: Moment,
    addresses: [String; 3],
    instances: [Option<Service>; 3],
}

impl Trio<'_> {
    fn start(&mut self, index: usize) {
        let data = format!("data-{index}");
        self.instances[index] = Some(Service::start(
            self.site,
            &data,
            &self.addresses[index],
            &LIMITS,
        ));
    }

    fn instance(&self, index: usize) -> &Service {
        self.instances[index].as_ref().unwrap()
    }

    fn wipe(&mut self, index: usize) {
        self.instances[index] = None;
        fs::remove_dir_all(self.site.path(&format!("data-{index}"))).unwrap();
    }

    fn leader(&self) -> usize {
        let leads = |index: &usize| {
            self.instance(*index)
                .call("GET", "/metrics")
                .text
                .contains("\nmdx_config_leader 1\n")
        };
        eventually(|| "a leader".into(), || (0..3).find(leads))
    }

    /// Where faults strike only between commits, pauses these instances at such a moment.
    fn await_moment(&self, victims: &[usize]) {
        if self.moment == Moment::Any {
            return;
        }
        let signal = |signal| {
            for index in victims {
                self.instance(*index).process.signal(signal);
            }
        };
        until("a moment between two commits", || {
            signal(Signal::STOP);
            // Nothing shows whether the broker has yet to read what they have sent.
            thread::sleep(Duration::from_millis(200));
            let is_too_soon = is_within_a_commit(self.site);
            if is_too_soon {
                signal(Signal::CONT);
            }
            !is_too_soon
        });
    }

    /// Gives the time from the fault to the answer of a write that was sent after it.
    fn suffer(&mut self, fault: Fault, victim: usize, clients: &Clients) -> Duration {
        match fault {
            // It ends its commit by itself.
            Fault::Terminate => {}
            Fault::WipeAll => self.await_moment(&[0, 1, 2]),
            _ => self.await_moment(&[victim]),
        }
        let began = Instant::now();
        let mut stopping = None;
        match fault {
            Fault::Kill => self.instances[victim] = None,
            Fault::Terminate => {
                self.instance(victim).process.signal(Signal::TERM);
                stopping = self.instances[victim].take();
                let address = &self.addresses[victim];
                until("it to take no more requests", || {
                    TcpStream::connect(address).is_err()
                });
            }
            Fault::Pause => self.instance(victim).process.signal(Signal::STOP),
            Fault::Wipe => self.wipe(victim),
            Fault::RestoreOldCopy => {
                self.instances[victim] = None;
                self.site.copy_files("backup", &format!("data-{victim}"));
            }
            Fault::WipeAll => {
                for index in 0..3 {
                    self.wipe(index);
                }
                self.start(victim);
            }
        }
        let struck = Instant::now();
        // A client of its own, since all the others may be waiting for one that is paused.
        let survivor = (0..3)
            .map(|step| (victim + 1 + step) % 3)
            .find(|index| self.instances[*index].is_some());
        let survivor = self.instance(survivor.unwrap());
        until("a write to work", || {
            survivor
                .send(
                    "PUT",
                    &format!("{TENANT}/config/app/in3dMode"),
                    &json!({"value": "true"}),
                )
                .status
                == 200
        });
        let outage = began.elapsed();
        if let Some(instance) = stopping {
            instance.process.wait().succeeded();
        }
        if fault == Fault::Pause {
            self.instance(victim).process.signal(Signal::CONT);
        }
        for index in 0..3 {
            if self.instances[index].is_none() {
                self.start(index);
            }
        }
        until("the clients to get through", || {
            clients.told.lock().unwrap().last_write_sent > Some(struck)
        });
        outage
    }
}

impl Drop for Trio<'_> {
    fn drop(&mut self) {
        if thread::panicking() {
            for instance in self.instances.iter().flatten() {
                println!("{}:\n{}", instance.url, instance.process.logs());
            }
        }
    }
}

/// By revision: what the history says was set in it.
fn history(service: &Service, base: &str) -> BTreeMap<u64, Value> {
    let mut revisions = BTreeMap::new();
    let mut query = String::new();
    loop {
        let page = service.get(&format!("{base}/history?limit=1000{query}"));
        for entry in page["entries"].as_array().unwrap() {
            let earlier = revisions.insert(
                entry["revision"].as_u64().unwrap(),
                entry["changes"][0]["new"].clone(),
            );
            assert!(earlier.is_none(), "a revision repeats: {entry}");
        }
        match page["next"].as_u64() {
            Some(next) => query = format!("&before={next}"),
            None => break,
        }
    }
    assert!(
        revisions.keys().copied().eq(1..=revisions.len() as u64),
        "a revision is missing"
    );
    revisions
}

/// Whether the state topic ends in a transaction that is still open.
fn is_within_a_commit(site: &Site) -> bool {
    let [committed, written] = ["read_committed", "read_uncommitted"].map(|level| {
        let mut config = site.broker.client();
        let client: BaseProducer = config.set("isolation.level", level).create().unwrap();
        let watermarks = client
            .client()
            .fetch_watermarks(&site.state_topic(), 0, PATIENCE);
        watermarks.unwrap().1
    });
    committed != written
}

/// Ends the clients also when a check fails.
struct StopOnDrop<'a>(&'a Clients);

impl Drop for StopOnDrop<'_> {
    fn drop(&mut self) {
        self.0.stop.store(true, SeqCst);
    }
}

#[test]
#[ignore = "needs Apache Kafka"]
fn nothing_confirmed_is_lost_and_no_number_means_two_things() {
    run_rounds(Moment::Any);
}

#[test]
#[ignore = "needs a real broker"]
fn the_same_holds_for_faults_between_commits() {
    run_rounds(Moment::BetweenCommits);
}

fn run_rounds(moment: Moment) {
    let site = &Site::new();
    assert!(!site.broker.is_embedded(), "this test needs a real broker");
    let setting = |name| {
        std::env::var(name)
            .ok()
            .map(|text| text.parse::<u64>().unwrap())
    };
    let seed = setting("FAILOVER_SEED").unwrap_or_else(|| fastrand::u64(..));
    let mut random = fastrand::Rng::with_seed(seed);
    println!("FAILOVER_SEED={seed}");

    let addresses = [(); 3].map(|()| format!("127.0.0.1:{}", free_port()));
    let clients = Clients::new(
        addresses
            .iter()
            .map(|address| format!("http://{address}"))
            .collect(),
    );
    let mut trio = Trio {
        site,
        moment,
        addresses,
        instances: [None, None, None],
    };
    trio.start(0);
    for line in [
        "workspace create north",
        "subscription create --id audit --delivery queue --max-events 1000000 changed",
    ] {
        trio.instance(0).run(line).succeeded();
    }
    trio.instances[0]
        .take()
        .unwrap()
        .process
        .terminate()
        .succeeded();
    site.copy_files("data-0", "backup");
    for index in 0..3 {
        trio.start(index);
    }
    let (_listener, worker) = (site.join("a", &[]), site.watch("a"));

    let mut outages = BTreeMap::<Fault, Vec<Duration>>::new();
    thread::scope(|scope| {
        let _stop = StopOnDrop(&clients);
        let writers = [Clients::write_conditionally as fn(&Clients) -> Option<()>; 4];
        for step in writers
            .into_iter()
            .chain([Clients::write_temporarily, Clients::read_queue] as [fn(&Clients) -> _; 2])
        {
            let clients = &clients;
            scope.spawn(move || clients.repeat(step));
        }
        let mut faults = chosen_faults();
        for round in 0..setting("FAILOVER_ROUNDS").unwrap_or(6) as usize {
            if round % faults.len() == 0 {
                random.shuffle(&mut faults);
            }

            thread::sleep(Duration::from_millis(random.u64(..3_000)));
            let leader = trio.leader();
            let victim = if random.u8(..4) == 0 {
                random.usize(..3)
            } else {
                leader
            };
            let fault = faults[round % faults.len()];
            let outage = trio.suffer(fault, victim, &clients);
            println!(
                "round {round}: {fault:?} of {victim}, led by {leader}; writes again after {outage:.1?}"
            );
            if victim == leader {
                outages.entry(fault).or_default().push(outage);
            }
        }
    });

    until("the queue to be read", || {
        clients.read_queue();
        let queue = trio.instance(0).call("GET", "/v1/subscriptions/audit");
        queue.status == 200 && queue.is(200)["depth"] == 0
    });
    shows(|| trio.instance(0).run("status"), "replica a: current");
    // What is checked then comes from the state topic alone.
    trio.await_moment(&[0, 1, 2]);
    for index in 0..3 {
        trio.wipe(index);
    }
    trim(site, &site.peer());
    trio.start(0);
    until("it to be ready", || {
        trio.instance(0).call("GET", "/readyz").status == 200
    });
    let service = trio.instance(0);

    let told = clients.told.into_inner().unwrap();
    let revisions = history(service, "/v1");
    for (revision, value) in &told.writes {
        assert_eq!(revisions[revision]["value"], *value, "revision {revision}");
    }
    for (revision, value) in told.reads.range(1..) {
        assert_eq!(revisions[revision]["value"], *value, "revision {revision}");
    }
    let values = Vec::from_iter(
        revisions
            .values()
            .map(|new| new["value"].as_str().unwrap().to_owned()),
    );
    assert!(
        told.refused.iter().all(|value| !values.contains(value)),
        "a refused write was applied"
    );
    let from_queue = told
        .events
        .values()
        .map(|event| event["data"]["new"]["value"].as_str().unwrap());
    assert_eq!(
        Vec::from_iter(from_queue),
        values,
        "the queue gives each change once, in order"
    );
    let mut in_order = values.iter();
    for value in &worker.history(KEY)[1..] {
        assert!(
            in_order.any(|stored| stored == value),
            "a worker has read {value} out of turn"
        );
    }
    assert_eq!(site.get("a", KEY), *values.last().unwrap());
    let tenant_revisions = history(service, TENANT);
    for (revision, value) in &told.temporary_writes {
        assert_eq!(
            tenant_revisions[revision]["temporary"]["value"], *value,
            "revision {revision}"
        );
    }

    println!(
        "{} conditional writes confirmed, {} refused, {} unanswered; {} temporary writes; {} events",
        told.writes.len(),
        told.refused.len(),
        told.unanswered,
        told.temporary_writes.len(),
        told.events.len()
    );
    for (fault, mut times) in outages {
        times.sort();
        let (median, longest) = (times[times.len() / 2], times[times.len() - 1]);
        println!(
            "{fault:?} of the leader, {} times: median {median:.1?}, longest {longest:.1?}",
            times.len()
        );
    }
}
