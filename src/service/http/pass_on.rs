//! Passing a request on to the instance that leads. So every answer comes from one state, and a
//! client reads its own writes whichever instance it asks.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use axum::{
    body::{Body, Bytes},
    http::{HeaderMap, HeaderName, HeaderValue, Method, Request, StatusCode, Uri, header},
    response::Response,
};
use futures_util::StreamExt;
use hyper_util::rt::TokioIo;
use tokio::{net::TcpStream, time::timeout};

use crate::{
    service::{
        api_error::{ApiError, ApiResult},
        instances::{Instances, Role, View},
        model::{Code, InstanceRole, NO_LEADER},
    },
    support::timers,
};

/// Has the id of the service's state. Such a request is not passed on again.
pub(super) const PASSED_ON: HeaderName = HeaderName::from_static("mdx-passed-on");
/// These are about one connection.
const HOP_HEADERS: [HeaderName; 7] = [
    header::CONNECTION,
    header::TRANSFER_ENCODING,
    header::EXPECT,
    header::UPGRADE,
    header::TE,
    header::TRAILER,
    HeaderName::from_static("keep-alive"),
];

const RETRY: Duration = Duration::from_millis(200);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
/// Longer than any request takes.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(120);

/// A request that has been let in, with its body as it came.
pub(super) struct Incoming {
    /// It changes nothing, so it can be tried again.
    pub is_read: bool,
    pub method: Method,
    pub uri: Uri,
    pub headers: HeaderMap,
    pub body: Bytes,
}

pub(super) enum Failure {
    /// The request has had no effect there.
    NotTaken(String),
    NoAnswer(String),
}

impl Incoming {
    /// The leader's answer, or `None` if this instance is to give its own.
    pub async fn pass_on(&self, instances: &Arc<Instances>) -> ApiResult<Option<Response>> {
        let deadline = Instant::now() + timers::LEADER_WAIT.get();
        let mut last_failure = None;
        loop {
            let changed = instances.on_change();
            let view = instances.view();
            if let Some(state) = self.headers.get(PASSED_ON) {
                if let Some(outcome) = self.take_from_peer(state, &view) {
                    return outcome.map(|()| None);
                }
            } else if view.decides() {
                return Ok(None);
            } else {
                for address in candidates(&view) {
                    match self.ask(instances, &view, address, false).await {
                        Ok(response) => return Ok(Some(response)),
                        Err(Failure::NoAnswer(cause)) if !self.is_read => {
                            return Err(ApiError::unknown(
                                Code::Unconfirmed,
                                format_args!(
                                    "the leader at {address} got this request and did not answer \
                                 ({cause}); look whether it has taken effect before you repeat it"
                                ),
                            ));
                        }
                        Err(Failure::NotTaken(cause) | Failure::NoAnswer(cause)) => {
                            last_failure = Some(format!("the last leader, at {address}, {cause}"));
                        }
                    }
                }
                if view.problem().is_some() {
                    return Ok(self.ask_last_leader(instances, &view).await);
                }
            }
            if Instant::now() >= deadline {
                let cause = last_failure.unwrap_or("no instance has taken over yet".into());
                return Err(ApiError::new(
                    Code::NoLeader,
                    format_args!("nothing was done, because no leader was found: {cause}"),
                ));
            }
            let _ = timeout(RETRY, changed).await;
        }
    }

    /// Whether to answer a request that another instance has passed on. `None` while this one leads
    /// and has yet to get its lease.
    fn take_from_peer(&self, state: &HeaderValue, view: &View) -> Option<ApiResult<()>> {
        let is_our_state = *state == view.peers.state;
        let has_problem = view.problem().is_some();
        let is_last_resort = has_problem && self.is_read && self.headers.contains_key(NO_LEADER);
        if is_our_state && (view.decides() || is_last_resort) {
            return Some(Ok(()));
        }
        let is_about_to_decide =
            is_our_state && !has_problem && matches!(view.role, Role::Leader { .. });
        (!is_about_to_decide).then(|| {
            Err(ApiError::new(
                Code::NotLeader,
                "this instance does not lead",
            ))
        })
    }

    async fn ask_last_leader(&self, instances: &Arc<Instances>, view: &View) -> Option<Response> {
        if !self.is_read {
            return None;
        }
        let address = view.peers.leader.as_ref()?;
        self.ask(instances, view, address, true).await.ok()
    }

    /// As [`send`](Self::send), but a read does not wait for a leader that hangs and cannot be replaced.
    async fn ask(
        &self,
        instances: &Arc<Instances>,
        view: &View,
        address: &str,
        has_no_leader: bool,
    ) -> Result<Response, Failure> {
        tokio::select! {
            biased;
            () = hopeless_silence_of(instances, address), if self.is_read => {
                Err(Failure::NoAnswer("is silent".into()))
            }
            answer = self.send(instances, view, address, has_no_leader) => answer,
        }
    }

