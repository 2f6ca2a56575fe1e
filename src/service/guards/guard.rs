//! One guard: its text, its query for a stage, and whether it holds.

use std::{collections::BTreeSet, fmt::Write, str::FromStr};

use super::Samples;
use crate::support::text::quote;

const LONGEST: usize = 2_000;
const PLACEHOLDER: &str = "$replicas";

#[derive(Debug, Clone, PartialEq)]
pub(in crate::service) struct Guard {
    /// The query's text up to each `$replicas`, with the quote that this stands within.
    parts: Vec<(String, char)>,
    /// Its text after the last.
    rest: String,
    is_at_least: bool,
    bound: Bound,
}

#[derive(Debug, Clone, Copy, PartialEq)]
enum Bound {
    Value(f64),
    /// Of the query's value before the trial.
    Percent(f64),
}

/// A guard against one reading. Of several series, this is the one that does worst.
#[derive(Debug, Clone, PartialEq)]
pub(in crate::service) struct Check {
    pub holds: bool,
    pub value: f64,
    pub bound: f64,
    /// The same for a person.
    pub words: String,
}

impl FromStr for Guard {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if text.len() > LONGEST {
            return Err(format!("a guard may have {LONGEST} bytes at most"));
        }
        let unusable = |why: &str| format!("the guard {} {why}", quote(text));
        let no_bound = || unusable("must end in >= or <= and a bound, as in >= 0.5 or <= 120%");
        let split = text
            .rfind(">=")
            .max(text.rfind("<="))
            .ok_or_else(no_bound)?;
        let (query, (comparison, bound)) = (text[..split].trim(), text[split..].split_at(2));
        let number = |text: &str| {
            text.trim()
                .parse()
                .ok()
                .filter(|number: &f64| number.is_finite())
        };
        let parsed = match bound.trim().strip_suffix('%') {
            Some(percent) => number(percent)
                .filter(|percent| *percent >= 0.0)
                .map(Bound::Percent),
            None => number(bound).map(Bound::Value),
        };
        let bound = parsed.ok_or_else(|| {
            let typed = quote(bound.trim());
            unusable(&format!(
                "must end in a plain number such as 0.5 or a share such as 120%, not {typed}"
            ))
        })?;
        if query.is_empty() {
            return Err(unusable("has no query before its bound"));
        }
        let Scan {
            parts,
            rest,
            outermost,
        } = Scan::of(query).ok_or_else(|| {
            unusable("must have $replicas within quotes, as in {replica=~\"$replicas\"}")
        })?;
        let mut words = outermost.split(|c: char| !c.is_alphanumeric() && !"_:".contains(c));
        let is_set_operator = |word: &str| ["and", "or", "unless"].contains(&&*word.to_lowercase());
        if outermost.contains(['<', '>', '=']) || words.any(is_set_operator) {
            return Err(unusable(
                "seems to have several conditions; give each its own guard, or put the whole query in parentheses",
            ));
        }
        Ok(Self {
            parts,
            rest,
            is_at_least: comparison == ">=",
            bound,
        })
    }
}

/// What a pass over a query's text finds.
#[derive(Default)]
struct Scan {
    /// See [`Guard`].
    parts: Vec<(String, char)>,
    rest: String,
    /// What is in no string, comment or bracket.
    outermost: String,
}

impl Scan {
    /// `None` if `$replicas` stands outside a string.
    fn of(query: &str) -> Option<Self> {
        let mut scan = Self::default();
        let mut part_start = 0;
        let mut depth = 0;
        // What ends the string or the comment that is open.
        let mut closer = None;
        let mut chars = query.char_indices();
        while let Some((index, c)) = chars.next() {
            match (closer, c) {
                (Some(closer_char), _) if c == closer_char => closer = None,
                (Some('\n'), _) => {}
                (Some('"' | '\''), '\\') => drop(chars.next()),
                (None, '"' | '\'' | '`') => closer = Some(c),
                (None, '#') => closer = Some('\n'),
                _ if query[index..].starts_with(PLACEHOLDER) => {
                    scan.parts.push((query[part_start..index].into(), closer?));
                    part_start = index + PLACEHOLDER.len();
                }
                (None, '(' | '[' | '{') => depth += 1,
                (None, ')' | ']' | '}') => {
                    depth -= 1;
                    scan.outermost.push(' ');
                }
                (None, _) if depth == 0 => scan.outermost.push(c),
                _ => {}
            }
        }
        scan.rest = query[part_start..].into();
        Some(scan)
    }
}

