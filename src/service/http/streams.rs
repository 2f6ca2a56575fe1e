//! Server-sent events. A stream reads the log a page at a time as its client takes them, so a slow
//! client holds one page and delays nobody.

use std::{convert::Infallible, sync::Arc, time::Duration};

use axum::{
    body::Body,
    http::{HeaderName, Method, header},
    response::{IntoResponse, Response},
};
use futures_util::{StreamExt, stream};
use serde_json::json;
use tokio::time::{Instant, sleep, timeout};

use super::api::{Api, Call, EVENT_STREAM, Operation};
use crate::{
    service::{
        api_error::{ApiError, ApiResult},
        background::in_background,
        model::{Code, Delivery, Event, EventQuery, Nothing},
        requests::subscriptions::{find, find_of_kind},
        selector::Selector,
        workspace::WorkspaceSnapshot,
    },
    support::{text::to_json, timers},
};

/// How often an idle stream checks that its token and its workspace still hold.
const RECHECK: Duration = Duration::from_secs(1);
const PAGE_BYTES: usize = 64 << 10;
/// Without `no` here, nginx holds an answer back until its buffer is full.
const ACCEL_BUFFERING: HeaderName = HeaderName::from_static("x-accel-buffering");

struct Feed {
    call: Call,
    incarnation: String,
    subscription: Option<String>,
    patterns: Vec<String>,
    conditions: Vec<String>,
}

/// One client's way through a feed.
struct Follower {
    feed: Arc<Feed>,
    /// The last event that it has looked at.
    after: u64,
    /// Once it has read the whole log: the workspace's signal, and a listener from before that
    /// read.
    caught_up: Option<(Arc<event_listener::Event>, event_listener::EventListener)>,
}

/// Events as they are sent.
struct Page {
    text: String,
    /// The id to go on from.
    next: u64,
    has_more: bool,
}

pub(super) fn add(api: &mut Api) {
    let streaming = |path, summary| Operation {
        content_type: EVENT_STREAM,
        ..Operation::new(Method::GET, path, summary)
    };
    api.add_raw::<EventQuery, Nothing, Event>(
        streaming(
            "/events/stream",
            "Follow events, resuming from Last-Event-ID",
        ),
        |call, query, _| {
            let patterns = query.patterns();
            Selector::check(&patterns, &query.conditions)?;
            open(call, None, patterns, query.conditions, query.after)
        },
    );
    api.add_raw::<Nothing, Nothing, Event>(
        streaming(
            "/subscriptions/{id}/stream",
            "Follow a subscription, resuming from Last-Event-ID",
        ),
        |call, _, _| {
            let reader = call.service.read(&call.workspace)?;
            let spec = find_of_kind(
                &reader,
                &call.workspace,
                call.parameter("id"),
                Delivery::Stream,
            )?
            .spec;
            open(
                call,
                Some(spec.id),
                spec.patterns,
                spec.conditions,
                Some(spec.after),
            )
        },
    );
}

fn open(
    call: Call,
    subscription: Option<String>,
    patterns: Vec<String>,
    conditions: Vec<String>,
    start: Option<u64>,
) -> ApiResult<Response> {
    let resumed = call
        .headers
        .get("last-event-id")
        .map(|id| id.to_str().ok().and_then(|id| id.trim().parse().ok()));
    let resumed = resumed
        .map(|id| id.ok_or_else(|| ApiError::bad_request("Last-Event-ID must be an event's id")))
        .transpose()?;
    let incarnation = call.snapshot()?.incarnation.clone();
    let after = match resumed.or(start) {
        Some(after) => after,
        None => call
            .service
            .read(&call.workspace)?
            .last_event(&call.workspace)?,
    };
    let feed = Arc::new(Feed {
        call,
        incarnation,
        subscription,
        patterns,
        conditions,
    });
    // A client that reconnects before its first event can still resume.
    let greeting = format!("id: {after}\n: open\n\n");
    let follower = Follower {
        feed,
        after,
        caught_up: None,
    };
    let pages = stream::unfold(Some(follower), async |follower| {
        let mut follower = follower?;
        match follower.next().await {
            Ok(text) => Some((text, Some(follower))),
            // Its client resumes, and is then passed on to the new leader.
            Err(error) if error.status.is_server_error() => None,
            Err(error) => {
                let problem = to_json(&error.into_problem());
                Some((format!("event: end\ndata: {problem}\n\n"), None))
            }
        }
    });
    let text = stream::iter([greeting])
        .chain(pages)
        .map(Ok::<_, Infallible>);
    let headers = [
        (header::CONTENT_TYPE, EVENT_STREAM),
        (ACCEL_BUFFERING, "no"),
    ];
    Ok((headers, Body::from_stream(text)).into_response())
}

impl Follower {
    /// The next text to send.
    async fn next(&mut self) -> ApiResult<String> {
        let keep_alive_at = Instant::now() + timers::KEEP_ALIVE.get();
        while Instant::now() < keep_alive_at {
            let feed_changed = self.feed.workspace()?.feed_changed.clone();
            // A workspace that has been loaded anew has another signal.
            if let Some((signal, listener)) = &mut self.caught_up
                && Arc::ptr_eq(signal, &feed_changed)
                && timeout(RECHECK, listener).await.is_err()
            {
                continue;
            }
            self.caught_up = None;
            let listener = feed_changed.listen();
            let (feed, after) = (self.feed.clone(), self.after);
            let reading = self
                .feed
                .call
                .ticket
                .run(move || in_background(|| feed.page(after))?);
            let page = match reading.await {
                Err(error) if error.code == Code::Busy => {
                    sleep(RECHECK).await;
                    continue;
                }
                outcome => outcome?,
            };
            self.after = page.next;
            self.caught_up = (!page.has_more).then_some((feed_changed, listener));
            if !page.text.is_empty() {
                return Ok(page.text);
            }
        }
        Ok(":\n\n".into())
    }
}

impl Feed {
    /// Fails once the stream must end.
    fn workspace(&self) -> ApiResult<Arc<WorkspaceSnapshot>> {
        let Call {
            context,
            headers,
            workspace: name,
            ..
        } = &self.call;
        context.identify(headers)?.check_workspace(name)?;
        let workspace = self.call.snapshot()?;
        if workspace.incarnation != self.incarnation {
            return Err(ApiError::not_found("the workspace was deleted"));
        }
        Ok(workspace)
    }

    fn page(&self, after: u64) -> ApiResult<Page> {
        let name = &self.call.workspace;
        let reader = self.call.service.read(name)?;
        self.workspace()?;
        if let Some(id) = &self.subscription {
            find(&reader, name, id)?;
        }
        let page = reader.events(
            name,
            &Selector::new(&self.patterns, &self.conditions),
            Some(after),
            PAGE_BYTES,
        )?;
        if let Some(id) = &self.subscription {
            let deliveries = &self.call.service.deliveries;
            deliveries.on_success(name, id, page.events.len());
        }
        let mut text = String::new();
        if page.dropped > 0 {
            text += &format!(
                "event: dropped\ndata: {}\n\n",
                json!({"dropped": page.dropped})
            );
        }
        for event in &page.events {
            text += &format!("id: {}\ndata: {}\n\n", event.id, to_json(event));
        }
        // A client that resumes need not go over the events that did not match again, nor be told
        // that the log has dropped them.
        if page.events.last().map_or(after, |event| event.id) != page.next {
            text += &format!("id: {}\n\n", page.next);
        }
        Ok(Page {
            text,
            next: page.next,
            has_more: page.more,
        })
    }
}
