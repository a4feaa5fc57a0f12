//! The vote aggregates of a block.
//!
//! Implements "Votes" in `spec/wonderboom/beacon-chain.md`.

use bitmap::{Encoding, EncodingError};
use safe_arith::SafeArith;
use types::constants::{
    EFFECTIVE_BALANCE_INCREMENT, MIN_BITMAP_BUDGET, TIMELY_HEAD_WEIGHT, TIMELY_SOURCE_WEIGHT,
    TIMELY_TARGET_WEIGHT,
};
use types::{
    BitSet, DomainType, Preset, Root, Slot, VoteAggregate, VoteData, compute_signing_root,
};

use super::attestations::PROPOSER_REWARD_DENOMINATOR;
use crate::error::require;
use crate::proofs::{is_carried, record_carried_votes, validate_carried_data};
use crate::state::active_indices;
use crate::{BlockError, KeySums, Signatures, Signed, State, StateError};

/// A vote earns the weights of all three of an attestation's flags.
const VOTE_WEIGHT: u64 = TIMELY_SOURCE_WEIGHT + TIMELY_TARGET_WEIGHT + TIMELY_HEAD_WEIGHT;

/// The bytes that a block's bitmaps may take with this many validators in the registry: room for
/// eight incompressible ones.
pub fn get_bitmap_budget(validators: usize) -> usize {
    (validators.saturating_mul(9) / 8).max(MIN_BITMAP_BUDGET as usize)
}

/// Whether votes with this data can go in a block at the state's slot, other than as carried votes.
/// This is `is_includable` in `validator.md`, with the reason for a refusal.
pub fn validate_vote_data<P: Preset>(state: &State<P>, data: &VoteData) -> Result<(), BlockError> {
    let source = data.source;
    let target = data.target.slot;
    let block = state.slot;
    require(
        target.epoch::<P>() >= state.fork.epoch,
        BlockError::VoteBeforeFork { target },
    )?;
    let open = target < block && block <= target.saturating_add(P::SLOTS_PER_EPOCH);
    require(open, BlockError::VoteSlotClosed { target, block })?;
    require(
        source.slot < target,
        BlockError::VoteSourceNotBeforeTarget {
            from: source.slot,
            target,
        },
    )?;
    require(
        state
            .wonderboom()?
            .justified_slot_checkpoints
            .contains(&source),
        BlockError::VoteSourceNotJustified(source),
    )
}

/// Whether the data has this chain's source and target for its open slot. Only such votes justify.
pub fn is_matching<P: Preset>(state: &State<P>, data: &VoteData) -> Result<bool, StateError> {
    let record = state
        .wonderboom()?
        .get_slot_votes(data.target.slot)
        .ok_or(NO_RECORD)?;
    Ok(data.source == record.source
        && data.target == state.get_slot_checkpoint(data.target.slot)?)
}

/// The signers of each of a block's aggregates. `state` is at the block's slot.
pub fn get_aggregates_signers<P: Preset>(
    state: &State<P>,
    aggregates: &[VoteAggregate],
) -> Result<Vec<BitSet>, BlockError> {
    // An old epoch's active set is not cached, and costs a pass over the registry. All carried
    // votes have one target, so at most one such pass is needed.
    let old_epoch = get_carried_data(state, aggregates)?
        .map(|data| data.target.slot.epoch::<P>())
        .filter(|epoch| *epoch < state.get_previous_epoch());
    let old_active = old_epoch
        .map(|epoch| BitSet::from_members(state.validators.len(), active_indices(state, epoch)));
    decode_vote_signers(aggregates, |slot| match &old_active {
        Some(active) if old_epoch == Some(slot.epoch::<P>()) => Ok(active),
        _ => state.get_active_validator_indices(slot.epoch::<P>()),
    })
}

/// The data of a block's carried votes, if it has any. They must all have the same.
fn get_carried_data<P: Preset>(
    state: &State<P>,
    aggregates: &[VoteAggregate],
) -> Result<Option<VoteData>, BlockError> {
    let mut carried = aggregates
        .iter()
        .map(|aggregate| aggregate.data)
        .filter(|data| is_carried(state, data));
    let first = carried.next();
    require(
        carried.all(|data| Some(data) == first),
        BlockError::CarriedVotesDiffer,
    )?;
    Ok(first)
}

