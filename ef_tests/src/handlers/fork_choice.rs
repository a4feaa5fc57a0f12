//! `fork_choice` for Wonderboom: replays a case's steps on spec/wonderboom/fork-choice.md's store.

use std::collections::HashMap;

use anyhow::{Context, Result, ensure};
use fork_choice::ForkChoice;
use serde::Deserialize;
use state_processing::{Signatures, State, state_transition};
use tree_hash::TreeHash;
use types::{BeaconBlock, Preset, Root, SignedBeaconBlock, Slot, SlotCheckpoint, VoteAggregate};

use crate::case::Case;

#[derive(Deserialize)]
#[serde(rename_all = "snake_case")]
enum Step {
    Tick(u64),
    Block(String),
    InvalidBlock(String),
    Votes(String),
    Checks(Checks),
}

/// Reads a step from a map with one key. By default, serde expects a YAML tag for an enum.
#[derive(Deserialize)]
struct Entry(#[serde(with = "serde_yaml_ng::with::singleton_map")] Step);

#[derive(Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
struct Checks {
    head: Root,
    heaviest: Root,
    source_block: Root,
    justified: SlotCheckpoint,
    finalized: SlotCheckpoint,
}

/// A fork choice store, with the post-state of each block and a clock.
struct Node<P: Preset> {
    store: ForkChoice,
    states: HashMap<Root, State<P>>,
    slot_ms: u64,
    time_ms: u64,
}

pub(super) fn run<P: Preset>(case: &Case<'_>) -> Result<()> {
    let state = case.state::<P>("anchor_state")?;
    let anchor = case.ssz::<BeaconBlock<P>>("anchor_block")?;
    let root = anchor.tree_hash_root();
    let slot_ms = state.config().slot_duration_ms;
    let store = ForkChoice::get_forkchoice_store(SlotCheckpoint {
        slot: anchor.slot,
        root,
    });
    let mut node = Node {
        store,
        states: [(root, state)].into(),
        slot_ms,
        time_ms: anchor.slot.0 * slot_ms,
    };
    for (number, Entry(step)) in case.yaml::<Vec<Entry>>("steps")?.into_iter().enumerate() {
        node.apply_step(case, step)
            .with_context(|| format!("in step {number}"))?;
    }
    Ok(())
}

impl<P: Preset> Node<P> {
    fn slot(&self) -> Slot {
        Slot(self.time_ms / self.slot_ms)
    }

    fn justified_state(&self) -> Result<&State<P>> {
        self.states
            .get(&self.store.justified().root)
            .context("the justified block is unknown")
    }

    fn apply_step(&mut self, case: &Case<'_>, step: Step) -> Result<()> {
        match step {
            Step::Tick(time_ms) => self.time_ms = time_ms,
            Step::Block(file) => self.import(&case.ssz(&file)?)?,
            Step::InvalidBlock(file) => {
                ensure!(
                    self.import(&case.ssz(&file)?).is_err(),
                    "an invalid block was accepted"
                )
            }
            Step::Votes(file) => {
                let votes: VoteAggregate = case.ssz(&file)?;
                let signers = bitmap::roaring::decode_bitmap(
                    &votes.participants,
                    self.justified_state()?.validators.len(),
                )?;
                self.store.on_vote_data(votes.data, &signers, self.slot());
            }
            Step::Checks(expected) => {
                let store = &self.store;
                let justified_state = self.justified_state()?;
                let head = store.get_head(self.slot(), justified_state);
                let heaviest = store.get_heaviest(self.slot(), justified_state);
                let source_block = store.get_source_block(head, self.slot(), justified_state);
                let actual = Checks {
                    head,
                    heaviest,
                    source_block,
                    justified: store.justified(),
                    finalized: store.finalized(),
                };
                ensure!(actual == expected, "got {actual:?}, not {expected:?}");
            }
        }
        Ok(())
    }

    fn import(&mut self, signed: &SignedBeaconBlock<P>) -> Result<()> {
        let block = &signed.message;
        let now = self.slot();
        ensure!(block.slot <= now, "the block is from the future");
        let root = block.tree_hash_root();
        let mut state = self
            .states
            .get(&block.parent_root)
            .context("the parent is unknown")?
            .clone();
        state_transition(&mut state, signed, Signatures::collect())?;
        let timely = block.slot == now && self.time_ms % self.slot_ms < self.slot_ms / 3;
        self.store
            .on_executed_block(root, block, &state, timely, now)?;
        self.states.insert(root, state);
        Ok(())
    }
}
