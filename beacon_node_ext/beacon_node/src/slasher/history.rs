//! The slasher's history of signed messages, in bounded memory.
//!
//! A record is kept only if it shows a new signer of its data, and a validator's second data for
//! one target is an offence, after which it is ignored. So filling the history takes thousands of
//! validators.

use std::cmp::Reverse;
use std::sync::Arc;

use roaring::RoaringBitmap;
use types::{AttestationData, SignatureBytes, VoteData};

pub(super) const MAX_RECENT: usize = 1 << 14;
/// The most old records. A healthy chain adds one aggregate of votes a slot.
pub(super) const MAX_OLD: usize = 1 << 12;
/// The size limit for the bitmaps of the recent records, and again for the old ones.
const MAX_BYTES: usize = 32 << 20;

/// A message's source and target: slots for a vote, and epochs for an attestation.
pub(super) trait Link: Copy + PartialEq {
    fn source(&self) -> u64;
    fn target(&self) -> u64;
}

impl Link for VoteData {
    fn source(&self) -> u64 {
        self.source.slot.0
    }

    fn target(&self) -> u64 {
        self.target.slot.0
    }
}

impl Link for AttestationData {
    fn source(&self) -> u64 {
        self.source.epoch.0
    }

    fn target(&self) -> u64 {
        self.target.epoch.0
    }
}

/// A verified aggregate.
pub(super) struct Record<D> {
    pub(super) data: D,
    pub(super) signers: RoaringBitmap,
    pub(super) signature: SignatureBytes,
}

struct RankedRecord<D> {
    record: Arc<Record<D>>,
    /// The number of validators for whom this record is needed. The lowest are evicted first.
    value: u64,
}

/// Records in order of arrival, bounded in number and in bytes.
struct BoundedRecords<D> {
    kept: Vec<RankedRecord<D>>,
    bytes: usize,
    capacity: usize,
}

impl<D> BoundedRecords<D> {
    fn new(capacity: usize) -> Self {
        Self {
            kept: Vec::new(),
            bytes: 0,
            capacity,
        }
    }

    fn is_full(&self) -> bool {
        self.kept.len() >= self.capacity || self.bytes >= MAX_BYTES
    }

    fn push(&mut self, kept: RankedRecord<D>) {
        self.bytes += kept.record.signers.serialized_size();
        self.kept.push(kept);
    }

    /// Frees a quarter of the space by evicting the records of least value, oldest first.
    fn make_room(&mut self) {
        let mut ranked: Vec<_> = self.kept.drain(..).enumerate().collect();
        ranked.sort_by_key(|(place, kept)| Reverse((kept.value, *place)));
        ranked.truncate(self.capacity / 4 * 3);
        let mut bytes = 0;
        ranked.retain(|(_, kept)| {
            bytes += kept.record.signers.serialized_size();
            bytes <= MAX_BYTES / 4 * 3
        });
        ranked.sort_by_key(|(place, _)| *place);
        self.bytes = 0;
        ranked.into_iter().for_each(|(_, kept)| self.push(kept));
    }
}

pub(super) struct History<D> {
    /// The records for whose target more messages can still arrive.
    recent: BoundedRecords<D>,
    /// Whatever surrounds one of a validator's old records also surrounds the one with its highest
    /// source. So that one survives eviction, however old it is.
    old: BoundedRecords<D>,
}

impl<D> Default for History<D> {
    fn default() -> Self {
        Self {
            recent: BoundedRecords::new(MAX_RECENT),
            old: BoundedRecords::new(MAX_OLD),
        }
    }
}

impl<D: Link> History<D> {
    /// Newest first.
    pub(super) fn records(&self) -> impl Iterator<Item = &Arc<Record<D>>> {
        self.old
            .kept
            .iter()
            .chain(&self.recent.kept)
            .rev()
            .map(|kept| &kept.record)
    }

    /// The signers that are not yet known to have signed this data.
    pub(super) fn new_signers(&self, record: &Record<D>) -> RoaringBitmap {
        let same = self.records().filter(|old| old.data == record.data);
        same.fold(record.signers.clone(), |signers, old| {
            signers - &old.signers
        })
    }

    /// Adds a record. `value` is the number of its signers that are new.
    pub(super) fn keep(&mut self, record: Arc<Record<D>>, value: u64) {
        if self.recent.is_full() {
            self.recent.make_room();
        }
        self.recent.push(RankedRecord { record, value });
    }

    /// Moves the records with a target before `first_recent` to the old ones.
    pub(super) fn age(&mut self, first_recent: u64) {
        let aged: Vec<_> = self
            .recent
            .kept
            .extract_if(.., |it| it.record.data.target() < first_recent)
            .collect();
        for kept in aged {
            self.recent.bytes -= kept.record.signers.serialized_size();
            if self.old.is_full() {
                self.rank_old();
                self.old.make_room();
            }
            self.old.push(kept);
        }
    }

    /// Sets each old record's value to the number of validators whose highest source it holds.
    fn rank_old(&mut self) {
        let mut by_source: Vec<_> = self.old.kept.iter_mut().collect();
        by_source.sort_by_key(|kept| {
            (
                Reverse(kept.record.data.source()),
                kept.record.data.target(),
            )
        });
        let mut covered = RoaringBitmap::new();
        for kept in by_source {
            kept.value = kept.record.signers.difference_len(&covered);
            if kept.value > 0 {
                covered |= &kept.record.signers;
            }
        }
    }
}
