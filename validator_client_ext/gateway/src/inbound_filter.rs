//! The filter on what other gateways send in one slot: one bundle for each of their validators, and
//! one report for each of their seats.
//!
//! Nothing else passes, so the input queue never holds more than an honest network could have sent.
//! These are the checks of `on_bundle` and `on_report` in `spec/wonderboom/aggregation-tree.md`
//! that concern the sender.

use std::collections::BTreeSet;
use std::sync::Arc;

use network::{Directory, PeerId, TreeMessage};
use tree::{Bundle, CommitteeId, Refusal, Report, Tree};
use types::{BitSet, ValidatorIndex};

use crate::refusal::RefusalReason;
use crate::stats::SlotStats;

/// The rest of a message is not read once this many of its parts have been refused.
const MAX_REFUSED: u64 = 64;

pub(crate) struct InboundFilter {
    tree: Arc<Tree>,
    /// The validators whose one bundle has passed, whether or not a seat here still needed it.
    answered_validators: BitSet,
    /// The seats whose one report has passed, even if its selection proof then proved invalid.
    answered_seats: BTreeSet<(CommitteeId, u8)>,
    /// Counts only what is refused here. The aggregator counts what passes.
    pub(crate) stats: SlotStats,
}

impl InboundFilter {
    pub(crate) fn new(tree: Arc<Tree>) -> Self {
        Self {
            tree,
            answered_validators: BitSet::default(),
            answered_seats: BTreeSet::new(),
            stats: SlotStats::default(),
        }
    }

    /// The parts of the message that the sender's record entitles it to send, if there are any. No
    /// signature is verified.
    pub(crate) fn admit(
        &mut self,
        sender: PeerId,
        message: TreeMessage,
        directory: &Directory,
    ) -> Option<TreeMessage> {
        let is_senders = |validator| directory.speaks_for(&sender, validator);
        let refusal_limit = self.stats.refused + MAX_REFUSED;
        let mut admitted = TreeMessage {
            slot: message.slot,
            ..TreeMessage::default()
        };
        for bundle in message.bundles {
            if self.stats.refused >= refusal_limit {
                break;
            }
            match self.admit_bundle(&bundle, is_senders) {
                Ok(()) => admitted.bundles.push(bundle),
                Err(refusal) => self.stats.count(0, Err(refusal)),
            }
        }
        for report in message.reports {
            if self.stats.refused >= refusal_limit {
                break;
            }
            match self.admit_report(&report, is_senders) {
                Ok(()) => admitted.reports.push(report),
                Err(refusal) => self
                    .stats
                    .count(report.committee.level.saturating_add(1), Err(refusal)),
            }
        }
        (!admitted.bundles.is_empty() || !admitted.reports.is_empty()).then_some(admitted)
    }

    fn admit_bundle(
        &mut self,
        bundle: &Bundle,
        is_senders: impl Fn(ValidatorIndex) -> bool,
    ) -> Result<(), RefusalReason> {
        self.tree.check_bundle(bundle)?;
        let validators = || {
            self.tree
                .validators_at(CommitteeId::leaf(bundle.group), &bundle.votes.positions)
        };
        if !validators().all(is_senders) {
            return Err(RefusalReason::WrongSender);
        }
        if validators().any(|validator| self.answered_validators.contains(validator.as_usize())) {
            return Err(Refusal::Repeated.into());
        }
        for validator in validators() {
            self.answered_validators.insert(validator.as_usize());
        }
        Ok(())
    }

    fn admit_report(
        &mut self,
        report: &Report,
        is_senders: impl Fn(ValidatorIndex) -> bool,
    ) -> Result<(), RefusalReason> {
        self.tree.check_report(report)?;
        let seats = || report.seats.iter().map(|seat| (report.committee, seat));
        if !is_report_from(&self.tree, report, is_senders) {
            return Err(RefusalReason::WrongSender);
        }
        if report.proofs.len() > report.seats.count() {
            return Err(RefusalReason::InvalidSelectionProofs);
        }
        if seats().any(|seat| self.answered_seats.contains(&seat)) {
            return Err(Refusal::Repeated.into());
        }
        self.answered_seats.extend(seats());
        Ok(())
    }
}

/// Whether the sender's validators hold all of the report's seats. The spec's other conditions, on
/// the slot and on there being a seat, are checked by the tree beforehand.
fn is_report_from(
    tree: &Tree,
    report: &Report,
    is_senders: impl Fn(ValidatorIndex) -> bool,
) -> bool {
    report
        .seats
        .is_subset(tree.seats_where(report.committee, is_senders))
}
