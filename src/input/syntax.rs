//! What a file is, when it was meant to be JSON and is not.

/// A hint for a syntax error at this line and column, which count from 1.
pub(super) fn mistaken_syntax(text: &str, line: usize, column: usize) -> Option<&'static str> {
    let line = text.lines().nth(line.checked_sub(1)?).unwrap_or_default();
    let rest = line.get(column.saturating_sub(1)..).unwrap_or_default();
    let starts_with_any =
        |text: &str, marks: &[&str]| marks.iter().any(|mark| text.starts_with(mark));
    if starts_with_any(line, &["<<<<<<<", "=======", ">>>>>>>"]) {
        Some("that line marks a merge conflict")
    } else if looks_like_yaml(text) {
        Some("this looks like YAML, so convert it to JSON")
    } else if starts_with_any(rest, &["//", "/*", "#"]) {
        Some("JSON has no comments, so remove this one")
    } else {
        None
    }
}

fn looks_like_yaml(text: &str) -> bool {
    let mut lines = text.lines().map(str::trim);
    let Some(first) = lines.find(|line| !line.is_empty() && !line.starts_with('#')) else {
        return false;
    };
    let is_plain_name = |name: &str| {
        !name.is_empty()
            && name
                .chars()
                .all(|c| c.is_alphanumeric() || "$_-".contains(c))
    };
    let starts_a_mapping = first.split_once(':').is_some_and(|(name, value)| {
        is_plain_name(name) && (value.is_empty() || value.starts_with(' '))
    });
    starts_a_mapping || first.starts_with("---") || first.starts_with("- ")
}
