//! `bitmaps/decode`: `decode_bitmap` of spec/wonderboom/bitmaps.md.

use alloy_primitives::Bytes;
use anyhow::{Result, bail, ensure};
use serde::Deserialize;
use state_processing::BlockError;

use crate::case::Case;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Data {
    bytes: Bytes,
    limit: usize,
    runs: Option<Vec<(usize, usize)>>,
    error: Option<String>,
}

pub(super) fn run(case: &Case<'_>) -> Result<()> {
    let Data {
        bytes,
        limit,
        runs,
        error,
    } = case.yaml("data")?;
    match (bitmap::roaring::decode_bitmap(&bytes, limit), runs, error) {
        (Ok(set), Some(runs), None) => ensure!(
            set.iter()
                .eq(runs.into_iter().flat_map(|(first, last)| first..=last)),
            "the values differ"
        ),
        (Err(broken), None, Some(expected)) => {
            let broken = BlockError::Participants(broken.into()).rule();
            ensure!(
                expected == "Any" || expected == broken,
                "it broke {broken}, not {expected}"
            );
        }
        (outcome, _, error) => bail!("the outcome is {:?}, not {error:?}", outcome.err()),
    }
    Ok(())
}
