//! Fulu's attestations.

use serde_utils::quoted_u64;
use ssz_types::{BitList, BitVector, VariableList};

use crate::{Epoch, Root, SignatureBytes, Slot, ValidatorIndex};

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
