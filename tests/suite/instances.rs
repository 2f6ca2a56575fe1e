//! Several instances of the service on one topic.

use std::{thread, time::Instant};

use rdkafka::producer::{BaseProducer, BaseRecord, Producer};

use crate::{
    fleet::shows,
    harness::*,
    state_topic::{fill, stored},
};

fn leads(service: &Service) -> bool {
    service
        .call("GET", "/metrics")
        .text
        .contains("\nmdx_config_leader 1\n")
}

/// The leader first.
pub fn start<const N: usize>(site: &Site) -> [Service; N] {
    settle(
        site,
        std::array::from_fn(|index| site.instance(&format!("data-{index}"), &[])),
    )
}

/// Puts the leader first, once the group has settled on it.
fn settle<const N: usize>(site: &Site, mut instances: [Service; N]) -> [Service; N] {
    // The embedded broker's group may choose another than the one that is leading already.
    let mut last_change = (N, std::time::Instant::now());
    until("one to stay the leader", || {
        let leader = instances.iter().position(leads).unwrap_or(N);
        if leader != last_change.0 {
            last_change = (leader, std::time::Instant::now());
        }
        leader < N && (!site.broker.is_embedded() || last_change.1.elapsed().as_secs() >= 10)
    });
    instances.swap(0, last_change.0);
    instances
}

/// On the state topic, as a leader leaves it that dies within a commit.
fn open_transaction(site: &Site) -> BaseProducer {
    let mut config = site.broker.client();
    config
        .set("transactional.id", site.state_topic())
        .set("transaction.timeout.ms", "600000");
    let claimant: BaseProducer = config.create().unwrap();
    claimant.init_transactions(PATIENCE).unwrap();
    claimant.begin_transaction().unwrap();
    claimant
        .send(
            BaseRecord::to(&site.state_topic())
                .key("head")
                .payload("{}"),
        )
        .unwrap();
    claimant.flush(PATIENCE).unwrap();
    claimant
}

fn patch_if(service: &Service, revision: &Value, value: usize) -> u16 {
    let tag = format!("\"{revision}\"");
    let headers = [("content-type", "application/json"), ("if-match", &*tag)];
    service
        .raw("PATCH", "/v1/config", &headers, app(KEY, value).to_string())
        .status
}

#[test]
#[ignore = "needs a broker whose group keeps its leader"]
fn every_instance_answers_from_one_state_and_if_match_is_exact_across_them() {
    let site = Site::new();
    let instances = start::<3>(&site);
    fill(&instances[1]);
    for instance in &instances[1..] {
        assert_eq!(stored(instance), stored(&instances[0]));
        assert_eq!(instance.get("/readyz")["status"], "ok");
    }
    for round in 1..=20 {
        let revision = instances[round % 3].get("/v1/config")["revision"].clone();
        assert_eq!(revision, round + 2);
        let mut statuses = thread::scope(|scope| {
            let writers = instances
                .each_ref()
                .map(|instance| scope.spawn(|| patch_if(instance, &revision, round)));
            writers.map(|writer| writer.join().unwrap())
        });
        statuses.sort_unstable();
        assert_eq!(statuses, [200, 412, 412]);
    }

    let _listener = site.join("a", &[]);
    instances[2]
        .run("set --wait behaviorMaxPoints=5")
        .exited(0, "1 of 1 replicas");
    assert_eq!(
        site.peer().all("upsert-all").len(),
        1,
        "only the leader replies"
    );
    for (instance, role) in instances.iter().zip(["leader", "standby", "standby"]) {
        let address = instance.url.trim_start_matches("http://");
        let listed = instances[1].get("/v1/fleet")["instances"].clone();
        let found = listed
            .as_array()
            .unwrap()
            .iter()
            .find(|listed| listed["address"] == address);
        assert_eq!(found.unwrap()["role"], role);
        let metrics = instance.call("GET", "/metrics").text;
        assert!(
            metrics.contains("mdx_config_instances{role=\"standby\"} 2"),
            "{metrics}"
        );
        assert!(!instance.process.logs().contains("second service"));
    }
}

