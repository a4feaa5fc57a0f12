//! Sync: finds the peers that have blocks which gossip did not bring, and downloads those blocks.
//! After checkpoint sync, it also downloads the history.

mod backfill;
mod download;
mod range;
mod requests;
mod rpc_server;
mod scheduler;
mod status;

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use network::{PeerId, Status};
use slog::debug;
use tokio::sync::Notify;
use tokio::time::Instant;
use types::{Preset, Root, Slot, SlotCheckpoint};

use self::download::is_own_fault;
use self::requests::SlotRange;
use self::scheduler::SyncScheduler;
use crate::Node;
use crate::chain::DecodedBlock;

/// The hedge delay is a slot divided by this. A peer gets that long to answer before the next one
/// is asked too.
const HEDGE_DELAY_DIVISOR: u32 = 4;
/// How long the node counts as syncing after it imports an old block, unless the download ends
/// sooner.
const CATCH_UP_MEMORY: Duration = Duration::from_secs(20);

/// A block that a peer has, and whose chain this node lacks.
pub(crate) enum SyncTarget<P: Preset> {
    /// A validly signed block with an unknown parent.
    Orphan(DecodedBlock<P>),
    /// The head in the peer's status.
    Head(SlotCheckpoint),
}

impl<P: Preset> SyncTarget<P> {
    /// The block that the peer has shown or named.
    fn checkpoint(&self) -> SlotCheckpoint {
        match self {
            Self::Orphan(block) => SlotCheckpoint {
                slot: block.message.slot,
                root: block.root(),
            },
            Self::Head(head) => *head,
        }
    }
}

/// The state that the sync task shares with the rest of the node.
pub(crate) struct SyncState<P: Preset> {
    hedge_delay: Duration,
    scheduler: Mutex<SyncScheduler<SyncTarget<P>>>,
    has_target: Notify,
    /// The peer whose download brought the latest block while the head was over an epoch old, and when.
    catching_up: Mutex<Option<(PeerId, Instant)>>,
}

impl<P: Preset> SyncState<P> {
    pub(crate) fn new(slot_ms: u64) -> Self {
        let hedge_delay = Duration::from_millis(slot_ms) / HEDGE_DELAY_DIVISOR;
        Self {
            hedge_delay,
            scheduler: SyncScheduler::new(hedge_delay).into(),
            has_target: Notify::new(),
            catching_up: None.into(),
        }
    }

    fn scheduler(&self) -> MutexGuard<'_, SyncScheduler<SyncTarget<P>>> {
        self.scheduler
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
    }

    fn catching_up(&self) -> MutexGuard<'_, Option<(PeerId, Instant)>> {
        self.catching_up
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
    }

    /// Queues a download from `peer`.
    pub(crate) fn add_target(&self, peer: PeerId, target: SyncTarget<P>) {
        self.scheduler().add(peer, target);
        self.has_target.notify_one();
    }

    /// Records that the peer has sent a new and valid block.
    pub(crate) fn note_delivery(&self, peer: PeerId) {
        self.scheduler().note_delivery(peer);
    }
}

impl<P: Preset> Node<P> {
    /// Whether the node is importing a long run of old blocks. Duties are refused then, since each
    /// would advance the head state over the whole gap again. Only valid blocks can make this true,
    /// not a peer's status.
    pub(crate) fn is_syncing(&self) -> bool {
        self.sync
            .catching_up()
            .is_some_and(|(_, at)| at.elapsed() < CATCH_UP_MEMORY)
            && self.is_head_old()
    }

    fn is_head_old(&self) -> bool {
        self.view().head().slot.saturating_add(P::SLOTS_PER_EPOCH) < self.clock.now()
    }

    /// Whether the node knows that its head is stale, even if no peer will give it the blocks.
    pub(crate) fn is_behind(&self) -> bool {
        self.is_syncing()
            || self
                .imports
                .verifier
                .has_seen_later_chain(self.view().head().slot, self.clock.now())
    }

    /// Runs the downloads and backfill, polls peers' status, and keeps this node's own current.
    pub(crate) async fn run_sync(self: Arc<Self>) {
        tokio::select! {
            _ = futures::future::join(self.run_downloads(), self.run_backfill()) => {}
            () = self.poll_peer_status() => {}
            () = self.publish_status() => {}
        }
    }

    async fn run_downloads(self: &Arc<Self>) {
        let mut attempts = FuturesUnordered::new();
        loop {
            let next = self.sync.scheduler().start_next(Instant::now());
            if let Some((peer, target)) = next {
                attempts.push(self.attempt(peer, target));
                continue;
            }
            tokio::select! {
                () = self.sync.has_target.notified() => {}
                Some(()) = attempts.next() => {}
                () = tokio::time::sleep(self.sync.hedge_delay / 4), if !attempts.is_empty() => {}
            }
        }
    }

    /// Runs one download, and reports its outcome to the scheduler.
    async fn attempt(self: &Arc<Self>, peer: PeerId, target: SyncTarget<P>) {
        let outcome = self.sync_to_target(peer, target).await;
        if let Err(error) = &outcome {
            debug!(self.log, "Could not fetch blocks";
                "peer" => %peer, "error" => format!("{error:#}"));
        }
        let has_failed =
            outcome.is_err_and(|error| !error.downcast_ref().is_some_and(is_own_fault));
        self.sync.scheduler().finish(peer, has_failed);
        self.sync
            .catching_up()
            .take_if(|(source, _)| *source == peer);
    }

    /// Notes which slots the peer can serve, and queues a download if this node lacks its head.
    fn on_peer_status(&self, peer: PeerId, status: Status) {
        let root = status.head_root;
        let slot = status.head_slot;
        let held = SlotRange {
            first: status.earliest_available_slot,
            last: slot,
        };
        self.sync.scheduler().note_held(peer, held);
        if !self.lacks(root, slot) {
            return;
        }
        let reason = if slot > self.clock.now() {
            "its head is in the future"
        } else if status.earliest_available_slot > self.view().head().slot.saturating_add(1) {
            "its history starts after this node's head"
        } else {
            return self
                .sync
                .add_target(peer, SyncTarget::Head(SlotCheckpoint { slot, root }));
        };
        debug!(self.log, "Not syncing from a peer"; "peer" => %peer, "reason" => reason);
    }

    /// Whether a block at this slot could still matter, and is not here.
    fn lacks(&self, root: Root, slot: Slot) -> bool {
        let view = self.view();
        slot > view.finality.finalized.slot && view.tree.get(&root).is_none()
    }
}
