//! `subscription`: making them, and reading from them.

use std::time::Duration;

use clap::{Args, Subcommand};

use super::{
    Result,
    client::{Remote, escaped},
    environment::variable,
    events::{Conditions, print_event, warn_of_loss},
    follow::follow,
    output::{self, Tone},
};
use crate::{
    service::model::{
        Batch, Confirm, CreatedSubscription, NewDelivery, NewSubscription, Nothing, Overflow,
        PeekQuery, Subscription, SubscriptionList, SubscriptionQuery, Take,
    },
    support::{clock, text::to_json},
};

#[derive(Subcommand)]
pub(super) enum Command {
    /// Subscribe to events, and print the subscription's id
    #[command(
        after_help = "Examples:\n  mdx-config subscription create --id audit --delivery queue \
            changed rejected\n  mdx-config subscription create --delivery webhook --url \
            \"$CHAT_URL\" trial.taken-back"
    )]
    Create(Create),
    /// List subscriptions, with the depth of each queue
    #[command(after_help = "Example:\n  mdx-config subscription list --owner audit")]
    List {
        /// Only those that belong to this subscription
        #[arg(long, value_name = "ID")]
        owner: Option<String>,
        /// Only those made with the token of this name
        #[arg(long, value_name = "NAME")]
        created_by: Option<String>,
        #[command(flatten)]
        remote: Remote,
    },
    /// End a subscription, and those that belong to it
    #[command(after_help = "Example:\n  mdx-config subscription delete audit")]
    Delete(One),
    /// Print the head of a queue, and leave it there
    #[command(after_help = "Example:\n  mdx-config subscription peek audit --limit 5")]
    Peek(Head),
    /// Print a batch from a queue; unless it is confirmed in time, it comes again
    #[command(after_help = "Example:\n  mdx-config subscription take audit --lease 1m")]
    Take {
        /// How long there is to confirm
        #[arg(
            long,
            value_name = "DURATION",
            default_value = "30s",
            value_parser = humantime::parse_duration
        )]
        lease: Duration,
        #[command(flatten)]
        head: Head,
    },
    /// Remove taken events from a queue
    #[command(after_help = "Example:\n  mdx-config subscription confirm audit 42")]
    Confirm {
        #[command(flatten)]
        one: One,
        /// The id of the last event that has been dealt with
        through: u64,
    },
    /// Print a stream's events as they happen
    #[command(after_help = "Example:\n  mdx-config subscription follow alerts --after 42")]
    Follow {
        #[command(flatten)]
        one: One,
        /// Start after the event with this id [default: where the subscription began]
        #[arg(long, value_name = "ID")]
        after: Option<u64>,
    },
}

#[derive(Args)]
pub(super) struct Create {
    /// Globs such as 'changed.sensor.cam-7.*'
    #[arg(value_name = "PATTERN", required = true)]
    patterns: Vec<String>,
    #[command(flatten)]
    conditions: Conditions,
    /// How the events are delivered
    #[arg(long, value_enum)]
    delivery: NewDelivery,
    /// Where the delivery `kafka` goes
    #[arg(long, value_name = "T")]
    topic: Option<String>,
    /// Where the delivery `webhook` goes [env: MDX_CONFIG_WEBHOOK_URL]
    #[arg(long, value_name = "URL")]
    url: Option<String>,
    /// A webhook's key for signing, as whsec_BASE64 [env: MDX_CONFIG_WEBHOOK_SECRET] [default: a
    /// new one, printed after the id]
    #[arg(long, value_name = "KEY")]
    secret: Option<String>,
    /// Its id [default: a random one]
    #[arg(long)]
    id: Option<String>,
    /// End it after this long
    #[arg(long, value_name = "DURATION", value_parser = humantime::parse_duration)]
    ttl: Option<Duration>,
    /// Another subscription, with which this one ends
    #[arg(long, value_name = "ID")]
    owner: Option<String>,
    /// The name of a read token that may take and confirm
    #[arg(long, value_name = "NAME")]
    reader: Option<String>,
    /// How many events may wait [default: 10000]
    #[arg(long, value_name = "N")]
    max_events: Option<u64>,
    /// Which event goes when the queue is full
    #[arg(long, value_enum, default_value = "drop-oldest")]
    overflow: Overflow,
    #[command(flatten)]
    remote: Remote,
}

#[derive(Args)]
pub(super) struct One {
    /// The subscription's id
    id: String,
    #[command(flatten)]
    remote: Remote,
}

#[derive(Args)]
pub(super) struct Head {
    #[command(flatten)]
    one: One,
    /// How many events at most [default: 100]
    #[arg(long, value_name = "N")]
    limit: Option<usize>,
}

impl One {
    fn path(&self, action: &str) -> String {
        format!("/subscriptions/{}{action}", escaped(&self.id))
    }
}

