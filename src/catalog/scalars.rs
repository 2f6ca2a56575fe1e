//! The spellings of numbers and times that upstream takes, and its words for those it does not.

use std::{
    borrow::Cow,
    collections::BTreeSet,
    time::{Duration, SystemTime},
};

use jiff::civil;

/// Python refuses to convert longer digit strings.
const MAX_DIGITS: usize = 4300;

/// Drops underscores, each of which must stand between two digits.
fn without_underscores(text: &str) -> Option<Cow<'_, str>> {
    if !text.contains('_') {
        return Some(Cow::Borrowed(text));
    }
    let digit = |at: usize| text.as_bytes().get(at).is_some_and(u8::is_ascii_digit);
    text.match_indices('_')
        .all(|(at, _)| at > 0 && digit(at - 1) && digit(at + 1))
        .then(|| Cow::Owned(text.replace('_', "")))
}

/// An integer of any size; one past 128 bits becomes the nearest that fits.
pub(super) fn integer(text: &str) -> Option<i128> {
    let text = without_underscores(text.trim())?;
    let digits = text.strip_prefix(['+', '-']).unwrap_or(&text);
    if !(1..=MAX_DIGITS).contains(&digits.len()) || !digits.bytes().all(|b| b.is_ascii_digit()) {
        return None;
    }
    Some(text.parse().unwrap_or(if text.starts_with('-') {
        i128::MIN
    } else {
        i128::MAX
    }))
}

pub(crate) fn is_integer(text: &str) -> bool {
    integer(text).is_some()
}

pub(super) fn int_within(text: &str, min: i64, max: i64) -> Result<i64, String> {
    let value = integer(text).ok_or("must be an integer")?;
    if value < min.into() {
        return Err(format!("must be int >= {min}"));
    }
    i64::try_from(value)
        .ok()
        .filter(|&value| value <= max)
        .ok_or_else(|| format!("must be int <= {max}"))
}

pub(super) fn float_within(text: &str, min: Option<f64>, max: Option<f64>) -> Result<f64, String> {
    let value: f64 = without_underscores(text.trim())
        .and_then(|text| text.parse().ok())
        .ok_or("must be a number")?;
    // Bounds come first, so that an infinity past one gets upstream's words.
    match (min, max) {
        (Some(min), _) if value < min => Err(format!("must be float >= {min:?}")),
        (_, Some(max)) if value > max => Err(format!("must be float <= {max:?}")),
        _ if !value.is_finite() => Err("must be a finite number".into()),
        _ => Ok(value),
    }
}

pub(super) fn boolean(text: &str) -> Result<bool, String> {
    text.parse().map_err(|_| "must be 'true' or 'false'".into())
}

pub(super) fn non_empty(text: &str) -> Result<String, String> {
    // Python counts the four separator controls as white space.
    if text
        .chars()
        .all(|c| c.is_whitespace() || ('\x1c'..='\x1f').contains(&c))
    {
        return Err("must be a non-empty string".into());
    }
    Ok(text.to_owned())
}

pub(super) fn string_set(text: &str) -> Result<BTreeSet<String>, String> {
    const RULE: &str = "must be a JSON list of strings";
    serde_json::from_str(text).map_err(|_| {
        match serde_json::from_str::<serde::de::IgnoredAny>(text) {
            Ok(_) => RULE.into(),
            Err(cause) => format!("{RULE} (parse error: {cause})"),
        }
    })
}

pub(super) fn datetime(text: &str) -> Result<SystemTime, String> {
    let text = text
        .strip_suffix('Z')
        .ok_or("must be ISO-8601 datetime with 'Z' suffix")?;
    let refuse = |cause: &dyn std::fmt::Display| format!("must be ISO-8601 datetime ({cause})");
    let ([year, month, day, hour, minute, second], nanos) =
        datetime_fields(text).ok_or_else(|| refuse(&"write it as 2026-03-14T09:26:53.000Z"))?;
    if year == 0 {
        return Err(refuse(&"there is no year 0"));
    }
    let [month, day, hour, minute, second] = [month, day, hour, minute, second].map(|n| n as i8);
    let time = civil::DateTime::new(year, month, day, hour, minute, second, nanos)
        .map_err(|cause| refuse(&cause))?;
    let since = time.duration_since(civil::date(1970, 1, 1).at(0, 0, 0, 0));
    let distance: Duration = since.unsigned_abs();
    if since.is_negative() {
        SystemTime::UNIX_EPOCH.checked_sub(distance)
    } else {
        SystemTime::UNIX_EPOCH.checked_add(distance)
    }
    .ok_or_else(|| refuse(&"out of this system's range"))
}

/// Splits a date and time by hand: jiff's parser also takes offsets, zones and leap seconds.
fn datetime_fields(text: &str) -> Option<([i16; 6], i32)> {
    let (whole, fraction) = text.split_once(['.', ',']).unwrap_or((text, "0"));
    let shape: String = whole
        .chars()
        .take(20)
        .map(|c| if c.is_ascii_digit() { '0' } else { c })
        .collect();
    let known = match shape.replace([' ', 't'], "T").as_str() {
        "0000-00-00T00:00:00" | "00000000T000000" => true,
        "0000-00-00T00:00" | "00000000T0000" => whole == text,
        _ => false,
    };
    if !known || fraction.is_empty() || !fraction.bytes().all(|b| b.is_ascii_digit()) {
        return None;
    }
    let digits: String = whole.chars().filter(char::is_ascii_digit).collect();
    let field = |range| {
        digits
            .get(range)
            .and_then(|text: &str| text.parse().ok())
            .unwrap_or(0)
    };
    let nanos = format!("{fraction:0<9.9}").parse().ok()?;
    Some(([0..4, 4..6, 6..8, 8..10, 10..12, 12..14].map(field), nanos))
}
