//! States as they come from a genesis file, a checkpoint, or `wonderboom transition`.

use std::ops::Range;
use std::sync::{Arc, LazyLock};

use bls::SecretKey;
use ssz::Encode;
use state_processing::{State, genesis_state, process_slots};
use types::{
    BeaconState, Config, Epoch, Minimal, PendingConsolidation, PendingDeposit, PresetName,
    SignatureBytes, Slot, Validator, ValidatorIndex,
};

use crate::Parser;
use crate::containers::{as_json, check_json, read_ssz};

/// The parsers of the `states` target.
pub const PARSERS: &[Parser] = &[
    Parser {
        name: "ssz",
        seeds,
        check,
    },
    Parser {
        name: "without_bulk",
        seeds: || seeds().into_iter().map(cut_bulk).collect(),
        check: check_without_bulk,
    },
    Parser {
        name: "json",
        seeds: || as_json::<BeaconState<Minimal>>(seeds()),
        check: check_json::<BeaconState<Minimal>>,
    },
];

/// Few, since each public key is slow to decompress.
const VALIDATORS: u64 = 4;

fn config(fork_epoch: Epoch, has_regions: bool) -> Arc<Config> {
    let mut config = Config::devnet(PresetName::Minimal);
    config.wonderboom_fork_epoch = fork_epoch;
    config.wonderboom_regions = has_regions;
    config.wonderboom_window = 8;
    Arc::new(config)
}

/// States in the last slot of an epoch: under Fulu, after the fork, and after it with regions.
fn seeds() -> Vec<Vec<u8>> {
    let pubkeys = Vec::from_iter(
        (0..VALIDATORS).map(|index| SecretKey::interop(index).public_key().to_bytes()),
    );
    let seed = |(fork_epoch, has_regions, slot)| {
        let config = config(Epoch(fork_epoch), has_regions);
        let mut state = genesis_state::<Minimal>(config, 0, &pubkeys, Default::default()).unwrap();
        process_slots(&mut state, Slot(slot)).unwrap();
        with_queues(&state).as_ssz_bytes()
    };
    [
        (9, false, 23),
        (2, false, 23),
        (0, false, 55),
        (0, true, 31),
    ]
    .map(seed)
    .into()
}

/// Adds an entry to the pending queues. A mutation seldom adds a list's first entry, since all
/// later offsets would have to move with it.
fn with_queues(state: &BeaconState<Minimal>) -> BeaconState<Minimal> {
    let mut state = state.clone();
    let Validator {
        pubkey,
        withdrawal_credentials,
        ..
    } = *state.validators.get(0).unwrap();
    let signature = SignatureBytes::ZERO;
    let deposit = PendingDeposit {
        pubkey,
        withdrawal_credentials,
        amount: 1 << 30,
        signature,
        slot: Slot(0),
    };
    state.pending_deposits.push(deposit).unwrap();
    let consolidation = PendingConsolidation {
        source_index: ValidatorIndex(1),
        target_index: ValidatorIndex(2),
    };
    state.pending_consolidations.push(consolidation).unwrap();
    state.validators.get_mut(1).unwrap().withdrawable_epoch = Epoch(1);
    state.apply_updates().unwrap();
    state
}

/// The byte ranges of an encoded state's past roots, RANDAO mixes and sync committees. They are
/// most of its bytes, and would attract most of the mutations.
const BULK: [Range<usize>; 3] = [176..4272, 4368..6416, 7061..10229];

fn cut_bulk(mut state: Vec<u8>) -> Vec<u8> {
    for range in BULK.into_iter().rev() {
        state.drain(range);
    }
    state
}

fn check_without_bulk(bytes: &[u8]) -> bool {
    static WHOLE: LazyLock<Vec<u8>> = LazyLock::new(|| seeds().remove(0));
    let mut state = bytes.to_vec();
    for range in BULK {
        if state.len() < range.start {
            return false;
        }
        state.splice(range.start..range.start, WHOLE[range].iter().copied());
    }
    check(&state)
}

/// A state may be refused with an error at any step, but must not cause a panic. A Fulu state is
/// advanced across the fork.
fn check(bytes: &[u8]) -> bool {
    let Some(state) = read_ssz::<BeaconState<Minimal>>(bytes) else {
        return false;
    };
    let next_epoch = state.get_current_epoch().saturating_add(1);
    let fork_epoch = if state.wonderboom.is_some() {
        state.fork.epoch
    } else {
        next_epoch
    };
    let config = config(fork_epoch, state.regional().is_some());
    let Ok(mut state) = State::new(state, config) else {
        return false;
    };
    process_slots(&mut state, next_epoch.saturating_start_slot::<Minimal>()).is_ok()
}
