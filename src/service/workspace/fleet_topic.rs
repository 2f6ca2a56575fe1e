//! A workspace's fleet topic: how far it has been read, and whether replicas are to use it.

use std::time::Duration;

use crate::{
    fleet::{Fleet, Identity},
    kafka::{Event, FleetFeed, Start},
    support::{clock::Now, text::plain},
    topic::position::Bookmark,
    wire::FleetTopicUse,
};

/// A fault that the config topic does not share is borne this long. Each move costs a status from
/// every replica, which all the others then read.
const PATIENCE: Duration = Duration::from_secs(3);

pub(super) struct FleetTopic {
    name: String,
    pub feed: FleetFeed,
    bookmark: Option<Bookmark>,
    failing_since: Option<Duration>,
    /// Why replicas are told to do without it.
    problem: Option<String>,
    ackers: Vec<Identity>,
}

impl FleetTopic {
    pub fn new(name: String, stored: Option<&Bookmark>) -> Self {
        Self {
            name,
            feed: FleetFeed::default(),
            bookmark: stored.cloned(),
            failing_since: None,
            problem: None,
            ackers: Vec::new(),
        }
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn bookmark(&self) -> Option<&Bookmark> {
        self.bookmark.as_ref()
    }

    /// Nothing before the first start is needed: the first `notify` has replicas say it again.
    pub fn start(&self) -> Start {
        self.bookmark.clone().map_or(Start::End, Start::At)
    }

    pub fn problem(&self) -> Option<&String> {
        self.problem.as_ref()
    }

    /// Whether replicas may have written there what has not been handed on yet.
    pub fn is_awaited(&self) -> bool {
        self.problem.is_none() && !self.feed.is_read()
    }

    pub fn on_event(&mut self, event: &Event, now: Now) {
        self.feed.on_event(event, now);
        match event {
            Event::Assigned(bookmark) | Event::Gap(_, bookmark) => {
                self.bookmark = Some(Bookmark::clone(bookmark));
            }
            Event::Record(record) => record.advance(self.bookmark.get_or_insert_default()),
            _ => {}
        }
    }

    /// What `notify` is to say of it.
    pub fn announcement(&mut self, fleet: &Fleet) -> Option<FleetTopicUse> {
        if self.problem.is_some() {
            return None;
        }
        fleet.choose_ackers(&mut self.ackers);
        let ackers = self.ackers.iter().map(|acker| acker.instance.clone());
        Some(FleetTopicUse {
            ackers: ackers.collect(),
        })
    }

    /// Gives the topic up, or takes it back. `write_problem` is why the service's own records do
    /// not get there.
    pub fn review(&mut self, write_problem: Option<String>, is_config_topic_well: bool, now: Now) {
        let read_problem = self.feed.read_status().error();
        let read_problem = read_problem.map(|error| &error.message);
        let Some(cause) = read_problem.cloned().or(write_problem) else {
            self.failing_since = None;
            if self.problem.take().is_some() {
                tracing::info!("replicas use the fleet topic {} again", self.name);
            }
            return;
        };
        if !is_config_topic_well {
            self.failing_since = None;
        } else if now.steady >= *self.failing_since.get_or_insert(now.steady) + PATIENCE {
            let problem =
                format!("the fleet topic is not in use, so every replica reads all: {cause}");
            if self.problem.is_none() {
                tracing::warn!("{}", plain(&problem));
            }
            self.problem = Some(problem);
        }
    }
}
