//! Files that are made from the code: they must be current, and real output must match them.

use std::fs;

use crate::harness::*;

#[test]
fn the_schemas_and_the_table_of_keys_are_current() {
    let names = finish(&mut cli(&["schema"]), b"").succeeded().stdout;
    let schemas = names
        .lines()
        .map(|name| (format!("schemas/{name}.json"), vec!["schema", name]));
    for (path, arguments) in schemas.chain([("docs/keys.md".into(), vec!["keys", "--markdown"])]) {
        let current = finish(&mut cli(&arguments), b"").succeeded().stdout + "\n";
        assert!(
            fs::read_to_string(project(&path)).is_ok_and(|stored| stored == current),
            "{path} is stale; run scripts/generate"
        );
    }
    assert_eq!(
        fs::read_dir(project("schemas")).unwrap().count(),
        names.lines().count()
    );
}

pub fn read_json(path: std::path::PathBuf) -> Value {
    serde_json::from_slice(&fs::read(path).unwrap()).unwrap()
}

pub fn matches(schema: &str, instance: &Value) -> Result<(), String> {
    jsonschema::validate(
        &read_json(project(&format!("schemas/{schema}.json"))),
        instance,
    )
    .map_err(|error| format!("{schema}: {error}"))
}

#[test]
fn real_records_and_files_match_their_schemas() {
    let site = Site::new();
    let (listener, _worker, mut peer) = (site.listen("a"), site.watch("a"), site.peer());
    site.run(&["set", "--sensor", "cam", "sensorMinFrames=3"])
        .succeeded();
    site.run(&["set", "--force", "in3dMode=true", "nope=1"])
        .exited(1, "partial-success");
    site.run(&["set", "--force", "nope=1"]).exited(1, "failure");
    listener.terminate();

    for (event, schema) in [
        ("upsert", "envelope"),
        ("ack", "envelope"),
        ("request-config", "envelope"),
        ("status", "status"),
    ] {
        let records = peer.all(event);
        assert!(!records.is_empty());
        for record in &records {
            matches(schema, &record.body).unwrap();
        }
    }
    let report = format!("a/workers/{}", site.files("a/workers")[0]);
    let files = [
        ("baseline", "baseline.json"),
        ("commit", "a/config-000000000002.json"),
        ("checkpoint", "a/checkpoint"),
    ];
    for (schema, path) in files
        .into_iter()
        .chain([("position", "a/position"), ("worker-report", &report)])
    {
        matches(schema, &read_json(site.path(path))).unwrap();
    }
    matches("patch", &peer.all("upsert")[0].body["config"]).unwrap();
    matches("catalog", &site.run(&["keys", "--json"]).json()).unwrap();

    assert!(
        matches("patch", &app("sinkType", "x")).is_err()
            && matches("patch", &app("in3dMode", "yes")).is_err()
    );
    assert!(
        matches(
            "envelope",
            &json!({"status": null, "config": null, "error": null, "extra": 1})
        )
        .is_err()
    );
}
