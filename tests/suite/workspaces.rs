//! Tenants that share a cluster and a service, and nothing else.

use std::{
    fs,
    sync::{Arc, Mutex},
};

use mdx_config::{
    AppConfig, Catalog, ConfigFileMonitor, ConfigListener, ListenerSettings, Workspaces,
};

use crate::{
    access::{NORTH, WRITER, with_tokens},
    commands::example,
    fleet::shows,
    harness::*,
    updates::kafka,
};

fn watch_all(site: &Site, dir: &str) -> Process {
    Process::start(&mut site.command(&["watch", "--json", "--all-workspaces", "--dir", dir]))
}

fn peer_of(site: &Site, workspace: &str) -> Peer {
    Peer::new(&site.broker, &format!("{}.{workspace}", site.topic))
}

#[test]
fn names_are_checked_and_what_is_unknown_is_refused() {
    let site = Site::new();
    let service = site.serve(&[]);
    for name in [
        "",
        "..",
        "a.b",
        "a/b",
        "North",
        "-a",
        "é",
        "_mine",
        "__template__",
        "__workspaces__",
        &"a".repeat(64),
    ] {
        service
            .send("POST", "/v1/workspaces", &json!({"name": name}))
            .fails(400, "");
    }
    site.start_listener("a", &["--workspace", "../b"])
        .wait()
        .exited(2, "cannot name a workspace");
    site.run(&["watch", "--workspace", "../b"])
        .exited(2, "cannot name a workspace");
    service
        .run("set -w nowhere in3dMode=true")
        .exited(1, "there is no workspace 'nowhere'");
    site.run(&["set", "-w", "nowhere", "in3dMode=true"])
        .exited(1, "does not exist");
    service.run("workspace create site_1-a").succeeded();
    service
        .run("workspace create site_1-a")
        .exited(1, "exists already");
    service
        .run("workspace delete nowhere")
        .exited(1, "there is no workspace");
    service
        .run("set -w __workspaces__ in3dMode=true")
        .exited(1, "only through the workspace routes");
    service
        .send("POST", "/v1/changes", &json!({"workspace": "site_1-a"}))
        .fails(400, "unknown field `workspace`");
}

#[test]
fn a_listener_and_a_worker_follow_workspaces_as_they_come_and_go() {
    let site = Site::new();
    let (service, _listener, worker) = (
        site.serve(&[]),
        site.join("a", &["--all-workspaces"]),
        watch_all(&site, "a"),
    );
    service
        .run("set -w __template__ trajDistanceStride=2")
        .succeeded();
    until("the worker to report", || {
        site.files("a/workspaces/__workspaces__/workers").len() == 1
    });
    worker.signal(Signal::STOP);
    service.run("workspace create north").succeeded();
    shows(|| service.run("status -w north"), "mdx-config): behind");
    worker.signal(Signal::CONT);
    worker.reads_in("north", OTHER, 2);
    service
        .run("set -w north --wait behaviorMaxPoints=1")
        .exited(0, "1 of 1 workers");
    worker.reads_in("north", KEY, 1);
    site.run(&["get", "-w", "north", "--dir", "a", KEY])
        .exited(0, "override  1");

    service.run("workspace disable north").succeeded();
    service
        .run("set -w north behaviorMaxPoints=2")
        .exited(1, "workspace 'north' is disabled");
    service
        .call("GET", "/v1/workspaces/north/config")
        .fails(409, "disabled");
    site.run(&["set", "-w", "north", "behaviorMaxPoints=2"])
        .exited(1, "workspace is disabled");
    let service = service.restart(&site, || ());
    assert_eq!(
        service.run("workspace list --json").json(),
        json!({
            "workspaces": [{"name": "north", "enabled": false, "topic": format!("{}.north", site.topic), "revision": 2}],
        })
    );
    service.run("workspace enable north").succeeded();
    service.run("set -w north --wait in3dMode=true").succeeded();
    assert_eq!(
        (
            &service.get("/v1/workspaces/north/config")["values"][1]["value"],
            &*worker.values_in("north").unwrap()[KEY]
        ),
        (&json!("1"), "1"),
        "nothing was queued"
    );

    service.run("workspace delete north").succeeded();
    until("the worker to close it", || {
        worker.values_in("north").is_none()
    });
    until("its directory to go", || {
        site.files("a/workspaces") == ["__workspaces__"]
    });
    assert!(
        worker.lines().iter().all(|line| !line.contains("__")),
        "reserved names are hidden"
    );
    service
        .run("events workspace")
        .exited(0, "workspace.created.north")
        .exited(0, "workspace.deleted.north");
    let mut registry = peer_of(&site, "__workspaces__");
    for field in ["created", "deleted"] {
        registry.nth(0, |record| {
            record.is("notify")
                && record.body[field]
                    .as_array()
                    .is_some_and(|names| names.contains(&json!("north")))
        });
    }
}

