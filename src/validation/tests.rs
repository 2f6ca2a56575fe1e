use proptest::prelude::*;
use serde_json::{Value, json};

use super::*;
use crate::{catalog::Scope, support::limits};

fn check(patch: &Value) -> Verdict {
    Verdict::of_json(patch.to_string().as_bytes(), &Catalog::behavior_analytics()).unwrap()
}

fn item(name: &str, value: &str) -> Value {
    json!({"name": name, "value": value})
}

/// The rule that the value breaks, if any.
fn broken_rule(name: &str, value: &str) -> Option<String> {
    let is_app = Catalog::behavior_analytics()
        .get(Scope::App, name)
        .is_some();
    let items = json!([item(name, value)]);
    let verdict = check(&if is_app {
        json!({"app": items})
    } else {
        json!({"sensors": [{"id": "s", "configs": items}]})
    });
    verdict
        .rejections()
        .first()
        .map(|rejection| match rejection.reason() {
            Reason::Invalid { rule, .. } => rule.clone(),
            other => panic!("{other}"),
        })
}

#[track_caller]
fn assert_rule(name: &str, accepted: &[&str], refused: &[(&str, &[&str])]) {
    for value in accepted {
        assert_eq!(broken_rule(name, value), None, "{value:?}");
    }
    for (rule, value) in refused
        .iter()
        .flat_map(|(rule, values)| values.iter().map(move |value| (rule, value)))
    {
        let found = broken_rule(name, value).unwrap_or_default();
        let matches = rule
            .strip_suffix('*')
            .map_or(found == *rule, |start| found.starts_with(start));
        assert!(matches, "{value:?} gave {found:?}, not {rule:?}");
    }
}

#[test]
fn integers_are_spelt_as_in_python_and_fit_64_bits() {
    assert_rule(
        "trajDistanceStride",
        &["1", " +12\n", "0_8", "\u{2003}3", "9223372036854775807"],
        &[
            (
                "must be an integer",
                &[
                    "",
                    "3.0",
                    "3_",
                    "_3",
                    "1__1",
                    "+_1",
                    "2e1",
                    "0o7",
                    "--1",
                    "\u{0967}",
                    "\x1c4",
                    &"1".repeat(5000),
                ],
            ),
            (
                "must be int >= 1",
                &["0", "-3", &format!("-{}", "9".repeat(60))],
            ),
            (
                "must be int <= 9223372036854775807",
                &["9223372036854775808", &"9".repeat(60)],
            ),
        ],
    );
}

#[test]
fn floats_are_finite_and_their_bounds_are_inclusive() {
    assert_rule(
        "anomalyActionThreshold",
        &["0", "1", ".25", "1.", "2_5e-0_2", "-0"],
        &[
            (
                "must be a number",
                &["", ".", "0,5", "0_.5", "1e_0", "half"],
            ),
            ("must be float <= 1.0", &["1.01", "Infinity"]),
            ("must be float >= 0.0", &["-1e-9", "-INF"]),
            ("must be a finite number", &["nan"]),
        ],
    );
    assert_rule(
        "fovCountViolationIncidentExpirationWindow",
        &["0.1"],
        &[
            ("must be float >= 0.1", &["0.09"]),
            ("must be a finite number", &["inf", "9e999"]),
        ],
    );
}

#[test]
fn booleans_and_choices_match_exactly() {
    assert_rule(
        "compactFrame",
        &["true", "false"],
        &[("must be 'true' or 'false'", &["False", " true", "0", "$X"])],
    );
    assert_rule(
        "roiEventDetectionMode",
        &["bbox"],
        &[("must be one of ('coordinate', 'bbox')", &["BBOX", ""])],
    );
    assert_rule(
        "fovCountViolationIncidentObjectType",
        &[" x ", "\u{200b}"],
        &[("must be a non-empty string", &["", "\u{3000}\x1d"])],
    );
}

