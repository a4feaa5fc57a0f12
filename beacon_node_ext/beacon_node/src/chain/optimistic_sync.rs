//! [Optimistic sync]: handles the payload status of blocks that were imported before the execution
//! client could verify them.
//!
//! [Optimistic sync]: https://github.com/ethereum/consensus-specs/blob/master/sync/optimistic.md

use anyhow::{Context, Result};
use execution::PayloadStatus;
use slog::warn;
use types::{Preset, Root};

use super::Chain;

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
            _ => return Ok(()),
        }
        self.update_head()
    }

    /// Handles an invalid payload in a child of `parent`: every optimistic ancestor after
    /// `latest_valid` is invalid too.
    pub(super) fn on_invalid_child(
        &mut self,
        parent: Root,
        latest_valid: Option<Root>,
    ) -> Result<()> {
        let Some(first) = self.first_after(parent, latest_valid)? else {
            return Ok(());
        };
        self.drop_branch(first)?;
        self.update_head()
    }

    /// The unverified block, at or before `root`, whose payload builds on the one with this hash.
    fn first_after(&self, root: Root, hash: Option<Root>) -> Result<Option<Root>> {
        let Some(hash) = hash else {
            return Ok(None);
        };
        let unverified = self
            .fork_choice
            .tree()
            .ancestry(&root)
            .take_while(|block| self.unverified.contains(&block.root));
        for block in unverified {
            let stored = self.store.block(block.root)?;
            if stored.is_some_and(|it| it.message.body.execution_payload.parent_hash == hash) {
                return Ok(Some(block.root));
            }
        }
        Ok(None)
    }

    fn drop_branch(&mut self, root: Root) -> Result<()> {
        let mut fork_choice = self.fork_choice.clone();
        let removed = fork_choice
            .on_invalid_block(root)
            .context("the execution client finds a finalized payload invalid")?;
        self.delete(&removed)?;
        self.fork_choice = fork_choice;
        Ok(())
    }
}
