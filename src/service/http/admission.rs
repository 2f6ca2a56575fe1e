//! How many requests are let in, and how many run at once. Each kind of traffic has limits of its
//! own and each workspace a share of them, so neither reads nor a neighbour can crowd out a write.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex, Weak},
    time::Duration,
};

use axum::{
    body::{Body, Bytes},
    http::StatusCode,
    response::Response,
};
use http_body_util::BodyExt;
use tokio::{
    sync::{OwnedRwLockReadGuard, OwnedSemaphorePermit, RwLock, Semaphore},
    task::spawn_blocking,
    time::{sleep, timeout},
};

use super::{
    connections::{Connection, Pinned},
    limits::{BYTES_IN_FLIGHT, WORKSPACE_BYTES_IN_FLIGHT},
    quota::{Claim, Quota},
};
use crate::{
    service::{
        api_error::{ApiError, ApiResult},
        shared::Service,
    },
    support::sync::lock,
};

/// How long a request waits for those before it.
const TURN_WAIT: Duration = Duration::from_secs(20);
/// How long it waits for clients to take the answers that fill its share.
const ANSWERS_WAIT: Duration = Duration::from_secs(2);
const POLL: Duration = Duration::from_millis(20);
/// How many workspaces can each run all the requests that one may.
const BUSY_WORKSPACES: usize = 4;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Traffic {
    Read,
    Write,
    /// Taking and confirming, which a read token may do.
    Queue,
    Stream,
}

struct Lane {
    /// What to call its requests.
    name: &'static str,
    requests: Arc<Quota>,
    bodies: Arc<Quota>,
    answers: Arc<Quota>,
    /// How many of one workspace's requests run at once.
    width: usize,
    running: Arc<Semaphore>,
    running_by_workspace: Mutex<HashMap<Arc<str>, Weak<Semaphore>>>,
}

pub(super) struct Admission {
    service: Arc<Service>,
    /// By [`Traffic`].
    lanes: [Lane; 4],
    /// Shared by the reads that run, and held alone while the WAL is emptied.
    reading: Arc<RwLock<()>>,
}

/// A request's place among those in progress, until the last byte of its answer has been sent.
pub(super) struct Ticket {
    admission: Arc<Admission>,
    traffic: Traffic,
    workspace: Arc<str>,
    _place: Claim,
    _connection: Option<Pinned>,
}

/// Bytes that count against a quota for as long as any copy of them is kept.
struct Counted {
    bytes: Bytes,
    _claim: Claim,
    _ticket: Arc<Ticket>,
}

impl AsRef<[u8]> for Counted {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl Lane {
    fn new(name: &'static str, requests: usize, width: usize) -> Self {
        Self {
            name,
            requests: Quota::new(requests, requests / 2),
            bodies: Quota::new(BYTES_IN_FLIGHT, WORKSPACE_BYTES_IN_FLIGHT),
            answers: Quota::new(BYTES_IN_FLIGHT, WORKSPACE_BYTES_IN_FLIGHT),
            width,
            running: Arc::new(Semaphore::new(width * BUSY_WORKSPACES)),
            running_by_workspace: Mutex::default(),
        }
    }

    fn running_in(&self, workspace: &Arc<str>) -> Arc<Semaphore> {
        let mut all = lock(&self.running_by_workspace);
        if let Some(running) = all.get(workspace).and_then(Weak::upgrade) {
            return running;
        }
        all.retain(|_, running| running.strong_count() > 0);
        let running = Arc::new(Semaphore::new(self.width));
        all.insert(workspace.clone(), Arc::downgrade(&running));
        running
    }

    fn busy(&self, what: &str) -> ApiError {
        ApiError::busy(format_args!("too many {} {what}", self.name))
    }
}

impl Admission {
    /// An eighth of the connections is left for the probes, the console's files and refusals.
    pub fn new(service: Arc<Service>, connections: usize) -> Arc<Self> {
        Arc::new(Self {
            service,
            lanes: [
                Lane::new("reads", connections / 4, 4),
                Lane::new("writes", connections / 4, 16),
                Lane::new("takes and confirmations", connections / 8, 8),
                Lane::new("streams", connections / 4, 1),
            ],
            reading: Arc::default(),
        })
    }

