//! What has really happened, from the topics alone, and the checks against it.

use std::collections::{BTreeMap, BTreeSet};

use super::{
    WORKSPACES, World,
    callers::{Ending, Request},
    topic_of,
};
use crate::{
    journal::Tenancy,
    service::{
        model::{Code, Effect, EventQuery, HistoryQuery, Trial},
        proposals::{Ticket, WriteOutcome},
        selector::Selector,
        tests::simulation::model::{keys, layers},
        workspace::Workspace,
    },
    topic::{
        position::{Offset, Position},
        workspace::REGISTRY,
    },
    validation::{Address, Edit, Patch},
    wire::{Header, Kind, Message, Outgoing, TrialState, TrialStep, submitted},
};

#[derive(Default)]
pub struct Model {
    values: u64,
    topics: BTreeMap<String, TopicModel>,
    /// The attempts of which a record counts.
    with_effect: BTreeSet<usize>,
    /// By workspace, incarnation and id: as each trial was when it was first seen to have ended.
    ended: BTreeMap<(String, String, u64), Trial>,
}

#[derive(Default)]
struct TopicModel {
    term: u64,
    tenancy: Option<Tenancy>,
    /// Of the last update of the service's that counts.
    last_own: Option<Offset>,
    /// Of the present incarnation: each update that counts, by its reference.
    counted: BTreeMap<String, Offset>,
    /// The references of the attempts that have sent those.
    begun: BTreeSet<String>,
    /// Each key's last lasting value that was not on trial, and where that was set.
    set: BTreeMap<Address, (u64, Offset)>,
}

impl Model {
    /// Above the baseline's value.
    pub fn new_value(&mut self) -> u64 {
        self.values += 1;
        1_000 + self.values
    }

    pub fn on_topic_deleted(&mut self, topic: &str) {
        self.topics.remove(topic);
    }
}

fn is_direct(message: &Message) -> bool {
    message.reference.starts_with("direct-")
}

impl TopicModel {
    /// Whether readers apply a record.
    fn admit(&mut self, message: &Message, is_named: bool) -> bool {
        if let Some(term) = message.term() {
            if term.number < self.term {
                return false;
            }
            self.term = term.number;
        }
        if !matches!(message.kind, Kind::Upsert | Kind::Edit) {
            return false;
        }
        let (true, Some(new)) = (is_named, message.tenancy()) else {
            let is_enabled = self.tenancy.as_ref().is_none_or(|tenancy| tenancy.enabled);
            assert!(
                is_enabled || is_direct(message),
                "the service has sent an update that a half-done disable makes every reader refuse"
            );
            return is_enabled;
        };
        let old = self.tenancy.replace(new.clone());
        if old.is_none_or(|old| old.incarnation != new.incarnation) {
            self.counted.clear();
            self.begun.clear();
            self.set.clear();
        }
        true
    }
}

impl World {
    pub fn on_appended(&mut self, topic: &str, at: Offset, record: &Outgoing) {
        let message = record.as_message().unwrap();
        let model = self.model.topics.entry(topic.into()).or_default();
        if !model.admit(&message, topic != topic_of("")) {
            return;
        }
        let step = message.json_header::<TrialStep>(Header::Trial);
        let number = message
            .header(Header::Author)
            .map(|name| name.parse::<usize>().unwrap());
        let read: Option<Position> = message.json_header(Header::UnlessChangedSince);
        let is_overtaken = read.is_some_and(|read| {
            let edit: Edit = message.json().unwrap();
            let temporary = edit.temporary.iter();
            let temporary = temporary.map(|item| Address::new(item.sensor.as_deref(), &item.name));
            let mut keys = temporary.chain(edit.delete.clone());
            keys.any(|key| {
                model
                    .set
                    .get(&key)
                    .is_some_and(|(_, at)| !read.includes(*at))
            })
        });
        if let Some(number) = number {
            let attempt = &self.attempts[number];
            let planned_at = attempt.planned_at.as_ref();
            assert!(
                planned_at
                    .zip(model.last_own)
                    .is_none_or(|(read, last)| read.includes(last)),
                "an update has come between attempt {number} and its plan"
            );
        }
        if is_overtaken {
            return;
        }
        self.model.with_effect.extend(number);
        let attempt = number.map(|number| &self.attempts[number]);
        let reference = attempt.map(|attempt| attempt.reference.as_str().into());
        model.begun.extend(reference);
        if !is_direct(&message) {
            model.last_own = Some(at);
        }
        let first = model.counted.insert(message.reference.into(), at);
        assert!(first.is_none(), "{} counts twice", message.reference);
        if step.is_none() && message.kind == Kind::Upsert && topic != topic_of(REGISTRY) {
            let patch: Patch = serde_json::from_str(&submitted(&message).unwrap()).unwrap();
            for (sensor, name, value) in patch.items() {
                let set = (value.parse().unwrap(), at);
                model.set.insert(Address::new(sensor, name), set);
            }
        }
    }

