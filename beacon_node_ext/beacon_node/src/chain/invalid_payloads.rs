//! Remembers the blocks whose payloads are invalid. An execution client may later answer `SYNCING`
//! for the same payload, and the block must not then be imported optimistically.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use execution::PayloadStatus;
use types::{Root, Slot, SlotCheckpoint};

/// Only a slot's proposer can add to these, and finality prunes them. So nothing is evicted.
#[derive(Clone, Default)]
pub(super) struct InvalidPayloads {
    /// The slots of the blocks that have been found invalid since the node started.
    found: Arc<HashMap<Root, Slot>>,
    /// Those from earlier runs. `VALID` lifts such a verdict, so that an operator can recover from
    /// a faulty execution client by replacing it and restarting.
    stored: Arc<HashSet<Root>>,
}

impl InvalidPayloads {
    pub(super) fn new(stored: &[SlotCheckpoint]) -> Self {
        Self {
            found: Arc::default(),
            stored: Arc::new(stored.iter().map(|block| block.root).collect()),
        }
    }

    pub(super) fn insert(&mut self, block: SlotCheckpoint) {
        Arc::make_mut(&mut self.found).insert(block.root, block.slot);
    }

    /// Whether the block is refused whatever the execution client would say.
    pub(super) fn contains(&self, root: Root) -> bool {
        self.found.contains_key(&root)
    }

    /// Whether the block may be imported now that its payload has this status.
    pub(super) fn admits(&self, root: Root, status: &PayloadStatus) -> bool {
        !self.contains(root) && (*status == PayloadStatus::Valid || !self.stored.contains(&root))
    }

    pub(super) fn forget_up_to(&mut self, finalized: Slot) {
        if self.found.values().any(|slot| *slot <= finalized) {
            Arc::make_mut(&mut self.found).retain(|_, slot| *slot > finalized);
        }
    }
}
