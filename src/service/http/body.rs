//! A request's body: its limit, its type and its compression.

use std::io::Read;

use axum::{
    body::{Body, Bytes},
    http::{HeaderMap, StatusCode, header},
};
use flate2::read::{MultiGzDecoder, ZlibDecoder};

use crate::service::api_error::{ApiError, ApiResult};

/// As in upstream's API. It holds before and after decompression.
const BODY_BYTES: usize = 50 << 20;

pub(super) async fn read_body(headers: &HeaderMap, body: Body) -> ApiResult<Bytes> {
    let text = |name| headers.get(name).and_then(|value| value.to_str().ok());
    let length = text(header::CONTENT_LENGTH).and_then(|length| length.parse::<u64>().ok());
    if length.is_some_and(|length| length > BODY_BYTES as u64) {
        return Err(too_large());
    }
    let body = axum::body::to_bytes(body, BODY_BYTES)
        .await
        .map_err(|_| too_large())?;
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
pub(super) fn decompress(headers: &HeaderMap, body: Bytes) -> ApiResult<Bytes> {
    let encoding = headers
        .get(header::CONTENT_ENCODING)
        .and_then(|value| value.to_str().ok())
        .unwrap_or_default()
        .trim()
        .to_ascii_lowercase();
    let decoder: Box<dyn Read> = match &*encoding {
        "gzip" | "x-gzip" if !body.is_empty() => Box::new(MultiGzDecoder::new(&*body)),
        "deflate" if !body.is_empty() => Box::new(ZlibDecoder::new(&*body)),
        "br" | "zstd" | "compress" => {
            return Err(ApiError::new(
                StatusCode::UNSUPPORTED_MEDIA_TYPE,
                format_args!("the Content-Encoding {encoding} is not taken; use gzip or deflate"),
            ));
        }
        // Some clients put a character set there.
        _ => return Ok(body),
    };
    let mut plain = Vec::new();
    if let Err(cause) = decoder.take(BODY_BYTES as u64 + 1).read_to_end(&mut plain) {
        return Err(ApiError::bad_request(format_args!(
            "the body is not {encoding}, as its Content-Encoding says: {cause}"
        )));
    }
    if plain.len() > BODY_BYTES {
        return Err(too_large());
    }
    Ok(plain.into())
}

fn too_large() -> ApiError {
    ApiError::new(
        StatusCode::PAYLOAD_TOO_LARGE,
        format_args!(
            "the body must arrive whole and be at most {} MiB",
            BODY_BYTES >> 20
        ),
    )
}