#[test]
fn times_are_real_dates_in_utc() {
    assert_rule(
        "behaviorTimeThreshold",
        &[
            "2024-02-29T23:59:59Z",
            "0001-01-01 00:00:00.1234567891Z",
            "9999-12-31T23:59:59.999Z",
            "2024-01-01T00:00Z",
            "20240101T000000,5Z",
        ],
        &[
            (
                "must be ISO-8601 datetime with 'Z' suffix",
                &["2024-02-29T23:59:59", "2024-02-29T23:59:59+00:00"],
            ),
            (
                "must be ISO-8601 datetime (*",
                &[
                    "2023-02-29T00:00:00Z",
                    "2024-01-01T24:00:00Z",
                    "2024-01-01T00:00:60Z",
                    "0000-01-01T00:00:00Z",
                ],
            ),
            (
                "must be ISO-8601 datetime (*",
                &[
                    "2024-01-01Z",
                    "2024-01-01T00:00:00.Z",
                    "2024-01-01T00:00.5Z",
                    "2024-01-01T00:00:00+01:00Z",
                ],
            ),
        ],
    );
}

#[test]
fn lists_hold_only_strings() {
    assert_rule(
        "anomalyClasses",
        &["[]", r#" ["a","a",""] "#],
        &[
            (
                "must be a JSON list of strings",
                &["[1]", "{}", "null", r#"[["a"]]"#],
            ),
            (
                "must be a JSON list of strings (parse error: *",
                &["a", "[", r#"[1,"#],
            ),
        ],
    );
}

#[test]
fn structured_values_take_loose_spellings_and_ignore_unknown_fields() {
    assert_rule(
        "anomalyFallRisk",
        &[
            "{}",
            r#"{"enable":"OFF","nConfirmEnd":" -1_0.00 ","x":[]}"#,
            r#"{"nConfirmStart":2e2,"enable":0}"#,
            r#"{"enable":7,"enable":true}"#,
        ],
        &[
            (
                "must be JSON matching FallRiskConfig (enable: must be true or false)",
                &[r#"{"enable":" on"}"#, r#"{"enable":null}"#],
            ),
            (
                "must be JSON matching FallRiskConfig (nConfirmEnd: *",
                &[
                    r#"{"nConfirmEnd":"1e2"}"#,
                    r#"{"nConfirmEnd":1.5}"#,
                    r#"{"nConfirmEnd":1e19}"#,
                ],
            ),
            (
                "must be JSON matching FallRiskConfig (not *",
                &["[]", "{", "7"],
            ),
        ],
    );
    assert_rule(
        "anomalyLackMovement",
        &[r#"{"durationThreshold":"-.5e1"}"#],
        &[(
            "must be JSON matching*",
            &[r#"{"durationThreshold":"nan"}"#],
        )],
    );
}

#[test]
fn rejections_come_in_upstreams_order_and_words() {
    let verdict = check(&json!({
        "sensors": [
            7,
            {"id": 4},
            {"id": "a", "configs": {}},
            {"id": "b"},
            {"id": "c", "configs": [item("sensorMinFrames", "2"), item("compactFrame", "true")]},
            {"id": "d", "configs": [item("sensorMinFrames", "2"), item("sensorMinFrames", "3")]},
        ],
        "zone": 1,
        "Zone": 1,
        "app": [[], {"value": "1"}, {"name": "x", "value": 1}, item("sinkType", "x"), item("in3dMode", "it's")],
    }));
    let expected = [
        "applied 2; rejected: Zone: read-only section, ignored",
        "zone: read-only section, ignored",
        "app[0]: must be a dict with 'name' and 'value' keys",
        "app[1]: 'name' must be a non-empty string",
        "app[2]: 'value' must be a string",
        "app[3]: name='sinkType' is not allowlisted for dynamic update",
        "app[4]: name='in3dMode' value=\"it's\" invalid: must be 'true' or 'false'",
        "sensors[0]: must be a dict",
        "sensors[1].id: missing or empty",
        "sensors[2].configs: must be a list",
        "sensors[3/b].configs: empty sensor configs not allowed",
        "sensors[4/c].configs[1]: name='compactFrame' is not allowlisted for dynamic update",
    ];
    assert_eq!(verdict.error().unwrap(), expected.join("; "));
    assert_eq!(verdict.outcome(), Outcome::PartialSuccess);
    assert_eq!(
        verdict.accepted(),
        Patch::new()
            .set_sensor("d", "sensorMinFrames", 2)
            .set_sensor("d", "sensorMinFrames", 3)
    );
    let last = verdict.rejections().last().unwrap();
    assert_eq!(
        (last.sensor(), last.name()),
        (Some("c"), Some("compactFrame"))
    );
}

#[test]
fn an_empty_patch_succeeds_and_other_shapes_fail_whole() {
    assert_eq!(check(&json!({})).outcome(), Outcome::Success);
    assert_eq!(
        check(&json!([])).error().unwrap(),
        "payload is not a JSON object"
    );
    let verdict = check(&json!({"app": null, "sensors": "x"}));
    assert_eq!(verdict.outcome(), Outcome::Failure);
    assert_eq!(
        verdict.error().unwrap(),
        "rejected: app: must be a list of {name, value} pairs; sensors: must be a list of \
         sensor entries"
    );
}

#[test]
fn two_entries_for_one_sensor_stay_two() {
    let entry = json!({"id": "a", "configs": [item("sensorMinFrames", "2")]});
    let patch = json!({"app": [], "sensors": [entry, entry]});
    assert_eq!(
        serde_json::to_value(check(&patch).accepted()).unwrap(),
        patch
    );
}

#[test]
fn a_stored_config_loses_less_to_a_bad_item_than_an_update_does() {
    let accepted = |source, bad: (&str, &str)| {
        let patch = Patch::new()
            .set_sensor("a", "sensorMinFrames", 2)
            .set_sensor("a", bad.0, bad.1);
        validate(&patch.as_json(), &Catalog::behavior_analytics(), source)
            .ops
            .len()
    };
    let sources = [Source::Update, Source::StoredAck, Source::Overrides];
    assert_eq!(
        sources.map(|source| accepted(source, ("anomalyCollisionDetection", "{}"))),
        [0, 1, 1]
    );
    assert_eq!(
        sources.map(|source| accepted(source, ("tripwireMinPoints", "0"))),
        [0, 0, 1]
    );
}

#[test]
fn an_edit_is_all_or_nothing() {
    let catalog = Catalog::behavior_analytics();
    let mut edit = Edit::temporary(&Patch::new().set_sensor("a", "sensorMinFrames", 2), 5);
    edit.set = Patch::new().set("compactFrame", true);
    edit.drop_sensor("b", &catalog);
    let verdict = edit.check(&catalog);
    assert_eq!(
        (verdict.outcome(), verdict.ops.len()),
        (Outcome::Success, 14 + 2)
    );
    assert_eq!(verdict.accepted(), edit.set);

    edit.delete = vec![
        Address::new(Some("b"), "nope"),
        Address::new(Some(""), "sensorMinFrames"),
    ];
    edit.temporary[0].value = "0".into();
    assert_eq!(
        edit.check(&catalog).error().unwrap(),
        "rejected: delete[0/b]: name='nope' is not allowlisted for dynamic update; delete[1]: \
         sensor id missing or empty; temporary[0/a]: name='sensorMinFrames' value='0' invalid: \
         must be int >= 1"
    );
}

#[test]
fn warnings_say_what_was_probably_meant() {
    let verdict = check(&json!({
        "App": [],
        "config": {},
        "app": [item("behaviourMaxPoints", "1"), item("sinkType", "x"), item("sensorMinFrames", "1"), item("zzz", "1"), {"name": "in3dMode", "value": true}],
        "sensors": [
            {"id": "a", "configs": [item("anomalySpeedViolation", r#"{"enabled": false, "enable": true, "zzz": 1}"#)]},
            {"id": "b", "configs": [item("compactFrame", "true")]},
        ],
    }));
    assert_eq!(
        verdict.warnings(&Catalog::behavior_analytics()),
        [
            "'App' is not a section; did you mean 'app'?",
            "this looks like a whole record; a patch is only what is inside \"config\"",
            "'behaviourMaxPoints' is not a key; did you mean 'behaviorMaxPoints'?",
            "'sinkType' is restart-only: change it in the baseline file and restart",
            "'sensorMinFrames' is a key of scope sensor: give it with a sensor, which may be \
             'default'",
            "the value of 'in3dMode' must be text: quote it, as in \"value\": \"5\"",
            "'compactFrame' is a key of scope app: give it without a sensor",
            "'anomalySpeedViolation' ignores the unknown field 'enabled'; did you mean 'enable'?",
            "'anomalySpeedViolation' ignores the unknown field 'zzz'",
        ]
    );
    assert!(!verdict.error().unwrap().contains("did you mean"));
}

#[test]
fn each_limit_is_named_when_passed() {
    let catalog = Catalog::behavior_analytics();
    let zeros = |count: usize| format!("[{}0]", "0,".repeat(count - 1));
    let error = |text: String| match Verdict::of_json(text.as_bytes(), &catalog) {
        Ok(verdict) => verdict.error().unwrap_or_default(),
        Err(error) => error.to_string(),
    };
    assert_eq!(
        error(format!(r#"{{"sensors":{}}}"#, zeros(limits::SENSORS + 1))),
        "payload has 200001 sensors; the limit is 200000"
    );
    let halves = format!(
        r#"{{"app":{0},"sensors":[{{"configs":{0}}}]}}"#,
        zeros(limits::ITEMS / 2 + 1)
    );
    assert_eq!(
        error(halves),
        "payload has 1000002 items; the limit is 1000000"
    );
    assert!(error(zeros(limits::JSON_VALUES)).contains("more than the limit of 4000000 values"));
    assert!(error("[".repeat(100_000)).contains("recursion limit"));
    assert_eq!(
        error(" ".repeat(limits::DOCUMENT_BYTES + 1)),
        "larger than the limit of 64 MiB"
    );

    let with_id = |chars| {
        Verdict::of(
            &Patch::new().set_sensor(&"é".repeat(chars), "sensorMinFrames", 1),
            &catalog,
        )
        .error()
    };
    assert_eq!(with_id(limits::ID_CHARS), None);
    assert_eq!(
        with_id(limits::ID_CHARS + 1).unwrap(),
        "rejected: sensors[0].id: longer than the limit of 10000 characters"
    );
    let long = Patch::new().set(
        "fovCountViolationIncidentObjectType",
        "x".repeat(limits::VALUE_BYTES + 1),
    );
    let long = Verdict::of(&long, &catalog).error().unwrap();
    assert!(long.ends_with("x...' invalid: must be at most 1048576 bytes") && long.len() < 11_000);

    let flood = error(format!(r#"{{"sensors":{}}}"#, zeros(limits::SENSORS)));
    let listed = flood.matches("must be a dict").count();
    assert!(flood.ends_with(&format!("; and {} more", limits::SENSORS - listed)));
    assert!((limits::ERROR_BYTES..limits::ERROR_BYTES + 100).contains(&flood.len()));
}

fn any_json() -> impl Strategy<Value = Value> {
    let word = prop::sample::select(vec![
        "app",
        "sensors",
        "id",
        "configs",
        "name",
        "value",
        "",
        "3",
        "sensorMinFrames",
    ]);
    let leaf = prop_oneof![
        Just(Value::Null),
        any::<i64>().prop_map(Value::from),
        word.clone().prop_map(Value::from),
        ".*".prop_map(Value::from)
    ];
    leaf.prop_recursive(5, 60, 4, move |inner| {
        prop_oneof![
            prop::collection::vec(inner.clone(), 0..4).prop_map(Value::from),
            prop::collection::vec((word.clone(), inner), 0..4).prop_map(Value::from_iter),
        ]
    })
}

proptest! {
    #[test]
    fn any_json_gets_a_verdict_that_agrees_with_itself(payload in any_json()) {
        let verdict = check(&payload);
        prop_assert_eq!(verdict.error().is_none(), verdict.outcome() == Outcome::Success);
        let again = Verdict::of(&verdict.accepted(), &Catalog::behavior_analytics());
        prop_assert_eq!((again.error(), again.accepted()), (None, verdict.accepted()));
    }

    #[test]
    fn exactly_the_wholly_good_entries_are_accepted(entries in prop::collection::vec(prop::collection::vec(-1..6i32, 1..4), 0..6)) {
        let patch = |keep: &dyn Fn(&[i32]) -> bool| {
            let kept = entries.iter().enumerate().filter(|(_, values)| keep(values));
            let items = kept.flat_map(|(index, values)| values.iter().map(move |value| (index, value)));
            items.fold(Patch::new(), |patch, (index, value)| patch.set_sensor(&index.to_string(), "sensorMinFrames", value))
        };
        let verdict = Verdict::of(&patch(&|_| true), &Catalog::behavior_analytics());
        prop_assert_eq!(verdict.accepted(), patch(&|values| values.iter().all(|value| *value >= 1)));
        prop_assert_eq!(verdict.rejections().len(), entries.iter().flatten().filter(|value| **value < 1).count());
    }

    #[test]
    fn no_rule_panics_and_a_refusal_is_one_printable_line(key in 0..55usize, value in "(?s).{0,30}|[0-9T:Z_. e+-]{0,24}") {
        let catalog = Catalog::behavior_analytics();
        let key = catalog.keys().filter(|key| key.is_dynamic()).nth(key).unwrap();
        if let Err(reason) = parsed(key, &value) {
            prop_assert!(reason.to_string().chars().all(crate::support::text::is_printable));
        }
    }
}

#[test]
fn a_structs_fields_are_read_from_their_loose_spellings_and_held_to_their_ranges() {
    #[derive(
        Debug, Clone, PartialEq, serde::Deserialize, schemars::JsonSchema, validator::Validate,
    )]
    struct Probe {
        label: String,
        #[serde(default)]
        on: bool,
        #[serde(default)]
        count: i64,
        #[serde(default)]
        #[validate(range(min = -1.0, max = 2.0))]
        level: f64,
    }
    crate::declare_keys! {
        fn keys {
            PROBE: crate::catalog::AppKey<Probe> = crate::catalog::Key::new("probe", crate::catalog::Rule::object()).default(r#"{"label":""}"#);
        }
    }
    let parse = |text: String| {
        keys()[0]
            .parse(&text)
            .map(|value| value.parsed.get::<Probe>().unwrap().clone())
    };
    let with = |field: &str, value: &str| parse(format!(r#"{{"label":"x","{field}":{value}}}"#));
    let on = ["1", "0.0", r#""Yes""#, r#""n""#, "2"]
        .map(|value| with("on", value).ok().map(|parsed| parsed.on));
    assert_eq!(on, [Some(true), Some(false), Some(true), Some(false), None]);
    let counts = [
        "true",
        r#""7.00""#,
        r#""7.""#,
        r#""7 .0""#,
        r#""7.01""#,
        "9223372036854775808",
    ];
    assert_eq!(
        counts.map(|value| with("count", value).ok().map(|parsed| parsed.count)),
        [Some(1), Some(7), None, None, None, None]
    );
    assert_eq!(
        ["true", "-1", "2"].map(|value| with("level", value).unwrap().level),
        [1.0, -1.0, 2.0]
    );
    let causes = [
        with("level", "-1.5"),
        with("level", "2.5"),
        with("label", "1"),
        parse("{}".into()),
    ];
    let expected = [
        "level: must be >= -1",
        "level: must be <= 2",
        "label: must be a string",
        "label: is required",
    ];
    assert_eq!(
        causes.map(Result::unwrap_err),
        expected.map(|cause| format!("must be JSON matching Probe ({cause})"))
    );
}

#[test]
fn hints_are_looked_for_among_the_first_thousand_rejections_and_stop_at_a_hundred() {
    let catalog = Catalog::behavior_analytics();
    let after = |count| {
        (0..count)
            .fold(Patch::new(), |patch, _| patch.set("in3dMode", "x"))
            .set("sinkType", "x")
    };
    assert_eq!(
        [999, 1000].map(|count| Verdict::of(&after(count), &catalog)
            .warnings(&catalog)
            .len()),
        [1, 0]
    );
    let misspelt = (0..150).fold(Patch::new(), |patch, number| {
        patch.set(format!("behaviorMaxPoints{number}"), 1)
    });
    assert_eq!(
        Verdict::of(&misspelt, &catalog).warnings(&catalog).len(),
        100
    );
}

#[test]
fn an_edit_counts_deletions_and_temporary_overrides_towards_one_limit() {
    let delete = vec![Address::new(None, ""); limits::ITEMS + 1];
    let verdict = Edit {
        delete,
        ..Edit::default()
    }
    .check(&Catalog::empty());
    assert_eq!(
        verdict.error().unwrap(),
        "payload has 1000001 items; the limit is 1000000"
    );
}

#[test]
fn outcomes_and_addresses_have_one_spelling() {
    let words = ["success", "partial-success", "failure"];
    assert_eq!(
        (
            Outcome::ALL.map(|outcome| outcome.to_string()),
            words.map(Outcome::parse)
        ),
        (words.map(String::from), Outcome::ALL.map(Some))
    );
    assert_eq!(
        [None, Some("cam")].map(|sensor| Address::new(sensor, "key").to_string()),
        ["key", "cam/key"]
    );
}
