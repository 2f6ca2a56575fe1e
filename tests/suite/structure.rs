//! The shape of the source, as `docs/architecture.md` and `CONTRIBUTING.md` give it.

use std::{
    fs,
    path::{Path, PathBuf},
};

use crate::harness::project;

/// Lowest first.
const LAYERS: [&str; 17] = [
    "support",
    "input",
    "topic",
    "catalog",
    "validation",
    "config",
    "stamps",
    "journal",
    "monitor",
    "wire",
    "metrics",
    "fleet",
    "kafka",
    "listener",
    "binding",
    "service",
    "cli",
];

/// Each Rust file under `path`, with its lines that are not comments.
fn code_in(path: &Path) -> Vec<(PathBuf, String)> {
    if path.is_dir() {
        let entries = fs::read_dir(path).unwrap();
        return entries
            .flat_map(|entry| code_in(&entry.unwrap().path()))
            .collect();
    }
    if path.extension().is_none_or(|extension| extension != "rs") {
        return Vec::new();
    }
    let source = fs::read_to_string(path).unwrap();
    let lines = source
        .lines()
        .map(str::trim)
        .filter(|line| !line.starts_with("//"));
    vec![(path.into(), Vec::from_iter(lines).join("\n"))]
}

/// The name after each `crate::`, and the first name of each path in a `crate::{...}`.
fn roots(code: &str) -> Vec<&str> {
    let mut paths = Vec::new();
    // A macro's `$crate::` is expanded in the user's crate.
    for (start, _) in code
        .match_indices("crate::")
        .filter(|(start, _)| !code[..*start].ends_with('$'))
    {
        let rest = &code[start + "crate::".len()..];
        if !rest.starts_with('{') {
            paths.push(rest);
            continue;
        }
        let mut depth = 0;
        for (index, c) in rest.char_indices() {
            depth += i32::from(c == '{') - i32::from(c == '}');
            if depth == 0 {
                break;
            }
            if depth == 1 && (c == '{' || c == ',') {
                paths.push(rest[index + 1..].trim_start());
            }
        }
    }
    let names = paths.into_iter().filter_map(|path| {
        path.split(|c: char| !c.is_alphanumeric() && c != '_')
            .next()
    });
    names.filter(|name| !name.is_empty()).collect()
}

#[test]
fn a_module_uses_only_those_below_it_and_only_one_names_rdkafka() {
    for (index, name) in LAYERS.into_iter().enumerate() {
        let files = code_in(&project("src").join(name));
        for (path, code) in &files {
            // Anything else is from a higher module, or comes through `lib.rs`.
            for root in roots(code) {
                let is_allowed = LAYERS[..=index].contains(&root) || root == "declare_keys";
                assert!(is_allowed, "{} uses crate::{root}", path.display());
            }
        }
        let names_rdkafka = files.iter().any(|(_, code)| code.contains("rdkafka::"));
        assert_eq!(names_rdkafka, name == "kafka", "{name}");
    }
}

#[test]
fn every_file_has_its_home_in_a_layer() {
    for entry in fs::read_dir(project("src")).unwrap() {
        let name = entry.unwrap().file_name().into_string().unwrap();
        let is_known = LAYERS.contains(&&*name) || ["lib.rs", "main.rs", "tests"].contains(&&*name);
        assert!(is_known, "src/{name} is not among the layers");
    }
}

/// Clippy has no lint for these two.
#[test]
fn no_filter_stands_for_an_if_and_no_tuple_is_assigned_to() {
    for (path, code) in code_in(&project("src")) {
        for line in code.lines() {
            let assigns_to_tuple =
                line.starts_with('(') && (line.contains(") = (") || line.ends_with(") ="));
            let ignores_its_item = line.contains(".filter(|_|") || line.contains(".filter(|()|");
            assert!(
                !assigns_to_tuple && !ignores_its_item,
                "{}: {line}",
                path.display()
            );
        }
    }
}
