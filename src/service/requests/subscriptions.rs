//! Making, listing and ending subscriptions.

use crate::{
    journal::random_id,
    kafka::{self, TopicKind},
    service::{
        api_error::{ApiError, ApiResult},
        model::{
            Caller, Delivery, LARGEST_MAX_EVENTS, NewSubscription, Subscription, SubscriptionQuery,
            SubscriptionSpec,
        },
        selector::Selector,
        shared::Service,
        store::Store,
    },
    support::{
        clock,
        text::{quote, to_json},
    },
};

const MAX_SUBSCRIPTIONS: usize = 500;
const DEFAULT_MAX_EVENTS: u64 = 10_000;

pub(in crate::service) fn find(
    store: &Store,
    workspace: &str,
    id: &str,
) -> ApiResult<Subscription> {
    let found = store.subscription(workspace, id, clock::wall_ms())?;
    found.ok_or_else(|| ApiError::not_found(format_args!("there is no subscription {}", quote(id))))
}

pub(in crate::service) fn find_of_kind(
    store: &Store,
    workspace: &str,
    id: &str,
    delivery: Delivery,
) -> ApiResult<Subscription> {
    let found = find(store, workspace, id)?;
    if found.spec.delivery != delivery {
        let [has, wanted] = [found.spec.delivery, delivery].map(|delivery| to_json(&delivery));
        return Err(ApiError::conflict(format_args!(
            "the delivery of subscription {} is {has}, not {wanted}",
            quote(id)
        )));
    }
    Ok(found)
}

/// Whether a subscription can be added. Gives its owner.
fn room_for(
    store: &Store,
    workspace: &str,
    id: &str,
    owner: Option<&str>,
) -> ApiResult<Option<Subscription>> {
    let others = store.subscription_counts(workspace, clock::wall_ms())?;
    if others.iter().any(|(other, ..)| other == id) {
        return Err(ApiError::conflict(format_args!(
            "subscription {} exists already",
            quote(id)
        )));
    }
    if others.len() >= MAX_SUBSCRIPTIONS {
        return Err(ApiError::conflict(format_args!(
            "a workspace may have {MAX_SUBSCRIPTIONS} subscriptions"
        )));
    }
    owner.map(|owner| find(store, workspace, owner)).transpose()
}

impl Service {
    pub fn subscriptions(
        &self,
        workspace: &str,
        query: &SubscriptionQuery,
    ) -> ApiResult<Vec<Subscription>> {
        let SubscriptionQuery { owner, created_by } = query;
        let reader = self.once_matched(self.read(workspace)?, workspace, None)?;
        let mut subscriptions = reader.subscriptions(workspace, clock::wall_ms())?;
        subscriptions.retain(|subscription| {
            (owner.is_none() || subscription.spec.owner == *owner)
                && (created_by.is_none() || subscription.spec.created_by == *created_by)
        });
        Ok(subscriptions)
    }

    pub fn subscription(&self, workspace: &str, id: &str) -> ApiResult<Subscription> {
        let reader = self.once_matched(self.read(workspace)?, workspace, Some(id))?;
        find(&reader, workspace, id)
    }

