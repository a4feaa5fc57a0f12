//! Fulu's attestations.

use serde_utils::quoted_u64;
use ssz_types::{BitList, BitVector, VariableList};

use crate::constants::*;
use crate::{BitSet, Epoch, Preset, Root, SignatureBytes, Slot, SlotCheckpoint, ValidatorIndex};

containers! {
    #[derive(Copy, Default, Eq)]
    pub struct Checkpoint {
        epoch: Epoch,
        root: Root,
    }

    #[derive(Copy, Default, Eq)]
    pub struct AttestationData {
        slot: Slot,
        #[serde(with = "quoted_u64")]
        index: u64,
        beacon_block_root: Root,
        source: Checkpoint,
        target: Checkpoint,
    }

    pub struct Attestation<P> {
        aggregation_bits: BitList<P::MaxValidatorsPerSlot>,
        data: AttestationData,
        signature: SignatureBytes,
        committee_bits: BitVector<P::MaxCommitteesPerSlot>,
    }

    pub struct IndexedAttestation<P> {
        attesting_indices: VariableList<ValidatorIndex, P::MaxValidatorsPerSlot>,
        data: AttestationData,
        signature: SignatureBytes,
    }

    pub struct AttesterSlashing<P> {
        attestation_1: IndexedAttestation<P>,
        attestation_2: IndexedAttestation<P>,
    }

    pub struct SingleAttestation {
        #[serde(with = "quoted_u64")]
        committee_index: u64,
        attester_index: ValidatorIndex,
        data: AttestationData,
        signature: SignatureBytes,
    }

    pub struct AggregateAndProof<P> {
        aggregator_index: ValidatorIndex,
        aggregate: Attestation<P>,
        selection_proof: SignatureBytes,
    }

    pub struct SignedAggregateAndProof<P> {
        message: AggregateAndProof<P>,
        signature: SignatureBytes,
    }
}

impl Checkpoint {
    /// Epoch `e` counts as slot `e * SLOTS_PER_EPOCH`.
    pub fn compute_slot_checkpoint<P: Preset>(self) -> SlotCheckpoint {
        SlotCheckpoint {
            slot: self.epoch.saturating_start_slot::<P>(),
            root: self.root,
        }
    }
}

impl<P: Preset> AttesterSlashing<P> {
    /// The validators that are in both attestations. Only for evidence that has been validated,
    /// since the set is as long as its highest index.
    pub fn offenders(&self) -> BitSet {
        let [first, second] = [&self.attestation_1, &self.attestation_2].map(|attestation| {
            BitSet::from_members(
                0,
                attestation
                    .attesting_indices
                    .iter()
                    .map(|index| index.as_usize()),
            )
        });
        first.intersection(&second)
    }
}

pub fn compute_subnet_for_attestation<P: Preset>(
    committees_per_slot: u64,
    slot: Slot,
    committee: u64,
) -> u64 {
    let earlier =
        committees_per_slot.saturating_mul(slot.0.checked_rem(P::SLOTS_PER_EPOCH).unwrap_or(0));
    earlier.saturating_add(committee) % ATTESTATION_SUBNET_COUNT
}

/// Whether a selection proof makes its signer an aggregator of a committee with this many members.
pub fn is_aggregator(members: u64, selection_proof: &SignatureBytes) -> bool {
    is_selected(members / TARGET_AGGREGATORS_PER_COMMITTEE, selection_proof)
}

pub(crate) fn is_selected(one_in: u64, selection_proof: &SignatureBytes) -> bool {
    let [a, b, c, d, e, f, g, h, ..] = ethereum_hashing::hash_fixed(selection_proof.as_slice());
    u64::from_le_bytes([a, b, c, d, e, f, g, h]).is_multiple_of(one_in.max(1))
}
