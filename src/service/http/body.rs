//! A request's body: its limit, its type and its compression.

use std::{collections::TryReserveError, io::Read, sync::Arc};

use axum::{
    body::{Body, Bytes, HttpBody},
    http::{HeaderMap, header},
};
use flate2::read::{MultiGzDecoder, ZlibDecoder};
use http_body_util::BodyExt;
use tokio::time::timeout;
use tower_http::timeout::{TimeoutBody, TimeoutError};

use super::{admission::Ticket, api::Operation, limits::SMALL_BODY_BYTES, quota::Claim};
use crate::{
    service::{
        api_error::{ApiError, ApiResult},
        model::Code,
    },
    support::timers,
};

/// Whether an operation takes a body.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum BodyUse {
    /// It may be `{}` all the same.
    None,
    Optional,
    Required,
}

/// A body as it grows, within its limit and its workspace's share of the memory.
struct Buffer {
    bytes: Vec<u8>,
    claim: Claim,
    body_use: BodyUse,
    limit: usize,
}

impl Buffer {
    fn new(ticket: &Ticket, operation: &Operation) -> Self {
        Self {
            bytes: Vec::new(),
            claim: ticket.body_claim(),
            body_use: operation.body_use,
            limit: operation.body_limit(),
        }
    }

    fn allow(&mut self, length: usize) -> ApiResult<()> {
        let too_large = |cause: &str| Err(ApiError::new(Code::TooLarge, cause));
        if length <= SMALL_BODY_BYTES {
            Ok(())
        } else if self.body_use == BodyUse::None {
            too_large("this request takes no body")
        } else if length > self.limit {
            too_large(&format!(
                "the body is too large: the service takes at most {} MiB",
                self.limit >> 20
            ))
        } else if self.claim.try_grow_to(length) {
            Ok(())
        } else {
            Err(ApiError::busy("too many large bodies are on their way"))
        }
    }

    fn push(&mut self, bytes: &[u8]) -> ApiResult<()> {
        self.allow(self.bytes.len() + bytes.len())?;
        self.bytes.try_reserve(bytes.len()).map_err(out_of_memory)?;
        self.bytes.extend_from_slice(bytes);
        Ok(())
    }

    async fn fill(&mut self, body: Body) -> ApiResult<()> {
        let announced = usize::try_from(body.size_hint().lower()).unwrap_or(usize::MAX);
        self.allow(announced)?;
        self.bytes
            .try_reserve_exact(announced)
            .map_err(out_of_memory)?;
        let mut body = std::pin::pin!(TimeoutBody::new(timers::BODY_SILENCE.get(), body));
        while let Some(frame) = body.frame().await {
            match frame {
                Ok(frame) => self.push(&frame.into_data().unwrap_or_default())?,
                Err(cause) if cause.is::<TimeoutError>() => return Err(too_slow()),
                Err(cause) => {
                    return Err(ApiError::bad_request(format_args!(
                        "the body has not arrived whole: {cause}"
                    )));
                }
            }
        }
        Ok(())
    }
}

pub(super) async fn read_body(
    headers: &HeaderMap,
    body: Body,
    operation: &Operation,
    ticket: &Arc<Ticket>,
) -> ApiResult<Bytes> {
    let mut buffer = Buffer::new(ticket, operation);
    timeout(timers::BODY_TIME.get(), buffer.fill(body))
        .await
        .map_err(|_| too_slow())??;
    let body = ticket.count(buffer.bytes.into(), buffer.claim);
    let text = |name| headers.get(name).and_then(|value| value.to_str().ok());
    // A form cannot send this type, so a browser too old to name its origin cannot write either.
    let media_type =
        text(header::CONTENT_TYPE).map(|value| value.split(';').next().unwrap_or(value).trim());
    if media_type.map_or(!body.is_empty(), |media_type| {
        !media_type.eq_ignore_ascii_case("application/json")
    }) {
        return Err(ApiError::bad_request(
            "send the body with Content-Type: application/json",
        ));
    }
    Ok(body)
}

/// Undoes the body's `Content-Encoding`. It may take a while.
pub(super) fn decompress(
    headers: &HeaderMap,
    body: Bytes,
    operation: &Operation,
    ticket: &Arc<Ticket>,
) -> ApiResult<Bytes> {
    let encoding = headers
        .get(header::CONTENT_ENCODING)
        .and_then(|value| value.to_str().ok())
        .unwrap_or_default()
        .trim()
        .to_ascii_lowercase();
    let mut decoder: Box<dyn Read> = match &*encoding {
        "gzip" | "x-gzip" if !body.is_empty() => Box::new(MultiGzDecoder::new(&*body)),
        "deflate" if !body.is_empty() => Box::new(ZlibDecoder::new(&*body)),
        "br" | "zstd" | "compress" => {
            return Err(ApiError::new(
                Code::UnsupportedEncoding,
                format_args!("the Content-Encoding {encoding} is not taken; use gzip or deflate"),
            ));
        }
        // Some clients put a character set there.
        _ => return Ok(body),
    };
    let mut plain = Buffer::new(ticket, operation);
    let mut chunk = [0; SMALL_BODY_BYTES];
    loop {
        let length = decoder.read(&mut chunk).map_err(|cause| {
            ApiError::bad_request(format_args!(
                "the body is not {encoding}, as its Content-Encoding says: {cause}"
            ))
        })?;
        if length == 0 {
            return Ok(ticket.count(plain.bytes.into(), plain.claim));
        }
        plain.push(&chunk[..length])?;
    }
}

fn too_slow() -> ApiError {
    ApiError::new(
        Code::TooSlow,
        format_args!(
            "the body must arrive within {} s, with no pause of {} s",
            timers::BODY_TIME.get().as_secs(),
            timers::BODY_SILENCE.get().as_secs()
        ),
    )
}

fn out_of_memory(_: TryReserveError) -> ApiError {
    ApiError::busy("there is no memory for the body")
}
