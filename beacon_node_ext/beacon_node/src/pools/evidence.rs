//! A first look at a slashing from a peer. Applying it can take a step for each validator, so its
//! signatures are checked before that, and what needs no cryptography before them.

use bitmap::roaring;
use state_processing::State;
use types::*;

use super::Operation;
use super::checks::*;

/// Who signed, what, and with which signature.
type Half = (BitSet, Root, SignatureBytes);

impl<P: Preset> Operation<P> {
    /// Whether it can cost a sum of all keys to check.
    pub(crate) fn is_costly(&self) -> bool {
        matches!(self, Self::AttesterSlashing(_) | Self::VoteSlashing(_) | Self::CrossForkSlashing(_))
    }

    /// `known` are the validators against whom evidence of this kind has been passed on.
    pub(super) fn screen(&self, known: &BitSet, state: &State<P>) -> Result<(), Refusal> {
        let halves = match self {
            Self::AttesterSlashing(it) => {
                [attestation(&it.attestation_1, state)?, attestation(&it.attestation_2, state)?]
            }
            Self::VoteSlashing(it) => [vote(&it.vote_1, state)?, vote(&it.vote_2, state)?],
            Self::CrossForkSlashing(it) => [vote(&it.vote, state)?, attestation(&it.attestation, state)?],
            _ => return Ok(()),
        };
        let [(first, ..), (second, ..)] = &halves;
        let offenders = first.intersection(second);
        valid_if(!offenders.is_empty(), "no validator has signed both messages")?;
        let is_slashable = |index: usize| {
            state.validator(index.into()).is_ok_and(|it| it.is_slashable(state.current_epoch()))
        };
        if !offenders.iter().any(is_slashable) {
            return Err(Refusal::unwanted("none of its validators can be slashed"));
        }
        new_if(offenders.difference(known).iter().any(is_slashable))?;
        halves.into_iter().try_for_each(|(signers, root, signature)| {
            let claim =
                Claim { key: state.keys().sum(signers.iter()).map_err(Refusal::unwanted)?, root, signature };
            valid_if(verify(&[&claim]).iter().all(Option::is_some), "a signature is invalid")
        })
    }
}

fn vote<P: Preset>(vote: &VoteAggregate, state: &State<P>) -> Result<Half, Refusal> {
    let signers = roaring::decode(&vote.participants, state.validators.len()).map_err(Refusal::unwanted)?;
    let domain = state.get_domain(DomainType::Vote, vote.data.target.slot.epoch::<P>());
    Ok((signers, compute_signing_root(&vote.data, domain), vote.signature))
}

fn attestation<P: Preset>(attestation: &IndexedAttestation<P>, state: &State<P>) -> Result<Half, Refusal> {
    let IndexedAttestation { attesting_indices, data, signature } = attestation;
    attesting_indices
        .iter()
        .try_for_each(|index| state.validator(*index).map(drop))
        .map_err(Refusal::unwanted)?;
    let signers = BitSet::from_members(0, attesting_indices.iter().map(|index| index.as_usize()));
    let domain = state.get_domain(DomainType::BeaconAttester, data.target.epoch);
    Ok((signers, compute_signing_root(data, domain), *signature))
}
