//! The chain database: every block that is or may become canonical, and periodic finalized states.
//!
//! Blocks are ordered by slot. Those that finality cuts off are deleted, so up to the finalized
//! slot the table is the canonical chain. Any other state is rebuilt by replaying blocks on the
//! snapshot before it; blocks that were backfilled before a checkpoint have no such snapshot.
//! Values are SSZ in raw Snappy, and every write is on disk when it returns.

mod invalid_blocks;

use std::marker::PhantomData;
use std::path::Path;
use std::sync::OnceLock;

use redb::{Database, ReadableDatabase, ReadableTable, TableDefinition, WriteTransaction};
use ssz::{Decode, Encode};
use types::{BeaconState, Preset, Root, SignedBeaconBlock, Slot, SlotCheckpoint};

const FORMAT_VERSION: u64 = 1;
/// Enough for the upper pages of the tables. The system caches the file too, and can take that
/// memory back.
const CACHE_BYTES: usize = 1 << 20;
/// [`Store::put_blocks`] ends a transaction at this size, since other writers wait for it.
const TRANSACTION_BYTES: usize = 1 << 20;

type Key = (u64, [u8; 32]);

const META: TableDefinition<&str, u64> = TableDefinition::new("meta");
const BLOCKS: TableDefinition<Key, &[u8]> = TableDefinition::new("blocks");
const BLOCK_SLOTS: TableDefinition<[u8; 32], u64> = TableDefinition::new("block_slots");
/// From a state root to the block whose post-state it is.
const STATE_ROOTS: TableDefinition<[u8; 32], [u8; 32]> = TableDefinition::new("state_roots");
/// The post-states of some finalized blocks, under the keys of those blocks.
const SNAPSHOTS: TableDefinition<Key, &[u8]> = TableDefinition::new("snapshots");

/// Why the database could not be opened, read or written.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// An I/O error, or another failure in `redb`.
    #[error("{0}")]
    Database(redb::Error),
    /// The file has this format version, which this build cannot read.
    #[error("it has format version {0}, but this build reads only version {FORMAT_VERSION}")]
    Version(u64),
    /// The file is corrupt.
    #[error("it is damaged: {0}")]
    Damaged(String),
    /// An earlier write failed, for this reason.
    #[error("{0}")]
    Unwritable(String),
}

impl<E: Into<redb::Error>> From<E> for Error {
    fn from(error: E) -> Self {
        match error.into() {
            redb::Error::Corrupted(cause) => Self::Damaged(cause),
            error => Self::Database(error),
        }
    }
}

/// The database of one chain's blocks and state snapshots.
pub struct Store<P> {
    db: Database,
    /// The cause of the first failed write. After one, `redb` accepts no more.
    failure: OnceLock<String>,
    preset: PhantomData<P>,
}

impl<P: Preset> Store<P> {
    /// Opens the database, or creates it. An existing file is read in full to check its integrity,
    /// since `redb` otherwise trusts it.
    pub fn open(path: &Path) -> Result<Self, Error> {
        let db = Database::builder()
            .set_cache_size(CACHE_BYTES)
            .set_check_integrity_on_open(true)
            .create(path)?;
        let store = Self {
            db,
            failure: OnceLock::new(),
            preset: PhantomData,
        };
        store.write(|txn| {
            let mut meta = txn.open_table(META)?;
            let version = meta
                .get("version")?
                .map_or(FORMAT_VERSION, |version| version.value());
            if version != FORMAT_VERSION {
                return Err(Error::Version(version));
            }
            meta.insert("version", version)?;
            // Opening a table for writing creates it, and readers can then count on it.
            txn.open_table(BLOCKS)?;
            txn.open_table(BLOCK_SLOTS)?;
            txn.open_table(STATE_ROOTS)?;
            txn.open_table(SNAPSHOTS)?;
            Ok(())
        })?;
        Ok(store)
    }

    fn write(
        &self,
        change: impl FnOnce(&WriteTransaction) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let write = || {
            let txn = self.db.begin_write()?;
            change(&txn)?;
            Ok(txn.commit()?)
        };
        write().inspect_err(|error: &Error| _ = self.failure.set(error.to_string()))
    }

    /// Fails once any write has, with the same cause.
    pub fn check_writable(&self) -> Result<(), Error> {
        self.failure
            .get()
            .map_or(Ok(()), |cause| Err(Error::Unwritable(cause.clone())))
    }

