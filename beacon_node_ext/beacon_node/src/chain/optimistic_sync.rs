//! [Optimistic sync]: handles the payload status of blocks that were imported before the execution
//! client could verify them.
//!
//! [Optimistic sync]: https://github.com/ethereum/consensus-specs/blob/master/sync/optimistic.md

use anyhow::{Context, Result, bail};
use execution::PayloadStatus;
use fork_choice::BlockSummary;
use slog::warn;
use types::{Preset, Root, SlotCheckpoint};

use super::Chain;

const FINALIZED_IS_INVALID: &str = "the execution client finds a finalized payload invalid";

impl<P: Preset> Chain<P> {
    /// Marks the payloads of `root` and of all its ancestors as valid.
    pub(super) fn mark_verified(&mut self, root: Root) {
        self.fork_choice
            .tree()
            .ancestry(&root)
            .for_each(|block| _ = self.unverified.remove(&block.root));
    }

    /// Applies the execution client's status for an optimistic block. Fails if a finalized payload
    /// is invalid, which no node can recover from by itself.
    pub(crate) fn on_payload_status(&mut self, root: Root, status: PayloadStatus) -> Result<()> {
        match status {
            PayloadStatus::Valid if self.unverified.contains(&root) => self.mark_verified(root),
            PayloadStatus::Invalid {
                error,
                latest_valid,
            } if self.unverified.contains(&root) => {
                warn!(self.log, "Dropping a block with an invalid payload";
                    "root" => %root, "reason" => %error);
                self.drop_branch(self.first_after(root, latest_valid)?.unwrap_or(root))?;
            }
            PayloadStatus::Invalid { .. } if self.is_finalized_optimistically(root)? => {
                bail!(FINALIZED_IS_INVALID)
            }
            _ => return Ok(()),
        }
        self.update_head()
    }

    /// Whether the block is an ancestor of a finalized block that is still unverified.
    fn is_finalized_optimistically(&self, root: Root) -> Result<bool> {
        let tree = self.fork_choice.tree();
        Ok(self.unverified.contains(&tree.finalized().root)
            && tree.get(&root).is_none()
            && self.store.slot_of(root)?.is_some())
    }

    /// Handles an invalid payload in `child`, which has not been imported: every optimistic
    /// ancestor after `latest_valid` is invalid too.
    pub(super) fn on_invalid_child(
        &mut self,
        child: SlotCheckpoint,
        parent: Root,
        latest_valid: Option<Root>,
    ) -> Result<()> {
        self.record_invalid(child, &[])?;
        if let Some(first) = self.first_after(parent, latest_valid)? {
            self.drop_branch(first)?;
        }
        self.update_head()
    }

    /// The unverified block, at or before `root`, whose payload builds on the one with this hash.
    /// The zero hash means that no payload of the chain is valid, which leaves only those that have
    /// been verified.
    fn first_after(&self, root: Root, hash: Option<Root>) -> Result<Option<Root>> {
        let Some(hash) = hash else {
            return Ok(None);
        };
        let unverified = self
            .fork_choice
            .tree()
            .ancestry(&root)
            .take_while(|block| self.unverified.contains(&block.root));
        if hash.is_zero() {
            return Ok(unverified.last().map(|block| block.root));
        }
        for block in unverified {
            let stored = self.store.block(block.root)?;
            if stored.is_some_and(|it| it.message.body.execution_payload.parent_hash == hash) {
                return Ok(Some(block.root));
            }
        }
        Ok(None)
    }

    /// Removes an invalid block and its descendants for good.
    fn drop_branch(&mut self, root: Root) -> Result<()> {
        let mut fork_choice = self.fork_choice.clone();
        let first = fork_choice
            .tree()
            .get(&root)
            .map(BlockSummary::checkpoint)
            .context("an unverified block is not in fork choice")?;
        let removed = fork_choice
            .on_invalid_block(root)
            .context(FINALIZED_IS_INVALID)?;
        let removed: Vec<_> = removed.iter().map(BlockSummary::checkpoint).collect();
        self.record_invalid(first, &removed)?;
        self.fork_choice = fork_choice;
        Ok(())
    }

    /// Bars `first` and the stored blocks of its `branch`, and deletes those. On disk `first` is
    /// enough, since the rest cannot be imported without it.
    fn record_invalid(&mut self, first: SlotCheckpoint, branch: &[SlotCheckpoint]) -> Result<()> {
        self.store
            .put_invalid_block(first, branch, self.fork_choice.tree().finalized().slot)
            .context("cannot write to the chain database")?;
        self.invalid.insert(first);
        for block in branch {
            self.invalid.insert(*block);
        }
        Ok(())
    }
}
