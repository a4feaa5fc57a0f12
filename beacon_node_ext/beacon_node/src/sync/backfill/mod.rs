//! Backfill: downloads the blocks before the checkpoint that the node started from, newest first,
//! back to genesis.
//!
//! The stored blocks always form one chain, so the oldest of them is all the progress that a
//! restart needs. Nothing here runs on the chain's thread.

mod sources;
mod verification;

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use network::{BlockRequest, PeerId};
use slog::{debug, error, info};
use tokio::time::Instant;
use types::constants::MAX_REQUEST_BLOCKS_DENEB;
use types::{Preset, Root, Slot};

use self::sources::Sources;
use self::verification::verify_ancestors;
use super::requests::SlotRange;
use super::scheduler::GIVE_UP_AFTER;
use crate::Node;
use crate::blocking_executor::BlockingExecutor;
use crate::chain::{BeaconChainView, DecodedBlock, genesis_block_of};

/// Progress is logged at each multiple of this many slots.
const SLOTS_PER_LOG_LINE: u64 = 4096;

/// The oldest stored block.
#[derive(Clone, Copy)]
struct Oldest {
    slot: Slot,
    parent_root: Root,
}

impl Oldest {
    fn read<P: Preset>(view: &BeaconChainView<P>) -> Result<Self> {
        let first = view.store().blocks_from(Slot(0), 1)?.pop();
        let block = first.map(|it| view.store().block(it.root)).transpose()?;
        let block = block.flatten().context("the database has no blocks")?;
        Ok(Self {
            slot: block.message.slot,
            parent_root: block.message.parent_root,
        })
    }
}

/// The database has failed, through no fault of the peer.
#[derive(Debug, thiserror::Error)]
#[error("cannot write to the chain database")]
struct Unwritable(#[source] store::Error);

struct Backfill<'a, P: Preset> {
    node: &'a Node<P>,
    /// Its threads are not those that check new blocks.
    executor: BlockingExecutor,
    sources: Sources,
    oldest: Oldest,
}

impl<P: Preset> Node<P> {
    /// Returns once the node has every block since genesis, or never can.
    pub(super) async fn run_backfill(&self) {
        if self.view().earliest_slot == Slot(0) {
            return;
        }
        let run = async {
            let executor = BlockingExecutor::default();
            let view = self.view();
            let oldest = executor.run(move || Oldest::read(&view)).await??;
            let backfill = Backfill {
                node: self,
                executor,
                sources: Sources::default(),
                oldest,
            };
            backfill.run().await
        };
        match run.await {
            Ok(()) => info!(self.log, "Backfill is complete"),
            Err(error) => {
                error!(self.log, "Backfill has stopped"; "error" => format!("{error:#}"))
            }
        }
    }
}

