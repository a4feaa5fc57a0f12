//! What the committees of the latest slots have reported, for people to look at.

use std::collections::BTreeMap;
use std::sync::{Mutex, MutexGuard, PoisonError};

use serde::{Deserialize, Serialize};
use serde_utils::{quoted_u8, quoted_u32, quoted_u64};
use tree::Report;
use types::Slot;

const KEPT_SLOTS: usize = 4;

/// One committee's claims, unverified. It names no seat, and so no gateway.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ReportSummary {
    #[serde(with = "quoted_u8")]
    pub level: u8,
    #[serde(with = "quoted_u32")]
    pub index: u32,
    /// Those below the committee. It is 0 if the report has no votes.
    #[serde(with = "quoted_u64")]
    pub validators: u64,
    /// The votes in the largest lane.
    #[serde(with = "quoted_u64")]
    pub largest: u64,
    /// The votes that only the random lane has.
    #[serde(with = "quoted_u64")]
    pub random_adds: u64,
    /// How far into the slot the last report was sent or heard.
    #[serde(with = "quoted_u64")]
    pub at_ms: u64,
}

impl ReportSummary {
    /// Of the vote that most of its validators cast. The time is left at 0.
    pub fn of(report: &Report) -> Self {
        let empty = Self {
            level: report.committee.level,
            index: report.committee.index,
            ..Self::default()
        };
        let summaries = report.votes.iter().map(|lanes| {
            let largest = lanes.largest.positions.as_set();
            let random_adds = lanes
                .random
                .as_ref()
                .map_or(0, |it| it.positions.as_set().difference(largest).count())
                as u64;
            Self {
                validators: largest.len() as u64,
                largest: largest.count() as u64,
                random_adds,
                ..empty
            }
        });
        summaries.max_by_key(|it| it.largest).unwrap_or(empty)
    }
}

type Committees = BTreeMap<(u8, u32), ReportSummary>;

#[derive(Debug, Default)]
pub struct ReportLog(Mutex<BTreeMap<Slot, Committees>>);

impl ReportLog {
    fn lock(&self) -> MutexGuard<'_, BTreeMap<Slot, Committees>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// A committee's seats are merged into the highest of each of their figures.
    pub fn add(&self, slot: Slot, new: ReportSummary) {
        let mut slots = self.lock();
        let all = slots
            .entry(slot)
            .or_default()
            .entry((new.level, new.index))
            .or_insert(new);
        (all.validators, all.largest) = (
            all.validators.max(new.validators),
            all.largest.max(new.largest),
        );
        (all.random_adds, all.at_ms) = (
            all.random_adds.max(new.random_adds),
            all.at_ms.max(new.at_ms),
        );
        if slots.len() > KEPT_SLOTS {
            slots.pop_first();
        }
    }

    pub fn in_slot(&self, slot: Slot) -> Vec<ReportSummary> {
        self.lock()
            .get(&slot)
            .map(|committees| committees.values().copied().collect())
            .unwrap_or_default()
    }
}

#[cfg(test)]
mod tests {
    use tree::{Aggregate, CommitteeId, Lanes, Positions};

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
        assert_eq!(
            (log.in_slot(Slot(0)), log.in_slot(Slot(1))),
            (vec![], vec![expected])
        );
    }
}