    pub fn on_answer(&mut self, index: usize, ticket: Ticket, outcome: WriteOutcome) {
        let number = self.number_of(ticket);
        self.trace(format_args!("attempt {number}: {outcome:?}"));
        let attempt = &self.attempts[number];
        let is_life = matches!(attempt.request, Request::Life(_));
        let name = if is_life { REGISTRY } else { attempt.workspace };
        let reference = attempt.reference.as_str();
        let leads = index + 1 == self.instances.len();
        match &outcome {
            WriteOutcome::Applied(applied) if applied.revision.is_some() || is_life => {
                let revisions = self.revisions_of(index, name, &applied.reference);
                assert_eq!(revisions.len(), 1, "attempt {number} is not there once");
                assert!(is_life || applied.revision == Some(revisions[0]));
            }
            // Every reader has refused it.
            WriteOutcome::Applied(applied) if applied.error.is_some() => {}
            // Upkeep has finished the end that an earlier attempt began.
            WriteOutcome::Applied(applied) => {
                assert!(applied.trial.as_ref().unwrap().ended.is_some());
            }
            WriteOutcome::Refused(error) => {
                assert_eq!(error.effect, Effect::None);
                // Clients take the refusal of a repeat for the outcome of its first attempt.
                let topic = self.model.topics.get(&topic_of(name));
                let counts = topic.is_some_and(|topic| topic.begun.contains(reference));
                assert!(!counts || !leads || error.code == Code::NotFound);
            }
            WriteOutcome::NotSent(error) => assert_eq!(error.effect, Effect::None),
            WriteOutcome::Unknown(error) => {
                assert_eq!(error.effect, Effect::Unknown);
                assert_eq!(error.reference.as_deref(), Some(reference));
            }
        }
        let earlier = self.attempts[number]
            .ending
            .replace(Ending::Outcome(outcome));
        assert!(
            !matches!(earlier, Some(Ending::Outcome(_))),
            "attempt {number} is answered twice"
        );
    }

    /// Those that the updates with this reference have made, in an instance's history.
    fn revisions_of(&self, index: usize, name: &str, reference: &str) -> Vec<u64> {
        let query = HistoryQuery {
            limit: Some(1_000),
            ..HistoryQuery::default()
        };
        let store = self.instances[index].repository.store();
        let entries = store
            .history(name, &query, None)
            .unwrap()
            .entries
            .into_iter();
        let its_own = entries.filter(|entry| entry.reference.as_deref() == Some(reference));
        its_own.filter_map(|entry| entry.revision).collect()
    }

    /// After each turn of any instance.
    pub fn check_leader(&mut self) {
        let snapshot = self.leader().repository.published().latest();
        for (name, own) in &snapshot.workspaces {
            let is_disabled = snapshot.workspace(name).is_err();
            assert!(
                !is_disabled || own.trials.running().len() == 0,
                "a trial runs in a disabled workspace"
            );
            for trial in own.trials.list() {
                let id = (name.clone(), own.incarnation.clone(), trial.id);
                if trial.state != TrialState::Running {
                    self.model.ended.entry(id.clone()).or_insert(trial.clone());
                }
                let first_seen = self.model.ended.get(&id);
                assert!(first_seen.is_none_or(|seen| seen == trial), "{trial:?}");
            }
        }
    }

