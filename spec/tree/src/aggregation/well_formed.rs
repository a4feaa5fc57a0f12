//! Whether a message is well formed for a tree. One that is cannot be larger than an honest one.

use types::VoteData;

use super::messages::{Aggregate, Bundle, MAX_VOTE_DATA, Refusal, Report};
use crate::assignment::{CommitteeId, SeatBits, Tree};

impl Tree {
    /// Checks a bundle's slot and positions, but neither its sender nor its signature.
    pub fn check_bundle(&self, Bundle { group, data, votes }: &Bundle) -> Result<(), Refusal> {
        self.check_aggregate(CommitteeId::leaf(*group), data, votes)
    }

    /// Checks a report's slot, seats, data and positions, but not its sender, its signatures or its
    /// selection proofs.
    pub fn check_report(&self, report: &Report) -> Result<(), Refusal> {
        if report.slot != self.slot() {
            return Err(Refusal::WrongSlot(report.slot));
        }
        let are_candidates = self.basis().is_secret() || report.seats.is_subset(SeatBits::PUBLIC);
        if report.seats.is_empty() || !are_candidates {
            return Err(Refusal::NoSeats);
        }
        for (index, lanes) in report.votes.iter().enumerate() {
            let mut earlier = report.votes.iter().take(index);
            if index >= MAX_VOTE_DATA || earlier.any(|other| other.data == lanes.data) {
                return Err(Refusal::TooMuchData);
            }
            for votes in lanes.aggregates() {
                self.check_aggregate(report.committee, &lanes.data, votes)?;
            }
        }
        Ok(())
    }

    /// The specification's `verify_aggregate`, without the signature.
    fn check_aggregate(
        &self,
        committee: CommitteeId,
        data: &VoteData,
        votes: &Aggregate,
    ) -> Result<(), Refusal> {
        if data.target.slot != self.slot() {
            return Err(Refusal::WrongSlot(data.target.slot));
        }
        let span = self.shape().get_span(committee);
        if votes.positions.0.len() != span.len() || votes.positions.is_empty() {
            return Err(Refusal::BadPositions);
        }
        Ok(())
    }
}
