//! The fuzz target for the private parser of `region.ssz`.
#![allow(clippy::unwrap_used)]

use std::fs;
use std::path::Path;

use types::{Epoch, Region};

use crate::region::RegionRegistration;

fn open(file: &Path) -> Option<Vec<u8>> {
    RegionRegistration::open(file, Region(1 << 24), Epoch(5))
        .ok()
        .map(|_| fs::read(file).unwrap())
}

/// A `region.ssz` with two validators that have been placed. `folder` must be empty.
pub fn region_seed(folder: &Path) -> Vec<u8> {
    [
        open(&folder.join("region.ssz")).unwrap(),
        [3u32, 70].map(u32::to_le_bytes).concat(),
    ]
    .concat()
}

/// Returns whether `bytes` are accepted. Panics unless a refused file is left unchanged, and an
/// accepted one is written back in a form that a second opening does not change.
pub fn check_region(folder: &Path, bytes: &[u8]) -> bool {
    let file = folder.join("region.ssz");
    fs::write(&file, bytes).unwrap();
    let Some(written) = open(&file) else {
        assert_eq!(fs::read(&file).unwrap(), bytes);
        return false;
    };
    assert_eq!(open(&file), Some(written));
    true
}
