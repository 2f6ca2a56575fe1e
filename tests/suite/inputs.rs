//! Files as people save them, and text that must stay text.

use mdx_config::{AppConfig, Baseline, Catalog, keys};

use crate::harness::*;

fn load(baseline: impl AsRef<[u8]>) -> Result<AppConfig, String> {
    let baseline = Baseline::from_json(baseline.as_ref());
    baseline
        .and_then(|baseline| AppConfig::with_baseline(Catalog::behavior_analytics(), baseline))
        .map_err(|error| error.to_string())
}

#[test]
fn a_bom_utf_16_and_crlf_make_no_difference() {
    let clean = format!("{:#}\n", sensor("Kamera Süd 🚜", SENSOR_KEY, 3));
    let windows = format!("\u{feff}{}", clean.replace('\n', "\r\n"));
    let utf16 =
        |bytes: fn(u16) -> [u8; 2]| windows.encode_utf16().flat_map(bytes).collect::<Vec<u8>>();
    let check = |bytes: &[u8]| {
        finish(&mut cli(&["check", "--json", "-"]), bytes)
            .succeeded()
            .stdout
    };
    for bytes in [
        windows.clone().into_bytes(),
        utf16(u16::to_le_bytes),
        utf16(u16::to_be_bytes),
    ] {
        assert_eq!(check(&bytes), check(clean.as_bytes()));
        assert_eq!(
            *load(&bytes)
                .unwrap()
                .snapshot()
                .sensor("Kamera Süd 🚜")
                .get(&keys::SENSOR_MIN_FRAMES),
            3
        );
    }
}

#[test]
fn bad_json_is_named_by_file_line_and_column() {
    let site = Site::new();
    site.write("baseline.json", "{\n  \"app\": [,]\n}");
    let message = "baseline.json: not valid JSON: expected value at line 2 column 11";
    site.run(&["check", "baseline.json"]).exited(2, message);
    site.run(&["apply", "baseline.json"]).exited(2, message);
    site.start_listener("a", &[]).wait().exited(2, message);
    site.run(&["check", "absent.json"])
        .exited(2, "absent.json: cannot be read");
}

#[test]
fn a_bad_baseline_fails_at_the_start_and_names_each_key() {
    let error = |baseline: Value| load(baseline.to_string()).unwrap_err();
    assert_eq!(
        error(json!({
            "app": [item(KEY, 0), item("in3dMode", "yes")],
            "sensors": sensor("cam", SENSOR_KEY, "")["sensors"],
        })),
        "app: name='behaviorMaxPoints' value='0' invalid: must be int >= 1; app: \
         name='in3dMode' value='yes' invalid: must be 'true' or 'false'; sensor 'cam': \
         name='sensorMinFrames' value='' invalid: must be an integer"
    );
    let unquoted = "app[0] ('behaviorMaxPoints'): \"value\" must be a string: quote it";
    assert!(error(json!({"app": [{"name": KEY, "value": 5}]})).starts_with(unquoted));
    assert_eq!(
        error(json!({"sensor": []})),
        "unknown section 'sensor'; did you mean 'sensors'?"
    );
    assert_eq!(
        error(json!({"sensors": [{"id": "a", "configs": {}}]})),
        "sensors[0].configs must be a list"
    );
    assert_eq!(
        error(app(" in3dMode", true)),
        "' in3dMode' has white space around it"
    );
    assert_eq!(load("\n").unwrap_err(), "empty, where JSON was expected");
    assert_eq!(error(json!([])), "a baseline must be a JSON object");

    let site = Site::new();
    site.set_baseline(&app(KEY, "many"));
    site.start_listener("a", &[])
        .wait()
        .exited(2, "baseline.json: app: name='behaviorMaxPoints'");
}

