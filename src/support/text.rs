//! Showing users' text without letting it act.

use std::{borrow::Cow, fmt::Write};

use unicode_general_category::{GeneralCategory as Category, get_general_category};

use super::limits;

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

/// The text with each run of white space as one space, and none at the ends.
pub(crate) fn one_line(text: &str) -> String {
    text.split_whitespace().collect::<Vec<_>>().join(" ")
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
    let mark = if text.contains('\'') && !text.contains('"') {
        '"'
    } else {
        '\''
    };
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

/// The text as it is, but in quotes where its ends could not be seen.
pub(crate) fn delimited(text: &str) -> Cow<'_, str> {
    if text.is_empty() || text.trim() != text {
        Cow::Owned(quote(text))
    } else {
        Cow::Borrowed(text)
    }
}

/// A key by which `cam-2` sorts before `cam-10`. No two texts have the same one.
#[cfg(feature = "listener")]
pub(crate) fn natural_order(text: &str) -> impl Ord + use<> {
    let mut runs = Vec::new();
    let mut rest = text;
    while !rest.is_empty() {
        let (word, after) = rest.split_at(
            rest.find(|c: char| c.is_ascii_digit())
                .unwrap_or(rest.len()),
        );
        let (digits, after) = after.split_at(
            after
                .find(|c: char| !c.is_ascii_digit())
                .unwrap_or(after.len()),
        );
        let number = digits.trim_start_matches('0');
        runs.push((word.to_lowercase(), number.len(), number.to_owned()));
        rest = after;
    }
    (runs, text.to_owned())
}

/// The candidate that `name` is most likely a misspelling of.
pub(crate) fn near_miss<'a>(
    name: &str,
    candidates: impl IntoIterator<Item = &'a str>,
) -> Option<&'a str> {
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

/// Serializes one of our own types. None has a map with keys that are not text, so this cannot
/// fail.
pub(crate) fn to_json(value: &impl serde::Serialize) -> String {
    serde_json::to_string(value).unwrap_or_default()
}

/// A rate with about three digits, as in `120/s` and `0.25/s`.
#[cfg(feature = "service")]
pub(crate) fn per_second(rate: f64) -> String {
    let decimals = if rate >= 100.0 || rate == 0.0 {
        0
    } else if rate >= 10.0 {
        1
    } else {
        2
    };
    format!("{rate:.decimals$}/s")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quoting_follows_python() {
        assert_eq!(quote("it's"), r#""it's""#);
        assert_eq!(quote("'\"\\"), r#"'\'"\\'"#);
        assert_eq!(
            quote("é\u{a0}\u{202e}\u{e0001}\n"),
            r"'é\xa0\u202e\U000e0001\n'"
        );
    }

    #[cfg(feature = "listener")]
    #[test]
    fn numbers_in_a_name_sort_by_their_value() {
        let sorted = [
            "", "7", "cam", "cam-02", "cam-2", "cam-2b", "Cam-3", "cam-10", "dock",
        ];
        let mut names = sorted;
        names.reverse();
        names.sort_by_cached_key(|name| natural_order(name));
        assert_eq!(names, sorted);
    }

    #[test]
    fn terminal_escapes_become_visible() {
        assert_eq!(plain("a\x1b[2J\u{9b}\r\nb"), r"a\x1b[2J\x9b\r\nb");
    }
}
