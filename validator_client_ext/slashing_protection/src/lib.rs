//! Slashing protection by watermarks: the highest source and target that a key has voted for, and
//! the highest slot for which it has signed a block.
//!
//! Keys that have always voted together form a cohort and share one vote watermark. So recording a
//! vote is one small write for all keys, however many there are. An approval is on disk before it
//! is returned.

use std::collections::BTreeMap;
use std::path::Path;

use redb::{Database, ReadableTable, TableDefinition, WriteTransaction};
use types::{PublicKeyBytes, Root, Slot, VoteData};

const FORMAT_VERSION: u64 = 1;
const CACHE_BYTES: usize = 4 << 20;

/// The source slot, target slot and signing root of the latest vote.
type VoteWatermark = Option<(u64, u64, [u8; 32])>;

const META: TableDefinition<&str, &[u8]> = TableDefinition::new("meta");
const KEY_COHORTS: TableDefinition<[u8; 48], u64> = TableDefinition::new("key_cohorts");
/// A cohort's size and watermark.
const COHORTS: TableDefinition<u64, (u64, VoteWatermark)> = TableDefinition::new("cohorts");
/// The slot and signing root of a key's latest block.
const BLOCKS: TableDefinition<[u8; 48], (u64, [u8; 32])> = TableDefinition::new("blocks");

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error("{0}")]
    Database(redb::Error),
    #[error("it is not a slashing-protection database of format version {FORMAT_VERSION} (it says {0:?})")]
    Version(Option<u64>),
    #[error("it is from another network")]
    WrongNetwork,
    #[error("it is damaged: a key's history is missing")]
    Damaged,
}

impl<E: Into<redb::Error>> From<E> for Error {
    fn from(error: E) -> Self {
        Self::Database(error.into())
    }
}

/// Why a message must not be signed.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Unsafe {
    #[error("a different message was signed for slot {0}, and this one is not for a later slot")]
    NotLater(Slot),
    #[error("a vote with source slot {0} was signed, and this one would surround it")]
    SourceMovedBack(Slot),
    #[error("the source is not before the target")]
    SourceNotBeforeTarget,
}

pub type Approval = Result<(), Unsafe>;

/// Keys that share a vote watermark.
#[derive(Debug)]
pub struct Cohort {
    id: u64,
    /// Places in the list of keys that the database was opened with.
    pub keys: Vec<usize>,
}

pub struct SlashingProtection {
    db: Database,
    cohorts: Vec<Cohort>,
}

impl SlashingProtection {
    /// Makes an empty database, unless there is one. That is safe only for keys that have never signed.
    pub fn initialize(path: &Path, genesis_validators_root: Root) -> Result<(), Error> {
        if path.exists() {
            return Ok(());
        }
        // A crash must not leave a file that looks like a database and is not.
        let partial = path.with_added_extension("partial");
        _ = std::fs::remove_file(&partial);
        let db = Database::create(&partial)?;
        write(&db, |txn| {
            let mut meta = txn.open_table(META)?;
            meta.insert("version", FORMAT_VERSION.to_le_bytes().as_slice())?;
            meta.insert("genesis_validators_root", genesis_validators_root.as_slice())?;
            Ok(())
        })?;
        drop(db);
        Ok(std::fs::rename(partial, path)?)
    }

    /// Opens an existing database for these distinct keys. Keys that it has not seen start with no history.
    pub fn open(path: &Path, genesis_validators_root: Root, keys: &[PublicKeyBytes]) -> Result<Self, Error> {
        let db = Database::builder().set_cache_size(CACHE_BYTES).open(path)?;
        let cohorts = write(&db, |txn| {
            let meta = txn.open_table(META)?;
            let version =
                meta.get("version")?.and_then(|bytes| bytes.value().try_into().ok()).map(u64::from_le_bytes);
            if version != Some(FORMAT_VERSION) {
                return Err(Error::Version(version));
            }
            if meta
                .get("genesis_validators_root")?
                .is_none_or(|root| root.value() != genesis_validators_root.as_slice())
            {
                return Err(Error::WrongNetwork);
            }
            form_cohorts(txn, keys)
        })?;
        Ok(Self { db, cohorts })
    }

