//! Finding the peers that have blocks which gossip did not bring.

mod download;
mod rpc_server;
mod scheduler;

use std::collections::HashSet;
use std::sync::atomic::Ordering;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use network::{PeerId, Status};
use rand::seq::IndexedRandom;
use slog::debug;
use tokio::sync::Notify;
use tokio::time::Instant;
use types::*;

use self::scheduler::SyncScheduler;
use crate::Node;
use crate::chain::{DecodedBlock, ImportError};

/// Peers asked for their head in each slot, of each standing.
/// Some of them are gateways, which have none.
const PEERS_ASKED: usize = 8;
/// A peer gets this part of a slot to answer before the next one is asked too.
const HEDGE_DELAY_DIVISOR: u32 = 4;
/// How long an imported block of a long run keeps the node syncing, unless the run ends sooner.
const CATCH_UP_MEMORY: Duration = Duration::from_secs(20);

/// A sign that a peer has blocks that this node lacks.
pub(crate) enum SyncTarget<P: Preset> {
    /// Its signature is true.
    Orphan(DecodedBlock<P>),
    Head(SlotCheckpoint),
}

pub(crate) struct SyncState<P: Preset> {
    hedge_delay: Duration,
    scheduler: Mutex<SyncScheduler<SyncTarget<P>>>,
    has_target: Notify,
    /// Who brought the last block of a run that is far behind the clock, and when.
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

    pub(crate) fn add_target(&self, peer: PeerId, target: SyncTarget<P>) {
        self.scheduler().add(peer, target);
        self.has_target.notify_one();
    }

    /// The peer has brought a new and valid block.
    pub(crate) fn note_delivery(&self, peer: PeerId) {
        self.scheduler().note_delivery(peer);
    }
}

impl<P: Preset> Node<P> {
    /// Whether a long run of blocks is being imported. The head is then no basis for any duty: each would cross
    /// the whole gap to the present again. No claim of a peer's can bring this about, only valid blocks.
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

    pub(crate) async fn run_sync(self: Arc<Self>) {
        tokio::select! {
            () = self.run_downloads() => {}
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

    async fn attempt(self: &Arc<Self>, peer: PeerId, target: SyncTarget<P>) {
        let outcome = self.sync_to_target(peer, target).await;
        if let Err(error) = &outcome {
            debug!(self.log, "Could not fetch blocks"; "peer" => %peer, "error" => format!("{error:#}"));
        }
        let is_own_fault = |error: &anyhow::Error| {
            matches!(
                error.downcast_ref(),
                Some(ImportError::Engine(_) | ImportError::Internal(_))
            )
        };
        self.sync
            .scheduler()
            .finish(peer, outcome.is_err_and(|error| !is_own_fault(&error)));
        self.sync
            .catching_up()
            .take_if(|(source, _)| *source == peer);
    }

    /// For a peer that this node has dialled.
    pub(crate) async fn on_peer_dialled(&self, peer: PeerId) {
        self.sync.scheduler().note_dialled(peer);
        self.exchange_status(peer).await;
    }

    /// Exchanges statuses, and follows up if the peer has blocks that this node lacks.
    async fn exchange_status(&self, peer: PeerId) {
        let Ok(Status {
            head_root: root,
            head_slot: slot,
            earliest_available_slot,
            ..
        }) = self.network.status_of(peer).await
        else {
            return;
        };
        let can_help = earliest_available_slot <= self.view().head().slot.saturating_add(1)
            && slot <= self.clock.now();
        if can_help && self.lacks(root, slot) {
            self.sync
                .add_target(peer, SyncTarget::Head(SlotCheckpoint { slot, root }));
        }
    }

    /// Asks in the middle of each slot, when its block has had time to come by gossip.
    async fn poll_peer_status(&self) {
        let mut slot = self.clock.now();
        loop {
            let peers = self.network.peers().await;
            self.peer_count.store(peers.len() as u64, Ordering::Relaxed);
            let chosen = self.choose_peers(peers).into_iter();
            let answers = chosen
                .map(|peer| self.exchange_status(peer))
                .collect::<FuturesUnordered<_>>()
                .count();
            slot = slot.saturating_add(1).max(self.clock.now());
            // A peer that does not answer must not hold up the next round.
            _ = tokio::time::timeout(self.clock.until(slot, self.clock.slot_ms() / 2), answers)
                .await;
            self.clock.sleep_until(slot, self.clock.slot_ms() / 2).await;
        }
    }

    /// No number of strangers can keep the others from being asked.
    fn choose_peers(&self, connected: Vec<PeerId>) -> Vec<PeerId> {
        let mut scheduler = self.sync.scheduler();
        let ids: HashSet<_> = connected.iter().copied().collect();
        scheduler.keep_only(|peer| ids.contains(peer));
        let choose = |peers: Vec<PeerId>| {
            Vec::from_iter(
                peers
                    .choose_multiple(&mut rand::rng(), PEERS_ASKED)
                    .copied(),
            )
        };
        scheduler
            .group_by_rank(connected)
            .flat_map(choose)
            .collect()
    }

    /// Whether a block at this slot could still matter, and is not here.
    fn lacks(&self, root: Root, slot: Slot) -> bool {
        let view = self.view();
        slot > view.finality.finalized.slot && view.tree.get(&root).is_none()
    }
}
