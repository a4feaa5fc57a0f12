//! The execution client's verdicts on blocks that were imported before it could give one.

use anyhow::{Context, Result};
use execution::PayloadStatus;
use slog::warn;
use types::*;

use super::Chain;

impl<P: Preset> Chain<P> {
    /// A valid payload vouches for all before it.
    pub(super) fn mark_verified(&mut self, root: Root) {
        self.fork_choice
            .tree()
            .ancestry(&root)
            .for_each(|block| _ = self.unverified.remove(&block.root));
    }

    /// Fails if a finalized payload is invalid, which no node can recover from by itself.
    pub(crate) fn on_payload_status(&mut self, root: Root, status: PayloadStatus) -> Result<()> {
        match status {
            PayloadStatus::Valid if self.unverified.contains(&root) => self.mark_verified(root),
            PayloadStatus::Invalid {
                error,
                latest_valid,
            } if self.unverified.contains(&root) => {
                warn!(self.log, "Dropping a block with an invalid payload"; "root" => %root, "reason" => %error);
                self.drop_branch(self.first_after(root, latest_valid)?.unwrap_or(root))?;
            }
            _ => return Ok(()),
        }
        self.update_head()
    }

    /// A block on `parent` has been found invalid, and with it all the blocks after `latest_valid`.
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
        let unverified = self
            .fork_choice
            .tree()
            .ancestry(&root)
            .take_while(|block| self.unverified.contains(&block.root));
        for block in unverified.filter(|_| hash.is_some()) {
            if self
                .store
                .block(block.root)?
                .map(|it| it.message.body.execution_payload.parent_hash)
                == hash
            {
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
