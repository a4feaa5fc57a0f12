//! Whether a message fits a tree. One that does is no larger than an honest one can be.

use types::VoteData;

use crate::{Aggregate, Bundle, CommitteeId, MAX_VOTE_DATA, Refusal, Report, SeatBits, Tree};

impl Tree {
    /// Looks at neither the sender nor the signature.
    pub fn check_bundle(&self, Bundle { group, data, votes }: &Bundle) -> Result<(), Refusal> {
        self.check_aggregate(CommitteeId::leaf(*group), data, votes)
    }

    /// Looks at neither the sender, nor the signatures, nor the selection proofs.
    pub fn check_report(&self, report: &Report) -> Result<(), Refusal> {
        if report.slot != self.slot() {
            return Err(Refusal::WrongSlot(report.slot));
        }
        if report.seats.is_empty()
            || !(self.basis().is_secret() || report.seats.is_subset(SeatBits::PUBLIC))
        {
            return Err(Refusal::NoSeats);
        }
        for (number, lanes) in report.votes.iter().enumerate() {
            if number >= MAX_VOTE_DATA
                || report
                    .votes
                    .iter()
                    .take(number)
                    .any(|earlier| earlier.data == lanes.data)
            {
                return Err(Refusal::TooMuchData);
            }
            for votes in [&lanes.largest].into_iter().chain(&lanes.random) {
                self.check_aggregate(report.committee, &lanes.data, votes)?;
            }
        }
        Ok(())
    }

    fn check_aggregate(
        &self,
        committee: CommitteeId,
        data: &VoteData,
        votes: &Aggregate,
    ) -> Result<(), Refusal> {
        if data.target.slot != self.slot() {
            return Err(Refusal::WrongSlot(data.target.slot));
        }
        if votes.positions.0.len() != self.shape().get_span(committee).len()
            || votes.positions.is_empty()
        {
            return Err(Refusal::BadPositions);
        }
        Ok(())
    }
}
