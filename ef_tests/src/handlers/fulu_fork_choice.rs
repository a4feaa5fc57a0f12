//! `fork_choice` for Fulu: replays the steps of an official case.

use std::collections::HashMap;

use anyhow::{Context, Result, ensure};
use fork_choice::FuluForkChoice;
use serde::Deserialize;
use state_processing::block::{get_attesting_indices, process_attester_slashing};
use state_processing::{Signatures, State, process_slots, state_transition};
use tree_hash::TreeHash;
use types::{
    Attestation, BeaconBlock, BitSet, Checkpoint, Preset, Root, SignedBeaconBlock, Slot,
    SlotCheckpoint,
};

use crate::case::Case;

/// Exactly one of the first five fields is set. `valid: false` marks a step that must fail.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Step {
    tick: Option<u64>,
    block: Option<String>,
    attestation: Option<String>,
    attester_slashing: Option<String>,
    checks: Option<Checks>,
    valid: Option<bool>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Checks {
    time: Option<u64>,
    genesis_time: Option<u64>,
    head: Option<SlotCheckpoint>,
    justified_checkpoint: Option<Checkpoint>,
    finalized_checkpoint: Option<Checkpoint>,
    proposer_boost_root: Option<Root>,
    get_proposer_head: Option<Root>,
}

/// A fork choice store, with the post-state of each block and a clock.
struct Node<P: Preset> {
    store: FuluForkChoice<P>,
    states: HashMap<Root, State<P>>,
    genesis_time: u64,
    slot_ms: u64,
    time: u64,
}

pub(super) fn run<P: Preset>(case: &Case<'_>) -> Result<()> {
    // The file holds nothing that applies here, but every file of a case must be read.
    case.meta()?;
    let state = case.state::<P>("anchor_state")?;
    let anchor = case.ssz::<BeaconBlock<P>>("anchor_block")?;
    let root = anchor.tree_hash_root();
    let mut node = Node {
        store: FuluForkChoice::get_forkchoice_store(SlotCheckpoint {
            slot: anchor.slot,
            root,
        }),
        genesis_time: state.genesis_time,
        slot_ms: state.config().slot_duration_ms,
        time: state.compute_time_at_slot(anchor.slot)?,
        states: [(root, state)].into(),
    };
    for (number, step) in case.yaml::<Vec<Step>>("steps")?.into_iter().enumerate() {
        let is_valid = step.valid.unwrap_or(true);
        match node.apply_step(case, step) {
            Ok(()) => ensure!(is_valid, "step {number} is invalid, and was accepted"),
            Err(error) if is_valid => return Err(error.context(format!("in step {number}"))),
            Err(_) => {}
        }
    }
    Ok(())
}

fn compare<T: PartialEq + std::fmt::Debug>(
    what: &str,
    expected: Option<T>,
    actual: T,
) -> Result<()> {
    ensure!(
        expected.as_ref().is_none_or(|it| *it == actual),
        "the {what} is {actual:?}, not {expected:?}"
    );
    Ok(())
}

impl<P: Preset> Node<P> {
    fn ms_since_genesis(&self) -> u64 {
        (self.time - self.genesis_time) * 1000
    }

    fn slot(&self) -> Slot {
        Slot(self.ms_since_genesis() / self.slot_ms)
    }

    fn ms_into_slot(&self) -> u64 {
        self.ms_since_genesis() % self.slot_ms
    }

    /// The state of the checkpoint's block, advanced to the checkpoint's slot.
    fn state_of(&self, checkpoint: SlotCheckpoint) -> Result<State<P>> {
        let mut state = self
            .states
            .get(&checkpoint.root)
            .context("the block is unknown")?
            .clone();
        if state.slot < checkpoint.slot {
            process_slots(&mut state, checkpoint.slot)?;
        }
        Ok(state)
    }

    fn apply_step(&mut self, case: &Case<'_>, step: Step) -> Result<()> {
        if let Some(time) = step.tick {
            self.time = time;
            self.store.on_tick(self.slot());
        } else if let Some(file) = step.block {
            self.import(&case.ssz(&file)?)?;
        } else if let Some(file) = step.attestation {
            let attestation: Attestation<P> = case.ssz(&file)?;
            let attesters = get_attesting_indices(
                &self.state_of(attestation.data.target.compute_slot_checkpoint::<P>())?,
                &attestation,
            )?;
            self.store
                .on_attestation(&attestation.data, &BitSet::from_members(0, attesters));
        } else if let Some(file) = step.attester_slashing {
            let slashing = case.ssz(&file)?;
            let mut signatures = Signatures::collect();
            process_attester_slashing(
                &mut self.state_of(self.store.justified())?,
                &slashing,
                &mut signatures,
            )?;
            signatures.verify()?;
            self.store.on_attester_slashing(&slashing.offenders());
        } else {
            self.check(step.checks.context("the step is empty")?)?;
        }
        Ok(())
    }

    fn import(&mut self, signed: &SignedBeaconBlock<P>) -> Result<()> {
        let block = &signed.message;
        let root = block.tree_hash_root();
        let slot = self.slot();
        if self.states.contains_key(&root) {
            return Ok(());
        }
        ensure!(block.slot <= slot, "the block is from the future");
        let mut state = self
            .states
            .get(&block.parent_root)
            .context("the parent is unknown")?
            .clone();
        state_transition(&mut state, signed, Signatures::collect())?;
        let timely = block.slot == slot && self.ms_into_slot() < self.slot_ms / 3;
        let justified_state = self.state_of(self.store.justified())?;
        self.store
            .on_block(root, block, &state, timely, &justified_state)?;
        self.states.insert(root, state);
        Ok(())
    }

    fn check(&self, checks: Checks) -> Result<()> {
        let store = &self.store;
        let justified_state = self.state_of(self.store.justified())?;
        let head = store
            .tree()
            .get(&store.get_head(&justified_state))
            .context("the head is unknown")?
            .checkpoint();
        compare("time", checks.time, self.time)?;
        compare("genesis time", checks.genesis_time, self.genesis_time)?;
        compare("head", checks.head, head)?;
        let as_slot = |checkpoint: Option<Checkpoint>| {
            checkpoint.map(Checkpoint::compute_slot_checkpoint::<P>)
        };
        compare(
            "justified checkpoint",
            as_slot(checks.justified_checkpoint),
            store.justified(),
        )?;
        compare(
            "finalized checkpoint",
            as_slot(checks.finalized_checkpoint),
            store.tree().finalized(),
        )?;
        compare(
            "boosted block",
            checks.proposer_boost_root,
            store.boosted().unwrap_or_default(),
        )?;
        let parent = store.get_proposer_head(
            head.root,
            &self.state_of(head)?,
            &justified_state,
            self.ms_into_slot() <= self.slot_ms / 6,
        )?;
        compare("proposer's parent", checks.get_proposer_head, parent)
    }
}