/// A regular expression for these ids, as it is written within that quote.
fn pattern_for(ids: &[&str], quote: char) -> String {
    // A string in backticks has no escapes of its own.
    let backslash = if quote == '`' { r"\" } else { r"\\" };
    let escape = |id: &&str| {
        id.chars().fold(String::new(), |mut escaped, c| {
            if c.is_alphanumeric() || "-_".contains(c) {
                escaped.push(c);
            } else {
                // By its number, so that it can end neither the string nor the group.
                let _ = write!(escaped, "{backslash}x{{{:x}}}", u32::from(c));
            }
            escaped
        })
    };
    if ids.is_empty() {
        // An empty pattern would select every series that lacks the label.
        return format!("[^{backslash}s{backslash}S]");
    }
    format!("(?:{})", Vec::from_iter(ids.iter().map(escape)).join("|"))
}

impl Guard {
    pub fn query_for(&self, replicas: &[&str]) -> String {
        let parts = self.parts.iter();
        let parts = parts.map(|(text, quote)| format!("{text}{}", pattern_for(replicas, *quote)));
        String::from_iter(parts) + &self.rest
    }

    pub fn names_replicas(&self) -> bool {
        !self.parts.is_empty()
    }

    pub fn is_share(&self) -> bool {
        matches!(self.bound, Bound::Percent(_))
    }

    /// What is odd about it, if it is a share of nothing.
    pub fn warning_for(&self, before: &Samples) -> Option<&'static str> {
        let warning = if self.is_at_least {
            "cannot see a fall, since its value is 0 already"
        } else {
            "is broken by any rise, since its value is 0 now"
        };
        (self.is_share() && before.values.values().all(|value| *value == 0.0)).then_some(warning)
    }

    /// Each series must hold, of now and of the time before the trial. An `Err` says why that cannot
    /// be told, unless one is broken.
    pub fn check(&self, now: &Samples, before: &Samples) -> Result<Check, String> {
        if now.values.is_empty() {
            return Err("its query gives no data".into());
        }
        if before.values.is_empty() && self.is_share() {
            return Err("its query gives no data for the time before the trial".into());
        }
        let mut checks = Vec::new();
        let mut lack = None;
        for series in BTreeSet::from_iter(now.values.keys().chain(before.values.keys())) {
            let [value, earlier] = [now, before].map(|samples| samples.values.get(series).copied());
            match self.check_one(series, value, earlier) {
                Ok(check) => checks.push(check),
                Err(why) => lack = lack.or(Some(why)),
            }
        }
        let margin = |check: &Check| {
            let above = if check.value == check.bound {
                0.0
            } else {
                check.value - check.bound
            };
            if self.is_at_least { above } else { -above }
        };
        let worst = checks
            .into_iter()
            .min_by(|a, b| margin(a).total_cmp(&margin(b)));
        match worst {
            Some(worst) if !worst.holds || lack.is_none() => Ok(worst),
            _ => Err(lack.unwrap_or_default()),
        }
    }

    fn check_one(
        &self,
        series: &str,
        value: Option<f64>,
        earlier: Option<f64>,
    ) -> Result<Check, String> {
        let of_series = if series.is_empty() {
            String::new()
        } else {
            format!(" for {series}")
        };
        let value = value.ok_or_else(|| format!("its query gives no data{of_series}"))?;
        if value.is_nan() {
            return Err(format!("its query gives NaN{of_series}"));
        }
        let (bound, share) = match (self.bound, earlier) {
            (Bound::Value(bound), _) => (bound, String::new()),
            // A counter of errors often begins with the first.
            (Bound::Percent(_), None) => (0.0, ", since that series is new".into()),
            (Bound::Percent(_), Some(earlier)) if !earlier.is_finite() => {
                return Err(format!(
                    "its query gives {earlier}{of_series} for the time before the trial"
                ));
            }
            (Bound::Percent(percent), Some(earlier)) => (
                earlier * (percent / 100.0),
                format!(", which is {percent}% of {}", rounded(earlier)),
            ),
        };
        Ok(Check {
            holds: if self.is_at_least {
                value >= bound
            } else {
                value <= bound
            },
            value,
            bound,
            words: format!(
                "its value is {}{of_series}, and its bound {}{share}",
                rounded(value),
                rounded(bound)
            ),
        })
    }
}