#[test]
#[ignore = "needs a broker whose group keeps its leader"]
fn a_standby_takes_over_from_a_leader_that_is_stopped_and_from_one_that_is_killed() {
    let site = Site::new();
    let [first, second, third] = start::<3>(&site);
    let (_listener, worker) = (site.join("a", &[]), site.watch("a"));
    fill(&first);
    let history = first.get("/v1/history");
    let follower = Process::start(&mut third.command(&["events", "--follow", "changed"]));
    follower.says("following");

    first.process.terminate().succeeded();
    assert_eq!(third.get("/v1/history"), history);
    third
        .run("set --wait behaviorMaxPoints=20")
        .exited(0, "revision 4");
    follower.prints("\"20\"");
    let (leader, last) = if leads(&second) {
        (second, third)
    } else {
        (third, second)
    };

    drop(leader);
    last.run("set --wait behaviorMaxPoints=30")
        .exited(0, "revision 5");
    shows(|| last.run("status"), ": gone");
    assert_eq!(worker.history(KEY), words("100 1 20 30"));
    assert_eq!(
        follower
            .lines()
            .iter()
            .filter(|line| line.contains("\"revision\":4"))
            .count(),
        1
    );
}

#[test]
#[ignore = "needs a broker whose group keeps its leader"]
fn a_leader_that_is_paused_and_resumes_answers_nothing_from_its_old_state() {
    let site = Site::new();
    let [paused, other] = start::<2>(&site);
    let (_listener, worker) = (site.join("a", &[]), site.watch("a"));
    paused.run("set --wait behaviorMaxPoints=1").succeeded();
    paused.process.signal(Signal::STOP);
    until("the other to lead", || leads(&other));
    assert_eq!(patch_if(&other, &json!(1), 2), 200);

    thread::scope(|scope| {
        // Until it has found the new leader it may refuse, or mark its answer as perhaps old.
        let write = scope.spawn(|| {
            eventually(
                || "a verdict".into(),
                || Some(patch_if(&paused, &json!(1), 3)).filter(|status| *status != 503),
            )
        });
        let read = scope.spawn(|| {
            eventually(
                || "an answer from a leader".into(),
                || {
                    let answer = paused.call("GET", "/v1/config");
                    (answer.status != 503 && !answer.headers.contains_key("mdx-no-leader"))
                        .then(|| answer.is(200))
                },
            )
        });
        // Those two wait in its socket meanwhile.
        other.run("set --wait in3dMode=true").succeeded();
        paused.process.signal(Signal::CONT);
        assert_eq!(write.join().unwrap(), 412);
        assert_eq!(read.join().unwrap()["revision"], 3);
    });
    paused.process.says("no longer leads");
    assert_eq!(worker.history(KEY), words("100 1 2"));
}

#[test]
fn an_update_that_a_former_leader_publishes_late_changes_nothing() {
    let site = Site::new();
    let service = site.serve(&[]);
    let (_listener, worker, mut peer) = (site.join("a", &[]), site.watch("a"), site.peer());
    service.run("set --wait behaviorMaxPoints=1").succeeded();
    let mut late = peer.all("upsert").remove(0);
    late.headers
        .insert("reference-id".into(), "video-analytics-api-late".into());

    let service = service.restart(&site, || {});
    assert_eq!(patch_if(&service, &json!(1), 2), 200);
    peer.send_again(&[late], false);
    service
        .run("set --wait in3dMode=true")
        .exited(0, "revision 3");
    assert_eq!(worker.history(KEY), words("100 1 2"));
    shows(|| service.run("status"), "replica a: current");
}

