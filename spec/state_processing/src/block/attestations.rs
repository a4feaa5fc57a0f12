//! Fulu's attestations. After the fork, those for the last Fulu epoch still earn rewards.

use safe_arith::SafeArith;
use types::constants::{
    MIN_ATTESTATION_INCLUSION_DELAY, PROPOSER_WEIGHT, TIMELY_HEAD_WEIGHT, TIMELY_SOURCE_WEIGHT,
    TIMELY_TARGET_WEIGHT, WEIGHT_DENOMINATOR,
};
use types::{
    Attestation, AttestationData, BitSet, DomainType, IndexedAttestation, Preset, SignatureBytes,
    compute_signing_root,
};

use crate::error::require;
use crate::{BlockError, Signatures, Signed, State};

const TIMELY_SOURCE: u8 = 1 << 0;
pub(crate) const TIMELY_TARGET: u8 = 1 << 1;
pub(crate) const TIMELY_HEAD: u8 = 1 << 2;
pub(crate) const FLAG_WEIGHTS: [(u8, u64); 3] = [
    (TIMELY_SOURCE, TIMELY_SOURCE_WEIGHT),
    (TIMELY_TARGET, TIMELY_TARGET_WEIGHT),
    (TIMELY_HEAD, TIMELY_HEAD_WEIGHT),
];

/// Divides the sum of base rewards times flag weights to give the proposer's share.
pub(super) const PROPOSER_REWARD_DENOMINATOR: u64 =
    (WEIGHT_DENOMINATOR - PROPOSER_WEIGHT) * WEIGHT_DENOMINATOR / PROPOSER_WEIGHT;

/// Checks an attestation, sets its attesters' participation flags, and pays the proposer for the
/// new ones.
pub fn process_attestation<P: Preset>(
    state: &mut State<P>,
    attestation: &Attestation<P>,
    signatures: &mut Signatures,
) -> Result<(), BlockError> {
    let data = &attestation.data;
    validate_attestation_data(state, data)?;
    let attesters = get_attesting_indices(state, attestation)?;
    let earned = get_attestation_participation_flag_indices(state, data)?;
    add_attestation_signature(state, data, &attestation.signature, &attesters, signatures)?;

    let participation = if data.target.epoch == state.get_current_epoch() {
        &mut state.inner.current_epoch_participation
    } else {
        &mut state.inner.previous_epoch_participation
    };
    let mut numerator = 0u64;
    for index in attesters {
        let flags = participation
            .get_mut(index)
            .ok_or(crate::StateError::UnknownValidator(index.into()))?;
        for (_, weight) in FLAG_WEIGHTS
            .into_iter()
            .filter(|(flag, _)| earned & !*flags & flag != 0)
        {
            numerator
                .safe_add_assign(state.epoch_cache.get_base_reward(index)?.safe_mul(weight)?)?;
        }
        *flags |= earned;
    }
    Ok(state.reward_proposer(
        |rewards| &mut rewards.attestations,
        numerator / PROPOSER_REWARD_DENOMINATOR,
    )?)
}

/// A test of whether an attestation with this data would earn a validator, given by index, a new
/// participation flag. Fails if the data cannot go in a block on `state`.
pub fn would_earn<'a, P: Preset>(
    state: &'a State<P>,
    data: &AttestationData,
) -> Result<impl Fn(usize) -> bool + use<'a, P>, BlockError> {
    validate_attestation_data(state, data)?;
    let earned = get_attestation_participation_flag_indices(state, data)?;
    let participation = state.participation(data.target.epoch)?;
    Ok(move |index| {
        participation
            .get(index)
            .is_some_and(|flags| earned & !flags != 0)
    })
}

fn validate_attestation_data<P: Preset>(
    state: &State<P>,
    data: &AttestationData,
) -> Result<(), BlockError> {
    let slot = data.slot;
    let target = data.target.epoch;
    let open = target == state.get_previous_epoch() || target == state.get_current_epoch();
    require(open, BlockError::AttestationEpochClosed { target })?;
    require(
        state.wonderboom.is_none() || target < state.fork.epoch,
        BlockError::AttestationAfterFork { target },
    )?;
    require(
        target == slot.epoch::<P>(),
        BlockError::AttestationEpochMismatch { target, slot },
    )?;
    require(
        slot.safe_add(MIN_ATTESTATION_INCLUSION_DELAY)? <= state.slot,
        BlockError::AttestationTooEarly { slot },
    )?;
    require(
        data.index == 0,
        BlockError::AttestationIndexNotZero(data.index),
    )
}