#[test]
fn a_cut_log_does_not_bring_back_an_earlier_life_of_a_workspace() {
    let (mut site, names) = (Site::embedded(), ["__workspaces__", "north"]);
    for name in names {
        site.broker
            .create_topic(&format!("{}.{name}", site.topic), 1);
    }
    let service = site.serve(&[]);
    for line in [
        "workspace create north",
        "set -w north behaviorMaxPoints=1",
        "workspace delete north",
    ] {
        service.run(line).succeeded();
    }
    service.run("workspace create north").succeeded();
    let (listener, worker) = (site.join("a", &["--all-workspaces"]), watch_all(&site, "a"));
    service.run("set -w north behaviorMaxPoints=2").succeeded();
    worker.reads_in("north", KEY, 2);
    listener.terminate();
    drop(service);

    let logs = names.map(|name| (name, peer_of(&site, name).everything()));
    site.start_new_log(&[], true);
    for (name, records) in logs {
        site.broker
            .create_topic(&format!("{}.{name}", site.topic), 1);
        let last_update = records
            .iter()
            .rposition(|record| record.is("upsert") || record.is("edit"))
            .unwrap();
        peer_of(&site, name).send_again(&records[..last_update], true);
    }
    let (service, listener) = (site.serve(&[]), site.join("a", &["--all-workspaces"]));
    for process in [&service.process, &listener] {
        process.says(".north: the stored position belongs to another topic");
    }
    until("a write to go through", || {
        service.run("set -w north in3dMode=true").code == Some(0)
    });
    worker.reads_in("north", "in3dMode", true);
    assert_eq!(worker.values_in("north").unwrap()[KEY], "2");
    assert!(
        worker
            .lines()
            .iter()
            .all(|line| !line.contains(r#""value":"1""#))
    );
    assert_eq!(
        service.get("/v1/workspaces/north/config?prefix=behaviorMax")["values"][0]["value"],
        "2"
    );
    shows(|| service.run("status -w north"), "replica a: current");
}

#[test]
fn a_workspace_that_is_created_again_starts_clean_in_every_kind_of_replica() {
    let site = Site::new();
    let service = site.serve(&[]);
    service.run("workspace create north").succeeded();
    let kinds: [(&str, &[&str]); 4] = [
        ("a", &["-w", "north"]),
        ("b", &["--all-workspaces"]),
        ("c", &["-w", "north"]),
        ("d", &["--all-workspaces"]),
    ];
    let mut listeners: Vec<Process> = kinds
        .iter()
        .map(|(dir, flags)| site.join(dir, flags))
        .collect();
    let workers = kinds.map(|(dir, _)| {
        Process::start(&mut site.command(&["watch", "--json", "-w", "north", "--dir", dir]))
            .started()
    });
    service
        .run("set -w north --wait behaviorMaxPoints=1")
        .exited(0, "4 of 4 workers");
    service
        .run("subscription create -w north --id audit --delivery queue *")
        .succeeded();

    for listener in listeners.drain(2..) {
        let _ = listener.terminate();
    }
    service.run("workspace delete north").succeeded();
    service.run("workspace create north").succeeded();
    let events = service.get("/v1/workspaces/north/events?after=0");
    assert!(
        events["events"] == json!([])
            && events["dropped"] != 0
            && events["dropped"] == events["next"],
        "{events}"
    );
    assert_eq!(
        service.get("/v1/workspaces/north/history")["entries"],
        json!([])
    );
    assert_eq!(
        service.get("/v1/workspaces/north/subscriptions")["subscriptions"],
        json!([])
    );
    service.run("set -w north --timeout 0s trajDistanceStride=2");
    listeners.extend(kinds[2..].iter().map(|(dir, flags)| site.join(dir, flags)));
    for worker in &workers {
        worker.reads(OTHER, 2);
        assert_eq!(worker.values()[KEY], "100");
    }
}

#[test]
fn two_workspaces_leak_nothing_to_each_other() {
    let site = Site::new();
    // Left to itself the embedded broker would give it more partitions than the peer reads.
    site.broker
        .create_topic(&format!("{}.north", site.topic), 1);
    let mut service = with_tokens(&site, &["--forward-prefix", "feed."]);
    for name in &["north", "south"] {
        let _ = service.run(&format!("workspace create {name}")).succeeded();
    }
    let (_listener, worker) = (site.join("a", &["--all-workspaces"]), watch_all(&site, "a"));
    for name in ["north", "south"] {
        worker.reads_in(name, KEY, 100);
        service
            .run(&format!(
                "subscription create -w {name} --id of-{name} --delivery queue *"
            ))
            .succeeded();
    }
    for name in ["south", "north"] {
        service
            .run(&format!(
                "set -w {name} --wait -m for-{name} --sensor {name}-cam sensorMinFrames=2"
            ))
            .succeeded();
    }
    let forged = json!({"config": app(KEY, 1), "workspace": "south"});
    let mut north = peer_of(&site, "north");
    north.send("upsert", "forged", forged.to_string());
    assert_eq!(
        north.ack("forged")["error"],
        "unrecognized envelope keys: ['workspace']"
    );

    service.token = Some(NORTH);
    let routes = [
        "config",
        "sensors",
        "history",
        "diff?from=0",
        "fleet",
        "events",
        "subscriptions",
        "subscriptions/of-north/peek",
    ];
    let mut seen: Vec<String> = routes
        .iter()
        .map(|route| {
            service
                .get(&format!("/v1/workspaces/north/{route}"))
                .to_string()
        })
        .collect();
    seen.extend([
        service.get("/v1/workspaces").to_string(),
        service.call("GET", "/metrics").text,
    ]);
    seen.push(
        service
            .stream("/v1/workspaces/north/events/stream?after=0", &[])
            .next()
            .unwrap()
            .to_string(),
    );
    seen.push(format!(
        "{:?}",
        north
            .seen
            .iter()
            .filter(|record| record.reference() != "forged")
            .collect::<Vec<_>>()
    ));
    seen.extend(
        site.files("a/workspaces/north")
            .iter()
            .filter_map(|name| fs::read_to_string(site.path("a/workspaces/north").join(name)).ok()),
    );
    seen.push(format!("{:?}", worker.values_in("north")));
    assert!(
        seen.iter().all(|text| !text.contains("south"))
            && seen.iter().filter(|text| text.contains("north")).count() > 10,
        "{seen:#?}"
    );

    for scope in [
        "/v1",
        "/v1/workspaces/south",
        "/v1/workspaces/absent",
        "/v1/workspaces/__workspaces__",
        "/v1/workspaces/__template__",
    ] {
        for route in &routes {
            service
                .call("GET", &format!("{scope}/{route}"))
                .fails(403, "only for workspace 'north'");
        }
        service
            .send("POST", &format!("{scope}/changes"), &json!({}))
            .fails(403, "only for workspace");
    }
    service
        .send("POST", "/config/update/behavior-analytics", &app(KEY, 1))
        .fails(403, "only for workspace");
    service
        .run("workspace delete north")
        .exited(1, "only for workspace");
    service
        .run("subscription peek -w north of-south")
        .exited(1, "there is no subscription");
    service
        .run("subscription create -w north --delivery kafka --topic feed.south.x *")
        .exited(1, "start with feed.north.");
    service.token = Some(WRITER);
    assert_eq!(
        service.get("/v1/config"),
        json!({"revision": 0, "values": []})
    );
    assert!(!service.get("/v1/events").to_string().contains("-cam"));
}

fn hooked(log: &Arc<Mutex<Vec<String>>>) -> Workspaces {
    let hook = |what: &'static str| {
        let log = log.clone();
        move |name: &str, config: &AppConfig| {
            log.lock().unwrap().push(format!(
                "{what} {name} {}",
                config.snapshot().text(KEY).unwrap_or("-")
            ));
        }
    };
    Workspaces::new(&AppConfig::new(Catalog::behavior_analytics()))
        .on_open(|_, _| panic!("a hook's fault"))
        .on_open(hook("open"))
        .on_close(hook("close"))
}

#[test]
fn hooks_get_a_loaded_config_and_see_reserved_names_only_on_request() {
    let site = Site::new();
    let service = site.serve(&[]);
    service
        .run("set -w __template__ behaviorMaxPoints=7")
        .succeeded();
    service.run("workspace create north").succeeded();
    let [main_log, worker_log] = [0; 2].map(|_| Arc::new(Mutex::new(Vec::new())));
    let (main, worker) = (hooked(&main_log).with_reserved(), hooked(&worker_log));
    let listener = ConfigListener::start_all(
        &main,
        ListenerSettings::new(kafka(&site)).dir(site.path("a")),
    )
    .unwrap();
    listener.wait_ready().unwrap();
    let monitor = ConfigFileMonitor::start_all(&worker, site.path("a")).unwrap();
    assert_eq!(
        (main.names(), worker.names()),
        (
            ["__template__", "__workspaces__", "north"]
                .map(String::from)
                .to_vec(),
            vec!["north".into()]
        )
    );
    assert_eq!(
        main.get("__workspaces__")
            .unwrap()
            .snapshot()
            .sensor("north")
            .text("enabled"),
        Some("true")
    );

    service.run("workspace delete north").succeeded();
    until("both to close it", || {
        main.get("north").or(worker.get("north")).is_none()
    });
    drop((listener, monitor));
    assert_eq!(
        *worker_log.lock().unwrap(),
        ["open north 7", "close north 7"]
    );
    let mut main_log = main_log.lock().unwrap().clone();
    main_log.sort();
    assert_eq!(
        main_log,
        [
            "close __template__ 7",
            "close __workspaces__ -",
            "close north 7",
            "open __template__ 7",
            "open __workspaces__ -",
            "open north 7"
        ]
    );
}

#[test]
fn the_workspace_example_starts_and_stops_a_pipeline_for_each() {
    let mut command = example("workspace_host");
    let site = Site::new();
    let service = site.serve(&[]);
    service.run("workspace create north").succeeded();
    let host = Process::start(
        command
            .args([&site.broker.address, &site.topic])
            .env("CONFIG_DIR", site.path("a")),
    );
    host.prints("north: pipeline started");
    service
        .run("set -w north objectConfidenceThreshold=0.9")
        .succeeded();
    host.prints("north: confidence threshold is 0.9");
    service.run("workspace delete north").succeeded();
    host.prints("north: pipeline stopped");
}

#[test]
#[ignore = "is heavy"]
#[cfg(target_os = "linux")]
fn two_hundred_workspaces_share_one_pair_of_kafka_clients_and_one_inotify_instance() {
    let site = Site::new();
    let service = site.serve(&[]);
    let create = |number: usize| {
        drop(
            service
                .send(
                    "POST",
                    "/v1/workspaces",
                    &json!({"name": format!("w{number}")}),
                )
                .is(201),
        );
    };
    for item in 0..190 {
        create(item);
    }
    let (listener, worker) = (site.join("a", &["--all-workspaces"]), watch_all(&site, "a"));
    for item in 190..200 {
        create(item);
    }
    until("all to be open", || worker.lines().len() == 200);
    for name in ["w0", "w199"] {
        service
            .run(&format!("set -w {name} --wait behaviorMaxPoints=1"))
            .exited(0, "1 of 1 workers");
    }
    let own = |process: &Process, what: &str| {
        fs::read_dir(format!("/proc/{}/{what}", process.pid().as_raw_nonzero()))
            .unwrap()
            .flatten()
            .map(|entry| entry.path())
    };
    let clients = own(&listener, "task").filter(|task| {
        fs::read_to_string(task.join("comm")).is_ok_and(|name| name.trim() == "rdk:main")
    });
    let instances = own(&worker, "fd").filter(|fd| {
        fs::read_link(fd).is_ok_and(|target| target.to_string_lossy().contains("inotify"))
    });
    assert_eq!((clients.count(), instances.count()), (2, 1));
}
