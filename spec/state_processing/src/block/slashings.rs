//! Evidence of conflicting proposals, attestations and votes.

use bitmap::{Encoding, EncodingError};
use types::{
    AttestationData, AttesterSlashing, BitSet, CrossForkSlashing, DomainType, Epoch, Preset,
    ProposerSlashing, ValidatorIndex, VoteAggregate, VoteData, VoteSlashing, compute_signing_root,
};

use super::attestations::is_valid_indexed_attestation;
use super::votes::compute_vote_signing_root;
use crate::error::require;
use crate::{BlockError, Signatures, Signed, State};

/// Slashes a validator that signed two blocks for one slot.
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

/// Slashes the validators that signed both of two conflicting attestations.
pub fn process_attester_slashing<P: Preset>(
    state: &mut State<P>,
    slashing: &AttesterSlashing<P>,
    signatures: &mut Signatures,
) -> Result<(), BlockError> {
    require(
        is_slashable_attestation_data(&slashing.attestation_1.data, &slashing.attestation_2.data),
        BlockError::AttestationsNotSlashable,
    )?;
    let first = is_valid_indexed_attestation(state, &slashing.attestation_1, signatures)?;
    let second = is_valid_indexed_attestation(state, &slashing.attestation_2, signatures)?;
    slash_offenders(state, &first.intersection(&second))
}

fn is_slashable_attestation_data(first: &AttestationData, second: &AttestationData) -> bool {
    let double_vote = first != second && first.target.epoch == second.target.epoch;
    let surround_vote =
        first.source.epoch < second.source.epoch && second.target.epoch < first.target.epoch;
    double_vote || surround_vote
}

/// Slashes the validators that signed both of two conflicting votes.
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
    let first = get_evidence_signers(state, &slashing.vote_1, signatures)?;
    let second = get_evidence_signers(state, &slashing.vote_2, signatures)?;
    slash_offenders(state, &first.intersection(&second))
}

/// Slashes the validators whose vote surrounds their attestation from before the fork.
pub fn process_cross_fork_slashing<P: Preset>(
    state: &mut State<P>,
    slashing: &CrossForkSlashing<P>,
    signatures: &mut Signatures,
) -> Result<(), BlockError> {
    require(
        is_slashable_across_fork(state, &slashing.vote.data, &slashing.attestation.data),
        BlockError::NotSlashableAcrossFork,
    )?;
    let voters = get_evidence_signers(state, &slashing.vote, signatures)?;
    let attesters = is_valid_indexed_attestation(state, &slashing.attestation, signatures)?;
    slash_offenders(state, &voters.intersection(&attesters))
}

/// Whether the vote surrounds an attestation from before the fork. An epoch counts as its first
/// slot.
fn is_slashable_across_fork<P: Preset>(
    state: &State<P>,
    vote: &VoteData,
    data: &AttestationData,
) -> bool {
    // An attestation can name a source epoch whose first slot does not fit in 64 bits.
    let first_slot = |epoch: Epoch| u128::from(epoch.0).saturating_mul(P::SLOTS_PER_EPOCH.into());
    data.target.epoch < state.fork.epoch
        && u128::from(vote.source.slot.0) < first_slot(data.source.epoch)
        && first_slot(data.target.epoch) < u128::from(vote.target.slot.0)
}

/// The signers of a vote in a slashing, whose signature is added to `signatures`. Evidence must
/// list its signers, since the state may no longer know who was active at its target.
fn get_evidence_signers<P: Preset>(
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
    let root = compute_vote_signing_root(state, &vote.data);
    signatures.add(Signed::VoteAggregate, root, &vote.signature, || {
        Ok(state.pubkeys.sum(signers.iter())?)
    })?;
    Ok(signers)
}

fn slash_offenders<P: Preset>(state: &mut State<P>, offenders: &BitSet) -> Result<(), BlockError> {
    let mut slashed_any = false;
    for index in offenders.iter().map(ValidatorIndex::from) {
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
