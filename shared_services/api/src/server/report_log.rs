//! The recent report summaries that the beacon node and the gateway serve to the dashboard.

use std::collections::BTreeMap;
use std::sync::{Mutex, MutexGuard, PoisonError};

use types::Slot;

use crate::ReportSummary;

const KEPT_SLOTS: usize = 4;

type Committees = BTreeMap<(u8, u32), ReportSummary>;

/// One summary for each committee that has reported in the last four slots.
#[derive(Debug, Default)]
pub struct ReportLog(Mutex<BTreeMap<Slot, Committees>>);

impl ReportLog {
    fn lock(&self) -> MutexGuard<'_, BTreeMap<Slot, Committees>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Records a summary. Those of one committee's seats are merged, by the maximum of each field.
    pub fn add(&self, slot: Slot, new: ReportSummary) {
        let mut slots = self.lock();
        let merged = slots
            .entry(slot)
            .or_default()
            .entry((new.level, new.index))
            .or_insert(new);
        merged.validators = merged.validators.max(new.validators);
        merged.largest = merged.largest.max(new.largest);
        merged.random_adds = merged.random_adds.max(new.random_adds);
        merged.at_ms = merged.at_ms.max(new.at_ms);
        if slots.len() > KEPT_SLOTS {
            slots.pop_first();
        }
    }

    /// The summaries of `slot`, ordered by level and index.
    pub fn in_slot(&self, slot: Slot) -> Vec<ReportSummary> {
        self.lock()
            .get(&slot)
            .map(|committees| committees.values().copied().collect())
            .unwrap_or_default()
    }
}

#[cfg(test)]
mod tests {
    use tree::{Aggregate, CommitteeId, Lanes, Positions, Report};

    use super::*;

    #[test]
    fn seats_are_merged_and_old_slots_forgotten() {
        let votes = |positions: &[usize]| Aggregate {
            positions: Positions::new(8, positions.iter().copied()),
            signature: Default::default(),
        };
        let summary = |largest, random: Option<&[usize]>, at_ms| {
            let votes = vec![Lanes {
                data: Default::default(),
                largest: votes(largest),
                random: random.map(votes),
            }];
            let report = Report {
                slot: Slot(0),
                committee: CommitteeId::leaf(3),
                seats: Default::default(),
                proofs: Vec::new(),
                votes,
            };
            ReportSummary {
                at_ms,
                ..ReportSummary::of(&report)
            }
        };
        let log = ReportLog::default();
        for slot in (0..5).map(Slot) {
            log.add(slot, summary(&[0, 1, 2, 3], None, 10));
            log.add(slot, summary(&[0, 1, 2], Some(&[2, 6, 7]), 30));
        }
        let expected = ReportSummary {
            level: 0,
            index: 3,
            validators: 8,
            largest: 4,
            random_adds: 2,
            at_ms: 30,
        };
        assert_eq!(log.in_slot(Slot(0)), []);
        assert_eq!(log.in_slot(Slot(1)), [expected]);
    }
}
