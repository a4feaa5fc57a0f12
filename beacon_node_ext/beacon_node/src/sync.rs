//! Fetching the blocks that gossip did not bring, and serving them to others.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use anyhow::{Context, Result, ensure};
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use network::{BlockRange, MAX_BLOCKS_PER_REQUEST, PeerId, Request};
use rand::seq::IndexedRandom;
use slog::{debug, info, warn};
use ssz::{Decode, Encode};
use tokio::sync::mpsc;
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
        }
    }

    /// Asks in the middle of each slot, when its block has had time to come by gossip.
    async fn ask_for_heads(&self) {
        let mut slot = self.clock.now();
        loop {
            let peers: Vec<_> =
                self.network.peers().await.choose_multiple(&mut rand::rng(), PEERS_ASKED).copied().collect();
            let ask = |peer| async move {
                let answer = self.network.request(peer, Request::Head(0)).await.ok()?;
                let head = SlotCheckpoint::from_ssz_bytes(answer.first()?).ok()?;
                self.lacks(head.root, head.slot).then(|| self.leads.try_send(Lead::Head(peer, head)).ok())?
            };
            let answers = peers.into_iter().map(ask).collect::<FuturesUnordered<_>>().count();
            slot = slot.saturating_add(1).max(self.clock.now());
            // A peer that does not answer must not hold up the next round.
            _ = tokio::time::timeout(self.clock.until(slot, self.clock.slot_ms() / 2), answers).await;
            self.clock.sleep_until(slot, self.clock.slot_ms() / 2).await;
        }
    }

    /// Whether a block at this slot could still matter, and is not here.
    fn lacks(&self, root: Root, slot: Slot) -> bool {
        let view = self.view();
        slot > view.finality.finalized.slot && view.unfinalized().iter().all(|block| block.root != root)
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
                .fetch(peer, Request::BlockByRoot(wanted))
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
            self.fetch_ranges(peer).await?;
        }
        branch.reverse();
        Ok(self.import_fetched(branch).await?)
    }

    /// Follows the peer's canonical chain from this node's head or, if that is on another branch, from finality.
    async fn fetch_ranges(&self, peer: PeerId) -> Result<()> {
        let (mut last, mut fallback) = (self.view().head().slot, Some(self.view().finality.finalized.slot));
        loop {
            let range = BlockRange { start: last.saturating_add(1), count: MAX_BLOCKS_PER_REQUEST };
            let blocks = self.fetch(peer, Request::BlocksByRange(range)).await?;
            let end = blocks.last().map(|block| block.message.slot).filter(|end| *end > last);
            // Duties on a head this old would cross the whole gap again after each imported block.
            if end.is_some() && self.view().head().slot.saturating_add(P::SLOTS_PER_EPOCH) < self.clock.now()
            {
                self.syncing.store(true, Ordering::Relaxed);
            }
            match (self.import_fetched(blocks).await, end, fallback.take()) {
                (Ok(()), Some(end), _) => last = end,
                (Ok(()), None, Some(finalized)) | (Err(ImportError::Position(_)), _, Some(finalized)) => {
                    last = finalized
                }
                (outcome, ..) => return Ok(outcome?),
            }
            // The peer does not get to hold up duties by being slow with its next answer.
            if self.clock.now() <= self.view().head().slot.saturating_add(P::SLOTS_PER_EPOCH) {
                self.syncing.store(false, Ordering::Relaxed);
            }
        }
    }

    async fn fetch(&self, peer: PeerId, request: Request) -> Result<Vec<Block<P>>> {
        let answer = self.network.request(peer, request).await?;
        ensure!(answer.len() as u64 <= MAX_BLOCKS_PER_REQUEST, "the peer sent too many blocks");
        answer
            .iter()
            .map(|bytes| {
                SignedBeaconBlock::from_ssz_bytes(bytes).ok().map(Arc::new).context("a block is malformed")
            })
            .collect()
    }

    async fn import_fetched(&self, blocks: Vec<Block<P>>) -> Result<(), ImportError> {
        let mut imported = 0;
        for block in blocks {
            let now = self.now();
            let import = move |chain: &mut crate::chain::Chain<P>| {
                let proposed = chain.check_proposal(block, Origin::Fetched, now)?;
                chain.import(proposed, now)
            };
            match self.chain.call(import).await? {
                Ok(()) => imported += 1,
                Err(ImportError::Known) => {}
                Err(error @ ImportError::Position(_)) => return Err(error),
                Err(error) => {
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

    pub(crate) async fn answer(&self, request: Request) -> Vec<Vec<u8>> {
        if let Request::Head(_) = request {
            return vec![self.view().head().as_ssz_bytes()];
        }
        self.read(move |view| stored_blocks(view, request)).await.flatten().unwrap_or_else(|error| {
            warn!(self.log, "Could not answer a peer"; "error" => format!("{error:#}"));
            Vec::new()
        })
    }
}

fn stored_blocks<P: Preset>(view: &View<P>, request: Request) -> Result<Vec<Vec<u8>>> {
    let roots = match request {
        Request::BlockByRoot(root) => vec![root],
        Request::BlocksByRange(BlockRange { start, count }) => view
            .canonical_from(start, count.min(MAX_BLOCKS_PER_REQUEST) as usize)?
            .iter()
            .map(|block| block.root)
            .collect(),
        _ => Vec::new(),
    };
    let blocks = roots.into_iter().filter_map(|root| view.store().block(root).transpose());
    blocks.map(|block| Ok(block?.as_ssz_bytes())).collect()
}
