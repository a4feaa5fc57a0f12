//! One download: parent lookups from one peer, range sync if they fall short, and the import of
//! the blocks.

use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use network::{BlockRequest, PeerId};
use slog::{info, warn};
use tokio::time::Instant;
use types::{Preset, Root};

use super::SyncTarget;
use crate::Node;
use crate::chain::{BlockSource, DecodedBlock, ImportError, VERIFICATION_BUDGET};

/// How far back a branch is followed block by block before whole ranges are asked for.
const MAX_PARENT_LOOKUPS: u64 = 8;

/// Whether the error says nothing about the block or its sender.
pub(super) fn is_own_fault(error: &ImportError) -> bool {
    matches!(error, ImportError::Engine(_) | ImportError::Internal(_))
}

impl<P: Preset> Node<P> {
    /// Downloads and imports the chain up to `target`. Fails if the node still lacks that block
    /// afterwards.
    pub(super) async fn sync_to_target(
        self: &Arc<Self>,
        peer: PeerId,
        target: SyncTarget<P>,
    ) -> Result<()> {
        ensure!(!self.network.is_banned(peer), "the peer is banned");
        let promised = target.checkpoint();
        let mut wanted = promised.root;
        // The blocks that are yet to be imported, newest first.
        let mut branch = Vec::new();
        if let SyncTarget::Orphan(block) = target {
            wanted = block.message.parent_root;
            branch.push(block);
        }
        let slot = promised.slot;
        let is_near = slot <= self.view().head().slot.saturating_add(MAX_PARENT_LOOKUPS);
        let lookups = if is_near { MAX_PARENT_LOOKUPS } else { 0 };
        for _ in 0..lookups {
            self.imports.wait_for_import(wanted).await;
            if !self.lacks(wanted, slot) {
                break;
            }
            let Some(block) = self.lookup_block(peer, wanted).await? else {
                break;
            };
            wanted = block.message.parent_root;
            branch.push(block);
        }
        if self.lacks(wanted, slot) && !self.sync_range(peer, slot).await? {
            return Ok(());
        }
        branch.reverse();
        self.import_fetched(peer, peer, &branch).await?;
        ensure!(
            !self.lacks(promised.root, slot),
            "the peer did not send the block that it named"
        );
        Ok(())
    }

    /// Requests one block by root. Returns `None` if its signature cannot be checked before its
    /// ancestors are imported.
    async fn lookup_block(
        self: &Arc<Self>,
        peer: PeerId,
        root: Root,
    ) -> Result<Option<DecodedBlock<P>>> {
        let deadline = self.sync.scheduler().deadline(peer);
        let request = self.request_blocks(peer, BlockRequest::Roots(vec![root]));
        let answer = tokio::time::timeout_at(deadline.unwrap_or_else(Instant::now), request);
        let answer = answer.await.context("the peer is too slow")??.pop();
        let block = answer.context("the peer lacks a block of its own chain")?;
        match self
            .verify_block_for_gossip(
                block.clone(),
                BlockSource::Rpc,
                &mut self.verification_budget_for(&block),
            )
            .await
        {
            Ok(_)
            | Err(
                ImportError::Known | ImportError::Position(fork_choice::Error::UnknownParent(_)),
            ) => {}
            Err(ImportError::RepeatProposal) if !block.is_heavy() => {}
            Err(ImportError::UnverifiableProposer(_)) => return Ok(None),
            Err(error) => return Err(self.on_import_error(peer, &block, error).into()),
        }
        ensure!(
            block.root() == root,
            "the peer sent a block that was not asked for"
        );
        Ok(Some(block))
    }

    /// Imports the blocks that `peer` has sent for `leader`'s download.
    pub(super) async fn import_fetched(
        self: &Arc<Self>,
        leader: PeerId,
        peer: PeerId,
        blocks: &[DecodedBlock<P>],
    ) -> Result<(), ImportError> {
        let mut imported = 0;
        let mut supported_up_to = 0;
        for (position, block) in blocks.iter().enumerate() {
            let start = Instant::now();
            let source = if position < supported_up_to {
                BlockSource::RpcWithDescendant
            } else {
                BlockSource::Rpc
            };
            let mut outcome = self.import_one(block.clone(), source).await;
            if matches!(outcome, Err(ImportError::RepeatProposal)) {
                let branch = Vec::from_iter(blocks.iter().skip(position).cloned());
                let now = self.clock.now();
                let try_descendant = async {
                    let count = self
                        .run_verifier(move |verifier, view| {
                            verifier.find_signed_descendant(view, &branch, now)
                        })
                        .await?;
                    supported_up_to = position + count;
                    self.import_one(block.clone(), BlockSource::RpcWithDescendant)
                        .await
                };
                outcome = try_descendant.await;
            }
            match outcome {
                Ok(()) => {
                    imported += 1;
                    self.sync.note_delivery(peer);
                    self.sync.scheduler().note_new_block(leader, Instant::now());
                    *self.sync.catching_up() = self.is_head_old().then(|| (leader, Instant::now()));
                }
                Err(ImportError::Known) => {}
                Err(error) => return Err(self.on_import_error(peer, block, error)),
            }
            self.sync
                .scheduler()
                .note_progress(leader, start.elapsed(), Instant::now());
        }
        if imported > 0 {
            info!(self.log, "Fetched missed blocks";
                "count" => imported, "peer" => %peer, "head_slot" => %self.view().head().slot);
        }
        Ok(())
    }

    async fn import_one(
        self: &Arc<Self>,
        block: DecodedBlock<P>,
        source: BlockSource,
    ) -> Result<(), ImportError> {
        let mut budget = self.verification_budget_for(&block);
        let signed = self
            .verify_block_for_gossip(block, source, &mut budget)
            .await?;
        self.import_block(self.verify_proposer(signed).await?).await
    }

    /// Each downloaded block has its own budget, since the first that is refused ends the download.
    /// A child of a known block is checked whatever its weight.
    fn verification_budget_for(&self, block: &DecodedBlock<P>) -> usize {
        if self.view().tree.get(&block.message.parent_root).is_some() {
            usize::MAX
        } else {
            VERIFICATION_BUDGET
        }
    }

    /// Penalizes the peer if the error is its fault, and logs a serious error.
    fn on_import_error(
        &self,
        peer: PeerId,
        block: &DecodedBlock<P>,
        error: ImportError,
    ) -> ImportError {
        let is_offence = match error {
            ImportError::Invalid(_) => true,
            // The peer has made this node hash a heavy block for nothing.
            ImportError::KnownInvalid => {
                block.is_heavy()
                    && block.is_hashed()
                    && self.imports.verifier.has_failed(block.root())
            }
            ImportError::RepeatProposal | ImportError::UnverifiableProposer(_) => {
                block.is_heavy() && block.is_hashed()
            }
            // An invalid payload is not held against the peer, who may not have verified it either.
            _ => false,
        };
        if is_offence {
            self.network.penalize_for(peer, &error);
        }
        if matches!(
            error,
            ImportError::Invalid(_)
                | ImportError::Payload(_)
                | ImportError::Engine(_)
                | ImportError::Internal(_)
        ) {
            warn!(self.log, "Could not import a fetched block"; "peer" => %peer, "error" => %error);
        }
        error
    }
}