    /// Adds a block and, in the same step, deletes the blocks that it makes impossible.
    pub fn put_block(
        &self,
        root: Root,
        block: &SignedBeaconBlock<P>,
        abandoned: &[SlotCheckpoint],
    ) -> Result<(), Error> {
        let bytes = compress(block)?;
        self.write(|txn| {
            Self::insert(txn, root, block, &bytes)?;
            Self::delete(txn, abandoned)
        })
    }

    /// Adds blocks, each given with its root, in a few short transactions. After a crash or a
    /// failure, the stored ones are the first that were given.
    pub fn put_blocks<'a>(
        &self,
        blocks: impl IntoIterator<Item = (Root, &'a SignedBeaconBlock<P>)>,
    ) -> Result<(), Error> {
        let mut blocks = blocks.into_iter().peekable();
        while blocks.peek().is_some() {
            let mut group = Vec::new();
            let mut size = 0;
            while let Some((root, block)) = blocks.next_if(|_| size < TRANSACTION_BYTES) {
                let bytes = compress(block)?;
                size += bytes.len();
                group.push((root, block, bytes));
            }
            self.write(|txn| {
                let mut group = group.iter();
                group.try_for_each(|(root, block, bytes)| Self::insert(txn, *root, block, bytes))
            })?;
        }
        Ok(())
    }

    fn insert(
        txn: &WriteTransaction,
        root: Root,
        block: &SignedBeaconBlock<P>,
        compressed: &[u8],
    ) -> Result<(), Error> {
        let slot = block.message.slot.0;
        txn.open_table(BLOCKS)?.insert((slot, root.0), compressed)?;
        txn.open_table(BLOCK_SLOTS)?.insert(root.0, slot)?;
        txn.open_table(STATE_ROOTS)?
            .insert(block.message.state_root.0, root.0)?;
        Ok(())
    }

    /// Deletes blocks that can no longer become canonical.
    pub fn delete_blocks(&self, abandoned: &[SlotCheckpoint]) -> Result<(), Error> {
        if abandoned.is_empty() {
            Ok(())
        } else {
            self.write(|txn| Self::delete(txn, abandoned))
        }
    }

    fn delete(txn: &WriteTransaction, abandoned: &[SlotCheckpoint]) -> Result<(), Error> {
        let mut blocks = txn.open_table(BLOCKS)?;
        let mut slots = txn.open_table(BLOCK_SLOTS)?;
        let mut state_roots = txn.open_table(STATE_ROOTS)?;
        for SlotCheckpoint { slot, root } in abandoned {
            slots.remove(root.0)?;
            if let Some(bytes) = blocks.remove((slot.0, root.0))? {
                state_roots.remove(
                    decompress::<SignedBeaconBlock<P>>(bytes.value())?
                        .message
                        .state_root
                        .0,
                )?;
            }
        }
        Ok(())
    }

    /// The slot of a stored block.
    pub fn slot_of(&self, root: Root) -> Result<Option<Slot>, Error> {
        Ok(self
            .db
            .begin_read()?
            .open_table(BLOCK_SLOTS)?
            .get(root.0)?
            .map(|slot| Slot(slot.value())))
    }

    /// The stored block with this root.
    pub fn block(&self, root: Root) -> Result<Option<SignedBeaconBlock<P>>, Error> {
        let Some(slot) = self.slot_of(root)? else {
            return Ok(None);
        };
        let blocks = self.db.begin_read()?.open_table(BLOCKS)?;
        blocks
            .get((slot.0, root.0))?
            .map(|bytes| decompress(bytes.value()))
            .transpose()
    }

    /// The block whose post-state has this root.
    pub fn block_with_state(&self, state_root: Root) -> Result<Option<Root>, Error> {
        Ok(self
            .db
            .begin_read()?
            .open_table(STATE_ROOTS)?
            .get(state_root.0)?
            .map(|root| root.value().into()))
    }

    /// The first `limit` blocks from `start` on, of any branch, by slot.
    pub fn blocks_from(&self, start: Slot, limit: usize) -> Result<Vec<SlotCheckpoint>, Error> {
        let blocks = self.db.begin_read()?.open_table(BLOCKS)?;
        blocks
            .range((start.0, [0; 32])..)?
            .take(limit)
            .map(|entry| Ok(checkpoint(entry?.0.value())))
            .collect()
    }

    /// The latest block at or before `slot`, of any branch.
    pub fn latest_block(&self, slot: Slot) -> Result<Option<SlotCheckpoint>, Error> {
        self.last_key(BLOCKS, slot)
    }

