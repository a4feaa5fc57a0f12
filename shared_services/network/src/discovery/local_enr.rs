//! This process's ENR: its fields and its sequence number.
//!
//! A beacon node stores its ENR, and the sequence number counts the changes to it. A number taken
//! from the clock would reveal when the node started, and so which gateway is its operator's.

use std::path::Path;

use alloy_primitives::Bytes;
use anyhow::{Result, anyhow};
use discv5::Enr;
use enr::CombinedKey;
use environment::{read_text, wonderboom_fork_slot, write_atomically};
use ssz::Encode;
use types::Epoch;

use crate::globals::Globals;
use crate::requests::Metadata;

/// Above every Unix time in milliseconds before the year 2527, so that a stored ENR supersedes any
/// that was numbered by the clock.
const FIRST_SEQUENCE: u64 = 1 << 44;

/// Marks a node that speaks Wonderboom's own protocols.
pub(super) const WONDERBOOM_KEY: &str = "wb";

/// The fields that are the same for all beacon nodes of a network.
pub(super) fn chain_fields(globals: &Globals) -> [(&'static str, Bytes); 6] {
    let testnet = &globals.testnet;
    let now = globals.current_epoch();
    let metadata = Metadata::local(globals);
    let fork = wonderboom_fork_slot(&testnet.config).map(|slot| testnet.epoch_of(slot));
    let changes = testnet
        .config
        .blob_schedule
        .iter()
        .map(|entry| entry.epoch)
        .chain(fork);
    let next = changes.filter(|epoch| *epoch > now).min();
    let next_version = testnet.config.compute_fork_version(next.unwrap_or(now));
    let fork_id = (
        testnet.fork_digest(now),
        next_version,
        next.unwrap_or(Epoch::FAR_FUTURE),
    );
    let custody_group_count = metadata.custody_group_count.to_be_bytes();
    let custody_group_count = custody_group_count
        .into_iter()
        .skip_while(|byte| *byte == 0);
    [
        ("eth2", fork_id.as_ssz_bytes()),
        (
            "nfd",
            next.map(|epoch| testnet.fork_digest(epoch))
                .unwrap_or_default()
                .to_vec(),
        ),
        ("attnets", metadata.attnets.to_vec()),
        ("syncnets", metadata.syncnets.to_vec()),
        ("cgc", custody_group_count.collect()),
        (WONDERBOOM_KEY, vec![1]),
    ]
    .map(|(key, value)| (key, value.into()))
}

/// Sets the sequence number of `enr`, and stores it. The number is the stored ENR's if their
/// fields are equal, and otherwise the next.
pub(super) fn sequence_and_store(enr: &mut Enr, key: &CombinedKey, path: &Path) -> Result<()> {
    let mut sequence = FIRST_SEQUENCE;
    if path.exists() {
        let stored: Enr = read_text(path)?.trim().parse().map_err(|error| {
            anyhow!(
                "{} is damaged ({error}); delete it to start a new node record",
                path.display()
            )
        })?;
        if stored.node_id() == enr.node_id() {
            let has_changed = !stored.iter().eq(enr.iter());
            sequence = sequence.max(stored.seq().saturating_add(has_changed.into()));
        }
    }
    enr.set_seq(sequence, key)?;
    store(enr, path)
}

pub(super) fn store(enr: &Enr, path: &Path) -> Result<()> {
    write_atomically(path, format!("{enr}\n").as_bytes(), 0o644)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_sequence_number_counts_changes_and_not_starts() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("enr.txt");
        let start = |secret, port| {
            let key = CombinedKey::secp256k1_from_bytes(&mut [secret; 32]).unwrap();
            let mut enr = Enr::builder().tcp4(port).build(&key).unwrap();
            sequence_and_store(&mut enr, &key, &path).map(|()| enr.seq() - 17_592_186_044_416)
        };
        let numbers = [
            (1, 9000),
            (1, 9000),
            (1, 9001),
            (1, 9001),
            (1, 9000),
            (2, 9000),
        ];
        assert_eq!(
            numbers.map(|(secret, port)| start(secret, port).unwrap()),
            [0, 0, 1, 1, 2, 0]
        );
        std::fs::write(&path, "enr:-abc").unwrap();
        assert!(
            start(2, 9000)
                .unwrap_err()
                .to_string()
                .contains("enr.txt is damaged")
        );
    }
}
