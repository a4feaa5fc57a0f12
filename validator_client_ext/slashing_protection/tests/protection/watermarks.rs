//! Slashable votes and blocks are refused.

use std::path::PathBuf;

use rand::{Rng, SeedableRng, rngs::StdRng};
use tempfile::TempDir;
use types::{PublicKeyBytes, Root, Slot, SlotCheckpoint, VoteData, compute_signing_root};
use wonderboom_slashing_protection::{Error, SlashingProtection, Unsafe};

pub(crate) struct TestDatabase(TempDir);

impl TestDatabase {
    pub(crate) fn new() -> Self {
        let file = Self(tempfile::tempdir().unwrap());
        SlashingProtection::initialize(&file.path(), Root::ZERO).unwrap();
        file
    }

    fn path(&self) -> PathBuf {
        self.0.path().join("db")
    }

    pub(crate) fn open(&self, keys: &[u8]) -> SlashingProtection {
        let keys: Vec<_> = keys
            .iter()
            .copied()
            .map(PublicKeyBytes::repeat_byte)
            .collect();
        let mut db = SlashingProtection::open(&self.path(), Root::ZERO, 8).unwrap();
        db.set_keys(keys).unwrap();
        db
    }

    /// Opens the database afresh, and returns the keys that may sign.
    pub(crate) fn vote(&self, keys: &[u8], data: VoteData) -> Vec<u8> {
        let mut db = self.open(keys);
        let approvals = db
            .approve_vote(&data, compute_signing_root(&data, Root::ZERO))
            .unwrap();
        keys.iter()
            .zip(approvals)
            .filter(|(_, approval)| approval.is_ok())
            .map(|(key, _)| *key)
            .collect()
    }
}

pub(crate) fn data(source: u64, target: u64, head: u8) -> VoteData {
    let at = |slot, root| SlotCheckpoint {
        slot: Slot(slot),
        root: Root::repeat_byte(root),
    };
    VoteData {
        source: at(source, 0),
        target: at(target, head),
    }
}

#[test]
fn double_and_surround_votes_are_refused_across_restarts() {
    let file = TestDatabase::new();
    assert_eq!(file.vote(&[1, 2], data(4, 6, 0)), [1, 2]);
    assert_eq!(
        file.vote(&[1, 2], data(4, 6, 0)),
        [1, 2],
        "the same vote may be signed again"
    );
    for slashable in [data(4, 6, 1), data(3, 7, 0), data(5, 6, 0), data(4, 5, 0)] {
        assert!(file.vote(&[1, 2], slashable).is_empty(), "{slashable:?}");
    }
    assert_eq!(file.vote(&[1, 2], data(4, 7, 0)), [1, 2]);
}

#[test]
fn each_key_keeps_its_own_history_when_the_set_changes() {
    let file = TestDatabase::new();
    assert_eq!(file.vote(&[1, 2], data(1, 2, 0)), [1, 2]);
    assert_eq!(file.vote(&[2], data(2, 3, 0)), [2]);
    assert_eq!(file.vote(&[1, 2, 3], data(1, 2, 1)), [3]);
    assert_eq!(file.vote(&[1, 2, 3], data(2, 3, 1)), [1, 3]);
}

#[test]
fn no_sequence_of_requests_gets_two_slashable_votes_approved() {
    let file = TestDatabase::new();
    let mut rng = StdRng::seed_from_u64(3);
    let mut signed: [Vec<VoteData>; 4] = Default::default();
    for step in 0..120 {
        let keys: Vec<u8> = (0..4).filter(|_| rng.random_bool(0.7)).collect();
        let vote = data(
            step / 2 + rng.random_range(0..4),
            step / 2 + rng.random_range(2..8),
            rng.random_range(0..2),
        );
        for key in file.vote(&keys, vote) {
            signed[usize::from(key)].push(vote);
        }
    }
    for votes in signed {
        assert!(votes.len() > 5);
        assert!(votes.iter().all(|first| {
            votes
                .iter()
                .all(|second| !first.is_slashable_vote_data(second))
        }));
    }
}

#[test]
fn a_key_signs_one_block_per_slot() {
    let file = TestDatabase::new();
    let propose = |key, slot, root| {
        file.open(&[key])
            .approve_block(
                &PublicKeyBytes::repeat_byte(key),
                Slot(slot),
                Root::repeat_byte(root),
            )
            .unwrap()
    };
    assert_eq!(
        [
            propose(1, 5, 9),
            propose(1, 5, 9),
            propose(2, 5, 1),
            propose(1, 6, 1)
        ],
        [Ok(()); 4]
    );
    assert_eq!(
        [propose(1, 6, 2), propose(1, 5, 0)],
        [Err(Unsafe::NotLater(Slot(6))); 2]
    );
}

#[test]
fn a_missing_foreign_or_garbled_database_does_not_open() {
    let file = TestDatabase::new();
    let open = |root| SlashingProtection::open(&file.path(), root, 8).err();
    assert!(matches!(
        open(Root::repeat_byte(1)),
        Some(Error::WrongNetwork)
    ));
    for garbled in [&b"not a database"[..], b""] {
        std::fs::write(file.path(), garbled).unwrap();
        assert!(matches!(open(Root::ZERO), Some(Error::Database(_))));
    }
    std::fs::remove_file(file.path()).unwrap();
    assert!(matches!(open(Root::ZERO), Some(Error::Database(_))));
}
