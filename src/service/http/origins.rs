//! The web pages, other than the console, whose scripts may call the service.

use std::{sync::Arc, time::Duration};

use axum::http::{HeaderValue, Uri, header};
use tower_http::cors::{AllowHeaders, AllowMethods, AllowOrigin, CorsLayer};

use crate::support::{
    error::{Error, Result},
    text::quote,
};

const ANY: &str = "*";
/// How long a browser may go by the answer to a preflight.
const PREFLIGHT_LASTS: Duration = Duration::from_secs(600);

#[derive(Clone)]
pub(in crate::service) struct Origins(Arc<[String]>);

impl Origins {
    pub fn parse(given: &[String], has_tokens: bool) -> Result<Self> {
        let mut origins = Vec::new();
        for text in given {
            if text == ANY && !has_tokens {
                return Err(Error::input(
                    "the origin '*' needs --tokens, or any page that is open on this machine \
                     could change the config",
                ));
            }
            let origin = as_browsers_send(text).ok_or_else(|| {
                Error::input(format_args!(
                    "{} is not an origin: give it as https://host or http://host:port, with no \
                     path",
                    quote(text)
                ))
            })?;
            origins.push(origin);
        }
        Ok(Self(origins.into()))
    }

    pub(super) fn allow(&self, origin: &HeaderValue) -> bool {
        self.0
            .iter()
            .any(|allowed| allowed == ANY || origin == allowed)
    }

    /// Answers preflights, and lets those pages read the answers. `None` if there are none.
    pub(super) fn layer(&self) -> Option<CorsLayer> {
        let origins = self.clone();
        let layer = CorsLayer::new()
            .allow_origin(AllowOrigin::predicate(move |origin, _| {
                origins.allow(origin)
            }))
            .allow_methods(AllowMethods::mirror_request())
            .allow_headers(AllowHeaders::mirror_request())
            .expose_headers([header::ETAG, header::RETRY_AFTER])
            .max_age(PREFLIGHT_LASTS);
        (!self.0.is_empty()).then_some(layer)
    }
}

/// In lower case, with no slash at the end and no default port.
fn as_browsers_send(text: &str) -> Option<String> {
    if text == ANY {
        return Some(text.into());
    }
    let uri: Uri = text.to_ascii_lowercase().parse().ok()?;
    let scheme = uri.scheme_str()?;
    let default_port = match scheme {
        "http" => ":80",
        "https" => ":443",
        _ => return None,
    };
    let authority = uri.authority()?.as_str();
    if uri.path() != "/" || text.contains(['@', '*', '?', '#']) {
        return None;
    }
    let host = authority.strip_suffix(default_port).unwrap_or(authority);
    Some(format!("{scheme}://{host}"))
}