fn millis(duration: Duration) -> u64 {
    clock::millis(duration).unsigned_abs()
}

impl Create {
    fn run(self) -> Result {
        let is_webhook = self.delivery == NewDelivery::Webhook;
        let from_environment = |name| is_webhook.then(|| variable(name)).flatten();
        let new = NewSubscription {
            id: self.id,
            patterns: self.patterns,
            conditions: self.conditions.all,
            delivery: self.delivery,
            topic: self.topic,
            url: self
                .url
                .or_else(|| from_environment("MDX_CONFIG_WEBHOOK_URL")),
            secret: self
                .secret
                .or_else(|| from_environment("MDX_CONFIG_WEBHOOK_SECRET")),
            ttl_ms: self.ttl.map(millis),
            owner: self.owner,
            reader: self.reader,
            max_events: self.max_events,
            overflow: self.overflow,
        };
        let created: CreatedSubscription = self.remote.client()?.post("/subscriptions", &new)?;
        if self.remote.json {
            return output::json(&created);
        }
        output::line(created.subscription.spec.id)?;
        if let Some(secret) = created.secret {
            output::line(secret)?;
            output::to_stderr("note", "that is the key for signing; it is not shown again");
        }
        Ok(())
    }
}

impl Command {
    pub fn run(self) -> Result {
        match self {
            Self::Create(create) => create.run(),
            Self::List {
                owner,
                created_by,
                remote,
            } => {
                let list: SubscriptionList = remote
                    .client()?
                    .get("/subscriptions", &SubscriptionQuery { owner, created_by })?;
                if remote.json {
                    return output::json(&list);
                }
                output::table(
                    [
                        "ID", "DELIVERY", "DEPTH", "DROPPED", "OWNER", "EXPIRES", "PATTERNS",
                    ],
                    list.subscriptions.iter().cloned().map(row),
                )?;
                for Subscription { spec, problem, .. } in &list.subscriptions {
                    if let Some(problem) = problem {
                        let line = format!("{} cannot deliver: {problem}", spec.id);
                        output::toned(Tone::Bad, line)?;
                    }
                }
                Ok(())
            }
            Self::Delete(one) => print(
                &one.remote,
                &one.remote.client()?.delete(&one.path(""))?,
                |deleted| format!("deleted subscription {}", deleted.spec.id),
            ),
            Self::Peek(Head { one, limit }) => print_batch(
                &one.remote,
                &one.remote
                    .client()?
                    .get(&one.path("/peek"), &PeekQuery { limit })?,
            ),
            Self::Take {
                lease,
                head: Head { one, limit },
            } => print_batch(
                &one.remote,
                &one.remote.client()?.post(
                    &one.path("/take"),
                    &Take {
                        limit,
                        lease_ms: Some(millis(lease)),
                    },
                )?,
            ),
            Self::Confirm { one, through } => print(
                &one.remote,
                &one.remote
                    .client()?
                    .post(&one.path("/confirm"), &Confirm { through })?,
                |queue| format!("confirmed; {} left", queue.depth),
            ),
            Self::Follow { one, after } => follow(
                &one.remote.client()?,
                &one.path("/stream"),
                &Nothing {},
                after,
                one.remote.json,
            ),
        }
    }
}

fn print(
    remote: &Remote,
    subscription: &Subscription,
    text: fn(&Subscription) -> String,
) -> Result {
    if remote.json {
        output::json(subscription)
    } else {
        output::line(text(subscription))
    }
}

fn row(
    Subscription {
        spec,
        depth,
        dropped,
        ..
    }: Subscription,
) -> [String; 7] {
    let delivery = match (spec.topic, spec.webhook) {
        (Some(topic), _) => format!("kafka {topic}"),
        (_, Some(origin)) => format!("webhook {origin}"),
        (None, None) => to_json(&spec.delivery).replace('"', ""),
    };
    let [owner, expires] = [spec.owner, spec.expires].map(|cell| cell.unwrap_or("-".into()));
    let mut selection = spec.patterns.join(" ");
    if !spec.conditions.is_empty() {
        selection += &format!(" where {}", spec.conditions.join(" and "));
    }
    [
        spec.id,
        delivery,
        depth.to_string(),
        dropped.to_string(),
        owner,
        expires,
        selection,
    ]
}

fn print_batch(remote: &Remote, batch: &Batch) -> Result {
    if remote.json {
        return output::json(batch);
    }
    warn_of_loss(batch.dropped);
    if batch.events.is_empty()
        && let Some(until) = &batch.leased_until
    {
        output::to_stderr(
            "note",
            format_args!("an earlier batch is not confirmed, and comes again at {until}"),
        );
    }
    for event in &batch.events {
        print_event(event, false)?;
    }
    Ok(())
}