    pub fn check_end(&self) {
        for (number, attempt) in self.attempts.iter().enumerate() {
            let has_no_effect = match &attempt.ending {
                None => panic!("attempt {number} has no answer"),
                Some(Ending::Outcome(WriteOutcome::Applied(applied))) => applied.error.is_some(),
                Some(Ending::Outcome(WriteOutcome::Unknown(_)) | Ending::NoAnswer) => false,
                Some(_) => true,
            };
            assert!(
                !has_no_effect || !self.model.with_effect.contains(&number),
                "attempt {number} has had an effect"
            );
        }
        let repository = &self.leader().repository;
        for name in WORKSPACES {
            let Some(own) = repository.workspaces().get(name) else {
                continue;
            };
            let topic = &self.model.topics[&topic_of(name)];
            let listing = repository.published().latest().listing(name);
            let listed = listing.map(|listing| Tenancy {
                incarnation: listing.incarnation,
                enabled: listing.enabled,
            });
            assert_eq!(topic.tenancy, listed, "the topic and the registry differ");
            self.check_history(own, topic);
            self.check_trials(own);
            self.check_values(own, topic);
        }
    }

    /// It has each write of this incarnation that counts, once.
    fn check_history(&self, own: &Workspace, topic: &TopicModel) {
        for attempt in &self.attempts {
            if attempt.workspace == own.name() && !matches!(attempt.request, Request::Life(_)) {
                let reference = attempt.reference.as_str();
                let revisions = self.revisions_of(self.instances.len() - 1, own.name(), reference);
                let counts = topic.counted.contains_key(reference);
                assert_eq!(revisions.len(), usize::from(counts), "{reference}");
            }
        }
    }

    fn check_trials(&self, own: &Workspace) {
        let query = EventQuery {
            pattern: Some("trial".into()),
            ..EventQuery::default()
        };
        let selector = Selector::of_query(&query).unwrap();
        let store = self.leader().repository.store();
        let (mut events, mut after) = (Vec::new(), 0);
        while after < store.last_event(own.name()).unwrap() {
            let page = store.events(own.name(), &selector, Some(after), usize::MAX);
            let page = page.unwrap();
            after = page.next;
            events.extend(page.events.iter().map(|event| serde_json::json!(event)));
        }
        for trial in own.trials().list() {
            assert_ne!(trial.state, TrialState::Running, "{trial} cannot end");
            let events = events.iter();
            let its_own = events.filter(|event| event["data"]["trial"] == trial.id);
            let names = Vec::from_iter(its_own.map(|event| event["name"].as_str().unwrap()));
            let end = format!("trial.{}", trial.state.in_words().replace(' ', "-"));
            assert_eq!(names, ["trial.started", &end]);
        }
    }

    /// Each key has the value of its last write or of the last trial that was kept, whichever began
    /// later, in the service and in the replica.
    fn check_values(&self, own: &Workspace, topic: &TopicModel) {
        let replica = self.replicas[own.name()].writer.state();
        for key in keys() {
            let mut latest = topic.set.get(&key).copied();
            let mut perhaps = Vec::new();
            for trial in own.trials().list() {
                let mut attempts = self.attempts.iter();
                let start = attempts.find(|attempt| attempt.reference.as_str() == trial.reference);
                let Request::Try(keys, value, _) = &start.unwrap().request else {
                    panic!("{trial} was begun by another request");
                };
                let began_at = topic.counted[&trial.reference];
                let is_later = keys.contains(&key) && latest.is_none_or(|(_, at)| at < began_at);
                let cause = trial.cause.as_ref().map_or("", |cause| &cause.reason);
                if is_later && trial.state == TrialState::Kept {
                    latest = Some((*value, began_at));
                } else if is_later && cause.contains("had been kept") {
                    perhaps.push(*value);
                }
            }
            let (lasting, temporary) = layers(own.state(), &key);
            assert!(
                lasting == latest.map(|(value, _)| value)
                    || lasting.is_some_and(|value| perhaps.contains(&value)),
                "{key} is {lasting:?}, not {latest:?}"
            );
            assert_eq!(temporary, None, "{key} is still on trial");
            assert_eq!(layers(replica, &key), (lasting, None), "{key}");
        }
    }
}
