//! Upstream's own vectors, keys and baselines. They are kept beside the project, not in it.

use std::{fs, path::PathBuf};

use mdx_config::{AppConfig, Baseline, Catalog, Outcome, Scope, Verdict};

use crate::harness::*;

fn contract() -> PathBuf {
    let dir = PathBuf::from(provided("MDX_TEST_CONTRACT"));
    assert!(
        dir.is_dir(),
        "MDX_TEST_CONTRACT is {}, which is not a folder",
        dir.display()
    );
    dir
}

#[test]
#[ignore = "needs upstream's contract"]
fn every_vector_passes() {
    let dir = contract();
    let vectors = fs::read_to_string(dir.join("vectors.jsonl")).unwrap();
    assert!(vectors.lines().count() > 500);
    for vector in vectors
        .lines()
        .map(|line| serde_json::from_str::<Value>(line).unwrap())
    {
        let verdict = Verdict::of_json(
            vector["config"].to_string().as_bytes(),
            &Catalog::behavior_analytics(),
        )
        .unwrap();
        let (name, error) = (&vector["name"], verdict.error());
        if vector.get("quirk").is_some() || vector.get("either").is_some() && error.is_some() {
            assert!(
                verdict.outcome() == Outcome::Failure
                    && error.unwrap().contains(" invalid: must be "),
                "{name}"
            );
            continue;
        }
        assert_eq!(
            (json!(verdict.outcome()), json!(verdict.accepted())),
            (vector["status"].clone(), vector["applied"].clone()),
            "{name}"
        );
        if vector.get("loose_error").is_some() {
            let ours = |text: &str| text.split(" (").next().map(String::from);
            assert_eq!(
                error.as_deref().and_then(ours),
                vector["error"].as_str().and_then(ours),
                "{name}"
            );
        } else {
            assert_eq!(json!(error), vector["error"], "{name}");
        }
    }
}

#[test]
#[ignore = "needs upstream's contract"]
fn the_catalog_has_exactly_upstreams_keys_rules_and_defaults() {
    let dir = contract();
    let keys: Value = serde_json::from_slice(&fs::read(dir.join("keys.json")).unwrap()).unwrap();
    let catalog = Catalog::behavior_analytics();
    let exported: Value = serde_json::from_str(&catalog.to_json()).unwrap();
    let mut count = 0;
    for (section, scope) in [("app", Scope::App), ("sensor", Scope::Sensor)] {
        let each = |list: &Value, dynamic| {
            list.as_array()
                .unwrap()
                .clone()
                .into_iter()
                .map(move |key| (key, dynamic))
        };
        for (theirs, dynamic) in
            each(&keys[section], true).chain(each(&keys["restart_only"][section], false))
        {
            count += 1;
            let name = theirs["name"].as_str().unwrap();
            let ours = catalog.get(scope, name).unwrap();
            let default = theirs["default"].as_str().or(dynamic.then_some("false"));
            assert_eq!(
                (ours.is_dynamic(), ours.default()),
                (dynamic, default),
                "{name}"
            );
            let rule = &exported["keys"]
                .as_array()
                .unwrap()
                .iter()
                .find(|key| key["name"] == name)
                .unwrap()["rule"];
            if !dynamic {
                continue;
            }
            for field in ["type", "min", "max", "values", "schema"] {
                assert_eq!(rule[field], theirs[field], "{name}");
            }
        }
    }
    assert_eq!(catalog.keys().count(), count);
}

#[test]
#[ignore = "needs upstream's contract"]
fn upstreams_baselines_work_as_they_are() {
    let dir = contract();
    for name in ["rpm", "search_and_alerts", "smart_city", "warehouse_2d"] {
        let path = dir.join(format!("baselines/{name}_config.json"));
        let mut file: Value = serde_json::from_slice(&fs::read(&path).unwrap()).unwrap();
        let config = AppConfig::with_baseline(
            Catalog::behavior_analytics(),
            Baseline::load(&path).unwrap(),
        )
        .unwrap();
        assert_eq!(config.baseline().section("kafka"), Some(&file["kafka"]));

        // The site's broker and topic take the place of those in the file.
        let site = Site::new();
        fs::copy(&path, site.path("baseline.json")).unwrap();
        let (mut peer, listener) = (site.peer(), site.listen("a"));
        let ack = peer.update(&app(KEY, 7));
        file["app"]
            .as_array_mut()
            .unwrap()
            .iter_mut()
            .find(|item| item["name"] == KEY)
            .unwrap()["value"] = "7".into();
        file.as_object_mut()
            .unwrap()
            .retain(|name, list| ["app", "sensors"].contains(&&**name) && *list != json!([]));
        assert_eq!(
            ack,
            json!({"status": "success", "config": file, "error": null}),
            "{name}"
        );
        assert!(!listener.logs().contains("baseline"), "{}", listener.logs());
    }
}