#[test]
fn a_baseline_is_read_with_upstreams_leniency() {
    let site = Site::new();
    let default = json!({"id": "default", "configs": [item(SENSOR_KEY, "")]});
    site.set_baseline(&json!({
        "app": [item(KEY, 1), item(KEY, 2), item("compactFrame", "True"), item("in3dMode", "$IN_3D"), item("trajDistanceStrid", 1)],
        "sensors": [default, sensor("a", SENSOR_KEY, 1)["sensors"][0], sensor("a", SENSOR_KEY, 2)["sensors"][0]],
        "kafka": {
            "brokers": site.broker.address,
            "topics": [item("raw", "x"), item("notification", &site.topic)],
        },
    }));
    let mut listen = site.command(&[
        "listen",
        "--config",
        "baseline.json",
        "--dir",
        "a",
        "--bootstrap-timeout",
        "0s",
    ]);
    let listener = Process::start(
        listen
            .env_remove("MDX_CONFIG_BROKERS")
            .env_remove("MDX_CONFIG_TOPIC")
            .env("IN_3D", "TRUE"),
    )
    .ready();
    listener.says("did you mean 'trajDistanceStride'?");
    assert_eq!(
        [KEY, "compactFrame", "in3dMode"].map(|name| site.get("a", name)),
        ["1", "true", "true"]
    );
    let ack = site.peer().update(&json!({}));
    assert_eq!(
        (&ack["config"]["app"][2], &ack["config"]["sensors"]),
        (
            &item("in3dMode", "$IN_3D"),
            &sensor("a", SENSOR_KEY, 1)["sensors"]
        )
    );
}

