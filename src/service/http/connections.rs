//! Accepting connections, and serving each within its limits.

use std::{
    io,
    pin::pin,
    sync::{Arc, Mutex, Weak},
    time::{Duration, Instant},
};

use axum::{Router, extract::Request};
use hyper::{
    body::Incoming,
    server::conn::http1,
    service::{Service, service_fn},
};
use hyper_util::{
    rt::{TokioIo, TokioTimer},
    service::TowerToHyperService,
};
use tokio::{
    io::AsyncWriteExt,
    net::{TcpListener, TcpStream},
    sync::{Notify, watch},
    task::JoinSet,
    time::{sleep, timeout},
};
use tokio_io_timeout::TimeoutStream;

use super::limits::HEAD_BYTES;
use crate::support::{sync::lock, timers};

/// How long requests under way get to finish when the server stops. Streams never do.
pub(super) const GRACE: Duration = Duration::from_millis(300);
/// A connection has this long to send its request before it may have to make way for another.
const SHORTEST_STAY: Duration = Duration::from_millis(100);
const RETRY: Duration = Duration::from_millis(20);
/// How long what a client is still sending is read and dropped after its answer.
const LINGER: Duration = Duration::from_secs(10);

/// Each request has its connection's among its extensions.
pub(super) struct Connection {
    accepted_at: Instant,
    last_request_at: Mutex<Option<Instant>>,
    /// Each [`Pinned`] has a copy.
    pins: Arc<()>,
    evicted: Notify,
}

/// Keeps a connection from being closed to make way for another.
pub(super) struct Pinned {
    _pin: Arc<()>,
}

impl Connection {
    /// The caller must see to it that never all connections are pinned.
    pub fn pin(&self) -> Pinned {
        Pinned {
            _pin: self.pins.clone(),
        }
    }

    fn last_active_at(&self) -> Instant {
        lock(&self.last_request_at).unwrap_or(self.accepted_at)
    }

    fn may_be_evicted(&self) -> bool {
        Arc::strong_count(&self.pins) == 1 && self.accepted_at.elapsed() >= SHORTEST_STAY
    }

    /// Ends when the connection is to be closed.
    async fn cut_off(&self) {
        let is_evicted = timeout(timers::FIRST_HEAD_TIME.get(), self.evicted.notified())
            .await
            .is_ok();
        if !is_evicted && lock(&self.last_request_at).is_some() {
            self.evicted.notified().await;
        }
    }
}

/// The connections that are open. When there are too many, the one that has asked for nothing for
/// the longest makes way, so that silent clients cannot keep a probe out.
#[derive(Default)]
struct Open {
    tasks: JoinSet<()>,
    connections: Vec<Weak<Connection>>,
}

impl Open {
    /// Waits until fewer than `limit` are open.
    async fn make_room(&mut self, limit: usize) {
        loop {
            while self.tasks.try_join_next().is_some() {}
            if self.tasks.len() < limit {
                return;
            }
            self.evict_one();
            let _ = timeout(RETRY, self.tasks.join_next()).await;
        }
    }

    fn evict_one(&mut self) {
        let open = self.connections.iter().filter_map(Weak::upgrade);
        let candidates = open.filter(|connection| connection.may_be_evicted());
        if let Some(oldest) = candidates.min_by_key(|connection| connection.last_active_at()) {
            oldest.evicted.notify_one();
        }
    }

    fn add(&mut self, stream: TcpStream, router: Router, stopping: watch::Receiver<()>) {
        let connection = Arc::new(Connection {
            accepted_at: Instant::now(),
            last_request_at: Mutex::new(None),
            pins: Arc::default(),
            evicted: Notify::new(),
        });
        self.connections.retain(|other| other.strong_count() > 0);
        self.connections.push(Arc::downgrade(&connection));
        self.tasks.spawn(async move {
            tokio::select! {
                () = serve_one(stream, router, &connection, stopping) => {}
                () = connection.cut_off() => {}
            }
        });
    }
}

/// Serves until the sender of `stopping` is dropped.
pub(super) async fn serve(
    socket: std::net::TcpListener,
    router: Router,
    limit: usize,
    mut stopping: watch::Receiver<()>,
) -> io::Result<()> {
    let socket = TcpListener::from_std(socket)?;
    let mut open = Open::default();
    tokio::select! {
        () = accept(&socket, &router, limit, &mut open, stopping.clone()) => {}
        _ = stopping.changed() => {}
    }
    drop(socket);
    let _ = timeout(GRACE, open.tasks.join_all()).await;
    Ok(())
}

async fn accept(
    socket: &TcpListener,
    router: &Router,
    limit: usize,
    open: &mut Open,
    stopping: watch::Receiver<()>,
) {
    let mut is_failing = false;
    loop {
        match socket.accept().await {
            Ok((stream, _)) => {
                is_failing = false;
                open.make_room(limit).await;
                open.add(stream, router.clone(), stopping.clone());
            }
            Err(cause) if cause.kind() == io::ErrorKind::ConnectionAborted => {}
            Err(cause) => {
                if !is_failing {
                    tracing::warn!("cannot accept an HTTP connection: {cause}; trying again");
                }
                is_failing = true;
                open.evict_one();
                sleep(RETRY).await;
            }
        }
    }
}

async fn serve_one(
    stream: TcpStream,
    router: Router,
    connection: &Arc<Connection>,
    mut stopping: watch::Receiver<()>,
) {
    let _ = stream.set_nodelay(true);
    let mut stream = TimeoutStream::new(stream);
    stream.set_write_timeout(Some(timers::ANSWER_STALL.get()));
    let mut stream = pin!(stream);
    let router = TowerToHyperService::new(router);
    let service = service_fn(|mut request: Request<Incoming>| {
        *lock(&connection.last_request_at) = Some(Instant::now());
        request.extensions_mut().insert(connection.clone());
        router.call(request)
    });
    {
        let mut serving = pin!(
            http1::Builder::new()
                .timer(TokioTimer::new())
                .header_read_timeout(timers::LATER_HEAD_TIME.get())
                .max_buf_size(HEAD_BYTES)
                .serve_connection(TokioIo::new(stream.as_mut()), service)
        );
        tokio::select! {
            _ = serving.as_mut() => {}
            _ = stopping.changed() => {
                serving.as_mut().graceful_shutdown();
                let _ = serving.await;
                return;
            }
        }
    }
    // Closing with a body unread would reset the connection, and its client would see that in
    // place of the refusal.
    let _ = stream.shutdown().await;
    let _ = timeout(LINGER, tokio::io::copy(&mut stream, &mut tokio::io::sink())).await;
}