/// The attesters, committee by committee.
pub fn get_attesting_indices<P: Preset>(
    state: &State<P>,
    attestation: &Attestation<P>,
) -> Result<Vec<usize>, BlockError> {
    let committees = state.committees(attestation.data.target.epoch)?;
    let mut bits = attestation.aggregation_bits.iter();
    let mut attesters = Vec::new();
    let mut members = 0usize;
    for (number, _) in (0u64..)
        .zip(attestation.committee_bits.iter())
        .filter(|(_, named)| *named)
    {
        let committee = committees
            .get_beacon_committee(attestation.data.slot, number)
            .ok_or(BlockError::UnknownCommittee(number))?;
        let before = attesters.len();
        attesters.extend(
            committee
                .iter()
                .zip(&mut bits)
                .filter(|(_, attests)| *attests)
                .map(|(index, _)| *index),
        );
        require(attesters.len() > before, BlockError::EmptyCommittee(number))?;
        members.safe_add_assign(committee.len())?;
    }
    let bits = attestation.aggregation_bits.len();
    require(
        bits == members,
        BlockError::WrongAggregationBits { bits, members },
    )?;
    require(!attesters.is_empty(), BlockError::BadAttestingIndices)?;
    Ok(attesters)
}

/// The flags that the data earns in a block at the state's slot, as a bit mask.
fn get_attestation_participation_flag_indices<P: Preset>(
    state: &State<P>,
    data: &AttestationData,
) -> Result<u8, BlockError> {
    let expected = if data.target.epoch == state.get_current_epoch() {
        state.current_justified_checkpoint
    } else {
        state.previous_justified_checkpoint
    };
    require(
        data.source == expected,
        BlockError::WrongAttestationSource {
            claimed: data.source,
            expected,
        },
    )?;
    let delay = state.slot.0.safe_sub(data.slot.0)?;
    let target = data.target == state.get_checkpoint(data.target.epoch)?;
    let head = target && data.beacon_block_root == state.get_block_root_at_slot(data.slot)?;
    let earned = [
        (TIMELY_SOURCE, delay <= P::SLOTS_PER_EPOCH.isqrt()),
        (TIMELY_TARGET, target),
        (
            TIMELY_HEAD,
            head && delay == MIN_ATTESTATION_INCLUSION_DELAY,
        ),
    ];
    Ok(earned
        .into_iter()
        .filter(|(_, earned)| *earned)
        .fold(0, |flags, (flag, _)| flags | flag))
}

/// Checks the indices, adds the signature to `signatures`, and returns the attesters.
pub(super) fn is_valid_indexed_attestation<P: Preset>(
    state: &State<P>,
    attestation: &IndexedAttestation<P>,
    signatures: &mut Signatures,
) -> Result<BitSet, BlockError> {
    let indices = &attestation.attesting_indices;
    let in_registry = indices
        .last()
        .is_some_and(|last| last.as_usize() < state.validators.len());
    require(
        in_registry && indices.is_sorted_by(|a, b| a < b),
        BlockError::BadAttestingIndices,
    )?;
    let attesters: Vec<_> = indices.iter().map(|index| index.as_usize()).collect();
    add_attestation_signature(
        state,
        &attestation.data,
        &attestation.signature,
        &attesters,
        signatures,
    )?;
    Ok(BitSet::from_members(state.validators.len(), attesters))
}

fn add_attestation_signature<P: Preset>(
    state: &State<P>,
    data: &AttestationData,
    signature: &SignatureBytes,
    attesters: &[usize],
    signatures: &mut Signatures,
) -> Result<(), BlockError> {
    let root = compute_signing_root(
        data,
        state.get_domain(DomainType::BeaconAttester, data.target.epoch),
    );
    signatures.add(Signed::Attestation, root, signature, || {
        Ok(state.pubkeys.sum(attesters.iter().copied())?)
    })
}
