//! Whether a standby can reach its leader, without which it can answer nothing.

use std::{sync::Arc, time::Duration};

use axum::{
    body::Bytes,
    http::{HeaderMap, Method, StatusCode, Uri},
};
use tokio::time::timeout;

use super::pass_on::{Failure, Incoming, PASSED_ON};
use crate::{
    service::{
        instances::{Instances, Role, View},
        model::NO_LEADER,
    },
    support::timers,
};

pub(super) const PATH: &str = "/healthz";
/// Longer than a connection may take to fail.
const TIMEOUT: Duration = Duration::from_secs(3);

/// Asks each new leader at once, and then with every heartbeat.
pub(super) async fn keep_checking(instances: Arc<Instances>) {
    loop {
        let view = instances.view();
        match &view.peers.leader {
            _ if view.role != Role::Standby => instances.note_leader_check(Ok(())),
            Some(address) => instances.note_leader_check(check(&instances, &view, address).await),
            None => {}
        }
        let change_of_leader = async {
            loop {
                let changed = instances.on_change();
                if instances.view().peers.leader != view.peers.leader {
                    return;
                }
                changed.await;
            }
        };
        let _ = timeout(timers::INSTANCE_HEARTBEAT.get(), change_of_leader).await;
    }
}

async fn check(instances: &Arc<Instances>, view: &View, address: &str) -> Result<(), String> {
    let request = Incoming {
        is_read: true,
        method: Method::GET,
        uri: Uri::from_static(PATH),
        headers: HeaderMap::new(),
        body: Bytes::new(),
    };
    let has_no_leader = view.problem().is_some();
    let answer = timeout(
        TIMEOUT,
        request.send(instances, view, address, has_no_leader),
    )
    .await;
    instances.note_leaders_silence(answer.is_err());
    let cause = match answer {
        Ok(Ok(response)) if response.status() == StatusCode::OK => return Ok(()),
        Ok(Ok(response)) => format!("answers {}", response.status()),
        Ok(Err(Failure::NotTaken(cause) | Failure::NoAnswer(cause))) => cause,
        Err(_) => "is silent".into(),
    };
    Err(format!("the leader, at {address}, {cause}"))
}

/// Whether it is such a check, and has come to the wrong instance.
pub(super) fn is_misdirected(headers: &HeaderMap, view: &View) -> bool {
    let is_last_resort = headers.contains_key(NO_LEADER)
        && view.problem().is_some()
        && view.peers.fallback.is_some();
    let answers = view.role != Role::Standby || is_last_resort;
    headers
        .get(PASSED_ON)
        .is_some_and(|state| *state != view.peers.state || !answers)
}
