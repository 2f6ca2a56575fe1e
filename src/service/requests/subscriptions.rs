//! Making subscriptions, and reading their queues.

use crate::{
    journal::random_id,
    kafka::{self, TopicKind},
    service::{
        api_error::{ApiError, ApiResult},
        events::Patterns,
        model::{
            Batch, Caller, Delivery, NewSubscription, Subscription, SubscriptionSpec, Take,
            page_size,
        },
        repository::Repository,
        shared::Service,
    },
    support::{clock, text::quote},
};

const MAX_SUBSCRIPTIONS: usize = 500;
const DEFAULT_MAX_EVENTS: u64 = 10_000;
const LARGEST_MAX_EVENTS: u64 = 1_000_000;
const DEFAULT_LEASE_MS: u64 = 30_000;

impl Repository {
    pub fn subscription(&self, workspace: &str, id: &str) -> ApiResult<Subscription> {
        self.workspace(workspace)?;
        let found = self.store().subscription(workspace, id, clock::wall_ms())?;
        found.ok_or_else(|| {
            ApiError::not_found(format_args!("there is no subscription {}", quote(id)))
        })
    }

    pub fn subscription_of_kind(
        &self,
        workspace: &str,
        id: &str,
        delivery: Delivery,
    ) -> ApiResult<Subscription> {
        let found = self.subscription(workspace, id)?;
        if found.spec.delivery != delivery {
            let [has, wanted] = [found.spec.delivery, delivery]
                .map(|delivery| crate::support::text::to_json(&delivery));
            return Err(ApiError::conflict(format_args!(
                "the delivery of subscription {} is {has}, not {wanted}",
                quote(id)
            )));
        }
        Ok(found)
    }

    /// Whether a subscription can be added. Gives its owner.
    fn room_for(
        &self,
        workspace: &str,
        id: &str,
        owner: Option<&str>,
    ) -> ApiResult<Option<Subscription>> {
        let others = self
            .store()
            .subscriptions(Some(self.workspace(workspace)?.name()), clock::wall_ms())?;
        if others.iter().any(|other| other.spec.id == id) {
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
        owner
            .map(|owner| self.subscription(workspace, owner))
            .transpose()
    }

    /// Taking and confirming change a queue, so they need a write token or the queue's own reader.
    fn check_reader(&self, workspace: &str, id: &str, caller: &Caller) -> ApiResult<()> {
        let queue = self.subscription_of_kind(workspace, id, Delivery::Queue)?;
        if caller.may_write || queue.spec.reader == caller.name {
            return Ok(());
        }
        Err(ApiError::forbidden(
            "this token may only read, and is not this queue's reader",
        ))
    }
}

impl Service {
    pub fn subscribe(
        &self,
        workspace: &str,
        new: NewSubscription,
        caller: &Caller,
    ) -> ApiResult<Subscription> {
        let id = new.id.unwrap_or_else(|| random_id()[..16].into());
        let is_allowed = |c: u8| c.is_ascii_alphanumeric() || c == b'-' || c == b'_';
        if !(1..=64).contains(&id.len()) || !id.bytes().all(is_allowed) {
            return Err(ApiError::bad_request(
                "a subscription's id has 1 to 64 letters, digits, '-' and '_'",
            ));
        }
        Patterns::checked(&new.patterns)?;
        let max_events = new.max_events.unwrap_or(DEFAULT_MAX_EVENTS);
        if !(1..=LARGEST_MAX_EVENTS).contains(&max_events) || new.ttl_ms == Some(0) {
            return Err(ApiError::bad_request(format_args!(
                "maxEvents must be from 1 to {LARGEST_MAX_EVENTS}, and ttlMs at least 1"
            )));
        }
        // Before a topic is created, and again after, since the lock is not held meanwhile.
        self.repository()
            .room_for(workspace, &id, new.owner.as_deref())?;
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

        let mut repository = self.repository();
        let now_ms = clock::wall_ms();
        let label = repository.workspace(workspace)?.label().map(Into::into);
        let owner = repository.room_for(workspace, &id, new.owner.as_deref())?;
        let own_end = new.ttl_ms.map(|ttl| now_ms.saturating_add_unsigned(ttl));
        let expires_ms = own_end
            .into_iter()
            .chain(owner.and_then(|owner| clock::parse_iso(&owner.spec.expires?)))
            .min();
        let spec = SubscriptionSpec {
            id,
            workspace: label,
            patterns: new.patterns,
            delivery: new.delivery,
            topic: new.topic,
            expires: expires_ms.map(clock::iso),
            owner: new.owner,
            reader: new.reader,
            created_by: caller.name.clone(),
            max_events,
            overflow: new.overflow,
            after: repository.store().last_event(workspace)?,
        };
        repository.write(|store| {
            store.remove_expired_subscriptions(now_ms)?;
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
        let mut repository = self.repository();
        let found = repository.subscription(workspace, id)?;
        repository.write(|store| store.remove_subscription(workspace, id))?;
        Ok(found)
    }

    pub fn take(
        &self,
        workspace: &str,
        id: &str,
        take: &Take,
        caller: &Caller,
    ) -> ApiResult<Batch> {
        let mut repository = self.repository();
        let lease_ms = take.lease_ms.unwrap_or(DEFAULT_LEASE_MS);
        repository.check_reader(workspace, id, caller)?;
        repository.write(|store| {
            store.take(
                workspace,
                id,
                page_size(take.limit),
                lease_ms,
                clock::wall_ms(),
            )
        })
    }

    pub fn confirm(
        &self,
        workspace: &str,
        id: &str,
        through: u64,
        caller: &Caller,
    ) -> ApiResult<Subscription> {
        let mut repository = self.repository();
        repository.check_reader(workspace, id, caller)?;
        if !repository.write(|store| store.confirm(workspace, id, through))? {
            return Err(ApiError::conflict(format_args!(
                "event {through} has not been taken, so it cannot be confirmed"
            )));
        }
        repository.subscription(workspace, id)
    }
}
