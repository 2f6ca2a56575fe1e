//! Whether an update, and the config as a reply, fit a record of the workspace's topic.

use std::{
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use crate::{
    config::{Difference, Layers, State},
    kafka::{Excess, KafkaSettings, RecordLimit, RecordSize},
    support::sync::lock,
    wire::Reply,
};

/// The broker is not asked about anything smaller.
const SURELY_FITS: usize = 8 << 10;
/// How old an answer of the broker's may be for a size that it allows, and for one that it does not.
const LIMIT_LASTS: Duration = Duration::from_secs(60);
const REFUSAL_LASTS: Duration = Duration::from_secs(1);
/// The JSON around one value, and around its sensor.
const ITEM_BYTES: usize = 100;

/// For the threads that answer requests. Each method may block, on the broker or on compressing.
pub(in crate::service) struct SizeCheck {
    ask: Box<dyn Fn() -> RecordLimit + Send + Sync>,
    limit: Mutex<Option<(RecordLimit, Instant)>>,
    config: Mutex<ConfigSize>,
}

/// Measuring a large config takes too long for each write, so that is done only when the changes
/// since the last time may have taken it across the limit.
#[derive(Clone)]
struct ConfigSize {
    state: Arc<State>,
    measured: RecordSize,
    /// The size of `state` is within this of `measured`.
    changed_bytes: usize,
}

impl SizeCheck {
    pub fn new(settings: &KafkaSettings, topic: &str, empty: Arc<State>) -> Self {
        let (settings, topic) = (settings.clone(), topic.to_owned());
        Self::asking(move || RecordLimit::ask(&settings, &topic), empty)
    }

    fn asking(ask: impl Fn() -> RecordLimit + Send + Sync + 'static, empty: Arc<State>) -> Self {
        Self {
            ask: Box::new(ask),
            limit: Mutex::default(),
            config: Mutex::new(ConfigSize {
                state: empty,
                measured: RecordSize::default(),
                changed_bytes: 0,
            }),
        }
    }

    fn limit(&self, lasts: Duration) -> RecordLimit {
        let mut known = lock(&self.limit);
        known.take_if(|(_, asked_at)| asked_at.elapsed() >= lasts);
        let (limit, _) = known.get_or_insert_with(|| ((self.ask)(), Instant::now()));
        limit.clone()
    }

    /// For a record with this body.
    pub fn of_record(&self, body: &str) -> Option<Excess> {
        if body.len() <= SURELY_FITS {
            return None;
        }
        let limit = self.limit(REFUSAL_LASTS);
        limit.excess(RecordSize::default().plus(body.len()))?;
        limit.excess(RecordSize::of(body))
    }

    /// For the smallest reply that has the overrides as they are now.
    pub fn of_config(&self, state: &Arc<State>) -> Option<Excess> {
        self.check(&mut lock(&self.config), state)
    }

    /// The same for overrides that a dry run would lead to.
    pub fn of_planned_config(&self, state: &Arc<State>) -> Option<Excess> {
        let mut size = lock(&self.config).clone();
        self.check(&mut size, state)
    }

    fn check(&self, size: &mut ConfigSize, state: &Arc<State>) -> Option<Excess> {
        size.move_to(state);
        let most = size.measured.plus(size.changed_bytes);
        if most.plain <= SURELY_FITS {
            return None;
        }
        let doubt = self.limit(LIMIT_LASTS).excess(most)?;
        // A broker that has not said is not asked again each second.
        let limit = self.limit(if doubt.is_guess {
            LIMIT_LASTS
        } else {
            REFUSAL_LASTS
        });
        limit.excess(most)?;
        let least = size.measured.minus(size.changed_bytes);
        if size.changed_bytes > 0 && limit.excess(least).is_none() {
            size.measure();
        }
        limit.excess(size.measured)
    }
}

pub(in crate::service) fn config_too_large(excess: &Excess) -> String {
    let is = if excess.is_guess { "may be" } else { "is" };
    format!("the config {is} too large to send to a replica that starts: {excess}")
}

impl ConfigSize {
    fn move_to(&mut self, state: &Arc<State>) {
        let differences = self.state.differences(state);
        self.changed_bytes += differences.iter().map(bytes_at_stake).sum::<usize>();
        self.state = state.clone();
    }

    fn measure(&mut self) {
        let (body, _) = Reply::body(&self.state, Vec::new(), Vec::new(), |_, _| (None, None));
        self.measured = RecordSize::of(&body);
        self.changed_bytes = 0;
    }
}

/// The most that a difference adds to a reply, or takes from it.
fn bytes_at_stake(difference: &Difference) -> usize {
    // A quote takes two bytes in JSON, and a control character up to six.
    let escaped = |text: &str| -> usize {
        let bytes = text.bytes().map(|byte| match byte {
            0..0x20 => 6,
            b'"' | b'\\' => 2,
            _ => 1,
        });
        bytes.sum()
    };
    let item_bytes =
        ITEM_BYTES + escaped(difference.sensor_id().unwrap_or("")) + difference.key.name().len();
    let layer_bytes = |layers: Option<&Layers>| -> usize {
        let set = layers.and_then(Layers::set_text);
        let temporary = layers.and_then(Layers::temporary_text);
        let texts = set.into_iter().chain(temporary.map(|(text, _)| text));
        texts.map(|text| item_bytes + escaped(text)).sum()
    };
    layer_bytes(difference.before).max(layer_bytes(difference.after))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        catalog::Catalog,
        validation::{Patch, Verdict},
    };

    #[test]
    fn it_agrees_with_measuring_each_time_as_a_config_grows_and_shrinks_and_seldom_measures() {
        let mut state = State::empty(&Catalog::behavior_analytics());
        let limit = RecordLimit::new(&KafkaSettings::default(), "topic", Some(20_000));
        let told = limit.clone();
        let check = SizeCheck::asking(move || told.clone(), state.clone());
        let mut random = fastrand::Rng::with_seed(1);
        let (mut excesses, mut measurements) = (0, 0);
        for step in 0..400 {
            let length = if step < 200 { 200 } else { 1 };
            let class = String::from_iter((0..length).map(|_| random.alphanumeric()));
            let id = format!("cam-{}", step % 200);
            let patch = Patch::new().set_sensor(&id, "anomalyClasses", format!("[\"{class}\"]"));
            state = state.after(&mut Verdict::of(&patch, &state.catalog));

            let (body, _) = Reply::body(&state, Vec::new(), Vec::new(), |_, _| (None, None));
            let is_over = limit.excess(RecordSize::of(&body)).is_some();
            assert_eq!(check.of_planned_config(&state).is_some(), is_over, "{step}");
            assert_eq!(check.of_config(&state).is_some(), is_over, "{step}");
            excesses += usize::from(is_over);
            measurements += usize::from(lock(&check.config).changed_bytes == 0);
        }
        assert!((100..300).contains(&excesses), "{excesses}");
        assert!(measurements < 50, "{measurements}");
    }
}
