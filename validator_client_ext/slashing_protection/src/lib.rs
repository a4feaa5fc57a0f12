//! Slashing protection by watermarks: the highest source and target that a key has voted or attested
//! for, and the highest slot for which it has signed a block.
//!
//! Keys that have always voted together form a cohort and share one vote watermark. So recording a
//! vote is one small write for all keys, however many there are. An approval is on disk before it
//! is returned. Votes and attestations are checked against each other, an epoch counting as its first slot.

mod cohorts;
mod interchange;
mod watermark;

use std::path::Path;

pub use interchange::Interchange;
use redb::{Database, ReadableTable, TableDefinition, WriteTransaction};
use types::{Epoch, PublicKeyBytes, Root, Slot, VoteData};

use crate::cohorts::{Cohort, form_cohorts, vote_watermark};
use crate::watermark::{Watermark, check, in_slots};

const FORMAT_VERSION: u64 = 1;
const CACHE_BYTES: usize = 4 << 20;

const META: TableDefinition<&str, &[u8]> = TableDefinition::new("meta");
const KEY_COHORTS: TableDefinition<[u8; 48], u64> = TableDefinition::new("key_cohorts");
/// A cohort's size, and its watermark in slots.
const COHORTS: TableDefinition<u64, (u64, Option<Watermark>)> = TableDefinition::new("cohorts");
/// In epochs.
const ATTESTATIONS: TableDefinition<[u8; 48], Watermark> = TableDefinition::new("attestations");
/// The slot and signing root of a key's latest block.
const BLOCKS: TableDefinition<[u8; 48], (u64, [u8; 32])> = TableDefinition::new("blocks");

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error("{0}")]
    Database(redb::Error),
    #[error("it is not a slashing-protection database")]
    Foreign,
    #[error("it has format version {0}, but this build reads only version {FORMAT_VERSION}")]
    Version(u64),
    #[error("it is from another network")]
    WrongNetwork,
    #[error("it is damaged: a key's history is missing")]
    Damaged,
    #[error("it is damaged: {0}")]
    Corrupted(String),
    #[error("it is not an EIP-3076 interchange: {0}")]
    Malformed(String),
}

