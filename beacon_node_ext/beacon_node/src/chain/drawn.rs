//! The trees that the API has drawn last. One takes a shuffle of every validator, and each open
//! dashboard asks about the same two slots.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, PoisonError};

use anyhow::Result;
use tree::{Tree, TreeBasis};
use types::{Preset, Root, Slot};

use super::View;

const KEPT: usize = 2;

/// Each tree is under the last block before its epoch, which decides it.
#[derive(Default)]
pub(crate) struct DrawnTrees(Mutex<VecDeque<(Root, Arc<Tree>)>>);

impl DrawnTrees {
    /// For any slot up to the end of the epoch after `now`. Callers at the same time share one draw.
    pub(crate) fn get<P: Preset>(&self, view: &View<P>, slot: Slot, now: Slot) -> Result<Arc<Tree>> {
        let epoch = slot.epoch::<P>();
        let (root, mut trees) =
            (view.block_before(epoch), self.0.lock().unwrap_or_else(PoisonError::into_inner));
        let of_epoch = || {
            let kept =
                trees.iter().filter(|(before, tree)| *before == root && tree.slot().epoch::<P>() == epoch);
            kept.map(|(_, tree)| tree)
        };
        if let Some(tree) = of_epoch().find(|tree| tree.slot() == slot) {
            return Ok(tree.clone());
        }
        let basis = match of_epoch().next() {
            Some(tree) => tree.basis().clone(),
            None => Arc::new(TreeBasis::of_state(&*view.state_at(slot.min(now))?, epoch)?),
        };
        let tree = Arc::new(Tree::new(basis, slot));
        trees.push_front((root, tree.clone()));
        trees.truncate(KEPT);
        Ok(tree)
    }
}
