//! Fulu's attestations.

use serde_utils::quoted_u64;
use ssz_types::{BitList, BitVector, VariableList};

use crate::constants::{ATTESTATION_SUBNET_COUNT, TARGET_AGGREGATORS_PER_COMMITTEE};
use crate::{BitSet, Epoch, Preset, Root, SignatureBytes, Slot, SlotCheckpoint, ValidatorIndex};

containers! {
    /// An epoch and the latest block at or before its first slot.
    #[derive(Copy, Default, Eq)]
    pub struct Checkpoint {
        epoch: Epoch,
        root: Root,
    }

    /// What an attester signs: a head, and a link from a source to a target checkpoint.
    #[derive(Copy, Default, Eq)]
    pub struct AttestationData {
        slot: Slot,
        /// Always zero since Electra, which moved the committee index out of the signed data.
        #[serde(with = "quoted_u64")]
        index: u64,
        beacon_block_root: Root,
        source: Checkpoint,
        target: Checkpoint,
    }

    /// The aggregated attestations of one or more of a slot's committees.
    pub struct Attestation<P> {
        aggregation_bits: BitList<P::MaxValidatorsPerSlot>,
        data: AttestationData,
        signature: SignatureBytes,
        committee_bits: BitVector<P::MaxCommitteesPerSlot>,
    }

    /// An attestation that lists its attesters by validator index, as evidence does.
    pub struct IndexedAttestation<P> {
        attesting_indices: VariableList<ValidatorIndex, P::MaxValidatorsPerSlot>,
        data: AttestationData,
        signature: SignatureBytes,
    }

    /// Evidence of a double vote or a surround vote in attestations.
    pub struct AttesterSlashing<P> {
        attestation_1: IndexedAttestation<P>,
        attestation_2: IndexedAttestation<P>,
    }

    /// One validator's attestation, as it is gossiped on a subnet.
    pub struct SingleAttestation {
        #[serde(with = "quoted_u64")]
        committee_index: u64,
        attester_index: ValidatorIndex,
        data: AttestationData,
        signature: SignatureBytes,
    }

    /// A committee's aggregate, with the proof that its sender is an aggregator.
    pub struct AggregateAndProof<P> {
        aggregator_index: ValidatorIndex,
        aggregate: Attestation<P>,
        selection_proof: SignatureBytes,
    }

    /// An aggregate as it is gossiped, signed by its aggregator.
    pub struct SignedAggregateAndProof<P> {
        message: AggregateAndProof<P>,
        signature: SignatureBytes,
    }
}

impl Checkpoint {
    /// The same checkpoint, at the first slot of its epoch.
    pub fn compute_slot_checkpoint<P: Preset>(self) -> SlotCheckpoint {
        SlotCheckpoint {
            slot: self.epoch.saturating_start_slot::<P>(),
            root: self.root,
        }
    }
}

impl<P: Preset> AttesterSlashing<P> {
    /// The validators that are in both attestations. Call it only on validated evidence: it
    /// allocates a bit for every index up to the highest.
    pub fn offenders(&self) -> BitSet {
        let attesters = |attestation: &IndexedAttestation<P>| {
            let indices = attestation.attesting_indices.iter();
            BitSet::from_members(0, indices.map(|index| index.as_usize()))
        };
        attesters(&self.attestation_1).intersection(&attesters(&self.attestation_2))
    }
}

/// The gossip subnet of a committee's attestations.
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

/// Whether the proof's hash selects its signer, which happens with probability `1 / one_in`.
pub(crate) fn is_selected(one_in: u64, selection_proof: &SignatureBytes) -> bool {
    let [a, b, c, d, e, f, g, h, ..] = ethereum_hashing::hash_fixed(selection_proof.as_slice());
    u64::from_le_bytes([a, b, c, d, e, f, g, h]).is_multiple_of(one_in.max(1))
}
