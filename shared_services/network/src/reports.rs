//! Which top-level reports are passed on.

use std::collections::BTreeSet;

use ssz::Encode;
use tree::{CommitteeId, KeyedTree};
use types::{Root, Slot};

use crate::identity::signer;
use crate::messages::signed_bytes;
use crate::{Directory, SignedReport, Verdict};

/// Room for all of a report but its bitmaps.
const FIXED_BYTES: usize = 16 << 10;

/// Checks a report's seats, its gateway's signature and any selection proofs, and lets one report through for each seat
/// and slot. The aggregates in it are left to whoever uses them.
pub struct ReportRelay {
    genesis_validators_root: Root,
    seen: BTreeSet<(Slot, CommitteeId, u8)>,
}

impl ReportRelay {
    pub fn new(genesis_validators_root: Root) -> Self {
        Self {
            genesis_validators_root,
            seen: BTreeSet::new(),
        }
    }

    /// Reports travel in their own slot and the next. One slot of slack allows for a clock that is behind.
    pub fn is_current(slot: Slot, now: Slot) -> bool {
        now.saturating_sub(1) <= slot && slot <= now.saturating_add(1)
    }

    /// `keyed` is the tree of the report's slot.
    pub fn judge(
        &mut self,
        signed: &SignedReport,
        keyed: &KeyedTree,
        directory: &Directory,
        now: Slot,
    ) -> Verdict {
        let report = &signed.report;
        let tree = keyed.tree();
        while self
            .seen
            .first()
            .is_some_and(|(slot, ..)| slot.saturating_add(1) < now)
        {
            self.seen.pop_first();
        }
        let seats = || {
            report
                .seats
                .iter()
                .map(|seat| (report.slot, report.committee, seat))
        };
        if report.slot != tree.slot()
            || !Self::is_current(report.slot, now)
            || seats().any(|seat| self.seen.contains(&seat))
        {
            return Verdict::Ignore;
        }
        let first_holder = report
            .seats
            .iter()
            .next()
            .and_then(|seat| tree.candidates(report.committee).get(usize::from(seat)));
        let Some(first_holder) =
            first_holder.filter(|_| report.committee.level == tree.shape().top_level())
        else {
            // Here and below, a failure may only mean that the sender has another record or another tree.
            return Verdict::Suspect;
        };
        // Two bitmaps for each of four votes make a byte for each validator.
        if report.ssz_bytes_len() > FIXED_BYTES + tree.shape().span(report.committee).len() {
            return Verdict::Suspect;
        }
        let Some(gateway) = directory.gateway_of(*first_holder) else {
            return Verdict::Ignore;
        };
        let held = tree.seats_where(report.committee, |holder| {
            directory.speaks_for(&gateway.peer, holder)
        });
        let message = || signed_bytes(report, self.genesis_validators_root);
        if !report.seats.is_subset(held)
            || signer(&gateway.record.message.key, &message(), &signed.signature).is_none()
        {
            return Verdict::Suspect;
        }
        // A false proof uses up the seats too, or their holder could have any number checked.
        self.seen.extend(seats());
        if keyed.are_proven(std::slice::from_ref(report)) == [true] {
            Verdict::Accept
        } else {
            Verdict::Ignore
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use tree::{Report, Seats, Tree, TreeBasis};
    use types::{Config, PresetName};

    use super::*;
    use crate::directory::tests::{VALIDATORS, directory, identity, record};

    #[test]
    fn only_the_holder_of_a_seat_is_relayed_and_only_once() {
        let members: Vec<_> = (0..VALIDATORS).map(|index| (index.into(), 32)).collect();
        let basis = TreeBasis::new(
            Root::ZERO,
            10,
            &members,
            &Config::devnet(PresetName::Minimal),
        )
        .unwrap();
        let tree = KeyedTree::new(
            Tree::new(Arc::new(basis), Slot(5)),
            Default::default(),
            |_| Root::ZERO,
        );
        let directory = directory(&[record(1, 1, 0..16), record(2, 1, 16..32)]).unwrap();
        let committee = CommitteeId::leaf(0);
        let own = tree.tree().seats_where(committee, |holder| holder.0 < 16);

        let mut relay = ReportRelay::new(Root::ZERO);
        let mut judge = |gateway, committee, seats, now| {
            let report = Report {
                slot: Slot(5),
                committee,
                seats,
                proofs: Vec::new(),
                votes: Vec::new(),
            };
            relay.judge(
                &SignedReport::new(report, &identity(gateway), Root::ZERO),
                &tree,
                &directory,
                Slot(now),
            )
        };
        assert_eq!(judge(2, committee, own, 5), Verdict::Suspect);
        assert_eq!(judge(1, committee, Seats::PUBLIC, 5), Verdict::Suspect);
        assert_eq!(judge(1, committee, own, 7), Verdict::Ignore);
        assert_eq!(judge(1, committee, Seats::default(), 5), Verdict::Suspect);
        assert_eq!(judge(1, CommitteeId::leaf(1), own, 5), Verdict::Suspect);
        assert_eq!(judge(1, committee, own, 5), Verdict::Accept);
        assert_eq!(
            judge(1, committee, own.iter().take(1).collect(), 6),
            Verdict::Ignore
        );
    }
}
