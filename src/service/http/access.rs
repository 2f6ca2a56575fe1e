//! Who may ask what.

use std::net::IpAddr;

use axum::http::{HeaderMap, header, uri::Authority};

use super::{Origins, Tokens};
use crate::{
    service::{
        api_error::{ApiError, ApiResult},
        model::{Caller, Code},
    },
    support::{clock, text::quote},
};

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Access {
    Read,
    Write,
}

/// Says who is asking, or turns them away.
pub(super) fn identify(
    tokens: Option<&Tokens>,
    origins: &Origins,
    headers: &HeaderMap,
) -> ApiResult<Caller> {
    let time = clock::iso(clock::wall_ms());
    let Some(tokens) = tokens else {
        check_local(origins, headers)?;
        return Ok(Caller {
            name: None,
            may_write: true,
            workspace: None,
            time,
        });
    };
    let given = headers
        .get(header::AUTHORIZATION)
        .and_then(|value| value.to_str().ok()?.split_once(' '));
    let given = given
        .filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"))
        .map(|(_, token)| token.trim());
    let cause = if given.is_some() {
        "this token is not known"
    } else {
        "this service needs a bearer token"
    };
    let token = given
        .and_then(|given| tokens.find(given.as_bytes()))
        .ok_or_else(|| ApiError::new(Code::Unauthorized, cause))?;
    Ok(Caller {
        name: Some(token.name.clone()),
        may_write: token.access == Access::Write,
        workspace: token.workspace.clone(),
        time,
    })
}

/// With no tokens, being on this machine is the only credential, and the operator's browser must
/// not lend it to a page from elsewhere.
fn check_local(origins: &Origins, headers: &HeaderMap) -> ApiResult<()> {
    let text = |name| headers.get(name).map(|value| value.to_str().unwrap_or("?"));
    let host = text(header::HOST.as_str()).unwrap_or_default();
    let is_loopback = host.parse::<Authority>().is_ok_and(|authority| {
        let name = authority.host().trim_matches(['[', ']']);
        name.eq_ignore_ascii_case("localhost")
            || name.parse::<IpAddr>().is_ok_and(|ip| ip.is_loopback())
    });
    // Another name that leads here is what rebinding looks like.
    if !is_loopback {
        return Err(ApiError::forbidden(
            "without tokens the service answers only to localhost or a loopback address",
        ));
    }
    let is_foreign = text(header::ORIGIN.as_str())
        .is_some_and(|origin| origin.strip_prefix("http://") != Some(host))
        || text("sec-fetch-site").is_some_and(|site| site != "same-origin" && site != "none");
    let is_allowed = headers
        .get(header::ORIGIN)
        .is_some_and(|origin| origins.allow(origin));
    if is_foreign && !is_allowed {
        Err(ApiError::forbidden(
            "requests from pages of another origin are refused, unless --allow-origin names it",
        ))
    } else {
        Ok(())
    }
}

impl Caller {
    pub(super) fn check_access(&self, access: Access) -> ApiResult<()> {
        if access == Access::Write && !self.may_write {
            Err(ApiError::forbidden("this token may only read"))
        } else {
            Ok(())
        }
    }

    /// Comes before any look at whether the workspace exists, so that the answer does not tell.
    pub(super) fn check_workspace(&self, workspace: &str) -> ApiResult<()> {
        match self.workspace.as_ref().filter(|own| *own != workspace) {
            Some(own) => Err(ApiError::forbidden(format_args!(
                "this token is only for workspace {}",
                quote(own)
            ))),
            None => Ok(()),
        }
    }
}
