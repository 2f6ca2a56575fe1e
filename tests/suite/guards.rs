//! Trials that are guarded by metrics.

use crate::{
    fleet::shows,
    harness::*,
    stages::{Fleet, histories, trial},
    trials::{ends_as, fleet, is_taken_back},
};

fn set(service: &Service, flags: &str, guard: &str) -> std::process::Command {
    let mut command = service.command(&["set", "--guard", guard, "behaviorMaxPoints=300"]);
    command.args(words(flags));
    command
}

fn start(service: &Service, flags: &str, guard: &str) -> u64 {
    let started = finish(set(service, flags, guard).arg("--json"), b"").succeeded();
    started.json()["trial"]["id"].as_u64().unwrap()
}

fn alerts([a, b, c]: [u32; 3]) -> String {
    format!("alerts{{replica=\"a\"}} {a}\nalerts{{replica=\"b\"}} {b}\nalerts{{replica=\"c\"}} {c}")
}

#[test]
#[ignore = "needs Prometheus"]
fn each_stage_is_held_to_a_share_of_what_its_own_replicas_had_before() {
    let site = Site::new().faster(Timers::Trials, 2);
    let prometheus = Prometheus::start(&site, &alerts([100, 100, 10]));
    let Fleet {
        service,
        workers,
        listeners: _listeners,
    } = Fleet::start(&site, &["--prometheus", &prometheus.url]);
    let guard = r#"sum(alerts{replica=~"$replicas"}) >= 80%"#;
    let id = start(&service, "--trial 10s --stage ring=canary --stage 2", guard);
    service.run(&format!("trial pause {id}")).succeeded();
    // The first stage does not have `a`.
    prometheus.show(&alerts([1, 100, 9]));
    until("a reading", || {
        let readings = trial(&service, id)["guards"][0]["readings"].clone();
        readings
            .as_array()
            .unwrap()
            .iter()
            .any(|point| point["value"] == 9.0 && point["bound"] == 8.0)
    });

    service.run(&format!("trial next {id}")).succeeded();
    let reason = format!(
        "the guard {guard} was broken 3 times in a row: its value is 10, and its bound 88, which is 80% of 110"
    );
    let cause = is_taken_back(&service, id, &reason);
    assert_eq!(
        (&cause["guard"], &cause["unproven"]),
        (&json!(guard), &json!(false))
    );
    assert_eq!(
        histories(&service, &workers),
        ["150 300 150", "150", "150 300 150"]
    );

    finish(
        &mut set(
            &service,
            "--trial 1s --stage 1 --wait",
            r#"alerts{replica=~"$replicas"} <= 100%"#,
        ),
        b"",
    )
    .exited(0, "<= 100% holds")
    .exited(0, "kept");
}

