//! Reading a file or a record's body as people save it: UTF-8 or UTF-16, up to a limit.

use std::{borrow::Cow, io::Read, path::Path};

use crate::support::{
    error::{Error, Result},
    limits,
};

/// Reads a file, stopping just past the size that [`decode`] refuses.
pub(crate) fn read_file(path: &Path) -> Result<Vec<u8>> {
    std::fs::File::open(path)
        .and_then(read_bounded)
        .map_err(|cause| Error::input(format_args!("cannot be read: {cause}")).at(path))
}

pub(crate) fn read_bounded(source: impl Read) -> std::io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    source
        .take(limits::DOCUMENT_BYTES as u64 + 1)
        .read_to_end(&mut bytes)?;
    Ok(bytes)
}

/// Decodes a JSON document from UTF-8 or UTF-16, with or without a byte-order mark.
pub(crate) fn decode(bytes: &[u8]) -> Result<Cow<'_, str>> {
    if bytes.len() > limits::DOCUMENT_BYTES {
        let limit = limits::DOCUMENT_BYTES >> 20;
        return Err(Error::input(format_args!(
            "larger than the limit of {limit} MiB"
        )));
    }
    // JSON starts with an ASCII character, so where the zeros are gives the encoding away.
    match bytes {
        [0xFF, 0xFE, 0, 0, ..] | [0, 0, 0xFE, 0xFF, ..] => {
            Err(Error::input("is in UTF-32; save it as UTF-8"))
        }
        [0xFF, 0xFE, rest @ ..] => utf16(rest, u16::from_le_bytes),
        [0xFE, 0xFF, rest @ ..] => utf16(rest, u16::from_be_bytes),
        [1..0x80, 0, ..] => utf16(bytes, u16::from_le_bytes),
        [0, 1..0x80, ..] => utf16(bytes, u16::from_be_bytes),
        _ => match str::from_utf8(bytes) {
            Ok(text) => Ok(Cow::Borrowed(text.trim_start_matches('\u{feff}'))),
            Err(cause) => {
                let good = &bytes[..cause.valid_up_to()];
                let line = good.split(|&byte| byte == b'\n').count();
                let column = good.iter().rev().take_while(|&&byte| byte != b'\n').count() + 1;
                Err(Error::input(format_args!(
                    "not UTF-8 at line {line} column {column}; save it as UTF-8"
                )))
            }
        },
    }
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<Cow<'static, str>> {
    let (pairs, rest) = bytes.as_chunks::<2>();
    let text: Result<String, _> = char::decode_utf16(pairs.iter().copied().map(unit)).collect();
    match text {
        Ok(text) if rest.is_empty() => Ok(Cow::Owned(text)),
        _ => Err(Error::input(
            "looks like UTF-16 but is not valid; save it as UTF-8",
        )),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_encoding_gives_the_same_text() {
        let text = "{\"é\":\"🚜\"}";
        let units = |bom: &str, bytes: fn(u16) -> [u8; 2]| -> Vec<u8> {
            format!("{bom}{text}")
                .encode_utf16()
                .flat_map(bytes)
                .collect()
        };
        for bom in ["", "\u{feff}"] {
            let utf8 = format!("{bom}{text}").into_bytes();
            for bytes in [
                utf8,
                units(bom, u16::to_le_bytes),
                units(bom, u16::to_be_bytes),
            ] {
                assert_eq!(decode(&bytes).unwrap(), text);
            }
        }
    }

    #[test]
    fn a_legacy_code_page_is_named_by_line_and_column() {
        let error = decode(b"{\n \"gr\xf6\xdfe\"").unwrap_err();
        assert_eq!(
            error.to_string(),
            "not UTF-8 at line 2 column 5; save it as UTF-8"
        );
    }
}
