//! Slashing protection by watermarks: the highest source and target that a key has voted or
//! attested for, and the highest slot for which it has signed a block. See "Slashing protection" in
//! `spec/wonderboom/validator.md`.
//!
//! Keys that have always voted together share one vote watermark. So recording a vote is one small
//! write for all keys, however many there are. An approval is on disk before it is returned. Votes
//! and attestations are checked against each other, with an epoch counting as its first slot.

mod interchange;
mod shared_watermarks;
mod watermark;

use std::path::Path;

pub use interchange::Interchange;
use redb::{Database, ReadableTable, TableDefinition, WriteTransaction};
use types::{Epoch, PublicKeyBytes, Root, Slot, VoteData};

use crate::shared_watermarks::{KeyGroup, group_keys, vote_watermark};
use crate::watermark::{Watermark, in_slots, is_safe_to_sign};

const FORMAT_VERSION: u64 = 1;
const CACHE_BYTES: usize = 4 << 20;

const META: TableDefinition<&str, &[u8]> = TableDefinition::new("meta");
/// The id of each key's shared watermark. This table's stored name and the next one's are part of
/// the file format.
const SHARED_WATERMARK_IDS: TableDefinition<[u8; 48], u64> = TableDefinition::new("key_cohorts");
/// By id, the number of keys that share a vote watermark, and the watermark, in slots.
const SHARED_WATERMARKS: TableDefinition<u64, (u64, Option<Watermark>)> =
    TableDefinition::new("cohorts");
/// Each key's attestation watermark, in epochs.
const ATTESTATIONS: TableDefinition<[u8; 48], Watermark> = TableDefinition::new("attestations");
/// The slot and signing root of a key's latest block.
const BLOCKS: TableDefinition<[u8; 48], (u64, [u8; 32])> = TableDefinition::new("blocks");

/// Why the database or an interchange cannot be used. A slashable message is [`Unsafe`] instead.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error("{0}")]
    Database(redb::Error),
    /// The file is a `redb` database, but not of this format.
    #[error("it is not a slashing-protection database")]
    Foreign,
    #[error("it has format version {0}, but this build reads only version {FORMAT_VERSION}")]
    Version(u64),
    #[error("it is from another network")]
    WrongNetwork,
    /// The tables contradict each other.
    #[error("it is damaged: a key's history is missing")]
    Damaged,
    /// `redb` found that the file is corrupt.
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
    /// It is not after the slot that was last signed for, which is given.
    #[error("a different message was signed for slot {0}, and this one is not for a later slot")]
    NotLater(Slot),
    /// Its source is before the highest source used so far, which is given.
    #[error("a vote with source slot {0} was signed, and this one would surround it")]
    SourceMovedBack(Slot),
    #[error("the source is not before the target")]
    SourceNotBeforeTarget,
}

/// Whether a key may sign a message.
pub type Approval = Result<(), Unsafe>;

/// An open slashing-protection database.
pub struct SlashingProtection {
    db: Database,
    genesis_validators_root: Root,
    slots_per_epoch: u64,
    keys: Vec<PublicKeyBytes>,
    key_groups: Vec<KeyGroup>,
    /// The highest source and target epochs that any key has attested to. A vote that is safe
    /// against these needs no lookup of each key's attestation watermark.
    highest_attestation: Option<Watermark>,
}

impl SlashingProtection {
    /// Creates an empty database, unless the file exists. An empty one is safe only for keys that
    /// have never signed.
    pub fn initialize(path: &Path, genesis_validators_root: Root) -> Result<(), Error> {
        if path.exists() {
            return Ok(());
        }
        // Build it under another name, so that a crash cannot leave an incomplete database.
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
        std::fs::rename(partial, path)?;
        // Until its directory is synced, a power cut can undo the rename, and so lose every record.
        let path = std::path::absolute(path)?;
        match std::fs::File::open(path.parent().unwrap_or(&path))?.sync_all() {
            // Some network file systems cannot sync a directory.
            Err(error) if error.kind() == std::io::ErrorKind::InvalidInput => Ok(()),
            outcome => Ok(outcome?),
        }
    }

    /// Opens an existing database. Call [`Self::set_keys`] before approving votes.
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
            key_groups: Vec::new(),
            highest_attestation,
        })
    }

    /// Sets the keys that vote from now on, which must be distinct. A new key starts with no
    /// history.
    pub fn set_keys(&mut self, keys: Vec<PublicKeyBytes>) -> Result<(), Error> {
        self.key_groups = write(&self.db, |txn| group_keys(txn, &keys))?;
        self.keys = keys;
        Ok(())
    }

    /// Records a vote for all keys in one write. Returns each key's approval, in the order given to
    /// [`Self::set_keys`].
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
            is_safe_to_sign(latest.map(|it| in_slots(it, self.slots_per_epoch)), vote)
        };
        let clears_all = after_attestation(self.highest_attestation).is_ok();
        write(&self.db, |txn| {
            let mut table = txn.open_table(SHARED_WATERMARKS)?;
            let attestations = txn.open_table(ATTESTATIONS)?;
            for group in &self.key_groups {
                let (size, latest) = table.get(group.id)?.ok_or(Error::Damaged)?.value();
                let after_vote = is_safe_to_sign(latest, vote);
                let mut is_signed = false;
                for key_index in &group.keys {
                    let (approval, key) = approvals
                        .get_mut(*key_index)
                        .zip(self.keys.get(*key_index))
                        .ok_or(Error::Damaged)?;
                    let attested = if clears_all {
                        None
                    } else {
                        attestations.get(key.0)?.map(|it| it.value())
                    };
                    *approval = after_vote.and(after_attestation(attested));
                    is_signed |= approval.is_ok();
                }
                if is_signed {
                    table.insert(group.id, (size, Some(vote)))?;
                }
            }
            Ok(approvals)
        })
    }

    /// Records one attestation for all of `keys` in one write, and returns each key's approval.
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
            let shared_ids = txn.open_table(SHARED_WATERMARK_IDS)?;
            let shared = txn.open_table(SHARED_WATERMARKS)?;
            let approve = |key: &PublicKeyBytes| {
                let attested = table.get(key.0)?.map(|it| as_slots(it.value()));
                let voted = vote_watermark(&shared_ids, &shared, key)?;
                let approval = is_safe_to_sign(attested, as_slots(attestation))
                    .and(is_safe_to_sign(voted, as_slots(attestation)));
                if approval.is_ok() {
                    table.insert(key.0, attestation)?;
                }
                Ok(approval)
            };
            keys.iter().map(approve).collect()
        })
    }

    /// Records a block, and returns whether `key` may sign it. The same block may be signed again.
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

/// Runs `change` in a transaction, which is committed only if it succeeds.
fn write<T>(
    db: &Database,
    change: impl FnOnce(&WriteTransaction) -> Result<T, Error>,
) -> Result<T, Error> {
    let mut txn = db.begin_write()?;
    // With a one-phase commit, `redb` takes damage to the last commit for a crash during it, and
    // silently goes back to the commit before.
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
