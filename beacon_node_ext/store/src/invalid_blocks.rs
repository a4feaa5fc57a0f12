//! The blocks whose payloads have been found invalid. Only their slots and roots are kept.

use redb::{ReadableDatabase, ReadableTable, TableDefinition, TableError};
use types::{Preset, Slot, SlotCheckpoint};

use crate::{Error, Key, Store, checkpoint};

/// The table is created with its first entry.
const INVALID_BLOCKS: TableDefinition<Key, ()> = TableDefinition::new("invalid_blocks");

impl<P: Preset> Store<P> {
    /// Records that `block` is invalid and, in the same step, deletes the stored blocks that fall
    /// with it. Records up to the `finalized` slot are dropped, since finality bars their blocks.
    pub fn put_invalid_block(
        &self,
        block: SlotCheckpoint,
        abandoned: &[SlotCheckpoint],
        finalized: Slot,
    ) -> Result<(), Error> {
        self.write(|txn| {
            let mut table = txn.open_table(INVALID_BLOCKS)?;
            table.insert((block.slot.0, block.root.0), ())?;
            table.retain_in(..=(finalized.0, [u8::MAX; 32]), |_, ()| false)?;
            Self::delete(txn, abandoned)
        })
    }

    /// The blocks that are on record as invalid, by slot.
    pub fn invalid_blocks(&self) -> Result<Vec<SlotCheckpoint>, Error> {
        let table = match self.db.begin_read()?.open_table(INVALID_BLOCKS) {
            Err(TableError::TableDoesNotExist(_)) => return Ok(Vec::new()),
            table => table?,
        };
        table
            .iter()?
            .map(|entry| Ok(checkpoint(entry?.0.value())))
            .collect()
    }
}
