//! An application's own keys.

use mdx_config::{
    AppConfig, AppKey, Catalog, ConfigApplier, ConfigFileMonitor, Key, Patch, Rule, SensorKey,
    declare_keys, keys,
};

use crate::harness::*;

#[derive(Debug, PartialEq, serde::Deserialize, schemars::JsonSchema, validator::Validate)]
struct Zone {
    #[validate(range(max = 10))]
    radius: u8,
    #[validate(length(min = 1))]
    label: String,
}

fn even(text: &str) -> Result<u32, String> {
    assert_ne!(text, "boom");
    text.parse()
        .ok()
        .filter(|number| number % 2 == 0)
        .ok_or("must be even".into())
}

declare_keys! {
    fn own_keys {
        /// How loud.
        LEVEL: AppKey<u8> = Key::new("level", Rule::int(1..)).default("3");
        PAIRS: AppKey<u32> = Key::new("pairs", Rule::custom("an even number", even)).default("2");
        NOTE: AppKey<Option<String>> = Key::new("note", Rule::text().optional());
        MODE: AppKey<String> = Key::new("mode", Rule::one_of(["only"])).default("only");
        ZONE: SensorKey<Zone> = Key::new("zone", Rule::object()).default(r#"{"radius":1,"label":"a"}"#);
        NARROWER: AppKey<u64> = Key::new("behaviorMaxPoints", Rule::int(1..500)).default("20");
    }
}

declare_keys! {
    fn bad_keys {
        BAD_DEFAULT: AppKey<u8> = Key::new("a", Rule::int(1..)).default("0");
        NO_DEFAULT: AppKey<u8> = Key::new("b", Rule::int(1..));
    }
}

fn catalog() -> Catalog {
    Catalog::behavior_analytics().with(own_keys()).unwrap()
}

#[test]
fn own_keys_are_checked_and_read_like_built_in_ones() {
    let config = AppConfig::new(catalog());
    let rule = |patch: Patch| {
        ConfigApplier::new(&config)
            .apply(&patch)
            .error()
            .map(|error| error.split(" invalid: ").nth(1).unwrap().to_owned())
    };
    let zone = |text| rule(Patch::new().set_sensor("s", &ZONE, text));
    assert_eq!(
        rule(Patch::new().set(&LEVEL, 256)).unwrap(),
        "must be int <= 255"
    );
    assert_eq!(rule(Patch::new().set(&PAIRS, 3)).unwrap(), "must be even");
    assert_eq!(
        rule(Patch::new().set(&PAIRS, "boom")).unwrap(),
        "made its rule panic"
    );
    assert_eq!(
        rule(Patch::new().set(&MODE, "x")).unwrap(),
        "must be one of ('only',)"
    );
    assert_eq!(
        rule(Patch::new().set(&NARROWER, 500)).unwrap(),
        "must be int <= 499"
    );
    assert_eq!(
        zone(r#"{"radius":11}"#).unwrap(),
        "must be JSON matching Zone (label: is required; radius: must be <= 10)"
    );
    assert!(
        zone(r#"{"radius":1,"label":""}"#)
            .unwrap()
            .starts_with("must be JSON matching Zone (label: ")
    );
    assert_eq!(
        (config.snapshot().get(&NOTE), LEVEL.info().description()),
        (&None, "How loud.")
    );

    assert_eq!(
        rule(Patch::new().set(&LEVEL, 9).set(&NOTE, "").set(&NARROWER, 7))
            .or(zone(r#"{"radius":"2","label":"b"}"#)),
        None
    );
    let now = config.snapshot();
    assert_eq!(
        (
            *now.get(&LEVEL),
            now.get(&NOTE).as_deref(),
            now.sensor("s").get(&ZONE).radius
        ),
        (9, Some(""), 2)
    );
    assert_eq!(
        *now.get(&keys::BEHAVIOR_MAX_POINTS),
        7,
        "the built-in handle reads the key that replaced it"
    );
}

#[test]
fn a_bad_declaration_is_refused_and_a_key_outside_the_catalog_reads_as_its_default() {
    let error = |keys| Catalog::empty().with(keys).unwrap_err().to_string();
    assert_eq!(
        error(bad_keys()),
        "key 'a' cannot be used: its default must be int >= 1"
    );
    assert_eq!(
        error(bad_keys().split_off(1)),
        "key 'b' cannot be used: it needs a default or an optional rule"
    );
    assert_eq!(
        error(vec![LEVEL.info().clone(); 2]),
        "key 'level' cannot be used: it is declared twice"
    );
    assert_eq!(*AppConfig::new(Catalog::empty()).snapshot().get(&LEVEL), 3);
}

#[test]
fn the_binary_takes_an_exported_catalog_and_a_worker_skips_what_only_its_own_rule_refuses() {
    let site = Site::new();
    site.write("catalog.json", catalog().to_json());
    assert_eq!(
        site.run(&["keys", "--json", "--catalog", "catalog.json"])
            .stdout,
        catalog().to_json()
    );
    let listener = site
        .start_listener(
            "a",
            &["--catalog", "catalog.json", "--bootstrap-timeout", "0s"],
        )
        .ready();
    listener.says("the rule of 'pairs' cannot be exported");
    assert_eq!(
        listener.logs().matches("cannot be exported").count(),
        2,
        "only 'pairs' and 'zone'"
    );
    let config = AppConfig::new(catalog());
    let _monitor = ConfigFileMonitor::start(&config, site.path("a")).unwrap();
    let stranger = site.watch("a");

    let mut peer = site.peer();
    assert_eq!(peer.update(&app("level", 0))["status"], "failure");
    assert_eq!(
        peer.update(&sensor("s", "zone", r#"{"radius":11,"label":"a"}"#))["status"],
        "failure"
    );
    peer.update(&app("pairs", 4));
    assert_eq!(
        peer.update(&json!({"app": [item("pairs", 5), item("level", 7)]}))["status"],
        "success"
    );
    until("the worker to apply it", || {
        *config.snapshot().get(&LEVEL) == 7
    });
    assert_eq!(*config.snapshot().get(&PAIRS), 4);
    stranger.says("skipping level: name='level' is not allowlisted");
}

#[test]
fn a_catalog_can_be_written_by_hand_and_a_newer_one_is_refused() {
    let check = |catalog: &str, patch: Value| {
        finish(
            &mut cli(&["check", "-", "--catalog", catalog]),
            patch.to_string().as_bytes(),
        )
    };
    let sample = project("tests/samples/catalog-1.json");
    check(
        sample.to_str().unwrap(),
        json!({"app": [item("motto", "\u{1}anything"), item(KEY, 1)]}),
    )
    .succeeded();
    check(sample.to_str().unwrap(), sensor("s", "tilt", -91)).exited(1, "must be int >= -90");
    let folder = tempfile::tempdir().unwrap();
    let newer = folder.path().join("newer.json");
    std::fs::write(&newer, r#"{"format":2,"entries":[]}"#).unwrap();
    check(newer.to_str().unwrap(), json!({})).exited(2, "newer.json: is in catalog format 2");
}

#[test]
fn the_fields_of_a_structured_key_are_listed_as_they_are_declared() {
    let exported: Value = serde_json::from_str(&catalog().to_json()).unwrap();
    let fields_of = |name: &str| -> Vec<String> {
        let keys = exported["keys"].as_array().unwrap();
        let key = keys.iter().find(|key| key["name"] == name).unwrap();
        let fields = key["rule"]["fields"].as_array().unwrap();
        fields
            .iter()
            .map(|field| field["name"].as_str().unwrap().into())
            .collect()
    };
    assert_eq!(fields_of("zone"), words("radius label"));
    assert_eq!(
        fields_of("anomalyFallRisk"),
        words("enable nConfirmStart nConfirmEnd")
    );
}

#[test]
fn a_built_in_key_that_another_release_has_exported_in_other_words_keeps_its_type() {
    let mut exported: Value =
        serde_json::from_str(&Catalog::behavior_analytics().to_json()).unwrap();
    for key in exported["keys"].as_array_mut().unwrap() {
        key["description"] = "Other words.".into();
        if let Some(Value::Array(fields)) = key["rule"].get_mut("fields") {
            fields.reverse();
            for field in fields {
                field.as_object_mut().unwrap().remove("description");
            }
        }
    }
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, exported.to_string()).unwrap();
    let config = AppConfig::new(Catalog::load(&file).unwrap());
    let patch =
        Patch::new().set_sensor("s", &keys::ANOMALY_SPEED_VIOLATION, r#"{"mphThreshold":7}"#);
    ConfigApplier::new(&config).apply(&patch);
    let now = config.snapshot();
    assert_eq!(
        now.sensor("s")
            .get(&keys::ANOMALY_SPEED_VIOLATION)
            .mph_threshold,
        7.0
    );
    assert!(
        config
            .catalog()
            .keys()
            .all(|key| key.description() == "Other words.")
    );
}

#[test]
fn a_filter_or_a_read_that_misses_the_catalog_shows_in_the_monitors_status_and_the_fleets() {
    use mdx_config::{Filter, Scope};
    let site = Site::new();
    let service = site.serve(&[]);
    site.set_baseline(&app("siteName", "north"));
    let _listener = site.join("a", &[]);
    let [config, other] = [(); 2].map(|()| AppConfig::new(Catalog::behavior_analytics()));
    let [monitor, other_monitor] =
        [&config, &other].map(|config| ConfigFileMonitor::start(config, site.path("a")).unwrap());
    let _sound = other.on_change(
        Filter::prefix("traj")
            .or_key("siteName")
            .or_key(&keys::TRIPWIRE_MIN_POINTS)
            .on_sensor("any"),
        |_, _| (),
    );

    let _guard = config.on_change(Filter::key("behaviorMaxPoint"), |_, _| ());
    let _derived = config.derive(Filter::prefix("smooth"), |_| ());
    let _updates = config.updates(Filter::section(Scope::App).or_key(SENSOR_KEY));
    assert_eq!(*config.snapshot().get(&LEVEL), 3);
    for mistake in [
        "'behaviorMaxPoint', but the catalog has no such key (did you mean 'behaviorMaxPoints'?)",
        "the prefix 'smooth'",
        "'sensorMinFrames', but the catalog has no such app key",
        "the key 'level' is read, but the config's catalog lacks it",
    ] {
        assert!(
            monitor.status().problem.unwrap().contains(mistake),
            "{:?}",
            monitor.status()
        );
        crate::fleet::shows(|| service.run("status"), mistake);
    }
    assert_eq!(other_monitor.status().problem, None);

    let watch = |prefix| {
        Process::start(&mut site.command(&["watch", "--json", "--dir", "a", prefix])).started()
    };
    watch("mph").says("no key of the catalog starts with it");
    let filtered = watch("traj");
    service
        .run("set --wait behaviorMaxPoints=1 trajDistanceStride=2")
        .succeeded();
    filtered.reads(OTHER, 2);
    assert_eq!(filtered.values().len(), 1);
}
