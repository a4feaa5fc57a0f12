//! A damaged database is either refused or still has its whole history.

use std::fs;

use types::{PublicKeyBytes, Root, Slot, SlotCheckpoint, VoteData};
use wonderboom_slashing_protection::SlashingProtection;

#[test]
fn no_flipped_bit_lowers_a_watermark() {
    let dir = tempfile::tempdir().unwrap();
    let keys = vec![PublicKeyBytes::repeat_byte(1)];
    let path = dir.path().join("live");
    let copy = dir.path().join("copy");
    let vote = |slot| VoteData {
        target: SlotCheckpoint {
            slot: Slot(slot),
            root: Root::ZERO,
        },
        ..VoteData::default()
    };
    SlashingProtection::initialize(&path, Root::ZERO).unwrap();
    let mut live = SlashingProtection::open(&path, Root::ZERO, 8).unwrap();
    live.set_keys(keys.clone()).unwrap();
    live.approve_vote(&vote(1), Root::repeat_byte(1)).unwrap();
    let earlier = fs::read(&path).unwrap();
    live.approve_vote(&vote(2), Root::repeat_byte(1)).unwrap();

    // The file as a crash leaves it, and the bytes that the last vote changed in it.
    let whole = fs::read(&path).unwrap();
    let mut refused = 0;
    let changed = Vec::from_iter(
        (0..whole.len()).filter(|at| whole[*at] != earlier.get(*at).copied().unwrap_or(0)),
    );
    for at in changed.iter().step_by(changed.len().div_ceil(100)) {
        let mut damaged = whole.clone();
        damaged[*at] ^= 4;
        fs::write(&copy, damaged).unwrap();
        let Ok(mut opened) =
            SlashingProtection::open(&copy, Root::ZERO, 8).inspect_err(|_| refused += 1)
        else {
            continue;
        };
        opened.set_keys(keys.clone()).unwrap();
        assert!(
            opened.approve_vote(&vote(2), Root::repeat_byte(2)).unwrap()[0].is_err(),
            "byte {at}"
        );
    }
    assert!(refused > 0);
}

#[test]
fn a_newer_format_is_refused_by_name_and_left_as_it_is() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("newer");
    let meta = redb::TableDefinition::<&str, &[u8]>::new("meta");
    SlashingProtection::initialize(&path, Root::ZERO).unwrap();
    {
        let db = redb::Database::open(&path).unwrap();
        let txn = db.begin_write().unwrap();
        txn.open_table(meta)
            .unwrap()
            .insert("version", 2u64.to_le_bytes().as_slice())
            .unwrap();
        txn.commit().unwrap();
    }
    for _ in 0..2 {
        let refusal = SlashingProtection::open(&path, Root::ZERO, 8)
            .err()
            .unwrap();
        assert_eq!(
            refusal.to_string(),
            "it has format version 2, but this build reads only version 1"
        );
    }
}
