//! Fetching the blocks that gossip did not bring, and serving them to others.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use anyhow::{Context, Result, ensure};
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use network::{BlockRequest, PeerId, Responder, Status};
use rand::seq::IndexedRandom;
use slog::{debug, info, warn};
use ssz::{Decode, Encode};
use tokio::sync::mpsc;
use types::constants::MAX_REQUEST_BLOCKS_DENEB;
use types::*;

use crate::Node;
use crate::chain::{ImportError, Origin, View};

/// Leads that wait to be followed. More are dropped: a peer's head is asked for again every slot.
pub(crate) const LEAD_QUEUE: usize = 8;
/// Peers asked for their head in each slot. Some of them are gateways, which have none.
const PEERS_ASKED: usize = 8;
/// How far back a branch is followed block by block before whole ranges are asked for.
const MAX_PARENT_LOOKUPS: u64 = 8;

type Block<P> = Arc<SignedBeaconBlock<P>>;

/// A sign that a peer has blocks that this node lacks.
pub(crate) enum Lead<P: Preset> {
    Orphan(PeerId, Block<P>),
    Head(PeerId, SlotCheckpoint),
}

impl<P: Preset> Node<P> {
    pub(crate) async fn keep_in_sync(&self, mut leads: mpsc::Receiver<Lead<P>>) {
        let follow = async {
            while let Some(lead) = leads.recv().await {
                if let Err(error) = self.follow(lead).await {
                    debug!(self.log, "Could not fetch blocks"; "error" => format!("{error:#}"));
                }
                self.syncing.store(false, Ordering::Relaxed);
            }
        };
        tokio::select! {
            () = follow => {}
            () = self.ask_for_heads() => {}
            () = self.keep_status() => {}
        }
    }

    async fn keep_status(&self) {
        let mut views = self.view.clone();
        loop {
            let view = views.borrow_and_update().clone();
            let Checkpoint { epoch: finalized_epoch, root: finalized_root } =
                view.head_state.finalized_checkpoint;
            let SlotCheckpoint { slot: head_slot, root: head_root } = view.head();
            let earliest_available_slot = view.earliest_slot;
            self.network.set_status(Status {
                finalized_root,
                finalized_epoch,
                head_root,
                head_slot,
                earliest_available_slot,
                ..Status::default()
            });
            if views.changed().await.is_err() {
                return;
            }
        }
    }

    /// Exchanges statuses, and follows up if the peer has blocks that this node lacks.
    pub(crate) async fn compare_with(&self, peer: PeerId) {
        let Ok(Status { head_root: root, head_slot: slot, earliest_available_slot, .. }) =
            self.network.status_of(peer).await
        else {
            return;
        };
        let can_help =
            earliest_available_slot <= self.view().head().slot.saturating_add(1) && slot <= self.clock.now();
        if can_help && self.lacks(root, slot) {
            _ = self.leads.try_send(Lead::Head(peer, SlotCheckpoint { slot, root }));
        }
    }

    /// Asks in the middle of each slot, when its block has had time to come by gossip.
    async fn ask_for_heads(&self) {
        let mut slot = self.clock.now();
        loop {
            let peers = self.network.peers().await;
            self.peer_count.store(peers.len() as u64, Ordering::Relaxed);
            let chosen: Vec<_> = peers.choose_multiple(&mut rand::rng(), PEERS_ASKED).copied().collect();
            let answers = chosen
                .into_iter()
                .map(|peer| self.compare_with(peer))
                .collect::<FuturesUnordered<_>>()
                .count();
            slot = slot.saturating_add(1).max(self.clock.now());
            // A peer that does not answer must not hold up the next round.
            _ = tokio::time::timeout(self.clock.until(slot, self.clock.slot_ms() / 2), answers).await;
            self.clock.sleep_until(slot, self.clock.slot_ms() / 2).await;
        }
    }

    /// Whether a block at this slot could still matter, and is not here.
    fn lacks(&self, root: Root, slot: Slot) -> bool {
        let view = self.view();
        slot > view.finality.finalized.slot && view.tree.get(&root).is_none()
    }

    async fn follow(&self, lead: Lead<P>) -> Result<()> {
        let (peer, mut wanted, slot, mut branch) = match lead {
            Lead::Orphan(peer, block) => (peer, block.message.parent_root, block.message.slot, vec![block]),
            Lead::Head(peer, head) => (peer, head.root, head.slot, Vec::new()),
        };
        let lookups = if slot <= self.view().head().slot.saturating_add(MAX_PARENT_LOOKUPS) {
            MAX_PARENT_LOOKUPS
        } else {
            0
        };
        for _ in 0..lookups {
            if !self.lacks(wanted, slot) {
                break;
            }
            let block = self
                .fetch(peer, BlockRequest::Roots(vec![wanted]))
                .await?
                .pop()
                .context("the peer lacks a block of its own chain")?;
            ensure!(
                block.message.slot > self.view().finality.finalized.slot,
                "the peer's chain conflicts with finality"
            );
            wanted = block.message.parent_root;
            branch.push(block);
        }
        if self.lacks(wanted, slot) {
            self.fetch_ranges(peer, slot).await?;
        }
        branch.reverse();
        Ok(self.import_fetched(peer, branch).await?)
    }

