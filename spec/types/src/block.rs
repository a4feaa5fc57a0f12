//! Blocks and their headers.

use ssz_types::VariableList;
use tree_hash::TreeHash;
use typenum::{U1, U4, U8, U16, U4096};

use crate::forked::Added;
use crate::*;

pub type KzgCommitment = alloy_primitives::FixedBytes<48>;

forked_container! {
    forks: ForkName;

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

    pub struct WonderboomBody<P> {
        vote_aggregates: VariableList<VoteAggregate, U16>,
        vote_slashings: VariableList<VoteSlashing, U1>,
        cross_fork_slashings: VariableList<CrossForkSlashing<P>, U1>,
    } extensions {
        /// The fields for regions; `None` unless the network has `WONDERBOOM_REGIONS`.
        regional: RegionalBody = Added::WithRegions,
    }

    pub struct RegionalBody {
        region_changes: VariableList<SignedRegionChange, U4>,
    } extensions {}
}

containers! {
    #[derive(Default)]
    pub struct BeaconBlock<P> {
        slot: Slot,
        proposer_index: ValidatorIndex,
        parent_root: Root,
        state_root: Root,
        body: BeaconBlockBody<P>,
    }

    pub struct SignedBeaconBlock<P> {
        message: BeaconBlock<P>,
        signature: SignatureBytes,
    }

    #[derive(Copy, Default)]
    pub struct BeaconBlockHeader {
        slot: Slot,
        proposer_index: ValidatorIndex,
        parent_root: Root,
        state_root: Root,
        body_root: Root,
    }

    pub struct SignedBeaconBlockHeader {
        message: BeaconBlockHeader,
        signature: SignatureBytes,
    }
}

impl<P: Preset> BeaconBlock<P> {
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
        let evidence = self
            .vote_slashings
            .iter()
            .flat_map(|slashing| [&slashing.vote_1, &slashing.vote_2]);
        let cross_fork = self
            .cross_fork_slashings
            .iter()
            .map(|slashing| &slashing.vote);
        let votes = self
            .vote_aggregates
            .iter()
            .chain(evidence)
            .chain(cross_fork)
            .map(|vote| &vote.participants);
        let changes = self
            .regional
            .iter()
            .flat_map(|regional| &regional.region_changes);
        votes
            .chain(changes.map(|change| &change.message.validators))
            .map(|bitmap| bitmap.len())
            .sum()
    }
}
