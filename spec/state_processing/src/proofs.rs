//! The proof of a checkpoint that another branch has justified: checking it, and packing it.
//!
//! Votes for a closed slot are *carried*. They add up in the state's pending proof, and do nothing but justify.

use std::cmp::Reverse;

use bitmap::{Encoding, roaring};
use safe_arith::SafeArith;
use types::*;

use crate::block::{is_matching, validate_vote_data};
use crate::error::require;
use crate::{BlockError, State, StateError};

/// The aggregates that a proposer gives to a proof. The rest of the block is for recent votes.
const MAX_PROOF_AGGREGATES: usize = 8;
/// Slashed voters count in a carried proof for up to the total stake over this. Otherwise one
/// slashing would void the proof of a quorum that was completed exactly.
const PROOF_SLASHED_QUOTIENT: u64 = 32;

pub(crate) fn is_carried<P: Preset>(state: &State<P>, data: &VoteData) -> bool {
    state.config.wonderboom_carried_votes
        && data.target.slot.saturating_add(P::SLOTS_PER_EPOCH) < state.slot
}

/// Justifying a slot also sets its epoch's checkpoint, so `block_roots` must reach back to that.
fn last_remembering_slot<P: Preset>(slot: Slot) -> Slot {
    slot.epoch::<P>()
        .saturating_start_slot::<P>()
        .saturating_add(P::SLOTS_PER_HISTORICAL_ROOT)
}

/// The last slot whose block can hold votes that justify `slot`.
pub fn last_slot_to_prove<P: Preset>(config: &Config, slot: Slot) -> Slot {
    if config.wonderboom_carried_votes {
        last_remembering_slot::<P>(slot)
    } else {
        slot.saturating_add(P::SLOTS_PER_EPOCH)
    }
}

fn is_carried_quorum<P: Preset>(state: &State<P>, voters: &BitSet) -> Result<bool, StateError> {
    let unslashed = state.get_stake(&voters.difference(&state.slashed))?;
    let slashed = state.get_stake(&voters.intersection(&state.slashed))?;
    let allowed = state.get_total_active_balance() / PROOF_SLASHED_QUOTIENT;
    state
        .stakes
        .is_supermajority(unslashed.safe_add(slashed.min(allowed))?)
}

/// Whether a proof could still justify `slot` in a state at `now`.
pub(crate) fn is_provable<P: Preset>(votes: &WonderboomState<P>, now: Slot, slot: Slot) -> bool {
    slot > votes.get_latest_justified().slot && now <= last_remembering_slot::<P>(slot)
}

pub(crate) fn validate_carried_data<P: Preset>(
    state: &State<P>,
    data: &VoteData,
) -> Result<(), BlockError> {
    let votes = state.wonderboom()?;
    let target = data.target.slot;
    let justified = votes.get_latest_justified().slot;
    require(
        target.epoch::<P>() >= state.fork.epoch,
        BlockError::VoteBeforeFork { target },
    )?;
    require(
        target > justified,
        BlockError::CarriedTargetNotAhead { target, justified },
    )?;
    require(
        state.slot <= last_remembering_slot::<P>(target),
        BlockError::CarriedTargetForgotten { target },
    )?;
    let is_on_chain = data.target.root == state.get_block_root_at_slot(target)?;
    require(
        is_on_chain,
        BlockError::CarriedTargetNotOnChain(data.target),
    )?;
    let from = data.source.slot;
    require(
        from < target,
        BlockError::VoteSourceNotBeforeTarget { from, target },
    )?;
    let is_justified = votes.justified_slot_checkpoints.contains(&data.source);
    require(
        is_justified,
        BlockError::VoteSourceNotJustified(data.source),
    )
}

fn get_carried_voters<P: Preset>(state: &State<P>, data: &VoteData) -> Result<BitSet, StateError> {
    let mut voters = BitSet::empty(state.validators.len());
    if let Some(proof) = state.wonderboom()?.get_pending_proof()
        && (proof.source, proof.slot) == (data.source, data.target.slot)
    {
        voters.union_with(&proof.matching);
    }
    Ok(voters)
}