/// [`get_aggregates_signers`] without a state. `active_at` gives the validators that could vote in
/// a slot.
pub fn decode_vote_signers<'a>(
    aggregates: &[VoteAggregate],
    active_at: impl Fn(Slot) -> Result<&'a BitSet, StateError>,
) -> Result<Vec<BitSet>, BlockError> {
    let mut signers: Vec<BitSet> = Vec::with_capacity(aggregates.len());
    for aggregate in aggregates {
        let active = active_at(aggregate.data.target.slot)?;
        signers.push(get_signers(aggregate, active, signers.last())?);
    }
    Ok(signers)
}

/// `previous` is the signers of the aggregate before this one in its block, if there is one.
fn get_signers(
    aggregate: &VoteAggregate,
    active: &BitSet,
    previous: Option<&BitSet>,
) -> Result<BitSet, EncodingError> {
    bitmap::decode_signers(
        aggregate.encoding,
        &aggregate.participants,
        active,
        previous,
    )
}

/// Checks and records all of a block's aggregates. They go together, since each may be encoded
/// against the one before it.
pub fn process_vote_aggregates<P: Preset>(
    state: &mut State<P>,
    aggregates: &[VoteAggregate],
    signatures: &mut Signatures,
) -> Result<(), BlockError> {
    let carried = get_carried_data(state, aggregates)?;
    for VoteAggregate { data, encoding, .. } in aggregates {
        if carried == Some(*data) {
            validate_carried_data(state, data)?;
            require(
                *encoding == Encoding::Signers as u8,
                BlockError::CarriedEncoding(*encoding),
            )?;
        } else {
            validate_vote_data(state, data)?;
        }
    }
    let signers = get_aggregates_signers(state, aggregates)?;
    add_vote_signatures(state, aggregates, &signers, signatures)?;
    for (aggregate, signers) in aggregates.iter().zip(&signers) {
        if carried == Some(aggregate.data) {
            record_carried_votes(state, &aggregate.data, signers)?;
        } else {
            record_votes(state, &aggregate.data, signers)?;
        }
    }
    Ok(())
}

/// Each aggregate's key is derived from the nearest known sum: that of all active validators, or an
/// earlier aggregate's. No key is summed if signatures are being skipped.
fn add_vote_signatures<P: Preset>(
    state: &State<P>,
    aggregates: &[VoteAggregate],
    signers: &[BitSet],
    signatures: &mut Signatures,
) -> Result<(), BlockError> {
    let mut sums = None;
    for (aggregate, signers) in aggregates.iter().zip(signers) {
        let root = compute_vote_signing_root(state, &aggregate.data);
        signatures.add(Signed::VoteAggregate, root, &aggregate.signature, || {
            let sums = match &mut sums {
                Some(sums) => sums,
                None => {
                    let active = state.active_set(state.get_current_epoch())?;
                    let known = [(&active.members, active.key_sum(&state.pubkeys)?)];
                    sums.insert(KeySums::new(state.keys(), known))
                }
            };
            Ok(sums.of(signers)?)
        })?;
    }
    Ok(())
}

pub(super) fn compute_vote_signing_root<P: Preset>(state: &State<P>, data: &VoteData) -> Root {
    compute_signing_root(
        data,
        state.get_domain(DomainType::Vote, data.target.slot.epoch::<P>()),
    )
}

const NO_RECORD: StateError = StateError::Inconsistent("an open slot has no vote record");

/// Records votes for an open slot, and pays the proposer for the new ones.
fn record_votes<P: Preset>(
    state: &mut State<P>,
    data: &VoteData,
    signers: &BitSet,
) -> Result<(), StateError> {
    let matching = is_matching(state, data)?;
    let votes = state.wonderboom_mut()?;
    let record = votes
        .position_of(data.target.slot)
        .and_then(|at| votes.slot_votes.get_mut(at))
        .ok_or(NO_RECORD)?;
    let new = signers.difference(&record.included);
    record.included.union_with(signers);
    if matching {
        record.matching.union_with(signers);
    }

    let increments = state.get_stake(&new)? / EFFECTIVE_BALANCE_INCREMENT;
    let numerator = increments
        .safe_mul(state.epoch_cache.base_reward_per_increment)?
        .safe_mul(VOTE_WEIGHT)?;
    let reward = numerator.safe_div(PROPOSER_REWARD_DENOMINATOR.safe_mul(P::SLOTS_PER_EPOCH)?)?;
    state.reward_proposer(|rewards| &mut rewards.attestations, reward)
}
