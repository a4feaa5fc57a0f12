//! Asks peers for their status.

use std::collections::HashSet;
use std::sync::atomic::Ordering;

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use network::PeerId;
use rand::seq::IndexedRandom;
use slog::debug;
use types::Preset;

use crate::Node;

/// How many peers of each rank are asked for their status in each slot. Some of them are gateways,
/// which have no chain.
const PEERS_ASKED: usize = 8;

impl<P: Preset> Node<P> {
    /// Ranks a peer that this node has dialled as good, and exchanges status with it.
    pub(crate) async fn on_peer_dialled(&self, peer: PeerId) {
        self.sync.scheduler().note_dialled(peer);
        self.exchange_status(peer).await;
    }

    /// Exchanges status with a peer, and queues a download if it has blocks that this node lacks.
    async fn exchange_status(&self, peer: PeerId) {
        let status = match self.network.status_of(peer).await {
            Ok(status) => status,
            Err(error) => {
                debug!(self.log, "Could not get a peer's status";
                    "peer" => %peer, "error" => format!("{error:#}"));
                return;
            }
        };
        self.on_peer_status(peer, status);
    }

    /// Polls in the middle of each slot, when its block has had time to arrive by gossip.
    pub(super) async fn poll_peer_status(&self) {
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

    /// Samples each rank separately, so that unknown peers cannot crowd out the others.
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
}
