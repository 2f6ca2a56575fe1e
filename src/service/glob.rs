//! Matching text against `*` and `?` without backtracking, since users choose both the pattern and
//! the text.

use foldhash::HashMap;

/// `*` is any text, and `?` is one character. A match reads the text once.
pub(super) struct Glob {
    /// What stands before the first `*`, or the whole pattern.
    prefix: String,
    between_stars: Vec<Needle>,
    /// What follows the last `*`. `None` if there is no `*`.
    suffix: Option<String>,
}

/// A part of a pattern that has no `*`.
enum Needle {
    Literal(String),
    Masked(ShiftAnd),
}

/// The bit-parallel search of Baeza-Yates and Gonnet. A mask has one bit for each character of the
/// needle.
struct ShiftAnd {
    length: usize,
    /// Where the needle has `?`.
    wildcards: Vec<u64>,
    /// Where the needle takes each character that it names.
    masks: HashMap<char, Vec<u64>>,
}

impl Glob {
    pub fn new(pattern: &str) -> Self {
        let mut parts = pattern.split('*');
        let prefix = parts.next().unwrap_or_default().into();
        let suffix = parts.next_back().map(Into::into);
        let needles = parts.filter(|part| !part.is_empty()).map(|part| {
            if part.contains('?') {
                Needle::Masked(ShiftAnd::new(part))
            } else {
                Needle::Literal(part.into())
            }
        });
        Self {
            prefix,
            between_stars: needles.collect(),
            suffix,
        }
    }

    pub fn matches(&self, text: &str) -> bool {
        let fits =
            |wanted, found: Option<char>| found.is_some_and(|c| wanted == '?' || wanted == c);
        let mut rest = text.chars();
        if !self.prefix.chars().all(|wanted| fits(wanted, rest.next())) {
            return false;
        }
        let Some(suffix) = &self.suffix else {
            return rest.as_str().is_empty();
        };
        if !suffix
            .chars()
            .rev()
            .all(|wanted| fits(wanted, rest.next_back()))
        {
            return false;
        }
        // The first place that a needle fits leaves the most room for those after it.
        self.between_stars
            .iter()
            .try_fold(rest.as_str(), |rest, needle| match needle {
                Needle::Literal(needle) => rest.split_once(needle).map(|(_, after)| after),
                Needle::Masked(needle) => needle.after_first_in(rest),
            })
            .is_some()
    }
}

impl ShiftAnd {
    fn new(needle: &str) -> Self {
        let length = needle.chars().count();
        let mut wildcards = vec![0; length.div_ceil(64)];
        for (index, _) in needle.chars().enumerate().filter(|(_, c)| *c == '?') {
            wildcards[index / 64] |= 1 << (index % 64);
        }
        let mut masks = HashMap::default();
        for (index, c) in needle.chars().enumerate() {
            masks.entry(c).or_insert_with(|| wildcards.clone())[index / 64] |= 1 << (index % 64);
        }
        Self {
            length,
            wildcards,
            masks,
        }
    }

    fn after_first_in<'a>(&self, text: &'a str) -> Option<&'a str> {
        let last = self.length - 1;
        // Bit n is set while the text so far ends in the needle's first n + 1 characters.
        let mut state = vec![0_u64; self.wildcards.len()];
        let mut rest = text.chars();
        while state[last / 64] & (1 << (last % 64)) == 0 {
            let mask = self.masks.get(&rest.next()?).unwrap_or(&self.wildcards);
            let mut carry = 1;
            for (word, mask) in state.iter_mut().zip(mask) {
                let shifted = *word << 1 | carry;
                carry = *word >> 63;
                *word = shifted & mask;
            }
        }
        Some(rest.as_str())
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
        fn it_agrees_with_a_matcher_that_backtracks(
            pattern in "[aé*?]{0,8}",
            text in "[aé?]{0,9}",
        ) {
            assert_eq!(Glob::new(&pattern).matches(&text), WildMatch::new(&pattern).matches(&text));
        }

        #[test]
        fn a_needle_may_be_longer_than_a_word(
            pattern in r"\*[a?]{60,140}b\?\*",
            text in "[ab]{0,3}a{55,145}[ab]{0,3}",
        ) {
            assert_eq!(Glob::new(&pattern).matches(&text), WildMatch::new(&pattern).matches(&text));
        }
    }
}
