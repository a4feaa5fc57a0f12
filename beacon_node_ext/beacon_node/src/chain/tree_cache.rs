//! Caches the trees that the API has computed last.
//!
//! A tree takes a shuffle of every validator, and every open dashboard asks for the same two slots.
//! Trees are computed from a view, so no request waits for the chain's thread.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, PoisonError};

use anyhow::Result;
use tree::{Tree, TreeBasis};
use types::{Preset, Root, Slot};

use super::BeaconChainView;

const CAPACITY: usize = 2;

/// Each tree is keyed by its dependent root: the last block before its epoch.
#[derive(Default)]
pub(crate) struct TreeCache(Mutex<VecDeque<(Root, Arc<Tree>)>>);

impl TreeCache {
    /// The canonical tree of any slot up to the end of the epoch after `now`. Concurrent callers
    /// share one computation.
    pub(crate) fn get<P: Preset>(
        &self,
        view: &BeaconChainView<P>,
        slot: Slot,
        now: Slot,
    ) -> Result<Arc<Tree>> {
        let epoch = slot.epoch::<P>();
        let lock = || self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let root = view.block_before(epoch);
        let is_of_epoch = |(before, tree): &&(Root, Arc<Tree>)| {
            *before == root && tree.slot().epoch::<P>() == epoch
        };
        let basis = lock()
            .iter()
            .find(is_of_epoch)
            .map(|(_, tree)| tree.basis().clone());
        // An old state can take long to rebuild, so that is done without the lock.
        let basis = match basis {
            Some(basis) => basis,
            None => Arc::new(TreeBasis::of_state(&*view.state_at(slot.min(now))?, epoch)?),
        };
        let mut trees = lock();
        if let Some((_, tree)) = trees
            .iter()
            .filter(is_of_epoch)
            .find(|(_, tree)| tree.slot() == slot)
        {
            return Ok(tree.clone());
        }
        let tree = Arc::new(tree::get_tree(basis, slot));
        trees.push_front((root, tree.clone()));
        trees.truncate(CAPACITY);
        Ok(tree)
    }
}