#[test]
fn a_term_that_someone_has_made_up_is_outbid_in_that_topic_alone() {
    let site = Site::new();
    let (service, _listener, mut peer) = (site.serve(&[]), site.join("a", &[]), site.peer());
    site.broker
        .create_topic(&format!("{}.north", site.topic), 1);
    service.run("workspace create north").succeeded();
    let mut mark = peer.nth(0, |record| record.is("leader"));
    let term = mark.headers["mdx.term"].clone();
    mark.headers.insert("mdx.term".into(), format!("{term}00"));
    peer.send_again(&[mark], false);
    peer.nth(0, |record| {
        record.is("leader") && record.headers["mdx.term"] == format!("{term}01")
    });
    service
        .run("set --wait behaviorMaxPoints=1")
        .exited(0, "1 of 1 replicas");
    service.run("set -w north behaviorMaxPoints=1").succeeded();
    let upserts = Peer::new(&site.broker, &format!("{}.north", site.topic)).all("upsert");
    assert_eq!(upserts[0].headers["mdx.term"], term);
}

#[test]
#[ignore = "needs a broker that holds records back behind an open transaction"]
fn a_leader_that_is_fenced_by_one_which_then_dies_takes_over_again() {
    let site = Site::new();
    let service = site.serve(&[]);
    let _open = open_transaction(&site);
    service.process.says("no longer leads");
    service
        .run("set behaviorMaxPoints=1")
        .exited(0, "revision 1");
}

#[test]
#[ignore = "needs a broker that holds records back behind an open transaction"]
fn a_standby_takes_over_from_a_leader_that_falls_silent_within_a_transaction() {
    let site = Site::new();
    let [silent, other] = start::<2>(&site);
    // So it reads the last commit only once the topic has no end that it could reach.
    other.process.signal(Signal::STOP);
    silent.run("set behaviorMaxPoints=1").succeeded();
    silent.process.signal(Signal::STOP);
    let _open = open_transaction(&site);
    other.process.signal(Signal::CONT);
    until("the other to lead", || leads(&other));
    other.run("set behaviorMaxPoints=2").exited(0, "revision 2");
}

#[test]
#[ignore = "needs a broker whose group keeps its leader"]
fn every_instance_checks_tokens_and_the_leader_learns_whose_a_write_is() {
    let site = Site::new();
    site.write(
        "tokens.json",
        json!([{"name": "ann", "token": SECRET, "access": "write"}]).to_string(),
    );
    let mut instances =
        ["first", "second"].map(|data| site.instance(data, &["--tokens", "tokens.json"]));
    for instance in &mut instances {
        instance
            .call("GET", "/v1/config")
            .fails(401, "needs a bearer token");
        instance.token = Some(SECRET);
    }
    let [leader, standby] = settle(&site, instances);
    standby
        .run("set behaviorMaxPoints=1")
        .exited(0, "revision 1");
    leader.run("history").exited(0, "ann");
}

#[test]
#[ignore = "needs a broker whose group keeps its leader"]
fn a_standby_that_cannot_reach_the_leader_is_not_ready_and_says_why() {
    let site = Site::new().faster(Timers::Patience, 3);
    let unreachable = format!("127.0.0.1:{}", free_port());
    let also_unreachable = format!("127.0.0.1:{}", free_port());
    let instances = [("first", unreachable), ("second", also_unreachable)]
        .map(|(data, address)| site.instance(data, &["--advertise", &address]));
    let [leader, standby] = settle(&site, instances);
    until("it to be unready", || {
        ["/readyz", "/readyz/reads"].map(|probe| standby.call("GET", probe).status) == [503; 2]
    });
    standby.process.says("this standby is not ready");
    standby
        .run("set behaviorMaxPoints=1")
        .exited(1, "nothing was done")
        .exited(1, "give it --advertise");
    assert_eq!(leader.get("/v1/config")["revision"], 0);
    site.run(&["serve", "--data", "other", "--advertise", "http://host"])
        .exited(2, "give HOST:PORT");
}

