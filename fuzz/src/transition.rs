//! The block transition of both forks. Signatures are skipped, or nearly no input would get past
//! them.
//!
//! An input is two bytes that pick a state, and then a block.

use std::path::Path;
use std::sync::LazyLock;

use ssz::{Decode, Encode};
use state_processing::block::process_block;
use state_processing::{Signatures, State, StateError, process_slots};
use types::{BeaconBlock, BeaconState, ForkName, Minimal, Root, SignedBeaconBlock, Slot};

use crate::{Parser, vectors};

/// The parsers of the `transition` target.
pub const PARSERS: &[Parser] = &[
    Parser {
        name: "block",
        seeds,
        check: |input| read(input).is_some_and(|(case, block)| check(case, &block)),
    },
    Parser {
        name: "operations",
        seeds,
        check: check_operations,
    },
];

/// Longer blocks are left out, since the fuzzer's inputs grow as long as its longest seed.
const MAX_SEED_BYTES: usize = 32 << 10;

/// A valid block, and the state at its slot.
struct Case {
    state: State<Minimal>,
    block: BeaconBlock<Minimal>,
}

static CASES: LazyLock<Vec<Case>> = LazyLock::new(|| {
    let folders =
        [ForkName::Wonderboom, ForkName::Fulu].map(|fork| vectors::cases(fork, "sanity/blocks"));
    folders
        .concat()
        .iter()
        .filter_map(|folder| last_valid_block(folder))
        .collect()
});

fn last_valid_block(folder: &Path) -> Option<Case> {
    let mut state = vectors::pre_state(folder);
    let mut last = None;
    for bytes in (0..).map_while(|number| vectors::ssz(folder, &format!("blocks_{number}"))) {
        if bytes.len() > MAX_SEED_BYTES {
            break;
        }
        let block = SignedBeaconBlock::from_ssz_bytes(&bytes).unwrap().message;
        if process_slots(&mut state, block.slot).is_err() {
            break;
        }
        let before = state.clone();
        if process_block(&mut state, &block, &mut Signatures::skip()).is_err() {
            break;
        }
        last = Some(Case {
            state: before,
            block,
        });
    }
    // A few official states are artificial, and cannot reach the next epoch with any block.
    last.filter(|case| root_in_next_epoch(case.state.clone()).is_ok())
}

fn root_in_next_epoch(mut state: State<Minimal>) -> Result<Root, StateError> {
    let slot = state
        .get_current_epoch()
        .saturating_add(1)
        .saturating_start_slot::<Minimal>();
    process_slots(&mut state, slot)?;
    state.root()
}

fn seeds() -> Vec<Vec<u8>> {
    let seed = |(number, case): (u16, &Case)| {
        [number.to_le_bytes().into(), case.block.as_ssz_bytes()].concat()
    };
    (0..).zip(CASES.iter()).map(seed).collect()
}

fn read(input: &[u8]) -> Option<(&'static Case, BeaconBlock<Minimal>)> {
    let (choice, bytes) = input.split_first_chunk()?;
    let case = &CASES[usize::from(u16::from_le_bytes(*choice)) % CASES.len()];
    Some((case, BeaconBlock::from_ssz_bytes(bytes).ok()?))
}

/// Takes the header and the payload from the state's valid block, so that any operations can be
/// tried on any state.
fn check_operations(input: &[u8]) -> bool {
    let Some((case, BeaconBlock { mut body, .. })) = read(input) else {
        return false;
    };
    body.execution_payload = case.block.body.execution_payload.clone();
    check(case, &BeaconBlock { body, ..case.block })
}

/// The finalized slot and the justified slot.
fn finality(state: &State<Minimal>) -> [Slot; 2] {
    match &state.wonderboom {
        Some(votes) => [
            votes.finalized_slot_checkpoint.slot,
            votes.get_latest_justified().slot,
        ],
        None => [
            state.finalized_checkpoint,
            state.current_justified_checkpoint,
        ]
        .map(|it| it.compute_slot_checkpoint::<Minimal>().slot),
    }
}

fn check(case: &Case, block: &BeaconBlock<Minimal>) -> bool {
    let mut state = case.state.clone();
    if process_block(&mut state, block, &mut Signatures::skip()).is_err() {
        return false;
    }
    let [finalized_before, justified_before] = finality(&case.state);
    let [finalized, justified] = finality(&state);
    assert!(
        finalized_before <= finalized && justified_before <= justified,
        "finality has gone back"
    );
    assert!(
        state.get_slashed_indices().iter().eq((0..)
            .zip(&state.validators)
            .filter(|(_, it)| it.slashed)
            .map(|it| it.0))
    );

    // The rest takes far longer than a block, so only one valid block in 16 gets it.
    if !state.latest_block_header.body_root[0].is_multiple_of(16) {
        return true;
    }
    let stored = BeaconState::from_ssz_bytes(&state.as_ssz_bytes()).unwrap();
    let restarted =
        State::new(stored, state.config().clone()).expect("the state cannot be opened again");
    let [root, root_after_restart] = [state, restarted].map(|state| {
        root_in_next_epoch(state).expect("a valid block has left a state that cannot go on")
    });
    assert_eq!(root, root_after_restart, "a cache disagrees with its state");
    true
}
