//! The layers against a plain model. What users see of a config is tested in `tests/suite`.

use std::collections::BTreeMap;

use proptest::prelude::*;

use super::*;
use crate::{
    catalog::keys,
    validation::{Address, Edit, Patch, Temporary},
};

const SENSORS: [Option<&str>; 4] = [None, Some("default"), Some("a"), Some("b")];

#[derive(Debug, Clone)]
enum Step {
    Set(usize, u64),
    SetUntil(usize, u64, i64),
    Delete(usize),
    Expire(i64),
}

fn name(place: usize) -> &'static str {
    if place == 0 {
        "trajDistanceStride"
    } else {
        "sensorMinFrames"
    }
}

#[derive(Default, Clone)]
struct Model {
    baseline: BTreeMap<usize, u64>,
    set: BTreeMap<usize, u64>,
    temporary: BTreeMap<usize, (u64, i64)>,
}

impl Model {
    fn read(&self, place: usize) -> u64 {
        let own = |place| {
            self.temporary
                .get(&place)
                .map(|timed| &timed.0)
                .or(self.set.get(&place))
                .or(self.baseline.get(&place))
        };
        let inherited = if place > 0 { own(1) } else { None };
        *own(place).or(inherited).unwrap_or(&5)
    }
}

fn patch<'a>(values: impl IntoIterator<Item = (&'a usize, &'a u64)>) -> Patch {
    let mut patch = Patch::new();
    for (&place, value) in values {
        patch.push(SENSORS[place], name(place), value.to_string());
    }
    patch
}

fn edited(state: &Arc<State>, edit: &Edit) -> Arc<State> {
    state.after(&mut edit.check(&state.catalog))
}

fn step() -> impl Strategy<Value = Step> {
    prop_oneof![
        (0..4usize, 4..8u64).prop_map(|(place, value)| Step::Set(place, value)),
        (0..4usize, 4..8u64, 0..10i64)
            .prop_map(|(place, value, until)| Step::SetUntil(place, value, until)),
        (0..4usize).prop_map(Step::Delete),
        (0..10i64).prop_map(Step::Expire),
    ]
}

proptest! {
    #[test]
    fn layers_filters_and_digests_follow_the_model(
        baseline in prop::collection::btree_map(0..4usize, 4..8u64, 0..4),
        steps in prop::collection::vec(step(), 0..30),
    ) {
        let catalog = Catalog::behavior_analytics();
        let mut state = baseline_layer(&patch(&baseline), &catalog, |_, _, _, rule| panic!("{rule}"));
        let mut model = Model { baseline, ..Model::default() };
        for step in steps {
            let (before, was) = (state.clone(), model.clone());
            state = match step {
                Step::Set(place, value) => {
                    model.set.insert(place, value);
                    edited(&state, &Edit { set: patch([(&place, &value)]), ..Edit::default() })
                }
                Step::SetUntil(place, value, until) => {
                    model.temporary.insert(place, (value, until));
                    model.temporary.retain(|_, (_, until)| *until != Temporary::ENDED);
                    edited(&state, &Edit::temporary(&patch([(&place, &value)]), until))
                }
                Step::Delete(place) => {
                    let _ = (model.set.remove(&place), model.temporary.remove(&place));
                    edited(&state, &Edit { delete: vec![Address::new(SENSORS[place], name(place))], ..Edit::default() })
                }
                Step::Expire(now) => {
                    model.temporary.retain(|_, (_, until)| *until > now);
                    let mut draft = state.draft();
                    draft.end_temporaries(|timed| timed.until <= now);
                    draft.finish()
                }
            };
            for (state, model) in [(&state, &model), (&before, &was)] {
                let now = Snapshot::of(state.clone());
                prop_assert_eq!(*now.get(&keys::TRAJ_DISTANCE_STRIDE), model.read(0));
                for (place, id) in [(1, "default"), (1, "unknown"), (2, "a"), (3, "b")] {
                    prop_assert_eq!(*now.sensor(id).get(&keys::SENSOR_MIN_FRAMES), model.read(place));
                }
            }
            let changed = |place| was.read(place) != model.read(place);
            prop_assert_eq!(Filter::sensor("a").sees_a_change(&before, &state), changed(2));
            prop_assert_eq!(Filter::prefix("traj").sees_a_change(&before, &state), changed(0));
            prop_assert_eq!(Filter::all().sees_a_change(&before, &state), (0..4).any(changed));
        }

        let without_history = edited(&State::empty(&catalog), &state.overrides());
        prop_assert_eq!(without_history.digest, state.digest);
        prop_assert_eq!(state.digest == 0, model.set.is_empty() && model.temporary.is_empty());

        let mut whole = String::new();
        state.write_whole(&mut whole);
        let mut durable = model.baseline;
        durable.extend(model.set);
        let sorted = |patch: &Patch| patch.items().map(|item| format!("{item:?}")).collect::<std::collections::BTreeSet<_>>();
        prop_assert_eq!(sorted(&serde_json::from_str(&whole).unwrap()), sorted(&patch(&durable)));
    }
}

