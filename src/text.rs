//! Users' text: reading it as people save it, and showing it without letting it act.

use std::{borrow::Cow, fmt::Write, io::Read, path::Path};

use unicode_general_category::{GeneralCategory as Category, get_general_category};

use crate::{Error, error::Result, limits};

/// Reads a file, stopping just past the size that [`decode`] refuses.
pub(crate) fn read_file(path: &Path) -> Result<Vec<u8>> {
    std::fs::File::open(path)
        .and_then(read_bounded)
        .map_err(|cause| Error::input(format_args!("cannot be read: {cause}")).at(path))
}

pub(crate) fn read_bounded(source: impl Read) -> std::io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    source.take(limits::DOCUMENT_BYTES as u64 + 1).read_to_end(&mut bytes)?;
    Ok(bytes)
}

/// Decodes a JSON document from UTF-8 or UTF-16, with or without a byte-order mark.
pub(crate) fn decode(bytes: &[u8]) -> Result<Cow<'_, str>> {
    if bytes.len() > limits::DOCUMENT_BYTES {
        let limit = limits::DOCUMENT_BYTES >> 20;
        return Err(Error::input(format_args!("larger than the limit of {limit} MiB")));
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
                Err(Error::input(format_args!("not UTF-8 at line {line} column {column}; save it as UTF-8")))
            }
        },
    }
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<Cow<'static, str>> {
    let (pairs, rest) = bytes.as_chunks::<2>();
    let text: Result<String, _> = char::decode_utf16(pairs.iter().copied().map(unit)).collect();
    match text {
        Ok(text) if rest.is_empty() => Ok(Cow::Owned(text)),
        _ => Err(Error::input("looks like UTF-16 but is not valid; save it as UTF-8")),
    }
}

/// Whether Python shows the character as it is. Controls and direction marks are not among those.
pub(crate) fn is_printable(c: char) -> bool {
    if c.is_ascii() {
        return !c.is_ascii_control();
    }
    !matches!(
        get_general_category(c),
        Category::Control
            | Category::Format
            | Category::PrivateUse
            | Category::Unassigned
            | Category::LineSeparator
            | Category::ParagraphSeparator
            | Category::SpaceSeparator
    )
}

fn push_visible(out: &mut String, c: char) {
    let code = u32::from(c);
    // Writing to a `String` cannot fail.
    let _ = match c {
        '\n' => out.write_str("\\n"),
        '\r' => out.write_str("\\r"),
        '\t' => out.write_str("\\t"),
        _ if is_printable(c) => out.write_char(c),
        _ if code < 0x100 => write!(out, "\\x{code:02x}"),
        _ if code < 0x1_0000 => write!(out, "\\u{code:04x}"),
        _ => write!(out, "\\U{code:08x}"),
    };
}

/// The text with everything escaped that could move a cursor or forge a log line.
pub(crate) fn plain(text: &str) -> Cow<'_, str> {
    if text.chars().all(is_printable) {
        return Cow::Borrowed(text);
    }
    let mut out = String::with_capacity(text.len() + 8);
    for c in text.chars() {
        push_visible(&mut out, c);
    }
    Cow::Owned(out)
}

/// The first `chars` characters, with `...` in place of the rest.
pub(crate) fn clip(text: &str, chars: usize) -> Cow<'_, str> {
    match text.char_indices().nth(chars) {
        Some((end, _)) => Cow::Owned(format!("{}...", &text[..end])),
        None => Cow::Borrowed(text),
    }
}

/// Quotes text as Python does, which is the form in upstream's error strings.
pub(crate) fn quote(text: &str) -> String {
    let text = clip(text, limits::QUOTED_CHARS);
    let mark = if text.contains('\'') && !text.contains('"') { '"' } else { '\'' };
    let mut out = String::from(mark);
    for c in text.chars() {
        if c == mark || c == '\\' {
            out.push('\\');
        }
        push_visible(&mut out, c);
    }
    out.push(mark);
    out
}

/// The candidate that `name` is most likely a misspelling of.
pub(crate) fn near_miss<'a>(name: &str, candidates: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    if name.len() > 200 {
        return None;
    }
    let fold = |text: &str| text.trim().replace(['_', '-'], "").to_lowercase();
    let wanted = fold(name);
    candidates
        .into_iter()
        .map(|candidate| (strsim::osa_distance(&wanted, &fold(candidate)), candidate))
        .filter(|(distance, candidate)| *distance <= (candidate.len() / 4).clamp(1, 3))
        .min_by_key(|(distance, _)| *distance)
        .map(|(_, candidate)| candidate)
}

/// Serializes one of our own types. None has a map with keys that are not text, so this cannot fail.
pub(crate) fn to_json(value: &impl serde::Serialize) -> String {
    serde_json::to_string(value).unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_encoding_gives_the_same_text() {
        let text = "{\"é\":\"🚜\"}";
        let units = |bom: &str, bytes: fn(u16) -> [u8; 2]| -> Vec<u8> {
            format!("{bom}{text}").encode_utf16().flat_map(bytes).collect()
        };
        for bom in ["", "\u{feff}"] {
            let utf8 = format!("{bom}{text}").into_bytes();
            for bytes in [utf8, units(bom, u16::to_le_bytes), units(bom, u16::to_be_bytes)] {
                assert_eq!(decode(&bytes).unwrap(), text);
            }
        }
    }

    #[test]
    fn a_legacy_code_page_is_named_by_line_and_column() {
        let error = decode(b"{\n \"gr\xf6\xdfe\"").unwrap_err();
        assert_eq!(error.to_string(), "not UTF-8 at line 2 column 5; save it as UTF-8");
    }

    #[test]
    fn quoting_follows_python() {
        assert_eq!(quote("it's"), r#""it's""#);
        assert_eq!(quote("'\"\\"), r#"'\'"\\'"#);
        assert_eq!(quote("é\u{a0}\u{202e}\u{e0001}\n"), r"'é\xa0\u202e\U000e0001\n'");
    }

    #[test]
    fn terminal_escapes_become_visible() {
        assert_eq!(plain("a\x1b[2J\u{9b}\r\nb"), r"a\x1b[2J\x9b\r\nb");
    }
}
