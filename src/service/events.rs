//! The names of events, and the patterns that select them.

use super::{
    api_error::{ApiError, ApiResult},
    glob::Glob,
};
use crate::support::{limits, text::is_printable};

pub(super) const MAX_PATTERNS: usize = 50;
pub(super) const MAX_PATTERN_BYTES: usize = 1_000;

/// A user's text as one part of a name. What a pattern gives a meaning to is percent-encoded.
/// Matching a name cannot be interrupted, so a text is cut at the length of the longest sensor id.
pub(super) fn part(text: &str) -> String {
    let mut part = String::with_capacity(text.len());
    for c in text.chars().take(limits::ID_CHARS) {
        if is_printable(c) && !".*?,%".contains(c) {
            part.push(c);
        } else {
            part.extend(
                c.encode_utf8(&mut [0; 4])
                    .bytes()
                    .map(|byte| format!("%{byte:02X}")),
            );
        }
    }
    part
}

/// `<kind>.app.<key>` or `<kind>.sensor.<id>.<key>`.
pub(super) fn about_key(kind: &str, sensor: Option<&str>, name: &str) -> String {
    match sensor {
        Some(id) => format!("{kind}.sensor.{}.{}", part(id), part(name)),
        None => format!("{kind}.app.{}", part(name)),
    }
}

/// Globs with `*` and `?`. Each also selects the names below it: `changed` is `changed.*` too.
pub(super) struct Patterns(Vec<Glob>);

impl Patterns {
    pub fn new(patterns: &[String]) -> Self {
        Self(
            patterns
                .iter()
                .map(|pattern| Glob::new(&format!("{pattern}.*")))
                .collect(),
        )
    }

    pub fn check(patterns: &[String]) -> ApiResult<()> {
        if !(1..=MAX_PATTERNS).contains(&patterns.len())
            || patterns
                .iter()
                .any(|pattern| !(1..=MAX_PATTERN_BYTES).contains(&pattern.len()))
        {
            return Err(ApiError::bad_request(format_args!(
                "give 1 to {MAX_PATTERNS} patterns, each of 1 to {MAX_PATTERN_BYTES} bytes"
            )));
        }
        Ok(())
    }

    pub fn select(&self, name: &str) -> bool {
        // With a dot after it a name is below itself, so one match for each pattern is enough.
        let name = format!("{name}.");
        self.0.iter().any(|pattern| pattern.matches(&name))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use wildmatch::WildMatch;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(4000))]

        #[test]
        fn a_pattern_selects_the_names_that_it_matches_and_those_below_them(
            pattern in "[a.*?]{1,6}",
            name in "[ab.]{1,7}",
        ) {
            let expected = [pattern.clone(), format!("{pattern}.*")]
                .iter()
                .any(|glob| WildMatch::new(glob).matches(&name));
            assert_eq!(Patterns::new(&[pattern]).select(&name), expected);
        }
    }

    #[test]
    fn a_part_holds_any_sensor_id_and_no_more() {
        let longest_id = "é".repeat(limits::ID_CHARS);
        assert_eq!(part(&longest_id), longest_id);
        assert!(part(&longest_id.repeat(2)) == longest_id);
    }

    #[test]
    fn a_sensor_id_cannot_pass_for_another_or_for_a_key() {
        let patterns = Patterns::new(&["changed.sensor.cam".into(), "*.tripwire*".into()]);
        assert!(patterns.select(&about_key("changed", Some("cam"), "x")));
        assert!(patterns.select(&about_key("expired", Some("dock"), "tripwireMinPoints")));
        for id in ["cam.2", "cam2", "x.tripwire"] {
            assert!(
                !patterns.select(&about_key("changed", Some(id), "x")),
                "{id}"
            );
        }
        assert_eq!(
            about_key("changed", Some("a.*%,\né"), "k"),
            "changed.sensor.a%2E%2A%25%2C%0Aé.k"
        );
    }
}
