//! Talking to the service.

use std::{io::ErrorKind, slice, sync::Once, time::Duration};

use clap::Args;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde::{Serialize, de::DeserializeOwned};
use serde_json::Value;
use ureq::{
    Agent, AsSendBody, Timeout,
    http::{HeaderValue, Method, Request, header},
};

use super::{
    Failure, Result, environment::variable, flags::WorkspaceFlag, output, response::Response,
};
use crate::{
    service::{
        http_client::agent_settings,
        model::{NO_LEADER, Nothing, TAKES_KEYS},
    },
    support::text::to_json,
    topic::workspace,
};

const DEFAULT_SERVER: &str = "http://127.0.0.1:8081";
/// A change to every value of the largest config takes the service over a minute.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(140);
/// A request gets this long, however short `--timeout` is.
const SHORTEST_TIMEOUT: Duration = Duration::from_secs(2);
/// A longer body is announced first, so that a refusal comes before it is sent.
const ANNOUNCED_BYTES: usize = 1 << 20;
/// The most that the `http` crate takes, here and in the service.
const URL_BYTES: usize = (64 << 10) - 2;
/// What patterns are mostly made of stands as it is, so that more of them fit a URL.
const ESCAPED_IN_QUERY: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'*')
    .remove(b'?')
    .remove(b',')
    .remove(b'.')
    .remove(b'-')
    .remove(b'_');

#[derive(Args)]
pub(super) struct Server {
    /// The service's URL [env: MDX_CONFIG_SERVER]
    #[arg(long, value_name = "URL", help_heading = "Service")]
    pub server: Option<String>,
    /// A bearer token, where the service has them
    #[arg(
        long,
        env = "MDX_CONFIG_TOKEN",
        hide_env_values = true,
        help_heading = "Service"
    )]
    token: Option<String>,
}

impl Server {
    /// For a command that can also go straight to the brokers. A flag beats a variable, and of the
    /// two variables the service's wins.
    pub fn is_chosen(&self, brokers_flag: Option<&String>) -> Result<bool> {
        match (&self.server, brokers_flag) {
            (Some(_), Some(_)) => Err(Failure::usage("give --server or --brokers, not both")),
            (server, brokers) => Ok(
                server.is_some() || brokers.is_none() && variable("MDX_CONFIG_SERVER").is_some()
            ),
        }
    }

    pub fn client(&self, workspace: Option<&str>) -> Result<Client> {
        let url = self
            .server
            .clone()
            .or_else(|| variable("MDX_CONFIG_SERVER"))
            .unwrap_or(DEFAULT_SERVER.into());
        if url.contains('@') {
            return Err(Failure::usage(
                "the service's URL takes no credentials; use MDX_CONFIG_TOKEN",
            ));
        }
        let url = if url.contains("://") {
            url
        } else {
            format!("http://{url}")
        };
        if let Some(name) = workspace {
            workspace::check_name(name)?;
        }
        let scope = workspace.map_or(String::new(), |name| format!("/workspaces/{name}"));
        let settings = agent_settings()
            .timeout_connect(Some(Duration::from_secs(5)))
            .timeout_recv_response(Some(ANSWER_TIMEOUT));
        if url.starts_with("https://") && !cfg!(feature = "tls") {
            return Err(Failure::usage("https needs a build with the feature `tls`"));
        }
        Ok(Client {
            agent: settings.build().into(),
            root: format!("{}/v1", url.trim_end_matches('/')),
            scope,
            timeout: None,
            authorization: self.token.as_deref().map(authorization).transpose()?,
        })
    }
}

fn authorization(token: &str) -> Result<HeaderValue> {
    HeaderValue::try_from(format!("Bearer {}", token.trim())).map_err(|_| {
        Failure::usage("the token of --token or MDX_CONFIG_TOKEN has a control character")
    })
}

/// The flags of a command that needs the service.
#[derive(Args)]
pub(super) struct Remote {
    #[command(flatten)]
    workspace: WorkspaceFlag,
    /// Print JSON, one document a line
    #[arg(long)]
    pub json: bool,
    #[command(flatten)]
    server: Server,
}

impl Remote {
    pub fn client(&self) -> Result<Client> {
        self.server.client(self.workspace.workspace.as_deref())
    }
}

#[derive(Clone)]
pub(super) struct Client {
    agent: Agent,
    /// The URL that all routes are under, and the path from there to the workspace's.
    root: String,
    scope: String,
    /// For the whole of each request.
    timeout: Option<Duration>,
    authorization: Option<HeaderValue>,
}

/// A user's text as one segment of a path.
pub(super) fn escaped(text: &str) -> String {
    utf8_percent_encode(text, NON_ALPHANUMERIC).to_string()
}

/// Whether the request has surely not left this machine.
fn is_before_connecting(cause: &ureq::Error) -> bool {
    match cause {
        ureq::Error::Io(cause) => !matches!(
            cause.kind(),
            ErrorKind::UnexpectedEof
                | ErrorKind::ConnectionReset
                | ErrorKind::ConnectionAborted
                | ErrorKind::BrokenPipe
                | ErrorKind::TimedOut
        ),
        ureq::Error::Timeout(during) => matches!(during, Timeout::Resolve | Timeout::Connect),
        ureq::Error::Protocol(_) => false,
        _ => true,
    }
}

impl Client {
    /// The same, but giving up on a request after this time.
    pub fn within(&self, timeout: Duration) -> Self {
        Self {
            timeout: Some(timeout.max(SHORTEST_TIMEOUT)),
            ..self.clone()
        }
    }

