//! Blocks and their headers.

use ssz_types::VariableList;
use tree_hash::TreeHash;
use typenum::{U1, U4, U8, U16, U4096};

use crate::forked::Added;
use crate::{
    Attestation, AttesterSlashing, CrossForkSlashing, Deposit, Eth1Data, ExecutionPayload,
    ExecutionRequests, ForkName, Preset, ProposerSlashing, Root, SignatureBytes,
    SignedBlsToExecutionChange, SignedRegionChange, SignedVoluntaryExit, Slot, SyncAggregate,
    ValidatorIndex, VoteAggregate, VoteSlashing,
};

/// The commitment to one blob.
pub type KzgCommitment = alloy_primitives::FixedBytes<48>;

forked_container! {
    forks: ForkName;

    /// The operations and the execution payload of a block, in any fork.
    pub struct BeaconBlockBody<P> {
        randao_reveal: SignatureBytes,
        eth1_data: Eth1Data,
        graffiti: Root,
        proposer_slashings: VariableList<ProposerSlashing, U16>,
        attester_slashings: VariableList<AttesterSlashing<P>, U1>,
        attestations: VariableList<Attestation<P>, U8>,
        deposits: VariableList<Deposit, U16>,
        voluntary_exits: VariableList<SignedVoluntaryExit, U16>,
        sync_aggregate: SyncAggregate<P>,
        execution_payload: ExecutionPayload<P>,
        bls_to_execution_changes: VariableList<SignedBlsToExecutionChange, U16>,
        blob_kzg_commitments: VariableList<KzgCommitment, U4096>,
        execution_requests: ExecutionRequests,
    } extensions {
        /// The fields that Wonderboom appends; `None` under Fulu.
        wonderboom: WonderboomBody<P> = Added::InFork(ForkName::Wonderboom),
    }

    /// The fields that Wonderboom appends to a block's body.
    pub struct WonderboomBody<P> {
        vote_aggregates: VariableList<VoteAggregate, U16>,
        vote_slashings: VariableList<VoteSlashing, U1>,
        cross_fork_slashings: VariableList<CrossForkSlashing<P>, U1>,
    } extensions {
        /// The fields for regions; `None` unless the network has `WONDERBOOM_REGIONS`.
        regional: RegionalBody = Added::WithRegions,
    }

    /// The field that a block's body has only on a network with regions.
    pub struct RegionalBody {
        region_changes: VariableList<SignedRegionChange, U4>,
    } extensions {}
}

containers! {
    /// A block without its proposer's signature.
    #[derive(Default)]
    pub struct BeaconBlock<P> {
        slot: Slot,
        proposer_index: ValidatorIndex,
        parent_root: Root,
        state_root: Root,
        body: BeaconBlockBody<P>,
    }

    /// A block as it is sent and stored.
    pub struct SignedBeaconBlock<P> {
        message: BeaconBlock<P>,
        signature: SignatureBytes,
    }

    /// A block with a root in place of its body. It has the same hash tree root as the block.
    #[derive(Copy, Default)]
    pub struct BeaconBlockHeader {
        slot: Slot,
        proposer_index: ValidatorIndex,
        parent_root: Root,
        state_root: Root,
        body_root: Root,
    }

    /// A header with its block's signature: the evidence in a proposer slashing.
    pub struct SignedBeaconBlockHeader {
        message: BeaconBlockHeader,
        signature: SignatureBytes,
    }
}

impl<P: Preset> BeaconBlock<P> {
    /// The block's header. This hashes the body.
    pub fn header(&self) -> BeaconBlockHeader {
        BeaconBlockHeader {
            slot: self.slot,
            proposer_index: self.proposer_index,
            parent_root: self.parent_root,
            state_root: self.state_root,
            body_root: self.body.tree_hash_root(),
        }
    }
}

impl<P: Preset> BeaconBlockBody<P> {
    /// The fields for regions, on a network that has them and after the fork.
    pub fn regional(&self) -> Option<&RegionalBody> {
        self.wonderboom.as_ref()?.regional.as_ref()
    }
}

impl<P: Preset> WonderboomBody<P> {
    /// The size of all the block's bitmaps, evidence and region changes included.
    pub fn count_bitmap_bytes(&self) -> usize {
        let mut bitmaps: Vec<_> = self
            .vote_aggregates
            .iter()
            .map(|vote| &vote.participants)
            .collect();
        for slashing in &self.vote_slashings {
            bitmaps.push(&slashing.vote_1.participants);
            bitmaps.push(&slashing.vote_2.participants);
        }
        for slashing in &self.cross_fork_slashings {
            bitmaps.push(&slashing.vote.participants);
        }
        if let Some(regional) = &self.regional {
            for change in &regional.region_changes {
                bitmaps.push(&change.message.validators);
            }
        }
        bitmaps.into_iter().map(|bitmap| bitmap.len()).sum()
    }
}
