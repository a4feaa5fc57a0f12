//! Finds the votes with which another branch justified a checkpoint, so that a proposer can copy
//! them: `get_proof` in spec/wonderboom/validator.md.
//!
//! They are read from that branch's stored blocks on demand, so a restart loses none.

use std::collections::BTreeMap;

use anyhow::{Context, Result};
use state_processing::block::{decode_vote_signers, get_bitmap_budget};
use state_processing::{State, StateError, can_prove, pack_proof};
use types::{BitSet, Epoch, Preset, Root, SignatureBytes, SlotCheckpoint, VoteAggregate, VoteData};

use super::BeaconChainView;

/// A proposer tries this many of the highest checkpoints, and as many of the lowest, since a high
/// one's source may need a proof first.
const TRIED_AT_EACH_END: usize = 2;
/// Ordinary votes are searched for in the epoch after their target, and carried votes in this many
/// of the branch's latest blocks.
const MAX_CARRYING_BLOCKS: usize = 64;

type LanesByData = BTreeMap<VoteData, Vec<(BitSet, SignatureBytes)>>;

impl<P: Preset> BeaconChainView<P> {
    /// The aggregates that a block on `state` should copy from other branches. `spent` is the part
    /// of its bitmap budget that slashings already take.
    pub(crate) fn get_proof(&self, state: &State<P>, spent: usize) -> Result<Vec<VoteAggregate>> {
        let votes = state.wonderboom()?;
        let budget = get_bitmap_budget(state.validators.len()).saturating_sub(spent) / 2;
        let mut missing = self.tree.justified_after(votes.get_latest_justified().slot);
        missing.retain(|(target, _)| {
            let source = votes
                .get_slot_votes(target.slot)
                .map_or(votes.get_latest_justified(), |record| record.source);
            can_prove(
                state,
                &VoteData {
                    source,
                    target: *target,
                },
            )
        });
        if missing.len() > 2 * TRIED_AT_EACH_END {
            missing.drain(TRIED_AT_EACH_END..missing.len() - TRIED_AT_EACH_END);
        }
        for (target, holder) in missing {
            for (data, lanes) in self.get_proof_lanes(state, target, holder)?.iter().rev() {
                let proof = pack_proof(state, data, lanes, budget)?;
                if !proof.is_empty() {
                    return Ok(proof);
                }
            }
        }
        Ok(Vec::new())
    }

    /// The aggregates for `target` on the chain of `holder`. `state` descends from `target`.
    fn get_proof_lanes(
        &self,
        state: &State<P>,
        target: SlotCheckpoint,
        holder: Root,
    ) -> Result<LanesByData> {
        let mut lanes = LanesByData::new();
        let mut active = BTreeMap::new();
        let last_open = target.slot.saturating_add(P::SLOTS_PER_EPOCH);
        let chain = self
            .tree
            .ancestry(&holder)
            .take_while(|block| block.slot > target.slot);
        for (depth, summary) in chain.enumerate() {
            let is_carrying = summary.slot > last_open;
            if is_carrying && depth >= MAX_CARRYING_BLOCKS {
                continue;
            }
            let block = self
                .store()
                .block(summary.root)?
                .context("a block of the proof is missing")?;
            let body = block.message.body.wonderboom;
            let mut aggregates = body.map_or_else(Vec::new, |body| body.vote_aggregates.to_vec());
            // Up to an epoch after the target, both branches have the same validators, so the other
            // branch's states need not be rebuilt. A carried aggregate can be decoded without the
            // block's other aggregates.
            if is_carrying
                || aggregates
                    .iter()
                    .all(|aggregate| aggregate.data.target != target)
            {
                aggregates.retain(|aggregate| aggregate.data.target == target);
            }
            for epoch in aggregates
                .iter()
                .map(|aggregate| aggregate.data.target.slot.epoch::<P>())
            {
                active
                    .entry(epoch)
                    .or_insert_with(|| active_in(state, epoch));
            }
            let signers = decode_vote_signers(&aggregates, |slot| {
                active
                    .get(&slot.epoch::<P>())
                    .ok_or(StateError::Inconsistent("an epoch was left out"))
            })?;
            for (aggregate, signers) in aggregates.iter().zip(signers) {
                if aggregate.data.target == target {
                    lanes
                        .entry(aggregate.data)
                        .or_default()
                        .push((signers, aggregate.signature));
                }
            }
        }
        Ok(lanes)
    }
}

fn active_in<P: Preset>(state: &State<P>, epoch: Epoch) -> BitSet {
    state
        .get_active_validator_indices(epoch)
        .cloned()
        .unwrap_or_else(|_| {
            let active = state
                .validators
                .iter()
                .enumerate()
                .filter(|(_, validator)| validator.is_active_validator(epoch));
            BitSet::from_members(state.validators.len(), active.map(|(index, _)| index))
        })
}
