//! The old names of released items.

#![allow(deprecated)]

use std::net::SocketAddr;
use std::sync::Arc;

use anyhow::Result;
use tokio::sync::Semaphore;
use tree::KeyedTree;
use types::{Root, SignedRegionChange, Slot};

// A type alias would break `use Verdict::*`, and a re-export cannot be marked as deprecated.
#[doc(hidden)]
pub use crate::MessageAcceptance as Verdict;
use crate::{
    Directory, MessageAcceptance, MessageId, Network, PeerId, RegionError, SignedReport, Topic,
    try_spawn,
};

/// The old name of [`MessageId`].
#[deprecated(note = "use `MessageId`")]
pub type Ticket = MessageId;

/// The old name of [`try_spawn`].
#[deprecated(note = "use `try_spawn`")]
pub fn spawn_if_room(queue: &Arc<Semaphore>, job: impl Future<Output = ()> + Send + 'static) {
    try_spawn(queue, job);
}

impl Network {
    /// The old name of [`Self::report_validation_result`].
    #[deprecated(note = "use `report_validation_result`")]
    pub fn judge(&self, ticket: MessageId, verdict: MessageAcceptance) {
        self.report_validation_result(ticket, verdict);
    }

    /// [`Self::penalize_lightly`], without a reason to log.
    #[deprecated(note = "use `penalize_lightly`")]
    pub fn discourage(&self, peer: PeerId) {
        self.penalize_lightly(peer, "it sent a message that was of no use");
    }

    /// The old name of [`Self::try_publish`].
    #[deprecated(note = "use `try_publish`")]
    pub async fn publish_surely(&self, topic: Topic, bytes: Vec<u8>) -> Result<()> {
        self.try_publish(topic, bytes).await
    }

    /// The old name of [`Self::local_enr`].
    #[deprecated(note = "use `local_enr`")]
    pub fn record(&self) -> Option<(String, Option<SocketAddr>)> {
        self.local_enr()
    }

    /// The old name of [`Self::verify_region_change_for_gossip`].
    #[deprecated(note = "use `verify_region_change_for_gossip`")]
    pub async fn admit_region_change(&self, change: SignedRegionChange) -> Result<(), RegionError> {
        self.verify_region_change_for_gossip(change).await
    }
}

/// [`gossip_validation::ReportRelay`], with its old methods.
#[deprecated(note = "use `gossip_validation::ReportRelay`")]
pub struct ReportRelay(gossip_validation::ReportRelay);

impl ReportRelay {
    /// A relay that has seen no report.
    pub fn new(genesis_validators_root: Root) -> Self {
        Self(gossip_validation::ReportRelay::new(genesis_validators_root))
    }

    /// Whether reports of `slot` are relayed in slot `now`.
    pub fn is_current(slot: Slot, now: Slot) -> bool {
        gossip_validation::ReportRelay::is_current(slot, now)
    }

    /// The acceptance that [`gossip_validation::ReportRelay::is_relayable_report`] gives.
    pub fn judge(
        &mut self,
        signed: &SignedReport,
        keyed: &KeyedTree,
        directory: &Directory,
        now: Slot,
    ) -> MessageAcceptance {
        let SignedReport { report, signature } = signed;
        let result = self
            .0
            .is_relayable_report(report, signature, keyed, directory, now);
        MessageAcceptance::of(&result)
    }
}