    /// Each request has a connection of its own, so that one which could not be made is known to
    /// have done nothing.
    pub async fn send(
        &self,
        instances: &Arc<Instances>,
        view: &View,
        address: &str,
        has_no_leader: bool,
    ) -> Result<Response, Failure> {
        let unreachable = |cause: &dyn std::fmt::Display| {
            Failure::NotTaken(format!(
                "cannot be reached: {cause}; if it runs, give it --advertise"
            ))
        };
        let stream = timeout(CONNECT_TIMEOUT, TcpStream::connect(address))
            .await
            .map_err(|cause| unreachable(&cause))?
            .map_err(|cause| unreachable(&cause))?;
        let _ = stream.set_nodelay(true);
        let (mut sender, connection) = hyper::client::conn::http1::handshake(TokioIo::new(stream))
            .await
            .map_err(|cause| unreachable(&cause))?;
        tokio::spawn(connection);

        let answer = timeout(
            ANSWER_TIMEOUT,
            sender.send_request(self.to_request(view, has_no_leader)),
        );
        let mut replaced = Box::pin(replacement_of(
            instances.clone(),
            address.into(),
            view.peers.term,
        ));
        let response = tokio::select! {
            biased;
            answer = answer => answer
                .map_err(|_| Failure::NoAnswer("is silent".into()))?
                .map_err(|cause| Failure::NoAnswer(format!("has hung up: {cause}")))?,
            () = &mut replaced => return Err(Failure::NoAnswer("has been replaced".into())),
        };
        if response.status() == StatusCode::MISDIRECTED_REQUEST {
            return Err(Failure::NotTaken(
                "does not lead, or that address leads to another instance; see --advertise".into(),
            ));
        }
        let (mut head, body) = response.into_parts();
        remove_hop_headers(&mut head.headers);
        // A stream from a leader that is paused would never end.
        let body = Body::new(body).into_data_stream().take_until(replaced);
        Ok(Response::from_parts(head, Body::from_stream(body)))
    }

    fn to_request(&self, view: &View, has_no_leader: bool) -> Request<Body> {
        let mut request = Request::new(Body::from(self.body.clone()));
        *request.method_mut() = self.method.clone();
        *request.uri_mut() = self
            .uri
            .path_and_query()
            .cloned()
            .map(Uri::from)
            .unwrap_or_default();
        let headers = request.headers_mut();
        headers.clone_from(&self.headers);
        remove_hop_headers(headers);
        headers.remove(NO_LEADER);
        headers.insert(header::CONNECTION, HeaderValue::from_static("close"));
        let state =
            HeaderValue::from_str(&view.peers.state).unwrap_or(HeaderValue::from_static("?"));
        headers.insert(PASSED_ON, state);
        if has_no_leader {
            headers.insert(NO_LEADER, HeaderValue::from_static("1"));
        }
        request
    }
}

/// Those that may lead. An instance that cannot follow the state topic does not know which does.
fn candidates(view: &View) -> Vec<&String> {
    let mut addresses = Vec::from_iter(&view.peers.leader);
    if view.problem().is_some() {
        let others = view
            .peers
            .others
            .iter()
            .filter(|other| other.role != InstanceRole::Gone);
        let others = others.map(|other| &other.address);
        addresses.extend(others.filter(|address| Some(*address) != view.peers.leader.as_ref()));
    }
    addresses
}

/// Ends a moment after a later term than `term` has begun elsewhere than at `address`. In that
/// moment, a leader that is merely handing over gives its own answer.
async fn replacement_of(instances: Arc<Instances>, address: String, term: u64) {
    loop {
        let changed = instances.on_change();
        let peers = instances.view().peers;
        let leader = peers.leader.as_ref().unwrap_or(&instances.me.address);
        if peers.term != term && *leader != address {
            return tokio::time::sleep(RETRY).await;
        }
        changed.await;
    }
}

/// Ends when the leader at `address` answers no check, and no successor could be heard of.
async fn hopeless_silence_of(instances: &Instances, address: &str) {
    loop {
        let changed = instances.on_change();
        let view = instances.view();
        let is_leader = view.peers.leader.as_deref() == Some(address);
        if is_leader && view.leader_link.is_silent && view.problem().is_some() {
            return;
        }
        changed.await;
    }
}

fn remove_hop_headers(headers: &mut HeaderMap) {
    for name in HOP_HEADERS {
        headers.remove(name);
    }
}
