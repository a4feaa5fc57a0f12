//! Everything signed that waits for a block, apart from votes.
//!
//! The pools have a thread of their own, on which no message from a peer has its signatures checked: see
//! [`admission`]. They have no clock or socket, and know the chain only by its view.

mod admission;
mod attestations;
mod attesters;
mod checks;
mod message;
mod operations;
mod parts;
mod screening;
mod shufflings;
mod slasher;
mod sync;
mod witnessed;

pub(crate) use admission::{Outcome, Route, Screened};
use anyhow::Result;
pub(crate) use checks::{Context, Refusal};
pub(crate) use message::{Message, Operation};
use network::Topic;
pub(crate) use shufflings::Shufflings;
pub(crate) use slasher::Slasher;
use state_processing::State;
use types::*;

use self::attestations::AttestationPool;
use self::operations::OperationPool;
use self::sync::SyncPool;
use self::witnessed::Sighting;
use crate::chain::{Draft, News, View};

#[derive(Default)]
pub(crate) struct Pools<P: Preset> {
    attestations: AttestationPool,
    sync: SyncPool,
    operations: OperationPool<P>,
    equivocators: BitSet,
    /// The finalized checkpoint against which operations were last weeded.
    weeded: SlotCheckpoint,
}

impl<P: Preset> Pools<P> {
    /// The attestations that the slasher has yet to see.
    pub(crate) fn take_sightings(&mut self) -> Vec<Sighting> {
        self.attestations.take_sightings()
    }

    /// Forgets what has expired, and returns what fork choice can count from this slot on.
    pub(crate) fn on_slot(&mut self, slot: Slot, view: &View<P>) -> Result<News> {
        let finalized = view.finality.finalized;
        if !self.operations.is_empty()
            && std::mem::replace(&mut self.weeded, finalized) != finalized
        {
            self.operations
                .forget_spent(&*view.state_after(finalized.root)?);
        }
        self.sync.on_slot(slot);
        self.operations.on_slot(&view.head_state);
        Ok(News {
            attestations: self.attestations.on_slot::<P>(slot),
            equivocators: std::mem::take(&mut self.equivocators),
        })
    }

    /// A body of the draft's fork, with what these pools have for it.
    pub(crate) fn pack(&mut self, Draft { parent, state, .. }: &Draft<P>) -> BeaconBlockBody<P> {
        let mut body = BeaconBlockBody {
            sync_aggregate: self
                .sync
                .pack(state, parent.root)
                .unwrap_or_else(SyncAggregate::empty),
            wonderboom: state.wonderboom.as_ref().map(|_| WonderboomBody::default()),
            ..BeaconBlockBody::default()
        };
        self.attestations.pack(state, &mut body);
        self.operations.pack(state, &mut body);
        body
    }

    pub(crate) fn aggregates(
        &self,
        wanted: impl Fn(Root, &AttestationData, u64) -> bool,
    ) -> Vec<Attestation<P>> {
        self.attestations.aggregates(wanted)
    }

    /// The validators whose own attestation for the epoch has been passed on.
    pub(crate) fn attesters(&self, epoch: Epoch) -> BitSet {
        self.attestations.attesters(epoch)
    }

    pub(crate) fn contribution(
        &self,
        slot: Slot,
        root: Root,
        subnet: u64,
    ) -> Option<SyncCommitteeContribution<P>> {
        self.sync.contribution(slot, root, subnet)
    }

    pub(crate) fn operations(&self, topic: Topic, head: &State<P>) -> Vec<Operation<P>> {
        self.operations.waiting(topic, head)
    }
}
