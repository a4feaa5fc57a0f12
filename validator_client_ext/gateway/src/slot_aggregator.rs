//! The gateway's seats in one slot: the tree's [`Aggregator`], and the gateways to which its
//! messages go. It has no socket or clock.
//!
//! See "The gateway" in `spec/wonderboom/validator.md`.

use std::collections::BTreeMap;
use std::sync::Arc;

use api::ReportSummary;
use network::{Directory, Gateway, PeerId, TreeMessage};
use tree::{Aggregator, Bundle, CommitteeId, KeyedTree, Report, SeatProof, Tree};
use types::{SignatureBytes, ValidatorIndex};

use crate::OutboundInterceptor;
use crate::refusal::RefusalReason;
use crate::stats::SlotStats;

/// The messages that are ready to send.
#[derive(Default)]
pub(crate) struct Outbox {
    /// One message for each gateway, with one of that gateway's validators by which to look up its
    /// address.
    pub(crate) direct: BTreeMap<PeerId, (ValidatorIndex, TreeMessage)>,
    /// The reports to publish on gossip.
    pub(crate) top_level: Vec<Report>,
    /// A summary of each report that was built, whether or not it has to leave this gateway.
    pub(crate) summaries: Vec<ReportSummary>,
}

pub(crate) struct SlotAggregator {
    pub(crate) keyed: Arc<KeyedTree>,
    pub(crate) aggregator: Aggregator,
    /// The selection proofs of the seats that are secret representatives.
    proofs: BTreeMap<(CommitteeId, u8), SignatureBytes>,
    pub(crate) interceptor: Box<dyn OutboundInterceptor>,
    local_peer: PeerId,
    pub(crate) stats: SlotStats,
}

impl SlotAggregator {
    /// With secret representatives, it holds no seats until [`Self::on_selection_proofs`].
    pub(crate) fn new(
        keyed: Arc<KeyedTree>,
        local_peer: PeerId,
        directory: &Directory,
        interceptor: Box<dyn OutboundInterceptor>,
    ) -> Self {
        let is_public = !keyed.tree().basis().is_secret();
        let aggregator = Aggregator::new(
            keyed.clone(),
            |holder| is_public && directory.speaks_for(&local_peer, holder),
            rand::random(),
        );
        Self {
            keyed,
            aggregator,
            proofs: BTreeMap::new(),
            interceptor,
            local_peer,
            stats: SlotStats::default(),
        }
    }

    /// Takes the seats that the validator client has found to be selected.
    pub(crate) fn on_selection_proofs(&mut self, selected: &[SeatProof]) {
        let mut seats: BTreeMap<_, Vec<_>> = BTreeMap::new();
        for &SeatProof {
            committee,
            seat,
            proof,
        } in selected
        {
            seats.entry(committee).or_default().push(seat);
            self.proofs.insert((committee, seat), proof);
        }
        self.aggregator.take_seats(
            seats
                .into_iter()
                .map(|(committee, seats)| (committee, seats.into_iter().collect())),
        );
    }

