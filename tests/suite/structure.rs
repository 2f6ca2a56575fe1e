//! The shape of the source, as `docs/architecture.md` gives it.

use std::{fs, path::Path};

use crate::harness::project;

/// Lowest first. Files beside them that are not listed are helpers, below all of these.
const LAYERS: [&str; 14] = [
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
    "service",
    "schemas",
    "cli",
];

fn source(path: &Path) -> String {
    match fs::read_dir(path) {
        Ok(entries) => entries
            .map(|entry| source(&entry.unwrap().path()))
            .collect(),
        Err(_) if path.extension().is_some_and(|extension| extension == "rs") => {
            fs::read_to_string(path).unwrap()
        }
        Err(_) => String::new(),
    }
}

#[test]
fn a_module_uses_only_those_below_it_and_only_one_names_rdkafka() {
    for path in fs::read_dir(project("src"))
        .unwrap()
        .map(|entry| entry.unwrap().path())
    {
        let name = path.file_stem().unwrap().to_str().unwrap();
        if ["lib", "main", "fuzzing"].contains(&name) {
            continue;
        }
        let source = source(&path);
        let code: String = source
            .lines()
            .filter(|line| !line.trim_start().starts_with("//"))
            .collect();
        let paths: Vec<&str> = code
            .split("crate::")
            .skip(1)
            .map(|rest| rest.split(';').next().unwrap())
            .collect();
        let above = LAYERS
            .iter()
            .position(|layer| *layer == name)
            .map_or(0, |index| index + 1);
        for higher in &LAYERS[above..] {
            let names_it = |path: &&str| {
                [format!(" {higher}::"), format!("{{{higher}::")]
                    .iter()
                    .any(|prefix| format!(" {path}").contains(prefix))
            };
            assert!(!paths.iter().any(names_it), "{name} uses {higher}");
        }
        assert_eq!(code.contains("rdkafka::"), name == "kafka", "{name}");
    }
}
