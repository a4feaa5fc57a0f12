//! The pools of attestations, sync committee messages and operations.
//!
//! They share one thread, which never verifies a peer's signature: see [`verification_stages`].
//! They have no clock or socket, and read the chain only through its view.

mod attestations;
/// The pooled operations of one topic that `head` does not have yet.
mod operations;
mod partial_aggregates;
mod sync_committee;
mod verification_stages;

use anyhow::Result;
use network::Topic;
use state_processing::{BlockError, Signatures, State};
use types::{
    Attestation, AttestationData, BeaconBlockBody, BitSet, Epoch, Preset, Root, Slot,
    SlotCheckpoint, SyncAggregate, SyncCommitteeContribution, WonderboomBody,
};

use self::attestations::AttestationPool;
use self::operations::OperationPool;
use self::sync_committee::SyncCommitteePool;
pub(crate) use self::verification_stages::{AdmissionResult, PrecheckedBatch, PublishRoute};
use crate::chain::{BeaconChainView, PartialBlock, PendingAttestations};
use crate::gossip_verification::Operation;
use crate::slasher::ObservedAttestation;

/// Every pool but those of votes and region changes.
#[derive(Default)]
pub(crate) struct MessagePools<P: Preset> {
    attestations: AttestationPool,
    sync_committee: SyncCommitteePool,
    operations: OperationPool<P>,
    /// The validators in pooled slashings, whom fork choice has yet to be told of.
    equivocators: BitSet,
    /// The finalized checkpoint at which operations were last pruned.
    pruned_at: SlotCheckpoint,
}

impl<P: Preset> MessagePools<P> {
    /// Takes the attestations that the slasher has yet to see.
    pub(crate) fn take_observed_attestations(&mut self) -> Vec<ObservedAttestation> {
        self.attestations.take_observed_attestations()
    }

    /// Prunes what has expired, and returns what fork choice can count from this slot on.
    pub(crate) fn on_slot(
        &mut self,
        slot: Slot,
        view: &BeaconChainView<P>,
    ) -> Result<PendingAttestations> {
        let finalized = view.finality.finalized;
        if !self.operations.is_empty() && self.pruned_at != finalized {
            self.pruned_at = finalized;
            self.operations.prune(&*view.state_after(finalized.root)?);
        }
        self.sync_committee.on_slot(slot);
        self.operations.on_slot(&view.head_state);
        Ok(PendingAttestations {
            attestations: self.attestations.on_slot::<P>(slot),
            equivocators: std::mem::take(&mut self.equivocators),
        })
    }

    /// Builds a body of the block's fork, with the best contents of these pools.
    pub(crate) fn pack(
        &mut self,
        PartialBlock { parent, state, .. }: &PartialBlock<P>,
    ) -> BeaconBlockBody<P> {
        let mut body = BeaconBlockBody {
            sync_aggregate: self
                .sync_committee
                .pack(state, parent.root)
                .unwrap_or_else(SyncAggregate::empty),
            wonderboom: state.wonderboom.as_ref().map(|_| WonderboomBody::default()),
            ..BeaconBlockBody::default()
        };
        self.attestations.pack(state, &mut body);
        self.operations.pack(state, &mut body);
        body
    }

    /// The best aggregate of each committee that `wanted` selects by data root, data and committee
    /// index.
    pub(crate) fn aggregates(
        &self,
        wanted: impl Fn(Root, &AttestationData, u64) -> bool,
    ) -> Vec<Attestation<P>> {
        self.attestations.aggregates(wanted)
    }

    /// The validators whose unaggregated attestation for `epoch` has been forwarded.
    pub(crate) fn attesters(&self, epoch: Epoch) -> BitSet {
        self.attestations.attesters(epoch)
    }

    /// The best sync committee contribution for a block root and a subnet.
    pub(crate) fn contribution(
        &self,
        slot: Slot,
        root: Root,
        subnet: u64,
    ) -> Option<SyncCommitteeContribution<P>> {
        self.sync_committee.contribution(slot, root, subnet)
    }

    pub(crate) fn operations(&self, topic: Topic, head: &State<P>) -> Vec<Operation<P>> {
        self.operations.waiting(topic, head)
    }
}

/// Applies one step of block processing to a copy of `state`, and verifies that step's signatures.
fn try_step<P: Preset>(
    state: &State<P>,
    step: impl FnOnce(&mut State<P>, &mut Signatures) -> Result<(), BlockError>,
) -> Result<State<P>, BlockError> {
    let mut after = state.clone();
    let mut signatures = Signatures::collect();
    step(&mut after, &mut signatures)?;
    signatures.verify().map(|()| after)
}
