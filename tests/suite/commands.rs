//! The command line's forms, output and exit statuses, and the examples.

use std::{io::Read, process::Stdio};

use crate::harness::*;

#[test]
fn check_prints_the_verdict_and_keeps_its_warnings_out_of_it() {
    let check = |patch: Value| {
        finish(
            &mut cli(&["check", "--json", "-"]),
            patch.to_string().as_bytes(),
        )
    };
    assert_eq!(
        check(app(KEY, 1)).succeeded().json(),
        json!({
            "status": "success",
            "applied": {"app": [item(KEY, 1)], "sensors": []},
            "error": null,
        })
    );
    let ended = check(json!({"app": [item(KEY, 1), item("compactframe", true)]}))
        .exited(1, "did you mean 'compactFrame'?");
    assert_eq!(
        ended.json()["error"],
        "applied 1; rejected: app[1]: name='compactframe' is not allowlisted for dynamic update"
    );
    assert_eq!(
        check(json!(3)).exited(1, "").json()["error"],
        "payload is not a JSON object"
    );
    finish(&mut cli(&["check"]), b"").exited(2, "FILE");
}

#[test]
fn set_sends_what_upstreams_api_and_replicas_take_and_prints_each_verdict() {
    let site = Site::new();
    let (_listeners, mut peer) = (["a", "b"].map(|dir| site.listen(dir)), site.peer());
    let set = Process::start(&mut site.command(&[
        "set",
        "--sensor",
        "cam",
        "sensorMinFrames=3",
        "anomalyClasses=[\"a=b\"]",
    ]));
    let upsert = peer.nth(0, |record| record.is("upsert"));
    let config = json!({
        "sensors": [{"id": "cam", "configs": [item(SENSOR_KEY, 3), item("anomalyClasses", "[\"a=b\"]")]}],
    });
    assert_eq!(
        (upsert.reference(), &upsert.body),
        (
            "kafka",
            &json!({"status": null, "config": config, "error": null})
        )
    );
    assert_eq!(
        upsert.headers["timestamp"]
            .parse::<jiff::Timestamp>()
            .unwrap()
            .as_millisecond(),
        upsert.time_ms
    );
    let ack = peer.nth(0, |record| record.is("ack") && record.key == CONFIG_KEY);
    assert_eq!(
        (ack.reference(), &ack.body["config"]["app"][0]),
        (&*format!("kafka-{}", upsert.time_ms), &item(KEY, 100)),
        "the ack that the API reads is whole"
    );
    set.wait().exited(0, "a: success").exited(0, "b: success");

    let listed = site
        .run(&["get", "--dir", "a", "--json", "sensorMin"])
        .json();
    let entry = |sensor, value, layer| {
        json!({
            "sensor": sensor,
            "name": SENSOR_KEY,
            "value": value,
            "layer": layer,
        })
    };
    assert_eq!(
        listed["values"],
        json!([
            entry("default", "4", "baseline"),
            entry("cam", "3", "override")
        ])
    );
    site.run(&["get", "--dir", "nowhere"])
        .exited(2, "no listener has written to nowhere");
}

#[test]
fn a_patch_that_fails_the_check_is_sent_only_by_force() {
    let site = Site::new();
    let (_listener, mut peer) = (site.listen("a"), site.peer());
    site.write(
        "patch.json",
        json!({"app": [item(KEY, 0), item(OTHER, 2)]}).to_string(),
    );
    site.run(&["apply", "patch.json"])
        .exited(1, "must be int >= 1")
        .exited(1, "nothing was sent");
    assert!(peer.all("upsert").is_empty());
    site.run(&["apply", "--force", "patch.json"])
        .exited(1, "a: partial-success");
    finish(
        &mut site.command(&["apply", "-"]),
        app(KEY, 8).to_string().as_bytes(),
    )
    .succeeded();
    assert_eq!([site.get("a", KEY), site.get("a", OTHER)], ["8", "2"]);
    site.run(&["set", KEY]).exited(2, "NAME=VALUE");
}

#[test]
fn set_fails_with_no_ack_and_hears_one_from_an_upstream_replica() {
    let site = Site::new();
    site.run(&["set", "--timeout", "300ms", "in3dMode=true"])
        .exited(1, "no ack came");
    let (set, mut peer) = (
        Process::start(&mut site.command(&["set", "--timeout", "1m", "in3dMode=true"])),
        site.peer(),
    );
    let upsert = peer.nth(1, |record| record.is("upsert"));
    peer.send(
        "ack",
        &format!("kafka-{}", upsert.time_ms),
        r#"{"status": "failure", "config": null, "error": "no"}"#,
    );
    set.wait().exited(1, "an upstream replica: failure");
}

#[test]
fn every_command_has_an_example_in_its_help_and_is_completed() {
    let help = finish(&mut cli(&["--help"]), b"").succeeded().stdout;
    let listed = help
        .lines()
        .skip_while(|line| *line != "Commands:")
        .skip(1)
        .take_while(|line| !line.is_empty());
    let commands: Vec<&str> = listed
        .filter(|line| !line.starts_with("   "))
        .filter_map(|line| line.split_whitespace().next())
        .collect();
    assert!(commands.len() > 8, "{help}");
    let completions = finish(&mut cli(&["completions", "bash"]), b"")
        .succeeded()
        .stdout;
    for command in commands.into_iter().filter(|command| *command != "help") {
        finish(&mut cli(&[command, "--help"]), b"")
            .exited(0, "Example")
            .exited(0, &format!("mdx-config {command}"));
        assert!(completions.contains(command));
    }
}

