//! Evidence of conflicting proposals, attestations and votes.

use bitmap::{Encoding, EncodingError};
use types::*;

use super::attestations::validate_indexed_attestation;
use super::votes::vote_signing_root;
use crate::error::require;
use crate::{BlockError, Signatures, Signed, State};

pub fn process_proposer_slashing<P: Preset>(
    state: &mut State<P>,
    slashing: &ProposerSlashing,
    signatures: &mut Signatures,
) -> Result<(), BlockError> {
    let first = &slashing.signed_header_1.message;
    let second = &slashing.signed_header_2.message;
    let proposer = first.proposer_index;
    let conflict =
        first.slot == second.slot && proposer == second.proposer_index && first != second;
    require(conflict, BlockError::HeadersNotSlashable)?;
    require(
        state
            .validator(proposer)?
            .is_slashable_validator(state.get_current_epoch()),
        BlockError::NobodySlashable,
    )?;
    let domain = state.get_domain(DomainType::BeaconProposer, first.slot.epoch::<P>());
    for header in [&slashing.signed_header_1, &slashing.signed_header_2] {
        let root = compute_signing_root(&header.message, domain);
        signatures.add_single(
            state,
            Signed::SlashedHeader,
            root,
            &header.signature,
            proposer,
        )?;
    }
    Ok(state.slash_validator(proposer, |rewards| &mut rewards.proposer_slashings)?)
}

pub fn process_attester_slashing<P: Preset>(
    state: &mut State<P>,
    slashing: &AttesterSlashing<P>,
    signatures: &mut Signatures,
) -> Result<(), BlockError> {
    let first = &slashing.attestation_1.data;
    let second = &slashing.attestation_2.data;
    let double_vote = first != second && first.target.epoch == second.target.epoch;
    let surround_vote =
        first.source.epoch < second.source.epoch && second.target.epoch < first.target.epoch;
    require(
        double_vote || surround_vote,
        BlockError::AttestationsNotSlashable,
    )?;
    let first = validate_indexed_attestation(state, &slashing.attestation_1, signatures)?;
    let second = validate_indexed_attestation(state, &slashing.attestation_2, signatures)?;
    slash_signers_of_both(state, &first, &second)
}

pub fn process_vote_slashing<P: Preset>(
    state: &mut State<P>,
    slashing: &VoteSlashing,
    signatures: &mut Signatures,
) -> Result<(), BlockError> {
    require(
        slashing
            .vote_1
            .data
            .is_slashable_vote_data(&slashing.vote_2.data),
        BlockError::VotesNotSlashable,
    )?;
    let first = validate_evidence(state, &slashing.vote_1, signatures)?;
    let second = validate_evidence(state, &slashing.vote_2, signatures)?;
    slash_signers_of_both(state, &first, &second)
}

pub fn process_cross_fork_slashing<P: Preset>(
    state: &mut State<P>,
    slashing: &CrossForkSlashing<P>,
    signatures: &mut Signatures,
) -> Result<(), BlockError> {
    let AttestationData { source, target, .. } = slashing.attestation.data;
    // An attestation can name a source epoch whose first slot does not fit in 64 bits.
    let first_slot = |epoch: Epoch| u128::from(epoch.0).saturating_mul(P::SLOTS_PER_EPOCH.into());
    let vote = &slashing.vote.data;
    let surrounded = target.epoch < state.fork.epoch
        && u128::from(vote.source.slot.0) < first_slot(source.epoch)
        && first_slot(target.epoch) < u128::from(vote.target.slot.0);
    require(surrounded, BlockError::NotSlashableAcrossFork)?;
    let voters = validate_evidence(state, &slashing.vote, signatures)?;
    let attesters = validate_indexed_attestation(state, &slashing.attestation, signatures)?;
    slash_signers_of_both(state, &voters, &attesters)
}

/// Evidence lists its signers outright: who was active at its target may no longer be known.
fn validate_evidence<P: Preset>(
    state: &State<P>,
    vote: &VoteAggregate,
    signatures: &mut Signatures,
) -> Result<BitSet, BlockError> {
    require(
        vote.encoding == Encoding::Signers as u8,
        BlockError::EvidenceEncoding(vote.encoding),
    )?;
    let signers = bitmap::roaring::decode_bitmap(&vote.participants, state.validators.len())
        .map_err(EncodingError::from)?;
    require(!signers.is_empty(), EncodingError::NoSigners)?;
    let root = vote_signing_root(state, &vote.data);
    signatures.add(Signed::VoteAggregate, root, &vote.signature, || {
        Ok(state.pubkeys.sum(signers.iter())?)
    })?;
    Ok(signers)
}

fn slash_signers_of_both<P: Preset>(
    state: &mut State<P>,
    first: &BitSet,
    second: &BitSet,
) -> Result<(), BlockError> {
    let mut slashed_any = false;
    for index in first.intersection(second).iter().map(ValidatorIndex::from) {
        if state
            .validator(index)?
            .is_slashable_validator(state.get_current_epoch())
        {
            state.slash_validator(index, |rewards| &mut rewards.attester_slashings)?;
            slashed_any = true;
        }
    }
    require(slashed_any, BlockError::NobodySlashable)
}
