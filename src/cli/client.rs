//! Talking to the service.

use std::{
    io::{ErrorKind, Read},
    slice,
    sync::Once,
    time::Duration,
};

use clap::Args;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde::{Serialize, de::DeserializeOwned};
use serde_json::Value;
use ureq::{
    Agent, AsSendBody, Timeout,
    http::{HeaderValue, Method, Request, StatusCode, header},
};

use super::{Failure, Result, environment::variable, flags::WorkspaceFlag, output};
use crate::{
    service::{
        http_client::agent_settings,
        model::{NO_LEADER, Nothing, Problem},
    },
    support::text::to_json,
    topic::workspace,
};

const DEFAULT_SERVER: &str = "http://127.0.0.1:8081";
/// A change to every value of the largest config takes the service over a minute.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(140);
/// A longer body is announced first, so that a refusal comes before it is sent.
const ANNOUNCED_BYTES: usize = 1 << 20;
/// What is read of an error.
const ERROR_BYTES: u64 = 4 << 20;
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
            base: format!("{}/v1{scope}", url.trim_end_matches('/')),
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

pub(super) struct Client {
    agent: Agent,
    base: String,
    authorization: Option<HeaderValue>,
}

/// A user's text as one segment of a path.
pub(super) fn escaped(text: &str) -> String {
    utf8_percent_encode(text, NON_ALPHANUMERIC).to_string()
}

pub(super) struct Response {
    pub status: StatusCode,
    /// And not from a proxy before it.
    pub is_from_service: bool,
    content_type: String,
    pub body: Box<dyn Read>,
}

impl Response {
    pub fn read<T: DeserializeOwned>(self) -> Result<T> {
        let status = self.status;
        serde_json::from_reader(std::io::BufReader::new(self.body)).map_err(|cause| {
            Failure::Unconfirmed(format!(
                "the answer ({status}) is not the config service's: {cause}"
            ))
        })
    }

    pub fn is_event_stream(&self) -> bool {
        self.status.is_success() && self.content_type.starts_with("text/event-stream")
    }

    pub fn succeeded(self) -> Result<Self> {
        if self.status.is_success() {
            Ok(self)
        } else {
            Err(self.failure())
        }
    }

    /// For an answer that is not the one that was asked for.
    pub fn failure(self) -> Failure {
        let status = self.status;
        let problem = serde_json::from_reader(std::io::BufReader::new(self.body.take(ERROR_BYTES)));
        let Ok(Problem { error, .. }) = problem else {
            let message = if status == StatusCode::PAYLOAD_TOO_LARGE {
                format!("the request is too large for a proxy before the service ({status})")
            } else {
                format!("the answer ({status}) is not the config service's")
            };
            return of_status(status, message);
        };
        let is_about_route =
            error.starts_with("there is no such route") || error.starts_with("this route");
        match status {
            StatusCode::BAD_REQUEST => Failure::usage(error),
            StatusCode::UNAUTHORIZED => Failure::failed(format_args!(
                "{error}; set MDX_CONFIG_TOKEN or give --token"
            )),
            StatusCode::NOT_FOUND | StatusCode::METHOD_NOT_ALLOWED if is_about_route => {
                Failure::failed(format_args!(
                    "{error}; the service may be of an older release"
                ))
            }
            _ => of_status(status, error),
        }
    }
}

fn of_status(status: StatusCode, message: String) -> Failure {
    // With these words the service begins each such error that has had no effect.
    if status.is_server_error() && !message.starts_with("nothing was") {
        Failure::Unconfirmed(message)
    } else {
        Failure::failed(message)
    }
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
    pub fn get<T: DeserializeOwned>(&self, path: &str, query: &impl Serialize) -> Result<T> {
        self.send(Method::GET, path, query, String::new(), None)?
            .succeeded()?
            .read()
    }

    pub fn post<T: DeserializeOwned>(&self, path: &str, body: &impl Serialize) -> Result<T> {
        self.send(Method::POST, path, &Nothing {}, to_json(body), None)?
            .succeeded()?
            .read()
    }

    pub fn delete<T: DeserializeOwned>(&self, path: &str) -> Result<T> {
        self.send(Method::DELETE, path, &Nothing {}, String::new(), None)?
            .succeeded()?
            .read()
    }

    pub fn send(
        &self,
        method: Method,
        path: &str,
        query: &impl Serialize,
        body: String,
        header: Option<(&str, String)>,
    ) -> Result<Response> {
        let request = self.request(method, path, query, header)?;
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
        let request = self
            .request(Method::GET, path, query, header)?
            .body(())
            .map_err(unusable)?;
        let request = self.agent.configure_request(request);
        self.run(
            request
                .timeout_recv_response(None)
                .timeout_global(Some(lifetime))
                .build(),
        )
    }

    fn request(
        &self,
        method: Method,
        path: &str,
        query: &impl Serialize,
        header: Option<(&str, String)>,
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
            "{}{path}{}{}",
            self.base,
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
        if let Some((name, value)) = header {
            request = request.header(name, value);
        }
        Ok(request)
    }

    fn run(&self, request: Request<impl AsSendBody>) -> Result<Response> {
        let response = self.agent.run(request).map_err(|cause| {
            let message = format!("cannot reach the service at {}: {cause}", self.base);
            if is_before_connecting(&cause) {
                Failure::failed(message)
            } else {
                Failure::Unconfirmed(message)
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