    pub fn get<T: DeserializeOwned>(&self, path: &str, query: &impl Serialize) -> Result<T> {
        self.send(Method::GET, path, query, "", &[])?
            .succeeded()?
            .read()
    }

    pub fn post<T: DeserializeOwned>(&self, path: &str, body: &impl Serialize) -> Result<T> {
        self.send(Method::POST, path, &Nothing {}, &to_json(body), &[])?
            .succeeded()?
            .read()
    }

    pub fn delete<T: DeserializeOwned>(&self, path: &str) -> Result<T> {
        self.send(Method::DELETE, path, &Nothing {}, "", &[])?
            .succeeded()?
            .read()
    }

    /// Asks the leader, on a route that any token may use.
    pub fn takes_idempotency_keys(&self) -> Result<bool> {
        let unscoped = Self {
            scope: String::new(),
            ..self.clone()
        };
        let response = unscoped.send(Method::GET, "/workspaces", &Nothing {}, "", &[])?;
        Ok(response.succeeded()?.takes_keys)
    }

    pub fn send(
        &self,
        method: Method,
        path: &str,
        query: &impl Serialize,
        body: &str,
        headers: &[(&str, String)],
    ) -> Result<Response> {
        let request = self.request(method, path, query, headers)?;
        if body.is_empty() {
            return self.run(request.body(()).map_err(unusable)?);
        }
        let mut request = request.header(header::CONTENT_TYPE, "application/json");
        if body.len() > ANNOUNCED_BYTES {
            request = request.header(header::EXPECT, "100-continue");
        }
        self.run(request.body(body).map_err(unusable)?)
    }

    /// Opens a stream of events, which is cut off after `lifetime`.
    pub fn stream(
        &self,
        path: &str,
        query: &impl Serialize,
        last_id: Option<String>,
        lifetime: Duration,
    ) -> Result<Response> {
        let header = last_id.map(|id| ("last-event-id", id));
        let request = self.request(Method::GET, path, query, header.as_slice())?;
        self.within(lifetime)
            .run(request.body(()).map_err(unusable)?)
    }

    fn request(
        &self,
        method: Method,
        path: &str,
        query: &impl Serialize,
        headers: &[(&str, String)],
    ) -> Result<ureq::http::request::Builder> {
        let fields = serde_json::to_value(query).unwrap_or_default();
        let pairs = fields
            .as_object()
            .into_iter()
            .flatten()
            .filter(|(_, value)| !value.is_null());
        let text = |value: &Value| match value {
            Value::String(text) => utf8_percent_encode(text, ESCAPED_IN_QUERY).to_string(),
            _ => value.to_string(),
        };
        let mut query = Vec::new();
        for (name, value) in pairs {
            let values = value
                .as_array()
                .map_or(slice::from_ref(value), Vec::as_slice);
            query.extend(values.iter().map(|value| format!("{name}={}", text(value))));
        }
        let uri = format!(
            "{}{}{path}{}{}",
            self.root,
            self.scope,
            if query.is_empty() { "" } else { "?" },
            query.join("&")
        );
        if uri.len() > URL_BYTES {
            return Err(Failure::usage(format_args!(
                "the arguments take {} bytes once escaped, and a URL holds 64 KiB; give fewer or \
                 shorter ones",
                uri.len()
            )));
        }
        let mut request = Request::builder().method(method).uri(uri);
        if let Some(authorization) = &self.authorization {
            request = request.header(header::AUTHORIZATION, authorization);
        }
        for (name, value) in headers {
            request = request.header(*name, value);
        }
        Ok(request)
    }

    fn run(&self, mut request: Request<impl AsSendBody>) -> Result<Response> {
        if self.timeout.is_some() {
            let settings = self.agent.configure_request(request);
            request = settings
                .timeout_recv_response(None)
                .timeout_global(self.timeout)
                .build();
        }
        let response = self.agent.run(request).map_err(|cause| {
            let service = format!("the service at {}{}", self.root, self.scope);
            match cause {
                _ if is_before_connecting(&cause) => {
                    Failure::Unavailable(format!("cannot reach {service}: {cause}"))
                }
                ureq::Error::Timeout(_) => {
                    Failure::Unconfirmed(format!("{service} did not answer in time"))
                }
                _ => Failure::Unconfirmed(format!("cannot reach {service}: {cause}")),
            }
        })?;
        if response.headers().contains_key(NO_LEADER) {
            static WARNING: Once = Once::new();
            WARNING.call_once(|| {
                output::to_stderr(
                    "warning",
                    "the service cannot reach a leader or Kafka, so what it shows may be old",
                );
            });
        }
        let text = |name| {
            response
                .headers()
                .get(name)
                .and_then(|value| value.to_str().ok())
                .unwrap_or_default()
        };
        Ok(Response {
            status: response.status(),
            // Every release of the service sends this policy with every answer.
            is_from_service: text(header::CONTENT_SECURITY_POLICY)
                .contains("require-trusted-types-for"),
            takes_keys: response.headers().contains_key(TAKES_KEYS),
            code: None,
            effect: None,
            content_type: text(header::CONTENT_TYPE).into(),
            body: Box::new(response.into_body().into_reader()),
        })
    }
}

fn unusable(cause: ureq::http::Error) -> Failure {
    Failure::usage(format_args!(
        "the service's URL or a header cannot be used: {cause}"
    ))
}