impl<E: Into<redb::Error>> From<E> for Error {
    fn from(error: E) -> Self {
        match error.into() {
            redb::Error::Corrupted(cause) => Self::Corrupted(cause),
            error => Self::Database(error),
        }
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

pub struct SlashingProtection {
    db: Database,
    genesis_validators_root: Root,
    slots_per_epoch: u64,
    keys: Vec<PublicKeyBytes>,
    cohorts: Vec<Cohort>,
    /// The highest source and target epochs of any key. A vote that clears them needs no look at each key's.
    highest_attestation: Option<Watermark>,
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
            meta.insert(
                "genesis_validators_root",
                genesis_validators_root.as_slice(),
            )?;
            Ok(())
        })?;
        drop(db);
        Ok(std::fs::rename(partial, path)?)
    }

    /// Opens an existing database, with no keys to vote with yet.
    pub fn open(
        path: &Path,
        genesis_validators_root: Root,
        slots_per_epoch: u64,
    ) -> Result<Self, Error> {
        let db = Database::builder()
            .set_cache_size(CACHE_BYTES)
            .set_check_integrity_on_open(true)
            .open(path)?;
        let highest_attestation = write(&db, |txn| {
            let meta = txn.open_table(META)?;
            let version = meta
                .get("version")?
                .and_then(|bytes| bytes.value().try_into().ok())
                .map(u64::from_le_bytes);
            let version = version.ok_or(Error::Foreign)?;
            if version != FORMAT_VERSION {
                return Err(Error::Version(version));
            }
            if meta
                .get("genesis_validators_root")?
                .is_none_or(|root| root.value() != genesis_validators_root.as_slice())
            {
                return Err(Error::WrongNetwork);
            }
            highest_attestation(txn)
        })?;
        Ok(Self {
            db,
            genesis_validators_root,
            slots_per_epoch,
            keys: Vec::new(),
            cohorts: Vec::new(),
            highest_attestation,
        })
    }

    /// Names the distinct keys that vote from now on. One that has not been seen starts with no history.
    pub fn set_keys(&mut self, keys: Vec<PublicKeyBytes>) -> Result<(), Error> {
        self.cohorts = write(&self.db, |txn| form_cohorts(txn, &keys))?;
        self.keys = keys;
        Ok(())
    }

    /// Records a vote for all keys in one write, and says for each whether it may sign.
    pub fn approve_vote(
        &mut self,
        data: &VoteData,
        signing_root: Root,
    ) -> Result<Vec<Approval>, Error> {
        let vote = (data.source.slot.0, data.target.slot.0, signing_root.0);
        let mut approvals = vec![Err(Unsafe::SourceNotBeforeTarget); self.keys.len()];
        if data.source.slot >= data.target.slot {
            return Ok(approvals);
        }
        let after_attestation = |latest: Option<Watermark>| {
            check(latest.map(|it| in_slots(it, self.slots_per_epoch)), vote)
        };
        let clears_all = after_attestation(self.highest_attestation).is_ok();
        write(&self.db, |txn| {
            let mut table = txn.open_table(COHORTS)?;
            let attestations = txn.open_table(ATTESTATIONS)?;
            for cohort in &self.cohorts {
                let (size, latest) = table.get(cohort.id)?.ok_or(Error::Damaged)?.value();
                let verdict = check(latest, vote);
                let mut is_signed = false;
                for place in &cohort.keys {
                    let (approval, key) = approvals
                        .get_mut(*place)
                        .zip(self.keys.get(*place))
                        .ok_or(Error::Damaged)?;
                    let attested = if clears_all {
                        None
                    } else {
                        attestations.get(key.0)?.map(|it| it.value())
                    };
                    *approval = verdict.and(after_attestation(attested));
                    is_signed |= approval.is_ok();
                }
                if is_signed {
                    table.insert(cohort.id, (size, Some(vote)))?;
                }
            }
            Ok(approvals)
        })
    }

    /// Records one attestation for all these keys in one write, and says for each whether it may sign.
    pub fn approve_attestation(
        &mut self,
        keys: &[PublicKeyBytes],
        (source, target): (Epoch, Epoch),
        signing_root: Root,
    ) -> Result<Vec<Approval>, Error> {
        if source > target {
            return Ok(vec![Err(Unsafe::SourceNotBeforeTarget); keys.len()]);
        }
        let attestation = (source.0, target.0, signing_root.0);
        let as_slots = |it| in_slots(it, self.slots_per_epoch);
        self.highest_attestation = Some(watermark::merge(self.highest_attestation, attestation));
        write(&self.db, |txn| {
            let mut table = txn.open_table(ATTESTATIONS)?;
            let key_cohorts = txn.open_table(KEY_COHORTS)?;
            let cohorts = txn.open_table(COHORTS)?;
            let approve = |key: &PublicKeyBytes| {
                let attested = table.get(key.0)?.map(|it| as_slots(it.value()));
                let voted = vote_watermark(&key_cohorts, &cohorts, key)?;
                let approval =
                    check(attested, as_slots(attestation)).and(check(voted, as_slots(attestation)));
                if approval.is_ok() {
                    table.insert(key.0, attestation)?;
                }
                Ok(approval)
            };
            keys.iter().map(approve).collect()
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
            let block = (slot.0, signing_root.0);
            let latest = table.get(key.0)?.map(|latest| latest.value());
            let is_repeat = latest == Some(block) && block.1 != watermark::UNKNOWN_ROOT;
            if let Some((latest_slot, _)) = latest.filter(|latest| !is_repeat && latest.0 >= slot.0)
            {
                return Ok(Err(Unsafe::NotLater(Slot(latest_slot))));
            }
            table.insert(key.0, block)?;
            Ok(Ok(()))
        })
    }
}

fn write<T>(
    db: &Database,
    change: impl FnOnce(&WriteTransaction) -> Result<T, Error>,
) -> Result<T, Error> {
    let mut txn = db.begin_write()?;
    // Otherwise damage to the last commit looks like a crash during it, and `redb` quietly goes back to the one before.
    txn.set_two_phase_commit(true);
    let result = change(&txn)?;
    txn.commit()?;
    Ok(result)
}

fn highest_attestation(txn: &WriteTransaction) -> Result<Option<Watermark>, Error> {
    txn.open_table(ATTESTATIONS)?
        .iter()?
        .try_fold(None, |highest, entry| {
            Ok(Some(watermark::merge(highest, entry?.1.value())))
        })
}