    pub fn admit(
        self: &Arc<Self>,
        traffic: Traffic,
        workspace: &str,
        connection: Option<&Arc<Connection>>,
    ) -> ApiResult<Arc<Ticket>> {
        let lane = &self.lanes[traffic as usize];
        let workspace = workspace.into();
        let mut place = lane.requests.claim(&workspace);
        if !place.try_grow_to(1) {
            return Err(lane.busy("are in progress"));
        }
        Ok(Arc::new(Ticket {
            admission: self.clone(),
            traffic,
            workspace,
            _place: place,
            _connection: connection.map(|connection| connection.pin()),
        }))
    }

    /// Reads that overlap would keep the WAL from ever being emptied.
    async fn begin_read(&self) -> OwnedRwLockReadGuard<()> {
        let is_wal_full = || self.service.snapshot().database.is_wal_full();
        if is_wal_full() {
            let _alone = self.reading.write().await;
            let service = self.service.clone();
            let _ = spawn_blocking(move || service.await_room_in_wal()).await;
        }
        self.reading.clone().read_owned().await
    }
}

impl Ticket {
    fn lane(&self) -> &Lane {
        &self.admission.lanes[self.traffic as usize]
    }

    /// For the request's body.
    pub fn body_claim(&self) -> Claim {
        self.lane().bodies.claim(&self.workspace)
    }

    pub fn count(self: &Arc<Self>, bytes: Bytes, claim: Claim) -> Bytes {
        Bytes::from_owner(Counted {
            bytes,
            _claim: claim,
            _ticket: self.clone(),
        })
    }

    /// Runs work that may block, when it is this request's turn.
    pub async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> ApiResult<T> + Send + 'static,
    ) -> ApiResult<T> {
        let turn = timeout(TURN_WAIT, self.turn())
            .await
            .map_err(|_| self.lane().busy("are waiting"))??;
        // The work goes on if its client leaves, and so must keep the turn.
        let outcome = spawn_blocking(move || {
            let _turn = turn;
            work()
        });
        outcome.await.map_err(|_| {
            ApiError::new(
                StatusCode::INTERNAL_SERVER_ERROR,
                "the request failed; the log says why",
            )
        })?
    }

    async fn turn(&self) -> ApiResult<Turn> {
        let lane = self.lane();
        let stopping = |_| ApiError::unavailable("the service is stopping");
        let in_workspace = lane
            .running_in(&self.workspace)
            .acquire_owned()
            .await
            .map_err(stopping)?;
        let answer = lane.answers.claim(&self.workspace);
        let room = async {
            while !answer.has_room() {
                sleep(POLL).await;
            }
        };
        timeout(ANSWERS_WAIT, room)
            .await
            .map_err(|_| lane.busy("have answers that their clients have not taken"))?;
        let in_service = lane
            .running
            .clone()
            .acquire_owned()
            .await
            .map_err(stopping)?;
        let reading = match self.traffic {
            Traffic::Read | Traffic::Stream => Some(self.admission.begin_read().await),
            Traffic::Write | Traffic::Queue => None,
        };
        Ok(Turn {
            _permits: [in_workspace, in_service],
            _reading: reading,
        })
    }

    /// Counts each part of the answer until it has been sent.
    pub fn count_answer(self: Arc<Self>, response: Response) -> Response {
        response.map(|body| {
            Body::new(body.map_frame(move |frame| {
                frame.map_data(|bytes| {
                    let claim = self
                        .lane()
                        .answers
                        .claim(&self.workspace)
                        .grow_to(bytes.len());
                    self.count(bytes, claim)
                })
            }))
        })
    }
}

struct Turn {
    _permits: [OwnedSemaphorePermit; 2],
    _reading: Option<OwnedRwLockReadGuard<()>>,
}
