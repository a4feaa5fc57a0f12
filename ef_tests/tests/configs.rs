//! Compares the configuration with the `configs` and `presets` of the specification's package.
#![cfg(test)]

use std::fs;
use std::path::Path;

use types::{Config, PresetName};

const PRESETS: [PresetName; 2] = [PresetName::Mainnet, PresetName::Minimal];

fn read(file: &str) -> String {
    let venv = Path::new(env!("CARGO_MANIFEST_DIR")).join("../.cache/venv/lib");
    let mut pythons = fs::read_dir(venv).expect("the specification is missing: run `make check`");
    let packages = pythons
        .next()
        .unwrap()
        .unwrap()
        .path()
        .join("site-packages");
    fs::read_to_string(packages.join(file)).unwrap()
}

/// The keys and values of a file, but for its lists.
fn scalars(text: &str) -> Vec<(&str, String)> {
    let entries: Vec<_> = text
        .lines()
        .filter(|line| line.starts_with(|letter: char| letter.is_ascii_uppercase()))
        .filter_map(|line| line.split('#').next()?.split_once(':'))
        .map(|(key, value)| (key, value.trim().trim_matches('\'').to_lowercase()))
        .filter(|(key, _)| *key != "BLOB_SCHEDULE")
        .collect();
    assert!(!entries.is_empty());
    entries
}

#[test]
fn the_spec_has_every_value_of_the_config_and_the_presets() {
    let forks = [
        "phase0",
        "altair",
        "bellatrix",
        "capella",
        "deneb",
        "electra",
        "fulu",
    ];
    for preset in PRESETS {
        let ours = Config::of_preset(preset).spec_values();
        let presets = forks.map(|fork| format!("presets/{preset}/{fork}.yaml"));
        for file in presets
            .into_iter()
            .chain([format!("configs/{preset}.yaml")])
        {
            for (key, value) in scalars(&read(&file)) {
                let found = ours.get(key).map(|text| text.to_lowercase());
                assert_eq!(found, Some(value), "{key} of {file}");
            }
        }
    }
}

#[test]
fn the_config_is_read_and_is_written_with_all_its_keys() {
    for preset in PRESETS {
        let theirs = read(&format!("configs/{preset}.yaml"));
        let config = Config::from_yaml(&theirs).unwrap();
        assert_eq!(config, Config::of_preset(preset));
        let ours = config.to_yaml();
        let ours = scalars(&ours);
        for entry in scalars(&theirs) {
            assert!(ours.contains(&entry), "{entry:?} is not written");
        }
    }
}
