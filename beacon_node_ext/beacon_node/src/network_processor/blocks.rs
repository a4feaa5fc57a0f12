//! Verifies, forwards and imports the blocks that gossip brings.

use std::collections::HashMap;
use std::sync::Arc;

use anyhow::Result;
use network::{MessageAcceptance, MessageId, PeerId, try_spawn};
use slog::{debug, error, warn};
use tokio::sync::{Mutex, Semaphore};
use types::{ForkedContainer, Preset, SignedBeaconBlock, Slot};

use super::{GossipQueue, SENDER_BANNED, ignore, reject_undecodable};
use crate::Node;
use crate::chain::{
    AuthenticatedBlock, BlockSource, DecodedBlock, ImportError, VERIFICATION_BUDGET,
};
use crate::sync::SyncTarget;

/// The most blocks of past slots, or after a gap, that wait for import. More are dropped.
const MAX_BACKLOG: usize = 64;

impl<P: Preset> Node<P> {
    /// Verifies one block at a time, so that a forger is banned before its next block is looked at.
    /// Those that pass are imported concurrently. Those that are slow to hash are moved to `heavy`.
    pub(super) async fn process_blocks(
        self: &Arc<Self>,
        queue: &GossipQueue,
        heavy: Option<&GossipQueue>,
    ) -> Result<()> {
        let backlog_permits = Arc::new(Semaphore::new(MAX_BACKLOG));
        let backlog_lock = Arc::new(Mutex::new(()));
        let mut budgets = HashMap::new();
        let mut budgets_slot = Slot(0);
        loop {
            let Some((bytes, id)) = self.unless_banned(queue, queue.pop().await) else {
                continue;
            };
            let config = self.testnet.config.clone();
            let parse = move || {
                let decoded = SignedBeaconBlock::from_ssz_bytes_with_config(&bytes, &config);
                (decoded, bytes)
            };
            let (decoded, bytes) = tokio::task::spawn_blocking(parse).await?;
            let block = match decoded {
                Ok(block) => block,
                Err(error) => {
                    reject_undecodable(&self.network, id, &error);
                    continue;
                }
            };
            let block = DecodedBlock::new(Arc::new(block));
            if let Some(heavy) = heavy.filter(|_| block.is_heavy()) {
                self.enqueue(heavy, bytes, id);
                continue;
            }
            let slot = block.message.slot;
            let now = self.clock.now();
            let peer = id.peer;
            if budgets_slot != now {
                budgets_slot = now;
                budgets.clear();
            }
            let budget = budgets.entry(peer).or_insert(VERIFICATION_BUDGET);
            let node = self.clone();
            let backlog_lock = backlog_lock.clone();
            match self
                .verify_block_for_gossip(block.clone(), BlockSource::Gossip, budget)
                .await
            {
                // A branch has only one such block in a slot, so these need no limit.
                Ok(signed @ AuthenticatedBlock::GossipVerified(_)) if slot >= now => {
                    tokio::spawn(
                        async move { node.on_authenticated_block(signed, slot, id).await },
                    );
                }
                // A proposer can hoard old blocks. They are imported one at a time, so that the
                // current slot's block does not wait for them.
                Ok(signed) => {
                    let job = async move {
                        let _guard = backlog_lock.lock().await;
                        if node.network.is_banned(peer) {
                            return ignore(&node.network, id, SENDER_BANNED);
                        }
                        node.on_authenticated_block(signed, slot, id).await
                    };
                    if !try_spawn(&backlog_permits, job) {
                        debug!(self.log, "Ignored a block";
                            "slot" => %slot, "peer" => %peer, "reason" => "too many old ones wait");
                    }
                }
                Err(reason) => {
                    if matches!(
                        reason,
                        ImportError::Position(fork_choice::Error::UnknownParent(_))
                    ) {
                        self.sync.add_target(peer, SyncTarget::Orphan(block));
                    }
                    let acceptance = self.on_block_error(&reason, slot, peer);
                    self.network.refuse_message(id, acceptance, &reason);
                }
            }
        }
    }

    async fn on_authenticated_block(
        &self,
        signed: AuthenticatedBlock<P>,
        slot: Slot,
        id: MessageId,
    ) {
        let peer = id.peer;
        let mut id = Some(id);
        let propagate = || {
            if let Some(id) = id.take() {
                self.network
                    .report_validation_result(id, MessageAcceptance::Accept);
            }
        };
        match self.import_gossip_block(signed, propagate).await {
            Ok(()) => self.sync.note_delivery(peer),
            Err(reason) => {
                let acceptance = self.on_block_error(&reason, slot, peer);
                if let Some(id) = id {
                    self.network.refuse_message(id, acceptance, &reason);
                }
            }
        }
    }

    /// Logs why a gossiped block was not imported, and returns the validation result for it.
    fn on_block_error(&self, reason: &ImportError, slot: Slot, peer: PeerId) -> MessageAcceptance {
        let acceptance = reason.acceptance();
        if matches!(reason, ImportError::Internal(_) | ImportError::Engine(_)) {
            error!(self.log, "Could not import a block";
                "slot" => %slot, "peer" => %peer, "error" => %reason);
        } else if acceptance == MessageAcceptance::Reject {
            warn!(self.log, "Refused an invalid block";
                "slot" => %slot, "peer" => %peer, "reason" => %reason);
        } else {
            debug!(self.log, "Ignored a block";
                "slot" => %slot, "peer" => %peer, "reason" => %reason);
        }
        acceptance
    }
}
