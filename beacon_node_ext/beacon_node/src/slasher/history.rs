//! What validators have signed, kept in bounded memory to find those who sign something in conflict with it.
//!
//! A record is kept only for a validator that no other record shows to have signed its data, and a
//! validator's second data for one target convicts it. So filling a shelf takes thousands of validators.

use std::cmp::Reverse;
use std::sync::Arc;

use roaring::RoaringBitmap;
use types::{AttestationData, SignatureBytes, VoteData};

pub(super) const MAX_RECENT: usize = 1 << 14;
/// A quiet chain has one aggregate of votes a slot.
pub(super) const MAX_OLD: usize = 1 << 12;
/// Of bitmaps, for each shelf.
const MAX_BYTES: usize = 32 << 20;

/// In slots for a vote, and in epochs for an attestation.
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
    /// The number of validators for whom it is kept.
    value: u64,
}

/// In the order of arrival.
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

    /// Frees a quarter of the room, from the records of least worth and, among those, the oldest.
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
    /// Those with a target for which more can still come.
    recent: BoundedRecords<D>,
    /// Whatever surrounds one of a validator's old records also surrounds the one with its highest
    /// source. So that one is kept, however old it is, when the others make room.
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

    /// `worth` is the number of validators for whom it is news.
    pub(super) fn keep(&mut self, record: Arc<Record<D>>, value: u64) {
        if self.recent.is_full() {
            self.recent.make_room();
        }
        self.recent.push(RankedRecord { record, value });
    }

    /// Takes the records with a target before this one for old.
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

    /// An old record is worth the validators whose highest source it has.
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
