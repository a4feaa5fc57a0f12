//! Builds the parts of the network, and holds the few operations that span several of them.

use std::fmt::Display;
use std::sync::Arc;
use std::time::Instant;

use anyhow::Result;
use discv5::Enr;
use environment::compute;
use gossip_validation::{MessageAcceptance, RegionError, RegionRelay};
use slog::debug;
use tokio::sync::watch;
use types::{DomainType, SignedRegionChange};

use super::events::EventQueue;
use crate::commands::{Command, SwarmHandle};
use crate::globals::Globals;
use crate::gossip::{MessageId, PendingMemory, Timing};
use crate::peers::{MemoryPool, PeerManager, Quota};
use crate::records::{RecordStore, RecordSync, VerificationQueue, Verifier};
use crate::requests::{RequestClient, RequestServer, Statuses};
use crate::tree_links::TreeLinks;

/// What the swarm's task, the tasks that it starts and the process's handle share.
pub(super) struct Components {
    pub(super) globals: Arc<Globals>,
    pub(super) swarm: SwarmHandle,
    pub(super) peers: Arc<PeerManager>,
    pub(super) events: Arc<EventQueue>,
    pub(super) pending_memory: PendingMemory,
    pub(super) statuses: Arc<Statuses>,
    pub(super) request_client: RequestClient,
    pub(super) request_server: RequestServer,
    pub(super) verifier: Verifier,
    pub(super) records: Arc<RecordStore>,
    pub(super) record_sync: Arc<RecordSync>,
    pub(super) tree_links: TreeLinks,
    /// `None` if discovery is off.
    pub(super) local_enr: watch::Sender<Option<Enr>>,
    region_relay: RegionRelay,
}

impl Components {
    pub(super) fn new(globals: Arc<Globals>, swarm: SwarmHandle) -> Result<Self> {
        let timing = Timing::of(&globals.testnet);
        let events = Arc::new(EventQueue::new(swarm.clone(), globals.log.clone()));
        let verification_queue = Arc::new(VerificationQueue::default());
        let evict = {
            let swarm = swarm.clone();
            let events = events.clone();
            let verification_queue = verification_queue.clone();
            move |peer| {
                swarm.send(Command::Disconnect(peer));
                events.remove_peer(peer);
                verification_queue.remove_peer(peer);
            }
        };
        let peers = Arc::new(PeerManager::new(timing.slot, globals.log.clone(), evict));
        let verifier = Verifier::new(globals.clone(), peers.clone(), verification_queue);
        let records = Arc::new(RecordStore::new(
            globals.clone(),
            verifier.clone(),
            timing.slot,
        ));
        // For responses, of blocks or of records, that their peers have yet to read.
        let response_memory = MemoryPool::new(128 << 20, 2 << 20);
        let statuses = Arc::new(Statuses::new(globals.clone()));
        let request_client = RequestClient::new(
            globals.clone(),
            peers.clone(),
            swarm.clone(),
            statuses.clone(),
        );
        let request_server = RequestServer {
            globals: globals.clone(),
            peers: peers.clone(),
            swarm: swarm.clone(),
            client: request_client.clone(),
            statuses: statuses.clone(),
            response_memory: response_memory.clone(),
        };
        let record_sync = RecordSync::new(
            globals.clone(),
            peers.clone(),
            swarm.clone(),
            records.clone(),
            response_memory,
        )?;
        let tree_links = TreeLinks::new(
            globals.clone(),
            peers.clone(),
            swarm.clone(),
            records.clone(),
        )?;
        Ok(Self {
            statuses,
            request_client,
            request_server,
            globals,
            swarm,
            peers,
            events,
            pending_memory: PendingMemory::default(),
            verifier,
            records,
            record_sync: Arc::new(record_sync),
            tree_links,
            local_enr: watch::Sender::default(),
            region_relay: RegionRelay::new(timing.epochs(1), Instant::now()),
        })
    }

    /// Tells gossipsub whether to relay a message, and scores its sender. Unless the message is
    /// accepted, it is logged with `reason`.
    pub(super) fn report_validation_result(
        &self,
        id: MessageId,
        acceptance: MessageAcceptance,
        reason: &dyn Display,
    ) {
        if acceptance != MessageAcceptance::Accept {
            debug!(self.globals.log, "Refused a gossip message";
                "peer" => %id.peer,
                "topic" => %id.topic,
                "result" => ?acceptance,
                "reason" => %reason);
        }
        match acceptance {
            MessageAcceptance::Reject => {
                let reason = format_args!("invalid {}: {reason}", id.topic);
                self.peers.penalize(id.peer, &reason);
            }
            MessageAcceptance::Suspect => {
                _ = self
                    .peers
                    .consume_or_penalize(id.peer, Quota::SuspectMessages, 1);
            }
            MessageAcceptance::Accept | MessageAcceptance::Ignore => {}
        }
        self.swarm
            .send(Command::ReportValidationResult(id, acceptance));
    }

    /// Checks on the thread pool that a change may be relayed now, and records it as relayed.
    pub(super) async fn verify_region_change(
        self: &Arc<Self>,
        change: SignedRegionChange,
    ) -> Result<(), RegionError> {
        let components = self.clone();
        compute(move || {
            let globals = &components.globals;
            let keys = globals.keys.borrow().clone();
            let slot = globals.current_slot();
            let epoch = globals.testnet.epoch_of(slot);
            let domain = globals.testnet.domain(DomainType::RegionChange, slot);
            components.region_relay.is_relayable_region_change(
                &change,
                epoch,
                &keys,
                domain,
                Instant::now(),
            )
        })
        .await
    }
}
