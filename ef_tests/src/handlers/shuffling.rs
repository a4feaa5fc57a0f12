//! `shuffling`: the swap-or-not shuffle, of a whole list and of single indices.

use anyhow::{Result, ensure};
use serde::Deserialize;
use types::shuffle::{compute_shuffled_index, shuffle};
use types::{Preset, Root};

use crate::case::Case;

#[derive(Deserialize)]
struct Mapping {
    seed: Root,
    count: usize,
    mapping: Vec<usize>,
}

pub(super) fn run<P: Preset>(case: &Case<'_>) -> Result<()> {
    let Mapping {
        seed,
        count,
        mapping,
    } = case.yaml("mapping")?;
    let mut list: Vec<_> = (0..count).collect();
    shuffle(&mut list, &seed, P::SHUFFLE_ROUND_COUNT);
    ensure!(list == mapping, "the shuffled list differs");
    let one_by_one = (0..count)
        .filter_map(|index| compute_shuffled_index(index, count, &seed, P::SHUFFLE_ROUND_COUNT));
    ensure!(one_by_one.eq(mapping), "a shuffled index differs");
    Ok(())
}