    /// Records a vote for all keys in one write, and says for each cohort whether it may sign.
    pub fn approve_vote(
        &mut self,
        data: &VoteData,
        signing_root: Root,
    ) -> Result<Vec<(&Cohort, Approval)>, Error> {
        write(&self.db, |txn| {
            let mut table = txn.open_table(COHORTS)?;
            let mut verdicts = Vec::new();
            for cohort in &self.cohorts {
                let (size, latest) = table.get(cohort.id)?.ok_or(Error::Damaged)?.value();
                let verdict = check_vote(latest, data, signing_root);
                if verdict.is_ok() {
                    table.insert(
                        cohort.id,
                        (size, Some((data.source.slot.0, data.target.slot.0, signing_root.0))),
                    )?;
                }
                verdicts.push((cohort, verdict));
            }
            Ok(verdicts)
        })
    }

    pub fn approve_block(
        &mut self,
        key: &PublicKeyBytes,
        slot: Slot,
        signing_root: Root,
    ) -> Result<Approval, Error> {
        write(&self.db, |txn| {
            let mut table = txn.open_table(BLOCKS)?;
            let (block, latest) = ((slot.0, signing_root.0), table.get(key.0)?.map(|latest| latest.value()));
            if let Some((latest_slot, _)) = latest.filter(|latest| *latest != block && latest.0 >= slot.0) {
                return Ok(Err(Unsafe::NotLater(Slot(latest_slot))));
            }
            table.insert(key.0, block)?;
            Ok(Ok(()))
        })
    }
}

fn write<T>(db: &Database, change: impl FnOnce(&WriteTransaction) -> Result<T, Error>) -> Result<T, Error> {
    let txn = db.begin_write()?;
    let result = change(&txn)?;
    txn.commit()?;
    Ok(result)
}

fn check_vote(latest: VoteWatermark, data: &VoteData, signing_root: Root) -> Approval {
    let (source, target) = (data.source.slot.0, data.target.slot.0);
    match latest {
        _ if source >= target => Err(Unsafe::SourceNotBeforeTarget),
        Some(latest) if latest == (source, target, signing_root.0) => Ok(()),
        Some((_, latest, _)) if target <= latest => Err(Unsafe::NotLater(Slot(latest))),
        Some((latest, ..)) if source < latest => Err(Unsafe::SourceMovedBack(Slot(latest))),
        _ => Ok(()),
    }
}

/// Groups the keys by their history. Where only part of a cohort is present, that part leaves it
/// with a copy of the watermark, so the absent keys keep the history that they really have.
fn form_cohorts(txn: &WriteTransaction, keys: &[PublicKeyBytes]) -> Result<Vec<Cohort>, Error> {
    let (mut key_cohorts, mut table) = (txn.open_table(KEY_COHORTS)?, txn.open_table(COHORTS)?);
    let mut groups: BTreeMap<Option<u64>, Vec<usize>> = BTreeMap::new();
    for (place, key) in keys.iter().enumerate() {
        groups.entry(key_cohorts.get(key.0)?.map(|id| id.value())).or_default().push(place);
    }

    let mut cohorts = Vec::new();
    for (old_id, places) in groups {
        let (present, mut watermark) = (places.len() as u64, None);
        if let Some(id) = old_id {
            let (size, latest) = table.get(id)?.ok_or(Error::Damaged)?.value();
            if size == present {
                cohorts.push(Cohort { id, keys: places });
                continue;
            }
            table.insert(id, (size.saturating_sub(present), latest))?;
            watermark = latest;
        }
        let id = table.last()?.map_or(0, |(id, _)| id.value().saturating_add(1));
        table.insert(id, (present, watermark))?;
        for key in places.iter().filter_map(|place| keys.get(*place)) {
            key_cohorts.insert(key.0, id)?;
        }
        cohorts.push(Cohort { id, keys: places });
    }
    Ok(cohorts)
}
