//! What other gateways may say in one slot: a bundle for each of their validators, and a report for each of their seats.
//!
//! Nothing else gets past, so what waits for the seats is never more than an honest network could have sent.

use std::collections::BTreeSet;
use std::sync::Arc;

use network::{Directory, PeerId, TreeMessage};
use tree::{Bundle, CommitteeId, Refusal, Report, Tree};
use types::{BitSet, ValidatorIndex};

use crate::tally::Tally;

/// The rest of a message is not read once this many of its parts have been refused.
const MAX_REFUSED: u64 = 64;

pub(crate) struct Door {
    tree: Arc<Tree>,
    /// The validators that have had their one answer, whether or not a seat here still needed it.
    bundled: BitSet,
    /// The same for seats. A false selection proof uses the answer up too.
    answered: BTreeSet<(CommitteeId, u8)>,
    /// Of what was refused here. The seats count the rest.
    pub(crate) tally: Tally,
}

/// `None` stands for a sender that had no right to speak.
type Admission = Result<(), Option<Refusal>>;

impl Door {
    pub(crate) fn new(tree: Arc<Tree>) -> Self {
        Self {
            tree,
            bundled: BitSet::default(),
            answered: BTreeSet::new(),
            tally: Tally::default(),
        }
    }

    /// The parts of the message that the sender's record entitles it to, if there are any. No signature is checked.
    pub(crate) fn admit(
        &mut self,
        sender: PeerId,
        message: TreeMessage,
        directory: &Directory,
    ) -> Option<TreeMessage> {
        let is_senders = |validator| directory.speaks_for(&sender, validator);
        let too_many = self.tally.refused + MAX_REFUSED;
        let mut admitted = TreeMessage {
            slot: message.slot,
            ..TreeMessage::default()
        };
        for bundle in message.bundles {
            if self.tally.refused >= too_many {
                break;
            }
            match self.admit_bundle(&bundle, is_senders) {
                Ok(()) => admitted.bundles.push(bundle),
                Err(refusal) => self.tally.count(0, refusal.map(Err)),
            }
        }
        for report in message.reports {
            if self.tally.refused >= too_many {
                break;
            }
            match self.admit_report(&report, is_senders) {
                Ok(()) => admitted.reports.push(report),
                Err(refusal) => self
                    .tally
                    .count(report.committee.level.saturating_add(1), refusal.map(Err)),
            }
        }
        (!admitted.bundles.is_empty() || !admitted.reports.is_empty()).then_some(admitted)
    }

    fn admit_bundle(
        &mut self,
        bundle: &Bundle,
        is_senders: impl Fn(ValidatorIndex) -> bool,
    ) -> Admission {
        self.tree.check_bundle(bundle)?;
        let validators = || {
            self.tree
                .validators_at(CommitteeId::leaf(bundle.group), &bundle.votes.positions)
        };
        if !validators().all(is_senders) {
            return Err(None);
        }
        if validators().any(|validator| self.bundled.contains(validator.as_usize())) {
            return Err(Some(Refusal::Repeated));
        }
        validators().for_each(|validator| self.bundled.insert(validator.as_usize()));
        Ok(())
    }

    fn admit_report(
        &mut self,
        report: &Report,
        is_senders: impl Fn(ValidatorIndex) -> bool,
    ) -> Admission {
        self.tree.check_report(report)?;
        let seats = || report.seats.iter().map(|seat| (report.committee, seat));
        let held = self.tree.seats_where(report.committee, is_senders);
        if !report.seats.is_subset(held) || report.proofs.len() > report.seats.count() {
            return Err(None);
        }
        if seats().any(|seat| self.answered.contains(&seat)) {
            return Err(Some(Refusal::Repeated));
        }
        self.answered.extend(seats());
        Ok(())
    }
}