#[test]
fn the_digest_is_the_same_in_every_release() {
    let mut edit = Edit::temporary(&Patch::new().set_sensor("a", "sensorMinFrames", 2), 1000);
    edit.set = Patch::new().set("compactFrame", true);
    assert_eq!(
        format!(
            "{:016x}",
            edited(&State::empty(&Catalog::behavior_analytics()), &edit).digest
        ),
        "d6170e179ea5b1d5"
    );
}

#[test]
fn a_config_refuses_to_grow_past_the_limit_on_sensors() {
    let config = AppConfig::new(Catalog::behavior_analytics());
    let applier = ConfigApplier::new(&config);
    let full = (0..crate::support::limits::SENSORS).fold(Patch::new(), |patch, id| {
        patch.set_sensor(&id.to_string(), "sensorMinFrames", 1)
    });
    assert_eq!(applier.apply(&full).error(), None);
    assert_eq!(
        applier
            .apply(&Patch::new().set_sensor("7", "sensorMinFrames", 2))
            .error(),
        None
    );
    let verdict = applier.apply(&Patch::new().set_sensor("one more", "sensorMinFrames", 2));
    assert_eq!(
        verdict.error().unwrap(),
        "the config would have more than the limit of 200000 sensors"
    );
    assert_eq!(config.snapshot().version(), 2);
}

#[test]
fn many_sensors_come_and_go_without_disturbing_each_other() {
    let (mut random, mut model) = (fastrand::Rng::with_seed(1), BTreeMap::new());
    let mut state = State::empty(&Catalog::behavior_analytics());
    let id = |number: usize| format!("{number:0width$}", width = number % 40);
    let keys = [&keys::SENSOR_MIN_FRAMES, &keys::TRIPWIRE_MIN_POINTS];
    for round in 0..40 {
        let (mut edit, before) = (Edit::default(), model.clone());
        for _ in 0..300 {
            let (sensor, key) = (random.usize(..600), random.usize(..2));
            edit.delete
                .push(Address::new(Some(&id(sensor)), keys[key].as_ref()));
            model.remove(&(sensor, key));
        }
        for _ in 0..random.usize(..300) {
            let (sensor, key) = (random.usize(..600), random.usize(..2));
            edit.set.push(
                Some(&id(sensor)),
                keys[key].as_ref(),
                (round + 10).to_string(),
            );
            model.insert((sensor, key), round + 10);
        }
        let (old, now) = (state.clone(), Snapshot::of(edited(&state, &edit)));
        state = now.state().clone();
        let cells = || (0..600).flat_map(|sensor| [(sensor, 0), (sensor, 1)]);
        assert!(
            cells().all(|(sensor, key)| now.sensor(&id(sensor)).get(keys[key])
                == model.get(&(sensor, key)).unwrap_or(&5))
        );
        assert_eq!(
            old.differences(&state).len(),
            cells()
                .filter(|cell| before.get(cell) != model.get(cell))
                .count()
        );
        assert_eq!(now.sensor_ids().count(), state.sensors.len());
    }
}