    /// The other gateways that this one may send to. It includes the parents of seats that are not
    /// selected, since dialling only those of selected seats would reveal the selection.
    pub(crate) fn destinations<'a>(&self, directory: &'a Directory) -> Vec<&'a Gateway> {
        let tree = self.keyed.tree();
        let is_own = |validator| directory.speaks_for(&self.local_peer, validator);
        let shape = tree.shape();
        let groups = shape
            .get_committees(0)
            .filter(|group| !tree.positions_where(*group, is_own).is_empty());
        let committees = (0..shape.top_level()).flat_map(|level| shape.get_committees(level));
        let parents = committees
            .filter(|id| !tree.seats_where(*id, is_own).is_empty())
            .filter_map(|id| shape.parent(id));
        let gateways: BTreeMap<_, _> = groups
            .chain(parents)
            .flat_map(|id| recipients(tree, id, self.local_peer, directory))
            .map(|(_, to)| (to.peer, to))
            .collect();
        gateways.into_values().collect()
    }

    /// Addresses the validator client's bundles to their leaf committees.
    pub(crate) fn on_own_bundles(
        &mut self,
        bundles: Vec<Bundle>,
        directory: &Directory,
        outbox: &mut Outbox,
    ) {
        self.stats.own_bundles += bundles.len();
        for bundle in bundles {
            self.interceptor.see_own(&bundle);
            self.enqueue(
                CommitteeId::leaf(bundle.group),
                directory,
                outbox,
                |message| message.bundles.push(bundle.clone()),
            );
            // The aggregator refuses the bundle if this gateway has no seat in its committee, which
            // is no error.
            _ = self.aggregator.on_bundle(bundle);
        }
    }

    /// Takes a message that has passed the [`InboundFilter`](crate::inbound_filter::InboundFilter).
    pub(crate) fn on_message(&mut self, message: TreeMessage) {
        for bundle in message.bundles {
            self.interceptor.see(&bundle);
            let result = self.aggregator.on_bundle(bundle);
            self.stats.count(0, result.map_err(RefusalReason::Tree));
        }
        // Selection proofs cost a pairing, so they are verified last.
        let addressed_level = |report: &Report| report.committee.level.saturating_add(1);
        let mut reports = Vec::new();
        for report in message.reports {
            match self.aggregator.check_report(&report) {
                Ok(()) => reports.push(report),
                Err(refusal) => self
                    .stats
                    .count(addressed_level(&report), Err(refusal.into())),
            }
        }
        for (is_verified, report) in self
            .keyed
            .are_representatives(&reports)
            .into_iter()
            .zip(reports)
        {
            let level = addressed_level(&report);
            let result = if is_verified {
                self.aggregator
                    .on_report(report)
                    .map_err(RefusalReason::Tree)
            } else {
                Err(RefusalReason::InvalidSelectionProofs)
            };
            self.stats.count(level, result);
        }
    }

    /// Builds the reports of the lowest level that has seats ready. Returns false if there was
    /// none.
    pub(crate) fn poll(&mut self, directory: &Directory, outbox: &mut Outbox) -> bool {
        let mut reports = self.aggregator.poll();
        for report in &mut reports {
            let committee = report.committee;
            let proofs = report
                .seats
                .iter()
                .filter_map(|seat| self.proofs.get(&(committee, seat)));
            report.proofs.extend(proofs);
        }
        self.stats.reports += reports.len();
        for report in &reports {
            outbox.summaries.push(ReportSummary::of(report));
            match self.keyed.tree().shape().parent(report.committee) {
                Some(parent) => self.enqueue(parent, directory, outbox, |message| {
                    message.reports.push(report.clone())
                }),
                None => outbox.top_level.push(report.clone()),
            }
        }
        !reports.is_empty()
    }

    /// Calls `add` on the outbound message of each gateway with a candidate seat in `to`.
    fn enqueue(
        &self,
        to: CommitteeId,
        directory: &Directory,
        outbox: &mut Outbox,
        add: impl Fn(&mut TreeMessage),
    ) {
        let tree = self.keyed.tree();
        for (holder, gateway) in recipients(tree, to, self.local_peer, directory) {
            let empty = TreeMessage {
                slot: tree.slot(),
                ..TreeMessage::default()
            };
            let (_, message) = outbox.direct.entry(gateway.peer).or_insert((holder, empty));
            add(message);
        }
    }
}

/// The other gateways that hold a committee's seats, each once, with one of its holders.
fn recipients<'a>(
    tree: &Tree,
    committee: CommitteeId,
    local_peer: PeerId,
    directory: &'a Directory,
) -> Vec<(ValidatorIndex, &'a Gateway)> {
    let mut recipients: Vec<(ValidatorIndex, &Gateway)> = Vec::new();
    for &holder in tree.candidates(committee) {
        let Some(gateway) = directory.gateway_of(holder) else {
            continue;
        };
        if gateway.peer != local_peer
            && recipients
                .iter()
                .all(|(_, listed)| listed.peer != gateway.peer)
        {
            recipients.push((holder, gateway));
        }
    }
    recipients
}

#[cfg(test)]
mod tests {

    use super::*;
    use crate::inbound_filter::InboundFilter;
    use crate::stats::MessageOutcome;
    use crate::test_utils::{message, network, peer, report};

    #[test]
    fn a_seat_whose_proofs_fail_cannot_report_again() {
        let (keyed, directory) = network();
        let mut filter = InboundFilter::new(keyed.tree().clone());
        let mut seats = SlotAggregator::new(
            keyed.clone(),
            peer(0),
            &directory,
            Box::new(crate::PassThrough),
        );
        let right = report(keyed.tree(), 0, &[1]);
        let wrong = Report {
            proofs: vec![SignatureBytes::ZERO; right.seats.count()],
            ..right.clone()
        };
        seats.on_message(
            filter
                .admit(peer(1), message(Vec::new(), vec![wrong, right]), &directory)
                .unwrap(),
        );
        seats.stats.add_messages(filter.stats);
        assert_eq!(
            [MessageOutcome::Received, MessageOutcome::Refused]
                .map(|outcome| seats.stats.total(outcome)),
            [0, 2]
        );
    }
}