#[test]
#[ignore = "needs Prometheus"]
fn a_guard_that_is_wrong_or_false_already_is_refused_also_in_a_dry_run() {
    let site = Site::new();
    // Each character that means something to a pattern, or to a string of PromQL.
    let id = r#"a.b|.*"'`\ é$replicas"#;
    let page = format!(
        "alerts{{replica={}}} 5\nalerts{{replica=\"other\"}} 0\nnothing NaN",
        json!(id)
    );
    let mut prometheus = Prometheus::start(&site, &page);
    let service = site.serve(&["--prometheus", &prometheus.url]);
    let _listener = site.start_listener("a", &["--replica-id", id]).ready();
    shows(|| service.run("status"), ": current");
    for (guard, status, text) in [
        (
            r#"alerts{replica=~"$replicas"} >= 5"#,
            0,
            "nothing was sent",
        ),
        ("alerts{replica=~'$replicas'} >= 5", 0, "nothing was sent"),
        ("alerts{replica=~`$replicas`} >= 5", 0, "nothing was sent"),
        ("1 + 1 <= 2", 0, "nothing was sent"),
        ("min(alerts) >= 80%", 0, "cannot see a fall"),
        (
            "sum(alerts) <= 4.5",
            1,
            "is false already: its value is 5, and its bound 4.5",
        ),
        ("alerts >= 1", 1, r#"replica="other"}"#),
        ("sum(alerts) / 0 <= 1e300", 1, "its value is inf"),
        ("sum(alerts >= 1", 1, "Prometheus says:"),
        ("alert >= 0", 1, "its query gives no data"),
        ("nothing >= 0", 1, "its query gives NaN"),
        ("alerts[1m] >= 0", 1, "its query gives a range"),
        (r#""text" >= 0"#, 1, "its query gives a string"),
        ("alerts > 1", 2, "must end in >= or <="),
        ("alerts <= 9 and up <= 0", 2, "give each its own guard"),
        ("min(alerts) <= 120%", 0, "is broken by any rise"),
        (
            r#"none{r=~"$replicas"} >= 0"#,
            1,
            r#"It was asked as none{r=~"(?:a"#,
        ),
    ] {
        finish(&mut set(&service, "--trial 1m --dry-run", guard), b"").exited(status, text);
    }
    finish(&mut set(&service, "--trial 1m", "sum(alerts) <= 1"), b"").exited(1, "is false already");
    prometheus.stop();
    finish(&mut set(&service, "--trial 1m", "up >= 0"), b"")
        .exited(1, "Prometheus cannot be asked");
    assert_eq!(service.get("/v1/config")["revision"], 0);
}

#[test]
#[ignore = "needs Prometheus"]
fn with_no_reading_a_stage_waits_and_in_the_end_is_inconclusive() {
    let site = Site::new().faster(Timers::Trials, 2);
    let mut prometheus = Prometheus::start(&site, "alerts 5");
    let Fleet {
        service,
        workers,
        listeners: _listeners,
    } = Fleet::start(&site, &["--prometheus", &prometheus.url]);
    for (page, why) in [
        (Some(""), "gives no data"),
        (Some("alerts NaN"), "gives NaN"),
        (None, "cannot be asked"),
    ] {
        prometheus.show("alerts 5");
        let id = start(&service, "--trial 5s --stage ring=canary", "alerts >= 1");
        service.run(&format!("trial pause {id}")).succeeded();
        match page {
            Some(page) => prometheus.show(page),
            None => prometheus.stop(),
        }
        service.run(&format!("trial resume {id}")).succeeded();
        let cause = is_taken_back(&service, id, "is inconclusive");
        assert!(
            cause["unproven"] == true && cause["reason"].as_str().unwrap().contains(why),
            "{cause}"
        );
    }
    assert_eq!(histories(&service, &workers)[..2], ["150"; 2]);
}

#[test]
#[ignore = "needs Prometheus"]
fn a_stage_makes_up_for_the_time_without_readings_also_under_a_restarted_service() {
    let site = Site::new();
    let prometheus = Prometheus::start(&site, "alerts 5");
    let (service, _listener, worker) = fleet(&site, &["--prometheus", &prometheus.url]);
    let id = start(&service, "--trial 5s", "alerts >= 1");
    prometheus.show("");
    shows(
        || service.run("status"),
        "the guard alerts >= 1 cannot be read: its query gives no data",
    );
    let service = service.restart(&site, || {});
    shows(|| service.run("history"), "waits for its guards");
    prometheus.show("alerts 5");
    ends_as(&service, id, "kept");
    assert_eq!(histories(&service, &[worker]), ["150 300"]);
}

#[test]
#[ignore = "needs Prometheus"]
fn a_series_that_ends_or_begins_or_a_stage_that_has_none_is_no_pass() {
    let site = Site::new().faster(Timers::Trials, 2);
    let prometheus = Prometheus::start(&site, &alerts([5; 3]));
    let fleet = Fleet::start(&site, &["--prometheus", &prometheus.url]);
    let service = &fleet.service;
    let only_canary = r#"alerts{replica="c"} 5"#;
    let id = start(service, "--trial 5s", "alerts >= 1");
    prometheus.show(only_canary);
    is_taken_back(service, id, "gives no data for alerts{");

    let id = start(service, "--trial 5s", "alerts <= 120%");
    prometheus.show(&alerts([5; 3]));
    is_taken_back(service, id, "its bound 0, since that series is new");

    prometheus.show(only_canary);
    let guard = r#"sum(alerts{replica=~"$replicas"}) >= 1"#;
    let id = start(service, "--trial 1s --stage ring=canary", guard);
    is_taken_back(service, id, "no data for the replicas that this stage adds");
}

#[test]
#[ignore = "needs Prometheus"]
fn nobody_spreads_a_change_while_its_guard_is_broken_and_a_kept_trial_tells_of_that() {
    let site = Site::new();
    let prometheus = Prometheus::start(&site, "alerts 5");
    let fleet = Fleet::start(&site, &["--prometheus", &prometheus.url]);
    let service = &fleet.service;
    let id = start(service, "--trial 2m --stage 1", "alerts >= 1");
    prometheus.show("alerts 0");
    shows(|| service.run("trial list"), "alerts >= 1 is broken");
    for action in ["next", "keep"] {
        service
            .run(&format!("trial {action} {id}"))
            .exited(1, "alerts >= 1 is broken: its value is 0");
    }
    prometheus.show("alerts 5");
    shows(|| service.run("trial list"), "alerts >= 1 holds");
    service
        .run(&format!("trial keep {id}"))
        .exited(0, "the guard alerts >= 1 was broken in ");
}

#[test]
#[ignore = "needs Prometheus"]
fn a_replica_that_joins_or_is_stopped_on_purpose_breaks_no_guard() {
    let site = Site::new();
    let prometheus = Prometheus::start(&site, &alerts([5; 3]));
    let Fleet {
        service,
        listeners: [_a, b, _c],
        workers: [_of_a, of_b, _of_c],
    } = Fleet::start(&site, &["--prometheus", &prometheus.url]);
    let each = r#"alerts{replica=~"$replicas"}"#;
    let flags = format!("--trial 15s --guard {each}>=1 --guard sum({each})>=90%");
    let id = start(&service, &flags, &format!("sum({each}) <= 110%"));
    of_b.terminate().succeeded();
    b.terminate().succeeded();
    let _newcomer = (site.join("d", &[]), site.watch("d"));
    prometheus.show(&alerts([5, 50, 5]).replace("\"b\"", "\"d\""));
    ends_as(&service, id, "kept");
}

#[test]
fn guards_are_first_read_side_by_side() {
    let (site, given) = (Site::new(), Receiver::new());
    let (service, _listener, _worker) = fleet(&site, &["--prometheus", &given.origin]);
    let asking = Process::start(&mut set(&service, "--trial 1m --guard b>=1", "a>=1"));
    let _answered = [given.next(), given.next()].map(|query| query.answer("307 Moved"));
    asking.wait().exited(1, "redirects are not followed");
}

#[test]
fn only_the_given_address_is_asked_and_its_password_is_never_shown() {
    let (site, given, other) = (Site::new(), Receiver::new(), Receiver::new());
    let url = given.origin.replace("//", &format!("//user:{SECRET}%21@")) + "/under/";
    let mut serve = site.command(&[]);
    serve
        .env("MDX_CONFIG_PROMETHEUS", &url)
        .env("HTTP_PROXY", &other.origin)
        .env("ALL_PROXY", &other.origin);
    let service = Service::start_as(serve, "data", "127.0.0.1:0", &[]);
    let _listener = site.join("a", &[]);
    shows(|| service.run("status"), "replica a: current");

    let asking = Process::start(&mut set(&service, "--trial 1m", "up{x=\"&y=1\"} >= 1"));
    let query = given.next();
    assert_eq!(query.path, "/under/api/v1/query");
    assert_eq!(
        query.headers["authorization"],
        "Basic dXNlcjpodW50ZXIyLWRvLW5vdC1sZWFrIQ=="
    );
    assert!(!query.text.contains("&y"), "{}", query.text);
    let _answered = query.answer(&format!("307 Moved\r\nlocation: {}/", other.origin));
    let refusal = asking.wait().exited(1, "redirects are not followed");
    assert!(!other.has_request());
    assert!(!format!("{refusal:?}{}", service.process.logs()).contains(SECRET));

    let wrong = site.run(&[
        "serve",
        "--data",
        "other",
        "--prometheus",
        &format!("user:{SECRET}@prometheus"),
    ]);
    assert!(
        !wrong
            .exited(2, "must be like http://")
            .stderr
            .contains(SECRET)
    );
}