#[test]
fn a_closed_pipe_ends_a_command_quietly_and_a_pipe_gets_no_colour() {
    for arguments in [
        &["keys"][..],
        &["completions", "zsh"],
        &["watch", "--dir", "nowhere", "--log", "error"],
    ] {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        let mut child = cli(arguments)
            .stdout(writer)
            .stderr(Stdio::piped())
            .spawn()
            .unwrap();
        let mut said = String::new();
        child
            .stderr
            .take()
            .unwrap()
            .read_to_string(&mut said)
            .unwrap();
        assert_eq!((child.wait().unwrap().code(), &*said), (Some(0), ""));
    }
    assert!(
        !finish(&mut cli(&["keys"]), b"")
            .exited(0, KEY)
            .stdout
            .contains('\u{1b}')
    );
}

#[test]
fn the_demo_shows_each_outcome_and_leaves_nothing_behind() {
    let folder = tempfile::tempdir().unwrap();
    // The output ends only when the last child that shares it has.
    let ended = finish(cli(&["demo"]).env("TMPDIR", folder.path()), b"").succeeded();
    for shown in [
        "bootstrap=answered",
        "west: success",
        "east: partial-success",
        "west: failure",
        "west worker 2 reads behaviorMaxPoints=300",
        "taken back in stage 1 of 2: worker",
        "west worker 1 has read 250, 300, 250, 5000, 250, 900\n",
        "east worker 1 has read 250, 300, 250, 900\n",
        "north worker 2 has read 250, 300, 250, 900\n",
    ] {
        assert!(ended.stdout.contains(shown), "{shown}: {ended:#?}");
    }
    assert_eq!(std::fs::read_dir(folder.path()).unwrap().count(), 0);
}

#[test]
fn the_kept_demo_takes_the_commands_that_it_prints_and_its_children_die_with_it() {
    let folder = tempfile::tempdir().unwrap();
    let demo = Process::start(cli(&["demo", "--keep"]).env("TMPDIR", folder.path()));
    let run = |start: &str| {
        finish(
            program("sh").args(["-c", &demo.prints(&format!("{BINARY} {start}"))]),
            b"",
        )
    };
    run("set --server").exited(0, "west: success");
    run("get").exited(0, "cam-7/tripwireMinPoints");
    demo.signal(Signal::KILL);
    demo.wait();
}

/// `cargo test` builds the examples, unless it is told to build only some targets.
pub fn example(name: &str) -> std::process::Command {
    let path = std::path::Path::new(BINARY)
        .with_file_name("examples")
        .join(name);
    assert!(
        path.exists(),
        "the examples are not built: run `cargo build --examples`"
    );
    program(path)
}

#[test]
fn the_analytics_example_changes_its_output_when_a_threshold_is_set() {
    let mut command = example("speed_alerts");
    let mut site = Site::without_topic(Broker::embedded());
    site.topic = "mdx-notification".into();
    site.broker.create_topic(&site.topic, 1);
    let example = Process::start(
        command
            .arg(&site.broker.address)
            .env("CONFIG_DIR", site.path("a")),
    );
    example.prints("cam-2: 0 over 90 mph");
    site.run(&[
        "set",
        "--sensor",
        "cam-2",
        r#"anomalySpeedViolation={"mphThreshold":60}"#,
    ])
    .succeeded();
    example.prints("cam-2: 5 over 60 mph");
    example.prints("cam-3: 0 over 90 mph");
    example.terminate();
}

#[test]
fn the_catalog_example_runs() {
    let mut command = example("own_catalog");
    finish(&mut command, b"")
        .exited(0, "must be a colour")
        .exited(0, "till-2: long from 12 people, open 6 to 22");
}

#[test]
fn keys_takes_a_filter_and_fits_the_terminal() {
    let keys =
        |arguments: &[&str]| finish(cli(&["keys"]).args(arguments).env("COLUMNS", "60"), b"");
    let all = keys(&[]).succeeded().stdout;
    assert!(all.lines().all(|line| line.chars().count() <= 60), "{all}");
    let found = keys(&["MPH"])
        .exited(0, ".mphThreshold (default 90) The speed limit")
        .stdout;
    assert_eq!(
        Vec::from_iter(found.lines().filter(|line| !line.starts_with(' '))),
        ["anomalySpeedViolation", "anomalyUnexpectedStop"]
    );
    assert_eq!(
        keys(&["--json", "mph"]).json()["keys"]
            .as_array()
            .unwrap()
            .len(),
        2
    );
    keys(&["behaviourMaxPoints"]).exited(1, "did you mean 'behaviorMaxPoints'?");
    let piped = finish(cli(&["keys", "mph"]).env_remove("COLUMNS"), b"");
    assert_eq!(
        piped
            .exited(0, "anomalySpeedViolation.mphThreshold")
            .stdout
            .lines()
            .count(),
        9
    );
}