#[test]
#[ignore = "needs a broker whose group keeps its leader"]
#[cfg(target_os = "linux")]
fn a_leader_whose_disk_is_full_hands_over_and_passes_requests_on() {
    let site = Site::new();
    let [full, other] = start::<2>(&site);
    crate::crashes::limit_file_size(&full.process, Some(2));
    let mut peer = site.peer();
    peer.upsert(&app(KEY, 1));
    until("the other to lead", || leads(&other));
    full.run("set in3dMode=true").exited(0, "revision 2");
    assert_eq!(full.call("GET", "/readyz").status, 503);
    shows(|| other.run("status"), "database cannot be written");
    crate::crashes::limit_file_size(&full.process, None);
    until("it to be ready", || {
        full.call("GET", "/readyz").status == 200
    });
}

#[test]
fn with_kafka_away_every_instance_still_answers_reads() {
    let mut site = Site::embedded();
    let instances = start::<2>(&site);
    instances[1].run("set behaviorMaxPoints=1").succeeded();
    site.broker.down();
    // A leader can be unready before that, but its answers are still current.
    until("the lease to end", || !instances.iter().any(leads));
    for instance in &instances {
        until("it to notice", || {
            instance.call("GET", "/readyz").status == 503
        });
        assert_eq!(instance.call("GET", "/readyz/reads").status, 200);
        let answer = instance.call("GET", "/v1/config");
        assert_eq!(answer.headers["mdx-no-leader"], "1");
        assert_eq!(answer.is(200)["revision"], 1);
        instance.run("export").exited(0, "what it shows may be old");
        instance
            .run("set behaviorMaxPoints=2")
            .exited(1, "cannot reach Kafka");
    }
    // The embedded broker fences nobody, so the two could both commit as it comes back.
    let [former_leader, standby] = instances;
    drop(standby);
    site.broker.up();
    until("a write to work", || {
        patch_if(&former_leader, &json!(1), 3) < 500
    });
    let answer = eventually(
        || "an answer that is sure to be current".into(),
        || {
            let answer = former_leader.call("GET", "/v1/config");
            (!answer.headers.contains_key("mdx-no-leader")).then_some(answer)
        },
    );
    assert_eq!(answer.is(200)["values"][0]["value"], "3");
}

#[test]
fn with_kafka_away_and_the_last_leader_dead_or_paused_a_standby_answers_reads_from_its_own_copy() {
    for signal in [Signal::KILL, Signal::STOP] {
        let mut site = Site::embedded();
        site.serve(&[]).run("set behaviorMaxPoints=1").succeeded();
        let first = site.serve(&[]);
        let [leader, standby] = settle(&site, [first, site.instance("second", &[])]);
        site.broker.down();
        leader.process.signal(signal);
        let asked_at = Instant::now();
        let answer = eventually(
            || "an answer".into(),
            || Some(standby.call("GET", "/v1/config")).filter(|answer| answer.status == 200),
        );
        assert!(
            asked_at.elapsed() < PATIENCE,
            "it has waited for the leader"
        );
        assert_eq!(answer.headers["mdx-no-leader"], "1");
        assert_eq!(answer.is(200)["revision"], 1);
        assert_eq!(standby.call("GET", "/readyz/reads").status, 200);
    }
}

#[test]
fn instances_that_restart_while_kafka_is_away_are_all_ready_for_reads() {
    let mut site = Site::embedded();
    site.serve(&[]).run("set behaviorMaxPoints=1").succeeded();
    let first = site.serve(&[]);
    let instances = settle(&site, [first, site.instance("second", &[])]);
    site.broker.down();
    let [leader, standby] = instances;
    let leader = leader.restart(&site, || {});
    let instances = [leader, standby.restart(&site, || {})];
    for instance in &instances {
        until("it to be ready for reads", || {
            instance.call("GET", "/readyz/reads").status == 200
        });
        assert_eq!(instance.get("/v1/config")["revision"], 1);
    }
}
