//! A report, reduced to the counts that the dashboard shows.

use serde::{Deserialize, Serialize};
use serde_utils::{quoted_u8, quoted_u32, quoted_u64};
use tree::Report;

/// The vote counts in one committee's report, unverified. It names no seat, and so gives no gateway
/// away.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ReportSummary {
    /// The committee's level in the tree. Leaf committees are level 0.
    #[serde(with = "quoted_u8")]
    pub level: u8,
    /// The committee's index within its level.
    #[serde(with = "quoted_u32")]
    pub index: u32,
    /// The number of validators below the committee, or 0 if the report has no votes.
    #[serde(with = "quoted_u64")]
    pub validators: u64,
    /// The votes in the largest lane.
    #[serde(with = "quoted_u64")]
    pub largest: u64,
    /// The votes that only the random lane has.
    #[serde(with = "quoted_u64")]
    pub random_adds: u64,
    /// How far into the slot the last report was sent or received.
    #[serde(with = "quoted_u64")]
    pub at_ms: u64,
}

impl ReportSummary {
    /// Summarizes the `VoteData` with the most votes in its largest lane. `at_ms` is left at 0.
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
