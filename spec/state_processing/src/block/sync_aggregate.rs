//! The sync committee's signature on the parent block.

use safe_arith::SafeArith;
use types::constants::{
    EFFECTIVE_BALANCE_INCREMENT, PROPOSER_WEIGHT, SYNC_REWARD_WEIGHT, WEIGHT_DENOMINATOR,
};
use types::{DomainType, Gwei, Preset, SyncAggregate, ValidatorIndex, compute_signing_root};

use crate::{BlockError, Signatures, Signed, State, StateError};

/// The current sync committee's members in order, and what a member gains in each slot by signing
/// or loses by not signing.
pub fn get_sync_committee_rewards<P: Preset>(
    state: &State<P>,
) -> Result<(Vec<ValidatorIndex>, Gwei), StateError> {
    let members = state.sync_committee(state.get_current_epoch())?;
    let increments = state.get_total_active_balance() / EFFECTIVE_BALANCE_INCREMENT;
    let per_epoch = state
        .epoch_cache
        .base_reward_per_increment
        .safe_mul(increments)?
        .safe_mul(SYNC_REWARD_WEIGHT)?;
    let participant_reward = (per_epoch / WEIGHT_DENOMINATOR)
        .safe_div(P::SLOTS_PER_EPOCH)?
        .safe_div(P::SYNC_COMMITTEE_SIZE)?;
    Ok((members, participant_reward))
}

/// Adds the committee's signature to `signatures`, pays its signers and the proposer, and penalizes
/// the other members.
pub fn process_sync_aggregate<P: Preset>(
    state: &mut State<P>,
    aggregate: &SyncAggregate<P>,
    signatures: &mut Signatures,
) -> Result<(), BlockError> {
    let (members, participant_reward) = get_sync_committee_rewards(state)?;
    let participation = || {
        members
            .iter()
            .copied()
            .zip(aggregate.sync_committee_bits.iter())
    };

    let slot = state.slot.saturating_sub(1);
    let block_root = state.get_block_root_at_slot(slot)?;
    if *aggregate != SyncAggregate::empty() {
        let root = compute_signing_root(
            &block_root,
            state.get_domain(DomainType::SyncCommittee, slot.epoch::<P>()),
        );
        let signers = participation()
            .filter(|(_, signed)| *signed)
            .map(|(index, _)| index.as_usize());
        signatures.add(
            Signed::SyncAggregate,
            root,
            &aggregate.sync_committee_signature,
            || Ok(state.pubkeys.sum(signers)?),
        )?;
    }

    let proposer_reward = participant_reward
        .safe_mul(PROPOSER_WEIGHT)?
        .safe_div(WEIGHT_DENOMINATOR - PROPOSER_WEIGHT)?;
    for (index, signed) in participation() {
        if signed {
            state.increase_balance(index, participant_reward)?;
            state.reward_proposer(|rewards| &mut rewards.sync_aggregate, proposer_reward)?;
        } else {
            state.decrease_balance(index, participant_reward)?;
        }
    }
    Ok(())
}