/// To six digits.
fn rounded(number: f64) -> f64 {
    format!("{number:.5e}").parse().unwrap_or(number)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn samples(values: &[(&str, f64)]) -> Samples {
        Samples {
            time: 0.0,
            values: values
                .iter()
                .map(|(series, value)| ((*series).into(), *value))
                .collect(),
        }
    }

    fn check(
        guard: &str,
        now: &[(&str, f64)],
        before: &[(&str, f64)],
    ) -> Result<(bool, String), String> {
        let check = guard
            .parse::<Guard>()?
            .check(&samples(now), &samples(before))?;
        Ok((check.holds, check.words))
    }

    #[test]
    fn the_bound_follows_the_last_comparison() {
        let guard: Guard = " count(up >= 1)<=2e1 ".parse().unwrap();
        assert_eq!(guard.query_for(&[]), "count(up >= 1)");
        assert_eq!(
            (guard.is_at_least, guard.bound),
            (false, Bound::Value(20.0))
        );
        assert!(r#"(a or b) / a:or_b{c="<"} >= 1"#.parse::<Guard>().is_ok());
        assert_eq!(
            "up >= 80 %".parse::<Guard>().unwrap().bound,
            Bound::Percent(80.0)
        );
    }

    #[test]
    fn a_guard_that_is_not_clear_is_refused() {
        for (text, cause) in [
            ("up > 1", "must end in >= or <="),
            ("up <= 200ms", "a share such as 120%, not '200ms'"),
            ("up >= NaN", "must end in a plain number"),
            ("up >= -5%", "must end in a plain number"),
            ("1 <= up <= 2", "several conditions"),
            ("sum(a)OR b <= 2", "several conditions"),
            (">= 1", "has no query"),
            ("up{replica=~$replicas} >= 1", "within quotes"),
        ] {
            let error = text.parse::<Guard>().unwrap_err();
            assert!(error.contains(cause), "{text}: {error}");
        }
    }

    #[test]
    fn replica_ids_are_escaped_for_the_pattern_and_for_the_string_around_it() {
        let query = |text: &str| text.parse::<Guard>().unwrap().query_for(&["a.b", "c\"`"]);
        assert_eq!(
            query(r#"up{x="\"", r=~"$replicas:80"} >= 1"#),
            r#"up{x="\"", r=~"(?:a\\x{2e}b|c\\x{22}\\x{60}):80"}"#
        );
        assert_eq!(
            query("# it's $replicas\nup{r=~`$replicas`} >= 1"),
            "# it's $replicas\nup{r=~`(?:a\\x{2e}b|c\\x{22}\\x{60})`}"
        );
    }

    #[test]
    fn each_series_must_hold_and_a_share_is_of_its_own_earlier_value() {
        let before = [("{r=\"a\"}", 100.0), ("{r=\"b\"}", 10.0)];
        let now = [
            ("{r=\"a\"}", 79.0),
            ("{r=\"b\"}", 9.0),
            ("{r=\"new\"}", 0.0),
        ];
        assert_eq!(
            check("up >= 80%", &now, &before),
            Ok((
                false,
                "its value is 79 for {r=\"a\"}, and its bound 80, which is 80% of 100".into()
            ))
        );
        assert!(check("up >= 70%", &now, &before).unwrap().0);
        assert!(!check("up >= 1", &now, &[]).unwrap().0);
        assert!(!check("up <= 5", &[("", f64::INFINITY)], &[]).unwrap().0);
        assert!(check("up >= 100%", &[("", 0.07)], &[("", 0.07)]).unwrap().0);
    }

    #[test]
    fn what_is_missing_or_not_a_number_never_holds_and_hides_no_broken_series() {
        let lacks = |guard, now: &[_], before: &[_]| check(guard, now, before).unwrap_err();
        assert_eq!(lacks("up >= 0", &[], &[]), "its query gives no data");
        assert_eq!(
            lacks("up <= 1", &[("a", 0.0), ("b", f64::NAN)], &[]),
            "its query gives NaN for b"
        );
        assert_eq!(
            lacks("up >= 1%", &[("a", 1.0)], &[("a", 1.0), ("b", 1.0)]),
            "its query gives no data for b"
        );
        assert!(lacks("up >= 1%", &[("", 1.0)], &[]).contains("before the trial"));
        assert!(
            lacks("up <= 1%", &[("", 1.0)], &[("", f64::INFINITY)]).contains("before the trial")
        );
        assert!(
            !check("up >= 1", &[("a", f64::NAN), ("b", 0.0)], &[])
                .unwrap()
                .0
        );
    }
}
