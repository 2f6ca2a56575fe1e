//! `If-Match` and `If-None-Match`, as in RFC 9110. A tag is a revision.

use axum::http::{HeaderMap, HeaderName, header};

use super::api_error::{ApiError, ApiResult};
use crate::{
    service::model::Code,
    support::text::{clip, plain},
};

#[derive(Default)]
pub(super) struct Conditions {
    if_match: Option<Tags>,
    if_none_match: Option<Tags>,
}

enum Tags {
    Any,
    /// Each without its quotes. A weak tag counts as a strong one, even in `If-Match`, because a
    /// proxy that compresses an answer weakens its tag.
    Listed(Vec<String>),
}

impl Conditions {
    pub fn of(headers: &HeaderMap) -> ApiResult<Self> {
        Ok(Self {
            if_match: Tags::of(headers, header::IF_MATCH, "If-Match")?,
            if_none_match: Tags::of(headers, header::IF_NONE_MATCH, "If-None-Match")?,
        })
    }

    pub fn depend_on_revision(&self) -> bool {
        [&self.if_match, &self.if_none_match]
            .iter()
            .any(|tags| matches!(tags, Some(Tags::Listed(_))))
    }

    /// Whether the client of a read has this revision already.
    pub fn is_unmodified(&self, revision: u64) -> ApiResult<bool> {
        if let Some(tags @ Tags::Listed(listed)) = &self.if_match
            && !tags.include(revision)
        {
            return Err(failed(format_args!(
                "the config is at revision {revision}, not {}; look at what changed, and try again",
                plain(&clip(&listed.join(" or "), 200))
            )));
        }
        Ok(self
            .if_none_match
            .as_ref()
            .is_some_and(|tags| tags.include(revision)))
    }

    pub fn check_write(&self, revision: u64) -> ApiResult<()> {
        if self.is_unmodified(revision)? {
            return Err(failed(format_args!(
                "the config is at revision {revision}, which If-None-Match rules out"
            )));
        }
        Ok(())
    }
}

fn failed(cause: impl std::fmt::Display) -> ApiError {
    ApiError::new(Code::PreconditionFailed, cause)
}

impl Tags {
    fn of(headers: &HeaderMap, header: HeaderName, name: &str) -> ApiResult<Option<Self>> {
        let lines = headers
            .get_all(header)
            .iter()
            .map(|line| String::from_utf8_lossy(line.as_bytes()));
        let lines = Vec::from_iter(lines);
        if lines.is_empty() {
            return Ok(None);
        }
        let tags = Self::parse(&lines.join(",")).ok_or_else(|| {
            ApiError::bad_request(format_args!(
                "{name} must be * or a list of revisions in quotes, such as \"7\", \"8\""
            ))
        })?;
        Ok(Some(tags))
    }

    fn parse(text: &str) -> Option<Self> {
        const SEPARATORS: [char; 3] = [',', ' ', '\t'];
        if text.trim() == "*" {
            return Some(Self::Any);
        }
        let mut tags = Vec::new();
        let mut rest = text.trim_start_matches(SEPARATORS);
        while !rest.is_empty() {
            rest = rest.strip_prefix("W/").unwrap_or(rest);
            let (tag, after) = match rest.strip_prefix('"') {
                Some(quoted) => quoted.split_once('"')?,
                // A shell takes the quotes off, so a bare number will do.
                None => rest.split_at(
                    rest.find(|c: char| !c.is_ascii_digit())
                        .unwrap_or(rest.len()),
                ),
            };
            if after == rest || !(after.trim().is_empty() || after.trim().starts_with(',')) {
                return None;
            }
            tags.push(tag.into());
            rest = after.trim_start_matches(SEPARATORS);
        }
        (!tags.is_empty()).then_some(Self::Listed(tags))
    }

    fn include(&self, revision: u64) -> bool {
        match self {
            Self::Any => true,
            Self::Listed(tags) => tags.contains(&revision.to_string()),
        }
    }
}