pub(crate) fn record_carried_votes<P: Preset>(
    state: &mut State<P>,
    data: &VoteData,
    signers: &BitSet,
) -> Result<(), StateError> {
    let mut matching = get_carried_voters(state, data)?;
    matching.union_with(signers);
    let proof = SlotVotes {
        slot: data.target.slot,
        source: data.source,
        included: BitSet::empty(0),
        matching,
    };
    replace_pending_proof(state.wonderboom_mut()?, proof).map(drop)
}

/// Puts `entry` after the records of slots. Returns the pending proof that was there.
pub(crate) fn replace_pending_proof<P: Preset>(
    votes: &mut WonderboomState<P>,
    entry: SlotVotes,
) -> Result<Option<SlotVotes>, StateError> {
    let position = votes
        .get_pending_proof()
        .map(|_| votes.slot_votes.len().saturating_sub(1));
    if let Some(proof) = position.and_then(|position| votes.slot_votes.get_mut(position)) {
        return Ok(Some(std::mem::replace(proof, entry)));
    }
    votes.slot_votes.push(entry)?;
    Ok(None)
}

/// The checkpoint that the pending proof justifies, if it is complete.
pub(crate) fn get_proven_checkpoint<P: Preset>(
    state: &State<P>,
) -> Result<Option<SlotCheckpoint>, StateError> {
    let votes = state.wonderboom()?;
    match votes.get_pending_proof() {
        Some(proof)
            if is_provable(votes, state.slot, proof.slot)
                && is_carried_quorum(state, &proof.matching)? =>
        {
            Ok(Some(SlotCheckpoint {
                slot: proof.slot,
                root: state.get_block_root_at_slot(proof.slot)?,
            }))
        }
        _ => Ok(None),
    }
}

/// Whether enough votes with this data, in a block at the state's slot, would raise its justified checkpoint.
pub fn can_prove<P: Preset>(state: &State<P>, data: &VoteData) -> bool {
    if is_carried(state, data) {
        return validate_carried_data(state, data).is_ok();
    }
    state
        .wonderboom()
        .is_ok_and(|votes| data.target.slot > votes.get_latest_justified().slot)
        && validate_vote_data(state, data).is_ok()
        && is_matching(state, data) == Ok(true)
}

/// What a block at the state's slot takes of `lanes`, which are the signers and signatures of
/// aggregates for `data`, within `budget` bytes. That is nothing, unless all of them together would
/// complete a quorum. The next block continues a proof that does not fit.
pub fn pack_proof<P: Preset>(
    state: &State<P>,
    data: &VoteData,
    lanes: &[(BitSet, SignatureBytes)],
    mut budget: usize,
) -> Result<Vec<VoteAggregate>, StateError> {
    let mut aggregates = Vec::new();
    if !can_prove(state, data) {
        return Ok(aggregates);
    }
    let carried = is_carried(state, data);
    let is_quorum = if carried {
        is_carried_quorum
    } else {
        State::is_quorum
    };
    let mut counted = match state.wonderboom()?.get_slot_votes(data.target.slot) {
        Some(record) if !carried => record.matching.clone(),
        _ => get_carried_voters(state, data)?,
    };
    let mut everyone = counted.clone();
    lanes
        .iter()
        .for_each(|(signers, _)| everyone.union_with(signers));
    if !is_quorum(state, &everyone)? {
        return Ok(aggregates);
    }

    while aggregates.len() < MAX_PROOF_AGGREGATES && !is_quorum(state, &counted)? {
        let gain = |(signers, _): &(BitSet, _)| state.get_stake(&signers.difference(&counted));
        let gains = lanes.iter().map(gain).collect::<Result<Vec<_>, _>>()?;
        let best = lanes
            .iter()
            .zip(gains)
            .min_by_key(|(_, gain)| Reverse(*gain));
        let Some(((signers, signature), _)) = best else {
            break;
        };
        let bitmap = roaring::encode_bitmap(signers);
        let Some(left) = budget.checked_sub(bitmap.len()) else {
            break;
        };
        let Some(aggregate) = VoteAggregate::new(*data, (Encoding::Signers, bitmap), *signature)
        else {
            break;
        };
        budget = left;
        counted.union_with(signers);
        aggregates.push(aggregate);
    }
    Ok(aggregates)
}
