//! Instant queries, to the one Prometheus that the service was given.

use std::collections::BTreeMap;

use base64::{Engine, prelude::BASE64_STANDARD};
use percent_encoding::percent_decode_str;
use serde::Deserialize;
use ureq::{Agent, http::header};
use url::Url;

use super::Question;
use crate::{
    service::http_client::{agent_settings, describe_failure},
    support::{
        error::{Error, Result},
        limits,
        text::{clip, to_json},
        timers,
    },
};

/// Its URL may have a secret, so no message shows that.
#[derive(Clone)]
pub(in crate::service) struct Prometheus {
    agent: Agent,
    endpoint: Url,
    authorization: Option<String>,
}

/// What a query gives at one time.
#[derive(Debug, Clone, Default, PartialEq)]
pub(in crate::service) struct Samples {
    /// In seconds, on the clock of Prometheus.
    pub time: f64,
    /// By the series' labels, which are empty for a scalar or a sum of everything.
    pub values: BTreeMap<String, f64>,
}

#[derive(Deserialize)]
#[serde(tag = "status", rename_all = "lowercase")]
enum Response {
    Success { data: Data },
    Error { error: String },
}

#[derive(Deserialize)]
#[serde(tag = "resultType", content = "result", rename_all = "lowercase")]
enum Data {
    Vector(Vec<Series>),
    Scalar(Sample),
    Matrix(serde::de::IgnoredAny),
    String(serde::de::IgnoredAny),
}

#[derive(Deserialize)]
struct Series {
    metric: BTreeMap<String, String>,
    /// A native histogram has none.
    value: Option<Sample>,
}

/// The time, and the value as text, which may be `NaN` or `+Inf`.
type Sample = (f64, String);

impl Prometheus {
    pub fn new(url: &str) -> Result<Self> {
        let unusable = |why: &str| Error::input(format_args!("the URL of Prometheus {why}"));
        let mut endpoint = Url::parse(url.trim())
            .ok()
            .filter(|url| matches!(url.scheme(), "http" | "https"))
            .ok_or_else(|| unusable("must be like http://prometheus:9090"))?;
        if endpoint.query().is_some() || endpoint.fragment().is_some() {
            return Err(unusable("must have no query or fragment"));
        }
        if endpoint.scheme() == "https" && !cfg!(feature = "tls") {
            return Err(unusable(
                "is https, which needs a build with the feature `tls`",
            ));
        }
        let credentials = format!(
            "{}:{}",
            endpoint.username(),
            endpoint.password().unwrap_or_default()
        );
        let authorization = (credentials != ":").then(|| {
            let bytes = Vec::from_iter(percent_decode_str(&credentials));
            format!("Basic {}", BASE64_STANDARD.encode(bytes))
        });
        // Neither can fail for a URL that has a host.
        let _ = (endpoint.set_username(""), endpoint.set_password(None));
        endpoint.set_path(&format!(
            "{}/api/v1/query",
            endpoint.path().trim_end_matches('/')
        ));
        let settings = agent_settings()
            .timeout_global(Some(timers::GUARD_TIMEOUT.get()))
            .max_idle_connections(0);
        Ok(Self {
            agent: settings.build().into(),
            endpoint,
            authorization,
        })
    }

    /// See [`Answer::samples`](super::Answer::samples). It blocks.
    pub fn answer(&self, question: &Question) -> Result<(Samples, Samples), String> {
        if let Some(query) = &question.of_added
            && self.query(query, None)?.values.is_empty()
        {
            return Err("its query gives no data for the replicas that this stage adds; where none means 0, \
                 write (QUERY or vector(0))".into());
        }
        let (earlier_query, time) = &question.before;
        Ok((
            self.query(&question.query, None)?,
            self.query(earlier_query, *time)?,
        ))
    }

    /// With no time, Prometheus takes its own present. It blocks.
    pub fn query(&self, query: &str, time: Option<f64>) -> Result<Samples, String> {
        let timeout = timers::GUARD_TIMEOUT.get();
        let mut form = vec![
            ("query", query.to_owned()),
            ("timeout", timeout.as_secs_f64().to_string()),
        ];
        form.extend(time.map(|time| ("time", time.to_string())));
        let mut request = self.agent.post(self.endpoint.as_str());
        if let Some(authorization) = &self.authorization {
            request = request.header(header::AUTHORIZATION, authorization);
        }
        let unreachable = |error| {
            format!(
                "Prometheus cannot be asked: {}",
                describe_failure(&error, "it", timeout)
            )
        };
        let mut response = request.send_form(form).map_err(unreachable)?;
        let status = response.status();
        let body = response.body_mut().read_to_vec().map_err(unreachable)?;
        match serde_json::from_slice(&body) {
            Ok(Response::Success { data }) if status.is_success() => samples_of(data),
            Ok(Response::Error { error }) => Err(format!(
                "Prometheus says: {}",
                clip(&error, limits::QUOTED_CHARS)
            )),
            _ if status.is_redirection() => Err(format!(
                "Prometheus has answered {status}, and redirects are not followed"
            )),
            _ => Err(format!(
                "Prometheus has answered {status}, and not as its query API does"
            )),
        }
    }
}

fn samples_of(data: Data) -> Result<Samples, String> {
    let all = match data {
        Data::Vector(all) => all,
        Data::Scalar(sample) => vec![Series {
            metric: BTreeMap::new(),
            value: Some(sample),
        }],
        Data::Matrix(_) => {
            return Err("its query gives a range; put that in a function such as rate".into());
        }
        Data::String(_) => return Err("its query gives a string, and not a number".into()),
    };
    let mut samples = Samples::default();
    for Series { metric, value } in all {
        let sample = value.and_then(|(time, text)| Some((time, text.parse().ok()?)));
        let (time, value) = sample.ok_or("its query gives a histogram, and not a number")?;
        samples.time = time;
        samples.values.insert(name_of(metric), value);
    }
    Ok(samples)
}

/// As PromQL writes a series.
fn name_of(mut labels: BTreeMap<String, String>) -> String {
    let name = labels.remove("__name__").unwrap_or_default();
    let pairs = labels
        .iter()
        .map(|(label, value)| format!("{label}={}", to_json(value)));
    if labels.is_empty() {
        return name;
    }
    format!("{name}{{{}}}", Vec::from_iter(pairs).join(","))
}
