//! Server-sent events. A stream reads the log a page at a time as its client takes them, so a slow
//! client holds one page and delays nobody.

use std::{convert::Infallible, sync::Arc, time::Duration};

use axum::{
    http::Method,
    response::{
        IntoResponse, Response,
        sse::{self, KeepAlive, Sse},
    },
};
use futures_util::{StreamExt, stream};
use serde_json::json;

use super::api::{Api, Call, Operation};
use crate::{
    service::{
        api_error::{ApiError, ApiResult},
        events::Patterns,
        model::{Delivery, Event, EventPage, EventQuery, Nothing},
        requests::subscriptions::{find, find_of_kind},
        shared::Service,
        store::PAGE_BYTES,
    },
    support::text::to_json,
};

/// How often an idle stream checks that its workspace and subscription still exist.
const RECHECK: Duration = Duration::from_secs(1);

struct Feed {
    service: Arc<Service>,
    workspace: String,
    incarnation: String,
    subscription: Option<String>,
    patterns: Vec<String>,
}

pub(super) fn add(api: &mut Api) {
    let streaming = |path, summary| Operation {
        content_type: "text/event-stream",
        ..Operation::new(Method::GET, path, summary)
    };
    api.add_raw::<EventQuery, Nothing, Event>(
        streaming(
            "/events/stream",
            "Follow events, resuming from Last-Event-ID",
        ),
        |call, query, _| {
            open(
                call,
                None,
                Patterns::in_query(query.pattern.as_deref())?,
                query.after,
            )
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
            open(call, Some(spec.id), spec.patterns, Some(spec.after))
        },
    );
}

fn open(
    call: Call,
    subscription: Option<String>,
    patterns: Vec<String>,
    start: Option<u64>,
) -> ApiResult<Response> {
    let resumed = call
        .headers
        .get("last-event-id")
        .map(|id| id.to_str().ok().and_then(|id| id.trim().parse().ok()));
    let resumed = resumed
        .map(|id| id.ok_or_else(|| ApiError::bad_request("Last-Event-ID must be an event's id")))
        .transpose()?;
    let snapshot = call.service.snapshot();
    let incarnation = snapshot.workspace(&call.workspace)?.incarnation.clone();
    let after = match resumed.or(start) {
        Some(after) => after,
        None => call
            .service
            .read(&call.workspace)?
            .last_event(&call.workspace)?,
    };
    let feed = Arc::new(Feed {
        service: call.service.clone(),
        workspace: call.workspace.clone(),
        incarnation,
        subscription,
        patterns,
    });
    // A client that reconnects before its first event can still resume.
    let greeting = sse::Event::default().id(after.to_string()).comment("open");
    let pages = stream::unfold(Some(after), move |after| {
        let feed = feed.clone();
        async move { Some(feed.next(after?).await) }
    });
    let events = stream::iter([greeting])
        .chain(pages.flat_map(stream::iter))
        .map(Ok::<_, Infallible>);
    Ok(Sse::new(events)
        .keep_alive(KeepAlive::default())
        .into_response())
}

impl Feed {
    /// The next events to send, and the id to go on from unless the stream has ended.
    async fn next(self: Arc<Self>, mut after: u64) -> (Vec<sse::Event>, Option<u64>) {
        loop {
            let committed = self.service.published.feed_changed.listen();
            let feed = self.clone();
            let page = tokio::task::spawn_blocking(move || feed.page(after)).await;
            let EventPage {
                events,
                next,
                more,
                dropped,
            } = match page.unwrap_or_else(|_| Err(ApiError::unavailable("the service is stopping")))
            {
                Ok(page) => page,
                // Its client resumes, and is then passed on to the new leader.
                Err(error) if error.status.is_server_error() => return (Vec::new(), None),
                Err(error) => {
                    return (
                        vec![
                            sse::Event::default()
                                .event("end")
                                .data(error.body.to_string()),
                        ],
                        None,
                    );
                }
            };
            let loss = (dropped > 0).then(|| {
                sse::Event::default()
                    .event("dropped")
                    .data(json!({"dropped": dropped}).to_string())
            });
            let events = events.iter().map(|event| {
                sse::Event::default()
                    .id(event.id.to_string())
                    .data(to_json(event))
            });
            let events: Vec<sse::Event> = loss.into_iter().chain(events).collect();
            if !events.is_empty() {
                return (events, Some(next));
            }
            after = next;
            if !more {
                let _ = tokio::time::timeout(RECHECK, committed).await;
            }
        }
    }

    fn page(&self, after: u64) -> ApiResult<EventPage> {
        let reader = self.service.read(&self.workspace)?;
        if self
            .service
            .snapshot()
            .workspace(&self.workspace)?
            .incarnation
            != self.incarnation
        {
            return Err(ApiError::not_found("the workspace was deleted"));
        }
        if let Some(id) = &self.subscription {
            find(&reader, &self.workspace, id)?;
        }
        Ok(reader.events(
            &self.workspace,
            &Patterns::new(&self.patterns),
            Some(after),
            PAGE_BYTES,
        )?)
    }
}
