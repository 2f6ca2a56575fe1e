//! The page that Prometheus scrapes.

use std::fmt;

use indexmap::IndexMap;
use prometheus_client::{
    collector::Collector,
    encoding::{DescriptorEncoder, EncodeMetric},
    metrics::{counter::ConstCounter, gauge::ConstGauge},
    registry::Registry,
};

use super::meter::Meter;
use crate::validation::Outcome;

/// The encoder does not escape values. Ours are checked names and generated ids, never free text.
pub(crate) type Labels = Vec<(&'static str, String)>;

pub(crate) fn labels_of(workspace: Option<&str>) -> Labels {
    workspace
        .map(|name| ("workspace", name.to_owned()))
        .into_iter()
        .collect()
}

type Samples = Vec<(Labels, Box<dyn EncodeMetric + Send + Sync>)>;

/// Samples by name and help text, gathered for one scrape.
#[derive(Default)]
pub(crate) struct Page(IndexMap<(&'static str, &'static str), Samples>);

impl Page {
    fn add(
        &mut self,
        name: &'static str,
        help: &'static str,
        labels: Labels,
        metric: impl EncodeMetric + Send + Sync + 'static,
    ) {
        self.0
            .entry((name, help))
            .or_default()
            .push((labels, Box::new(metric)));
    }

    pub fn gauge(
        &mut self,
        name: &'static str,
        help: &'static str,
        labels: &Labels,
        value: impl TryInto<i64>,
    ) {
        self.add(
            name,
            help,
            labels.clone(),
            ConstGauge::new(value.try_into().unwrap_or(i64::MAX)),
        );
    }

    pub fn counter(&mut self, name: &'static str, help: &'static str, labels: &Labels, value: u64) {
        self.add(name, help, labels.clone(), ConstCounter::new(value));
    }

    pub fn ready(&mut self, labels: &Labels, ready: bool) {
        self.gauge("ready", "1 once start-up has ended.", labels, ready);
    }

    /// What the listener and the service both report.
    pub fn reader(
        &mut self,
        labels: &Labels,
        meter: &Meter,
        ready: bool,
        broker_up: bool,
        (workers, behind, stalled): (usize, usize, usize),
    ) {
        for outcome in Outcome::ALL {
            let labels = [&labels[..], &[("status", outcome.as_str().to_owned())]].concat();
            self.counter(
                "updates",
                "Updates read from the topic, by verdict.",
                &labels,
                meter.outcomes(outcome),
            );
        }
        self.add(
            "apply_seconds",
            "Time from reading an update to having it on disk.",
            labels.clone(),
            meter.latency().clone(),
        );
        self.ready(labels, ready);
        self.gauge(
            "broker_up",
            "1 while the topic can be read.",
            labels,
            broker_up,
        );
        self.gauge("workers", "Live workers.", labels, workers);
        self.gauge(
            "workers_behind",
            "Live workers that lack the latest change.",
            labels,
            behind,
        );
        self.gauge(
            "workers_stalled",
            "Live workers that have stopped reporting progress.",
            labels,
            stalled,
        );
    }

    pub fn render(self) -> String {
        let mut registry = Registry::with_prefix("mdx_config");
        registry.register_collector(Box::new(self));
        let mut text = String::new();
        // Writing to a `String` cannot fail.
        let _ = prometheus_client::encoding::text::encode(&mut text, &registry);
        text
    }
}

impl Collector for Page {
    fn encode(&self, mut encoder: DescriptorEncoder) -> fmt::Result {
        for ((name, help), samples) in &self.0 {
            let mut family =
                encoder.encode_descriptor(name, help, None, samples[0].1.metric_type())?;
            for (labels, metric) in samples {
                metric.encode(family.encode_family(labels)?)?;
            }
        }
        Ok(())
    }
}

impl fmt::Debug for Page {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_list().entries(self.0.keys()).finish()
    }
}
