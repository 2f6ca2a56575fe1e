//! The URLs that webhooks may have. A chat tool's has its secret in the path, so no message shows
//! more of one than its origin.

use percent_encoding::percent_decode_str;
use url::Url;

use crate::{
    service::api_error::{ApiError, ApiResult},
    support::error::{Error, Result},
};

const MAX_URL_BYTES: usize = 2_000;

/// What the service's operator allows.
pub(in crate::service) struct Prefixes(Vec<Url>);

impl Prefixes {
    pub fn parse(prefixes: &[String]) -> Result<Self> {
        let parse_prefix = |(index, text): (usize, &String)| {
            let unusable =
                |why: &str| Error::input(format_args!("webhook prefix number {} {why}", index + 1));
            let prefix = parse(text).map_err(|why| unusable(&why))?;
            if prefix.query().is_some() {
                return Err(unusable("must have no query"));
            }
            if prefix.scheme() == "https" && !cfg!(feature = "tls") {
                return Err(unusable(
                    "is https, which needs a build with the feature `tls`",
                ));
            }
            Ok(prefix)
        };
        let parsed = prefixes.iter().enumerate().map(parse_prefix);
        parsed.collect::<Result<_>>().map(Self)
    }

    /// The URL as it has been compared, which is the form to send to.
    pub fn admit(&self, text: &str) -> ApiResult<Url> {
        let url = parse(text)
            .map_err(|why| ApiError::bad_request(format_args!("the webhook's URL {why}")))?;
        if self.0.is_empty() {
            return Err(ApiError::forbidden(
                "this service sends no webhooks; start it with --webhook-prefix",
            ));
        }
        if !self.0.iter().any(|prefix| is_under(&url, prefix)) {
            return Err(ApiError::forbidden(format_args!(
                "this URL at {} is under no --webhook-prefix of the service",
                origin_of(&url)
            )));
        }
        Ok(url)
    }
}

pub(in crate::service) fn origin_of(url: &Url) -> String {
    url.origin().ascii_serialization()
}

fn parse(text: &str) -> Result<Url, String> {
    if text.len() > MAX_URL_BYTES {
        return Err(format!("is longer than {MAX_URL_BYTES} bytes"));
    }
    let url = Url::parse(text).map_err(|cause| format!("cannot be read: {cause}"))?;
    let mut segments = url.path_segments().into_iter().flatten();
    let fault = if !matches!(url.scheme(), "http" | "https") {
        "must start with http:// or https://"
    } else if !url.username().is_empty() || url.password().is_some() {
        "must have no user name or password"
    } else if url.fragment().is_some() {
        "must have no fragment"
    } else if segments.any(may_climb) {
        "must have no encoded slash or percent sign in its path, and no part that starts with '..'"
    } else {
        return Ok(url);
    };
    Err(fault.into())
}

/// Parsing has resolved `..`, but some servers decode a path first, or drop what follows a `;`.
fn may_climb(segment: &str) -> bool {
    let decoded = Vec::from_iter(percent_decode_str(segment));
    decoded.starts_with(b"..") || decoded.iter().any(|byte| b"/\\%".contains(byte))
}

/// `/hooks` has `/hooks` and `/hooks/a` under it, but not `/hooks-2`.
fn is_under(url: &Url, prefix: &Url) -> bool {
    let is_at_boundary =
        |rest: &str| rest.is_empty() || rest.starts_with('/') || prefix.path().ends_with('/');
    url.origin() == prefix.origin()
        && url
            .path()
            .strip_prefix(prefix.path())
            .is_some_and(is_at_boundary)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_is_compared_as_parsed_and_a_refusal_shows_no_secret() {
        let prefixes = ["http://chat.example/hooks".into(), "http://[::1]:9/".into()];
        let prefixes = Prefixes::parse(&prefixes).unwrap();
        for (given, sent) in [
            ("http://chat.example/hooks", "http://chat.example/hooks"),
            (
                "HTTP://Chat.Example:80/x/../hooks/a?b=c",
                "http://chat.example/hooks/a?b=c",
            ),
            ("http://[0::1]:9", "http://[::1]:9/"),
        ] {
            assert_eq!(prefixes.admit(given).unwrap().as_str(), sent);
        }
        for refused in [
            "http://chat.example/hooks-secret",
            "http://chat.example/hooks/../secret",
            "http://chat.example/hooks/%2e%2E/secret",
            "http://chat.example/hooks/..%2Fsecret",
            "http://chat.example/hooks/a%2f..%2f..%2fsecret",
            "http://chat.example/hooks/%252e%252e/secret",
            "http://chat.example/hooks/..;/secret",
            r"http://chat.example/hooks\..\secret",
            "http://chat.example.other.example/hooks/secret",
            "http://chat.example@other.example/hooks/secret",
            "http://user:secret@chat.example/hooks",
            "http://chat.example:81/hooks/secret",
            "https://chat.example/hooks/secret",
            "http://chat.example/hooks#secret",
            "file:///hooks/secret",
            "chat.example/hooks/secret",
        ] {
            let error = prefixes.admit(refused).expect_err(refused);
            assert!(!error.message.contains("secret"), "{error:?}");
        }
    }
}