    pub fn subscribe(
        &self,
        workspace: &str,
        new: NewSubscription,
        caller: &Caller,
    ) -> ApiResult<Subscription> {
        let id = new.id.clone().unwrap_or_else(|| random_id()[..16].into());
        let is_allowed = |c: u8| c.is_ascii_alphanumeric() || c == b'-' || c == b'_';
        if !(1..=64).contains(&id.len()) || !id.bytes().all(is_allowed) {
            return Err(ApiError::bad_request(
                "a subscription's id has 1 to 64 letters, digits, '-' and '_'",
            ));
        }
        Selector::check(&new.patterns, &new.conditions)?;
        let max_events = new.max_events.unwrap_or(DEFAULT_MAX_EVENTS);
        if !(1..=LARGEST_MAX_EVENTS).contains(&max_events) || new.ttl_ms == Some(0) {
            return Err(ApiError::bad_request(format_args!(
                "maxEvents must be from 1 to {LARGEST_MAX_EVENTS}, and ttlMs at least 1"
            )));
        }
        // Before a topic is created, and again after.
        room_for(&self.read(workspace)?, workspace, &id, new.owner.as_deref())?;
        match (new.delivery, &new.topic) {
            (Delivery::Kafka, Some(topic)) => {
                self.check_destination(topic, caller.workspace.as_deref())?;
                kafka::create_topic(&self.settings.kafka, &self.sender, topic, TopicKind::Events)?;
            }
            (Delivery::Stream | Delivery::Queue, None) => {}
            _ => {
                return Err(ApiError::bad_request(
                    "the delivery kafka needs a topic, and no other takes one",
                ));
            }
        }

        self.pacer.in_turn(workspace, || {
            self.add_subscription(workspace, id, new, caller)
        })
    }

    fn add_subscription(
        &self,
        workspace: &str,
        id: String,
        new: NewSubscription,
        caller: &Caller,
    ) -> ApiResult<Subscription> {
        let owner = room_for(&self.read(workspace)?, workspace, &id, new.owner.as_deref())?;
        let mut repository = self.repository();
        let now_ms = clock::wall_ms();
        let label = repository.workspace(workspace)?.label().map(Into::into);

        let own_end = new.ttl_ms.map(|ttl| now_ms.saturating_add_unsigned(ttl));
        let expires_ms = own_end
            .into_iter()
            .chain(owner.and_then(|owner| clock::parse_iso(&owner.spec.expires?)))
            .min();
        let spec = SubscriptionSpec {
            id,
            workspace: label,
            patterns: new.patterns,
            conditions: new.conditions,
            delivery: new.delivery,
            topic: new.topic,
            expires: expires_ms.map(clock::iso),
            owner: new.owner,
            reader: new.reader,
            created_by: caller.name.clone(),
            max_events: new.max_events.unwrap_or(DEFAULT_MAX_EVENTS),
            overflow: new.overflow,
            after: repository.store().last_event(workspace)?,
        };
        repository.write(|store| {
            store.remove_expired_subscriptions(workspace, now_ms)?;
            store.add_subscription(workspace, &spec, expires_ms)
        })?;
        Ok(Subscription {
            spec,
            depth: 0,
            dropped: 0,
        })
    }

    fn check_destination(&self, topic: &str, bound_to: Option<&str>) -> ApiResult<()> {
        kafka::check_topic(topic)?;
        // Kafka takes '.' and '_' for the same.
        let [wanted, ours] = [topic, &self.settings.kafka.topic].map(|name| name.replace('_', "."));
        if wanted
            .strip_prefix(&ours)
            .is_some_and(|rest| rest.is_empty() || rest.starts_with('.'))
        {
            return Err(ApiError::forbidden(format_args!(
                "{topic} is a config topic, or could become one"
            )));
        }
        // A tenant keeps to a corner of its own, so that it cannot write into another's feed.
        let namespace = bound_to.map_or(String::new(), |workspace| format!("{workspace}."));
        let allowed: Vec<String> = self
            .settings
            .forward_prefixes
            .iter()
            .map(|prefix| format!("{prefix}{namespace}"))
            .collect();
        match &allowed[..] {
            [] => Err(ApiError::forbidden(
                "this service does not forward to Kafka; start it with --forward-prefix",
            )),
            _ if allowed.iter().any(|prefix| topic.starts_with(prefix)) => Ok(()),
            _ => Err(ApiError::forbidden(format_args!(
                "events may go only to topics that start with {}",
                allowed.join(" or ")
            ))),
        }
    }

    pub fn unsubscribe(&self, workspace: &str, id: &str) -> ApiResult<Subscription> {
        self.pacer.in_turn(workspace, || {
            let found = find(&self.read(workspace)?, workspace, id)?;
            self.repository()
                .write(|store| store.remove_subscription(workspace, id))?;
            Ok(found)
        })
    }
}
