//! An HTTP server on a runtime of its own.

#[cfg(feature = "cli")]
use std::sync::Arc;
use std::{
    io,
    net::{SocketAddr, TcpListener},
    thread::JoinHandle,
};

#[cfg(feature = "cli")]
use axum::routing::get;
use axum::{
    Router,
    http::{StatusCode, header},
    response::IntoResponse,
};
use tokio::sync::watch;

use super::connections::{GRACE, serve};
#[cfg(feature = "cli")]
use super::limits;
#[cfg(feature = "cli")]
use crate::listener::ConfigListener;
use crate::{
    service::settings::DEFAULT_PORT,
    support::{
        error::{Error, Result},
        sync::{join, spawn},
    },
};

/// An address that has been taken, and is not served yet.
pub(in crate::service) struct Socket(TcpListener, SocketAddr);

impl Socket {
    pub fn address(&self) -> SocketAddr {
        self.1
    }
}

/// Serves until it is dropped.
pub(crate) struct Server {
    #[cfg(feature = "cli")]
    address: SocketAddr,
    stop: Option<watch::Sender<()>>,
    thread: Option<JoinHandle<()>>,
}

impl Server {
    pub(in crate::service) fn bind(address: SocketAddr) -> Result<Socket> {
        let failed = |cause: io::Error| {
            let advice =
                if cause.kind() == io::ErrorKind::AddrInUse && address.port() == DEFAULT_PORT {
                    "; upstream's API uses this port too, so beside it give another with --http"
                } else {
                    ""
                };
            Error::system(format_args!(
                "cannot serve HTTP at {address}: {cause}{advice}"
            ))
        };
        let socket = TcpListener::bind(address).map_err(failed)?;
        let address = socket
            .set_nonblocking(true)
            .and_then(|()| socket.local_addr())
            .map_err(failed)?;
        Ok(Socket(socket, address))
    }

    pub(in crate::service) fn start(
        Socket(socket, address): Socket,
        router: Router,
        connections: usize,
        background: impl Future<Output = ()> + Send + 'static,
    ) -> Result<Self> {
        let (stop, stopping) = watch::channel(());
        let thread = spawn("mdx-http", move || {
            let served = tokio::runtime::Builder::new_current_thread()
                .enable_all()
                .build()
                .and_then(|runtime| {
                    runtime.spawn(background);
                    let served = runtime.block_on(serve(socket, router, connections, stopping));
                    runtime.shutdown_timeout(GRACE);
                    served
                });
            if let Err(cause) = served {
                tracing::error!("cannot serve HTTP at {address}: {cause}");
            }
        })?;
        Ok(Self {
            #[cfg(feature = "cli")]
            address,
            stop: Some(stop),
            thread: Some(thread),
        })
    }

    /// `/healthz`, `/readyz` and `/metrics` for a listener. None shows a value.
    #[cfg(feature = "cli")]
    pub fn for_listener(address: SocketAddr, listener: Arc<ConfigListener>) -> Result<Self> {
        type Shared = axum::extract::State<Arc<ConfigListener>>;
        let router = Router::new()
            .route(
                "/healthz",
                get(async |listener: Shared| probe(listener.status().running)),
            )
            .route(
                "/readyz",
                get(async |listener: Shared| probe(listener.status().ready)),
            )
            .route(
                "/metrics",
                get(async |listener: Shared| metrics(listener.metrics())),
            );
        Self::start(
            Self::bind(address)?,
            router.with_state(listener),
            limits::connections(limits::LISTENER_CONNECTIONS),
            async {},
        )
    }

    #[cfg(feature = "cli")]
    pub fn address(&self) -> SocketAddr {
        self.address
    }
}

pub(super) fn probe(is_good: bool) -> impl IntoResponse {
    let (status, body) = if is_good {
        (StatusCode::OK, r#"{"status":"ok"}"#)
    } else {
        (
            StatusCode::SERVICE_UNAVAILABLE,
            r#"{"error":"not ready; the log says why"}"#,
        )
    };
    (status, [(header::CONTENT_TYPE, "application/json")], body)
}

pub(super) fn metrics(text: String) -> impl IntoResponse {
    (
        [(
            header::CONTENT_TYPE,
            "application/openmetrics-text; version=1.0.0; charset=utf-8",
        )],
        text,
    )
}

impl Drop for Server {
    fn drop(&mut self) {
        drop(self.stop.take());
        join(self.thread.take());
    }
}
