//! Making, listing and ending subscriptions.

use url::Url;

use crate::{
    journal::random_id,
    kafka::{self, TopicKind},
    service::{
        api_error::{ApiError, ApiResult},
        model::{
            Caller, CreatedSubscription, Delivery, LARGEST_MAX_EVENTS, NewDelivery,
            NewSubscription, Subscription, SubscriptionQuery, SubscriptionSpec,
        },
        selector::Selector,
        shared::Service,
        store::{Store, Webhook},
        webhooks::{Secret, origin_of},
    },
    support::{
        clock,
        text::{quote, to_json},
    },
};

const MAX_SUBSCRIPTIONS: usize = 500;
/// Each has a thread and a connection while it waits for its receiver.
const MAX_WEBHOOKS: u64 = 20;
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
    if found.spec.webhook.is_some() {
        return Err(ApiError::conflict(format_args!(
            "subscription {} is a webhook, whose events only the service takes",
            quote(id)
        )));
    }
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
    new: &NewSubscription,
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
    if new.delivery == NewDelivery::Webhook && store.webhook_count(workspace)? >= MAX_WEBHOOKS {
        return Err(ApiError::conflict(format_args!(
            "a workspace may have {MAX_WEBHOOKS} webhooks"
        )));
    }
    let owner = new.owner.as_deref();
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
        for subscription in &mut subscriptions {
            subscription.problem = self.deliveries.of(workspace, &subscription.spec.id).problem;
        }
        Ok(subscriptions)
    }

    pub fn subscription(&self, workspace: &str, id: &str) -> ApiResult<Subscription> {
        let reader = self.once_matched(self.read(workspace)?, workspace, Some(id))?;
        Ok(Subscription {
            problem: self.deliveries.of(workspace, id).problem,
            ..find(&reader, workspace, id)?
        })
    }

    pub fn subscribe(
        &self,
        workspace: &str,
        new: NewSubscription,
        caller: &Caller,
    ) -> ApiResult<CreatedSubscription> {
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
        room_for(&self.read(workspace)?, workspace, &id, &new)?;
        let receiver = self.check_receiver(&new)?;
        match (new.delivery, &new.topic) {
            (NewDelivery::Kafka, Some(topic)) => {
                self.check_destination(topic, caller.workspace.as_deref())?;
                kafka::create_topic(&self.settings.kafka, &self.sender, topic, TopicKind::Events)?;
            }
            (NewDelivery::Kafka, None) | (_, Some(_)) => {
                return Err(ApiError::bad_request(
                    "the delivery kafka needs a topic, and no other takes one",
                ));
            }
            (_, None) => {}
        }
        let secret = match (&receiver, &new.secret) {
            (Some((_, made)), None) => Some(made.clone()),
            _ => None,
        };
        let subscription = self.pacer.in_turn(workspace, || {
            self.add_subscription(workspace, id, new, receiver, caller)
        })?;
        Ok(CreatedSubscription {
            subscription,
            secret,
        })
    }

    /// The URL and the secret of a webhook; `None` for any other delivery.
    fn check_receiver(&self, new: &NewSubscription) -> ApiResult<Option<(Url, String)>> {
        match (new.delivery == NewDelivery::Webhook, &new.url) {
            (true, Some(url)) => {
                let url = self.webhook_prefixes.admit(url)?;
                let secret = new.secret.clone().map_or_else(Secret::generate, Ok)?;
                Secret::parse(&secret)?;
                Ok(Some((url, secret)))
            }
            (false, None) if new.secret.is_none() => Ok(None),
            _ => Err(ApiError::bad_request(
                "the delivery webhook needs a url, and no other takes one, or a secret",
            )),
        }
    }

    fn add_subscription(
        &self,
        workspace: &str,
        id: String,
        new: NewSubscription,
        receiver: Option<(Url, String)>,
        caller: &Caller,
    ) -> ApiResult<Subscription> {
        self.forget_ended_subscriptions(workspace)?;
        let owner = room_for(&self.read(workspace)?, workspace, &id, &new)?;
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
            delivery: new.delivery.into(),
            topic: new.topic,
            webhook: receiver.as_ref().map(|(url, _)| origin_of(url)),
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
            store.add_subscription(workspace, &spec, expires_ms)?;
            let Some((url, secret)) = receiver else {
                return Ok(());
            };
            store.add_webhook(&Webhook {
                workspace: workspace.into(),
                id: spec.id.clone(),
                after: spec.after,
                url: url.into(),
                secret,
            })
        })?;
        Ok(Subscription {
            spec,
            depth: 0,
            dropped: 0,
            problem: None,
        })
    }

    /// So that a new subscription with the id of one that has ended counts from zero.
    fn forget_ended_subscriptions(&self, workspace: &str) -> ApiResult<()> {
        let reader = self.read(workspace)?;
        let live = reader.subscription_counts(workspace, clock::wall_ms())?;
        let snapshot = self.snapshot();
        self.deliveries.retain(|its_workspace, id| {
            if its_workspace == workspace {
                live.iter().any(|(live_id, ..)| live_id == id)
            } else {
                snapshot.workspaces.contains_key(its_workspace)
            }
        });
        Ok(())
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
