//! How many requests are let in, and how many run at once. Each kind of traffic has limits of its
//! own and each workspace a share of them, so neither reads nor a neighbour can crowd out a write.

use std::{
    sync::{Arc, Mutex},
    time::Duration,
};

use axum::{
    body::{Body, Bytes},
    response::Response,
};
use http_body_util::BodyExt;
use tokio::{
    runtime::Handle,
    sync::{OwnedRwLockReadGuard, RwLock},
    task::spawn_blocking,
    time::{Instant, sleep, timeout, timeout_at},
};

use super::{
    connections::{Connection, Pinned},
    limits::{BYTES_IN_FLIGHT, WORKSPACE_BYTES_IN_FLIGHT},
    quota::{Claim, Quota},
};
use crate::{
    service::{
        api_error::{ApiError, ApiResult},
        model::{Code, Effect},
        shared::Service,
        turns::{Turn, Turns},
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
/// Each from another workspace.
const LARGE_AT_ONCE: usize = 2;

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
    running: Turns,
    /// For those that may need much memory to work out.
    running_large: Turns,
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
    runtime: Handle,
    large_turn: Mutex<Option<Turn>>,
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
    /// `width` is how many of one workspace's requests run at once.
    fn new(name: &'static str, requests: usize, width: usize) -> Self {
        Self {
            name,
            requests: Quota::new(requests, requests / 2),
            bodies: Quota::new(BYTES_IN_FLIGHT, WORKSPACE_BYTES_IN_FLIGHT),
            answers: Quota::new(BYTES_IN_FLIGHT, WORKSPACE_BYTES_IN_FLIGHT),
            running: Turns::new(width * BUSY_WORKSPACES, width),
            running_large: Turns::new(LARGE_AT_ONCE, 1),
        }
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
            runtime: Handle::current(),
            large_turn: Mutex::default(),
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
        self: &Arc<Self>,
        work: impl FnOnce() -> ApiResult<T> + Send + 'static,
    ) -> ApiResult<T> {
        let turn = self.turn_at(&self.lane().running).await?;
        let reading = match self.traffic {
            Traffic::Read | Traffic::Stream => Some(self.admission.begin_read().await),
            Traffic::Write | Traffic::Queue => None,
        };
        let ticket = self.clone();
        // The work goes on if its client leaves, and so must keep the turn.
        let outcome = spawn_blocking(move || {
            let outcome = work();
            drop((lock(&ticket.large_turn).take(), turn, reading));
            outcome
        });
        outcome.await.map_err(|_| ApiError {
            effect: match self.traffic {
                Traffic::Read | Traffic::Stream => Effect::None,
                Traffic::Write | Traffic::Queue => Effect::Unknown,
            },
            ..ApiError::new(Code::Internal, "the request failed; the log says why")
        })?
    }

    /// For work that [runs](Self::run), before it takes much memory. It blocks.
    pub fn await_large_turn(&self) -> ApiResult<()> {
        let mut large_turn = lock(&self.large_turn);
        if large_turn.is_none() {
            *large_turn = Some(
                self.runtime
                    .block_on(self.turn_at(&self.lane().running_large))?,
            );
        }
        Ok(())
    }

    async fn turn_at(&self, turns: &Turns) -> ApiResult<Turn> {
        let lane = self.lane();
        let answer = lane.answers.claim(&self.workspace);
        let deadline = Instant::now() + TURN_WAIT;
        loop {
            let room = async {
                while !answer.has_room() {
                    sleep(POLL).await;
                }
            };
            timeout(ANSWERS_WAIT, room)
                .await
                .map_err(|_| lane.busy("have answers that their clients have not taken"))?;
            let turn = timeout_at(deadline, turns.take(&self.workspace))
                .await
                .map_err(|_| lane.busy("are waiting"))?;
            // Those before it may have filled the room.
            if answer.has_room() {
                return Ok(turn);
            }
        }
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