impl<P: Preset> Backfill<'_, P> {
    async fn run(mut self) -> Result<()> {
        let node = self.node;
        let genesis_root = node.view().genesis_root;
        let mut logged = None;
        while self.oldest.parent_root != genesis_root {
            ensure!(
                self.oldest.slot > Slot(1),
                "the checkpoint does not descend from this network's genesis block"
            );
            let stage = self.oldest.slot.0 / SLOTS_PER_LOG_LINE;
            if logged.replace(stage) != Some(stage) {
                info!(node.log, "Backfilling"; "earliest_slot" => %self.oldest.slot);
            }
            let (peer, earliest) = self.wait_for_source().await;
            match self.take_turn(peer, earliest).await {
                Ok(()) => {}
                Err(error) if error.is::<Unwritable>() => return Err(error),
                Err(error) => {
                    debug!(node.log, "Could not backfill from a peer";
                        "peer" => %peer, "error" => format!("{error:#}"));
                    self.sources.on_failure(peer, Instant::now());
                }
            }
        }
        self.store_genesis_block().await
    }

    /// Waits for a peer that has the next block, and that forward sync does not need. Returns it
    /// with its earliest slot.
    async fn wait_for_source(&mut self) -> (PeerId, Slot) {
        let sync = &self.node.sync;
        loop {
            let wait = match self.choose_source().filter(|_| !self.node.is_syncing()) {
                Some((peer, Duration::ZERO)) => {
                    return (peer, sync.scheduler().earliest_slot(peer));
                }
                Some((_, wait)) => wait.min(sync.hedge_delay),
                None => sync.hedge_delay,
            };
            tokio::time::sleep(wait).await;
        }
    }

    fn choose_source(&mut self) -> Option<(PeerId, Duration)> {
        let network = &self.node.network;
        let scheduler = self.node.sync.scheduler();
        self.sources.keep_only(|peer| scheduler.knows(peer));
        let peers = scheduler.idle_peers_with(self.oldest.slot.saturating_sub(1));
        drop(scheduler);
        // A peer is asked only when its whole rate limit is free, so half is left for new blocks.
        let largest = BlockRequest::Range {
            start: Slot(0),
            count: MAX_REQUEST_BLOCKS_DENEB,
        };
        let candidates = peers
            .into_iter()
            .filter(|(peer, _)| !network.is_banned(*peer))
            .map(|(peer, rank)| (peer, rank, network.blocks_delay(peer, &largest)));
        self.sources.choose(candidates, Instant::now())
    }

    /// Gets at least one more block from the peer, or fails.
    async fn take_turn(&mut self, peer: PeerId, earliest: Slot) -> Result<()> {
        const TOO_SLOW: &str = "the peer is too slow";
        let node = self.node;
        let first = self
            .oldest
            .slot
            .saturating_sub(self.sources.slots_for(peer));
        let range = SlotRange {
            first: first.max(earliest).max(Slot(1)),
            last: self.oldest.slot.saturating_sub(1),
        };
        let start = Instant::now();
        let answer = tokio::time::timeout(GIVE_UP_AFTER, node.request_range(peer, range));
        let blocks = answer.await.context(TOO_SLOW)??;
        let mut waited = start.elapsed();
        let mut count = blocks.len();
        if !self.store(peer, blocks).await? {
            if count > 0 {
                self.sources.on_short_response(peer, count);
            }
            // An empty range proves nothing, but a request by root crosses any gap.
            let request =
                node.request_blocks(peer, BlockRequest::Roots(vec![self.oldest.parent_root]));
            let start = Instant::now();
            let answer = tokio::time::timeout(GIVE_UP_AFTER.saturating_sub(waited), request);
            let blocks = answer.await.context(TOO_SLOW)??;
            waited += start.elapsed();
            count = blocks.len();
            ensure!(
                self.store(peer, blocks).await?,
                "the peer lacks the parent of the block at slot {}",
                self.oldest.slot
            );
        }
        self.sources
            .on_delivery(peer, count, waited, Instant::now());
        Ok(())
    }

    /// Stores the blocks if they lead up to the oldest stored one, and returns whether they do.
    async fn store(&mut self, peer: PeerId, blocks: Vec<DecodedBlock<P>>) -> Result<bool> {
        let Some(first) = blocks.first() else {
            return Ok(false);
        };
        let oldest = Oldest {
            slot: first.message.slot,
            parent_root: first.message.parent_root,
        };
        let wanted = self.oldest.parent_root;
        let view = self.node.view();
        let network = self.node.network.clone();
        let job = move || -> Result<bool> {
            let are_ancestors = verify_ancestors(&blocks, wanted, &view.head_state)
                .inspect_err(|offence| network.penalize_for(peer, offence))?;
            if are_ancestors {
                let newest_first = blocks.iter().rev().map(|block| (block.root(), &**block));
                view.store().put_blocks(newest_first).map_err(Unwritable)?;
            }
            Ok(are_ancestors)
        };
        let is_stored = self.executor.run_isolated(job).await??;
        if is_stored {
            self.oldest = oldest;
        }
        Ok(is_stored)
    }

    /// The genesis block has no signature, and not every client serves it, so it is made here.
    async fn store_genesis_block(&self) -> Result<()> {
        let testnet = self.node.testnet.clone();
        let view = self.node.view();
        let job = move || -> Result<()> {
            let block = genesis_block_of(testnet.genesis_state()?, &testnet.config)?;
            let block = DecodedBlock::new(block.into());
            ensure!(
                block.root() == view.genesis_root,
                "the genesis state has changed since the node started"
            );
            let stored = view.store().put_block(block.root(), &block, &[]);
            Ok(stored.map_err(Unwritable)?)
        };
        self.executor.run_isolated(job).await?
    }
}
