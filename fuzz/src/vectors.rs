//! Seeds from the minimal preset's test vectors, which `make vectors` provides.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{env, fs};

use ssz::Decode;
use state_processing::State;
use types::{BeaconState, Config, ForkName, Minimal, PresetName};

/// The case folders of a handler such as `sanity/blocks`, in order.
pub(crate) fn cases(fork: ForkName, handler: &str) -> Vec<PathBuf> {
    let (variable, default) = match fork {
        ForkName::Fulu => ("OFFICIAL_VECTORS", ".cache/official-sample/tests"),
        _ => ("WONDERBOOM_VECTORS", ".cache/wonderboom"),
    };
    let root = Path::new(env!("CARGO_MANIFEST_DIR"))
        .join("..")
        .join(env::var(variable).unwrap_or(default.into()));
    let suites = children(&root.join(format!("minimal/{fork}/{handler}")));
    suites.iter().flat_map(|suite| children(suite)).collect()
}

fn children(folder: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(folder).unwrap_or_else(|error| {
        panic!(
            "cannot list {}: {error}; run `make vectors`",
            folder.display()
        )
    });
    let mut paths: Vec<_> = entries.map(|entry| entry.unwrap().path()).collect();
    paths.sort();
    paths
}

pub(crate) fn ssz(case: &Path, name: &str) -> Option<Vec<u8>> {
    let packed = fs::read(case.join(format!("{name}.ssz_snappy"))).ok()?;
    Some(snap::raw::Decoder::new().decompress_vec(&packed).unwrap())
}

pub(crate) fn pre_state(case: &Path) -> State<Minimal> {
    let config = fs::read_to_string(case.join("config.yaml"))
        .map_or(Config::of_preset(PresetName::Minimal), |text| {
            Config::from_yaml(&text).unwrap()
        });
    State::new(
        BeaconState::from_ssz_bytes(&ssz(case, "pre").unwrap()).unwrap(),
        Arc::new(config),
    )
    .unwrap()
}

/// At most `count` items, evenly spaced.
pub(crate) fn sample<T>(items: Vec<T>, count: usize) -> impl Iterator<Item = T> {
    let step = items.len().div_ceil(count).max(1);
    items.into_iter().step_by(step)
}