    /// Stores `state`, the post-state of the finalized block `root`.
    pub fn put_snapshot(&self, root: Root, state: &BeaconState<P>) -> Result<(), Error> {
        let bytes = compress(state)?;
        self.write(|txn| {
            Ok(txn
                .open_table(SNAPSHOTS)?
                .insert((state.slot.0, root.0), bytes.as_slice())
                .map(drop)?)
        })
    }

    /// The block of the latest snapshot at or before `slot`.
    pub fn latest_snapshot(&self, slot: Slot) -> Result<Option<SlotCheckpoint>, Error> {
        self.last_key(SNAPSHOTS, slot)
    }

    /// The stored post-state of `block`, which [`Self::latest_snapshot`] has returned.
    pub fn snapshot(&self, block: SlotCheckpoint) -> Result<BeaconState<P>, Error> {
        let snapshots = self.db.begin_read()?.open_table(SNAPSHOTS)?;
        let bytes = snapshots.get((block.slot.0, block.root.0))?;
        decompress(
            bytes
                .ok_or_else(|| {
                    Error::Damaged(format!("the state at slot {} is missing", block.slot))
                })?
                .value(),
        )
    }

    fn last_key(
        &self,
        table: TableDefinition<Key, &[u8]>,
        up_to: Slot,
    ) -> Result<Option<SlotCheckpoint>, Error> {
        let table = self.db.begin_read()?.open_table(table)?;
        let last = table
            .range(..=(up_to.0, [0xff; 32]))?
            .next_back()
            .transpose()?;
        Ok(last.map(|(key, _)| checkpoint(key.value())))
    }
}

fn checkpoint((slot, root): Key) -> SlotCheckpoint {
    SlotCheckpoint {
        slot: Slot(slot),
        root: root.into(),
    }
}

fn compress(value: &impl Encode) -> Result<Vec<u8>, Error> {
    Ok(snap::raw::Encoder::new()
        .compress_vec(&value.as_ssz_bytes())
        .map_err(std::io::Error::from)?)
}

fn decompress<T: Decode>(bytes: &[u8]) -> Result<T, Error> {
    let bytes = snap::raw::Decoder::new()
        .decompress_vec(bytes)
        .map_err(|error| Error::Damaged(error.to_string()))?;
    T::from_ssz_bytes(&bytes).map_err(|error| Error::Damaged(format!("{error:?}")))
}

#[cfg(test)]
mod tests {
    use types::{BeaconBlock, Minimal};

    use super::*;

    fn block(slot: u64, name: u8) -> (SlotCheckpoint, SignedBeaconBlock<Minimal>) {
        let message = BeaconBlock {
            slot: Slot(slot),
            state_root: Root::repeat_byte(!name),
            ..BeaconBlock::default()
        };
        (
            checkpoint((slot, [name; 32])),
            SignedBeaconBlock {
                message,
                signature: Default::default(),
            },
        )
    }

    #[test]
    fn blocks_survive_reopening_and_abandoned_ones_are_gone() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("chain");
        let (a, block_a) = block(1, 1);
        let (b, block_b) = block(1, 2);
        let (c, block_c) = block(4, 3);
        let store = Store::open(&path).unwrap();
        store.put_block(a.root, &block_a, &[]).unwrap();
        store.put_block(b.root, &block_b, &[]).unwrap();
        store.put_block(c.root, &block_c, &[b]).unwrap();
        drop(store);

        let store = Store::<Minimal>::open(&path).unwrap();
        assert_eq!(store.blocks_from(Slot(0), 10).unwrap(), [a, c]);
        assert_eq!(store.latest_block(Slot(3)).unwrap(), Some(a));
        assert_eq!(
            (store.block(a.root).unwrap(), store.block(b.root).unwrap()),
            (Some(block_a), None)
        );
        assert_eq!(
            store.block_with_state(block_c.message.state_root).unwrap(),
            Some(c.root)
        );
        assert_eq!(
            store.block_with_state(block_b.message.state_root).unwrap(),
            None
        );
    }

    #[test]
    fn a_newer_format_is_refused_by_name() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("chain");
        let store = Store::<Minimal>::open(&path).unwrap();
        store
            .write(|txn| Ok(txn.open_table(META)?.insert("version", 2).map(drop)?))
            .unwrap();
        drop(store);
        assert!(matches!(
            Store::<Minimal>::open(&path),
            Err(Error::Version(2))
        ));
    }
}
