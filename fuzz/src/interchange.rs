//! EIP-3076 files, imported into a database that has a history already.

use std::fs;
use std::path::Path;
use std::sync::LazyLock;

use serde_json::{Value, json};
use slashing_protection::{Interchange, SlashingProtection};
use types::{Epoch, Minimal, Preset, PublicKeyBytes, Root, Slot, SlotCheckpoint, VoteData};

use crate::{Parser, in_folder};

/// The parser of the `interchange` target.
pub const PARSERS: &[Parser] = &[Parser {
    name: "interchange",
    seeds,
    check,
}];

const NETWORK: Root = Root::repeat_byte(0x11);
const KEYS: [PublicKeyBytes; 2] = [
    PublicKeyBytes::repeat_byte(0xaa),
    PublicKeyBytes::repeat_byte(0xab),
];
/// The signing root of everything that is tried after an import.
const OTHER_ROOT: Root = Root::repeat_byte(2);

/// The database before each import: its file's bytes, and its export.
static BEFORE: LazyLock<(Vec<u8>, Value)> = LazyLock::new(|| {
    in_folder(|folder| {
        let file = folder.join("db");
        SlashingProtection::initialize(&file, NETWORK).unwrap();
        let mut protection = open(&file);
        let root = Root::repeat_byte(1);
        protection
            .approve_block(&KEYS[0], Slot(20), root)
            .unwrap()
            .unwrap();
        protection
            .approve_attestation(&KEYS[..1], (Epoch(1), Epoch(2)), root)
            .unwrap()[0]
            .unwrap();
        protection.approve_vote(&vote(30, 31), root).unwrap()[0].unwrap();
        let history = export(&protection);
        drop(protection);
        (fs::read(file).unwrap(), history)
    })
});

fn open(file: &Path) -> SlashingProtection {
    let mut protection = SlashingProtection::open(file, NETWORK, Minimal::SLOTS_PER_EPOCH).unwrap();
    protection.set_keys(KEYS.into()).unwrap();
    protection
}

fn export(protection: &SlashingProtection) -> Value {
    serde_json::to_value(protection.export(|_| true).unwrap()).unwrap()
}

fn vote(source: u64, target: u64) -> VoteData {
    let checkpoint = |slot| SlotCheckpoint {
        slot: Slot(slot),
        root: Root::ZERO,
    };
    VoteData {
        source: checkpoint(source),
        target: checkpoint(target),
    }
}

fn seeds() -> Vec<Vec<u8>> {
    let standard = json!({
        "metadata": {"interchange_format_version": "5", "genesis_validators_root": NETWORK},
        "data": [{
            "pubkey": KEYS[1],
            "signed_blocks": [{"slot": "7"}, {"slot": "90"}],
            "signed_attestations": [{"source_epoch": "3", "target_epoch": "9"}, {"source_epoch": 4, "target_epoch": 5}],
        }],
    });
    [&standard, &BEFORE.1]
        .map(|file| file.to_string().into())
        .into()
}

fn check(bytes: &[u8]) -> bool {
    let Ok(interchange) = Interchange::from_json(&String::from_utf8_lossy(bytes)) else {
        return false;
    };
    let imported = serde_json::to_value(&interchange).unwrap();
    in_folder(|folder| {
        let file = folder.join("db");
        fs::write(&file, &BEFORE.0).unwrap();
        let mut protection = open(&file);
        if protection.import(interchange).is_err() {
            assert_eq!(
                export(&protection),
                BEFORE.1,
                "a refused import has changed something"
            );
            return false;
        }
        let after = export(&protection);
        protection
            .import(Interchange::from_json(&after.to_string()).unwrap())
            .unwrap();
        drop(protection);
        let mut protection = open(&file);
        assert_eq!(
            export(&protection),
            after,
            "its own export, or a restart, has changed something"
        );
        for file in [&BEFORE.1, &imported] {
            for history in file["data"].as_array().unwrap() {
                expect_refusals(&mut protection, history);
            }
        }
        true
    })
}

/// For each message in a key's history, a conflicting one must be refused.
fn expect_refusals(protection: &mut SlashingProtection, history: &Value) {
    let key = serde_json::from_value(history["pubkey"].clone()).unwrap();
    let list = |name: &str| history[name].as_array().cloned().unwrap_or_default();
    let number = |value: &Value| value.as_str().unwrap().parse::<u64>().unwrap();
    for block in list("signed_blocks") {
        assert!(
            protection
                .approve_block(&key, Slot(number(&block["slot"])), OTHER_ROOT)
                .unwrap()
                .is_err()
        );
    }
    let votes = list("signed_votes");
    let votes = Vec::from_iter(
        votes
            .iter()
            .map(|it| [&it["source_slot"], &it["target_slot"]].map(number)),
    );
    for attestation in list("signed_attestations") {
        let epochs = [&attestation["source_epoch"], &attestation["target_epoch"]].map(number);
        // An export represents a vote by an attestation that was never signed, and these are
        // skipped.
        if votes
            .iter()
            .all(|slots| slots.map(|slot| slot.div_ceil(Minimal::SLOTS_PER_EPOCH)) != epochs)
        {
            assert!(
                protection
                    .approve_attestation(&[key], epochs.map(Epoch).into(), OTHER_ROOT)
                    .unwrap()[0]
                    .is_err()
            );
        }
    }
    protection.set_keys(vec![key]).unwrap();
    for [source, target] in votes {
        assert!(
            protection
                .approve_vote(&vote(source, target), OTHER_ROOT)
                .unwrap()[0]
                .is_err()
        );
    }
}