    /// Follows the peer's canonical chain up to `end`, from this node's head or, if that is on another branch, from finality.
    async fn fetch_ranges(&self, peer: PeerId, end: Slot) -> Result<()> {
        let (head, finalized) = (self.view().head().slot, self.view().finality.finalized.slot);
        let (mut last, mut fallback) = if head < end { (head, Some(finalized)) } else { (finalized, None) };
        while last < end {
            let count = MAX_REQUEST_BLOCKS_DENEB.min(end.0 - last.0);
            let blocks =
                self.fetch(peer, BlockRequest::Range { start: last.saturating_add(1), count }).await?;
            // An answer may stop short of its range.
            let reached = blocks.last().map_or(last.saturating_add(count), |block| block.message.slot);
            ensure!(reached > last, "the peer sent blocks that were not asked for");
            // Duties on a head this old would cross the whole gap again after each imported block.
            if !blocks.is_empty()
                && self.view().head().slot.saturating_add(P::SLOTS_PER_EPOCH) < self.clock.now()
            {
                self.syncing.store(true, Ordering::Relaxed);
            }
            last = match (self.import_fetched(peer, blocks).await, fallback) {
                (Ok(()), _) => reached,
                (Err(ImportError::Position(_)), Some(_)) => fallback.take().unwrap_or(finalized),
                (Err(error), _) => return Err(error.into()),
            };
            // The peer does not get to hold up duties by being slow with its next answer.
            if self.clock.now() <= self.view().head().slot.saturating_add(P::SLOTS_PER_EPOCH) {
                self.syncing.store(false, Ordering::Relaxed);
            }
        }
        Ok(())
    }

    async fn fetch(&self, peer: PeerId, request: BlockRequest) -> Result<Vec<Block<P>>> {
        let answer = self.network.blocks(peer, request).await?;
        let blocks: Option<_> =
            answer.iter().map(|bytes| SignedBeaconBlock::from_ssz_bytes(bytes).ok().map(Arc::new)).collect();
        blocks.context("a block is malformed").inspect_err(|_| self.network.penalize(peer))
    }

    async fn import_fetched(&self, peer: PeerId, blocks: Vec<Block<P>>) -> Result<(), ImportError> {
        let mut imported = 0;
        for block in blocks {
            let now = self.now();
            let import = async {
                let proposed =
                    self.chain.call(move |chain| chain.check_proposal(block, Origin::Fetched, now)).await??;
                self.import(proposed, now).await
            };
            match import.await {
                Ok(()) => imported += 1,
                Err(ImportError::Known) => {}
                Err(error @ ImportError::Position(_)) => return Err(error),
                Err(error) => {
                    // An invalid payload is not held against the peer, who may not have verified it either.
                    if matches!(error, ImportError::Invalid(_)) {
                        self.network.penalize(peer);
                    }
                    warn!(self.log, "Could not import a fetched block"; "error" => %error);
                    return Err(error);
                }
            }
        }
        if imported > 0 {
            info!(self.log, "Fetched missed blocks"; "count" => imported, "head_slot" => %self.view().head().slot);
        }
        Ok(())
    }

    pub(crate) async fn answer(&self, request: BlockRequest, responder: Responder) {
        let view = self.view();
        if let Err(error) =
            self.peer_readers.run(move || send_blocks(&view, request, responder)).await.flatten()
        {
            warn!(self.log, "Could not answer a peer"; "error" => format!("{error:#}"));
        }
    }
}

/// A range from before this node's history gets no answer, since an empty one would say that its slots were missed.
fn send_blocks<P: Preset>(view: &View<P>, request: BlockRequest, responder: Responder) -> Result<()> {
    let roots = match request {
        BlockRequest::Roots(roots) => roots,
        BlockRequest::Range { start, .. } if start < view.earliest_slot => return Ok(()),
        BlockRequest::Range { start, count } => {
            let blocks = view.canonical_from(start, count as usize)?.into_iter();
            blocks
                .take_while(|block| block.slot < start.saturating_add(count))
                .map(|block| block.root)
                .collect()
        }
    };
    let mut outcome = Ok(());
    let blocks = roots.into_iter().filter_map(|root| view.store().block(root).transpose());
    let readable = blocks.map_while(|block| block.map_err(|error| outcome = Err(error)).ok());
    responder.respond(readable.map(|block| (block.message.slot, block.as_ssz_bytes())));
    Ok(outcome?)
}
