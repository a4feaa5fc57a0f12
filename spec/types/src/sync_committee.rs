//! Sync committees and their messages.

use serde_utils::quoted_u64;
use ssz_types::{BitVector, FixedVector};
use typenum::Unsigned;

use crate::constants::TARGET_AGGREGATORS_PER_SYNC_SUBCOMMITTEE;
use crate::{Preset, PublicKeyBytes, Root, SignatureBytes, Slot, ValidatorIndex};

containers! {
    /// The validators that sign each block for light clients, for one period.
    #[derive(Default)]
    pub struct SyncCommittee<P> {
        pubkeys: FixedVector<PublicKeyBytes, P::SyncCommitteeSize>,
        aggregate_pubkey: PublicKeyBytes,
    }

    /// The sync committee's signature on a block's parent.
    #[derive(Default)]
    pub struct SyncAggregate<P> {
        sync_committee_bits: BitVector<P::SyncCommitteeSize>,
        sync_committee_signature: SignatureBytes,
    }

    /// One member's signature on its head.
    pub struct SyncCommitteeMessage {
        slot: Slot,
        beacon_block_root: Root,
        validator_index: ValidatorIndex,
        signature: SignatureBytes,
    }

    /// The aggregated messages of one subcommittee.
    pub struct SyncCommitteeContribution<P> {
        slot: Slot,
        beacon_block_root: Root,
        #[serde(with = "quoted_u64")]
        subcommittee_index: u64,
        aggregation_bits: BitVector<P::SyncSubcommitteeSize>,
        signature: SignatureBytes,
    }

    /// A contribution, with the proof that its sender is an aggregator.
    pub struct ContributionAndProof<P> {
        aggregator_index: ValidatorIndex,
        contribution: SyncCommitteeContribution<P>,
        selection_proof: SignatureBytes,
    }

    /// A contribution as it is gossiped, signed by its aggregator.
    pub struct SignedContributionAndProof<P> {
        message: ContributionAndProof<P>,
        signature: SignatureBytes,
    }

    /// What a member signs to learn whether it aggregates for its subcommittee.
    pub struct SyncAggregatorSelectionData {
        slot: Slot,
        #[serde(with = "quoted_u64")]
        subcommittee_index: u64,
    }

    /// The messages of all of one operator's members as one signature, which is how they are
    /// gossiped after the fork.
    pub struct SyncBundle<P> {
        slot: Slot,
        beacon_block_root: Root,
        aggregate: SyncAggregate<P>,
    }
}

/// The number of sync committee members that share a subnet.
pub fn sync_subcommittee_size<P: Preset>() -> usize {
    P::SyncSubcommitteeSize::USIZE
}

/// Whether a selection proof makes its signer an aggregator of its subcommittee.
pub fn is_sync_committee_aggregator<P: Preset>(selection_proof: &SignatureBytes) -> bool {
    let one_in = P::SyncSubcommitteeSize::U64 / TARGET_AGGREGATORS_PER_SYNC_SUBCOMMITTEE;
    crate::attestation::is_selected(one_in, selection_proof)
}

impl<P: Preset> SyncAggregate<P> {
    /// The valid aggregate with no participants. The SSZ default, with its all-zero signature, is
    /// not valid.
    pub fn empty() -> Self {
        Self {
            sync_committee_bits: BitVector::new(),
            sync_committee_signature: bls::INFINITY_SIGNATURE,
        }
    }
}