#[test]
fn ids_and_values_stay_text_in_files_logs_and_terminals() {
    let nasty = "../\"a'/\\\n\u{1b}[2J\u{9b}\u{202e}ready";
    let site = Site::new();
    let (listener, json_worker) = (site.listen("a"), site.watch("a"));
    let worker = Process::start(&mut site.command(&["watch", "--dir", "a"])).started();
    let good = format!("fovCountViolationIncidentObjectType={nasty}");
    let mut printed = vec![
        site.run(&["set", &good]).succeeded(),
        site.run(&["set", "--sensor", nasty, "sensorMinFrames=2"])
            .succeeded(),
        site.run(&["set", "--sensor", nasty, "sensorMinFrames=0"])
            .exited(1, "nothing was sent"),
        site.run(&["set", "--force", "--sensor", nasty, "sensorMinFrames=0"])
            .exited(1, "failure"),
        site.run(&["get", "--dir", "a"])
            .exited(0, r#"../"a'/\\n\x1b[2J\x9b\u202eready/sensorMinFrames"#),
        site.run(&["get", "--dir", "a", "--json"]).succeeded(),
    ];
    json_worker.reads("fovCountViolationIncidentObjectType", nasty);
    json_worker.reads(&format!("{nasty}/{SENSOR_KEY}"), 2);
    worker.prints("/sensorMinFrames = 2");
    printed.extend([listener, worker, json_worker].map(Process::terminate));
    for text in printed
        .iter()
        .flat_map(|finished| [&finished.stdout, &finished.stderr])
    {
        assert!(
            !text.contains(['\u{1b}', '\u{9b}', '\u{202e}']) && !text.contains("\\\n"),
            "{text:?}"
        );
    }
    assert_eq!(site.files("."), ["a", "baseline.json"]);
}

#[test]
fn a_file_that_is_yaml_has_comments_or_is_half_merged_is_called_that() {
    let site = Site::new();
    for (text, hint) in [
        ("# staging\napp:\n  - name: in3dMode\n", "looks like YAML"),
        ("---\n{}", "looks like YAML"),
        (
            "{\n  // night shift\n  \"app\": []}",
            "JSON has no comments",
        ),
        ("# night shift\n{}", "JSON has no comments"),
        ("{\"app\": [] /* none */}", "JSON has no comments"),
        ("{\n<<<<<<< HEAD\n\"app\": []}", "merge conflict"),
    ] {
        site.write("file.json", text);
        site.run(&["check", "file.json"]).exited(2, hint);
        site.run(&["apply", "file.json"]).exited(2, hint);
        site.run(&["keys", "--catalog", "file.json"])
            .exited(2, hint);
        assert!(load(text).unwrap_err().contains(hint), "{text}");
    }
    assert!(
        !load(r#"{"app": "http://a" "b"}"#)
            .unwrap_err()
            .contains(';')
    );
}

#[test]
fn a_repeated_json_key_is_named_with_its_line_and_nothing_is_sent() {
    let site = Site::new();
    let service = site.serve(&[]);
    let merged = format!(
        "{{\"app\": [{}],\n\"sensors\": [],\n\"app\": [{}]}}",
        item(KEY, 1),
        item(OTHER, 2)
    );
    let path = site.write("merged.json", &merged);
    let named = "the JSON key 'app' is repeated at line 3";
    site.run(&["check", "merged.json"]).exited(2, named);
    service
        .run(&format!("apply {}", path.display()))
        .exited(2, named);
    let json = [("content-type", "application/json")];
    service
        .raw(
            "POST",
            "/v1/changes",
            &json,
            format!("{{\"set\": {merged}}}"),
        )
        .fails(400, named);
    site.write(
        "nested.json",
        r#"{"app": [{"name": "a", "value": "1", "n\u0061me": "b"}]}"#,
    );
    site.run(&["check", "nested.json"])
        .exited(2, "the JSON key 'name' is repeated,");
    assert!(site.peer().all("upsert").is_empty());

    // A replica that started with such a file still does.
    site.write("baseline.json", &merged);
    site.listen("a").says(named);
}

#[test]
fn a_patch_file_may_name_its_schema_which_is_not_sent() {
    let site = Site::new();
    let _listener = site.listen("a");
    let file = json!({"$schema": "./patch.schema.json", "app": [item(KEY, 7)]});
    crate::generated::matches("patch", &file).unwrap();
    site.write("patch.json", file.to_string());
    site.run(&["check", "patch.json"]).succeeded();
    site.run(&["apply", "patch.json"]).exited(0, "a: success");
    assert_eq!(site.peer().all("upsert")[0].body["config"], app(KEY, 7));
}

#[test]
fn a_baseline_is_tried_before_a_restart_by_the_command_line_and_by_the_service() {
    let site = Site::new();
    let service = site.serve(&[]);
    let check = |baseline: &str| {
        site.write("next.json", baseline);
        let checked = site.run(&["check", "--json", "--baseline", "next.json"]);
        let answer = service.raw(
            "POST",
            "/v1/baseline-check",
            &[("content-type", "application/json")],
            baseline,
        );
        if checked.code == Some(2) {
            answer.is(400);
        } else {
            assert_eq!(answer.is(200), checked.json());
        }
        assert!(!format!("{checked:?}").contains(SECRET));
        checked
    };
    let good =
        json!({"app": [item(KEY, 1), item("sinkType", "mqtt")], "mqtt": {"password": SECRET}});
    assert_eq!(
        check(&good.to_string()).succeeded().json(),
        json!({"status": "success", "errors": [], "warnings": []})
    );
    check(&app(KEY, 0).to_string()).exited(1, "must be int >= 1");
    check(r#"{"kafka": {"brokers": 1}}"#).exited(1, "kafka.brokers must be a string");
    check(r#"{"app": [], "app": []}"#).exited(1, "'app' is repeated");
    check(r#"{"sensor": []}"#).exited(1, "did you mean 'sensors'?");
    check("{").exited(2, "not valid JSON");
    check(&app("behaviorMaxPoint", 1).to_string()).exited(0, "did you mean 'behaviorMaxPoints'?");
}

#[test]
fn a_fraction_where_upstream_reads_an_integer_gets_a_warning() {
    let site = Site::new();
    site.set_baseline(&json!({"app": [item("playbackSimulationFps", 0.5), item("embedSensorTTLSec", "60.0"), item("playbackStartUpDelaySec", 3)]}));
    let checked = site
        .run(&["check", "--json", "--baseline", "baseline.json"])
        .succeeded();
    assert_eq!(
        checked.json()["warnings"].as_array().unwrap().len(),
        2,
        "{checked:?}"
    );
    site.listen("a")
        .says("'playbackSimulationFps' is '0.5', but upstream reads it as an integer");
}

#[test]
fn a_count_that_upstream_reads_as_any_number_may_be_written_as_one() {
    let config = load(app("apiRetryMaxCnt", "12.0").to_string()).unwrap();
    assert_eq!(*config.snapshot().get(&keys::API_RETRY_MAX_CNT), 12);
}
