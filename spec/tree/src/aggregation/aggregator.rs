//! The aggregation duties of one gateway in one slot.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use rand::SeedableRng;
use rand::rngs::StdRng;
use rayon::prelude::*;
use types::{ValidatorIndex, VoteData};

use super::duty::AggregationDuty;
use super::forwarding::{OwnReport, Policy};
use super::messages::{Bundle, Refusal, Report};
use super::received_reports::ReceivedReports;
use super::verification::{KeyedTree, Verifier};
use crate::assignment::{CommitteeId, SeatBits, Tree};

/// The state machine that acts for all of a gateway's seats in one slot. Give it messages and
/// deadlines, and call [`Aggregator::poll`] for the reports to send.
///
/// Its seats in one committee share what they receive, so each distinct aggregate is verified once.
pub struct Aggregator {
    verifier: Verifier,
    /// The duties whose reports have yet to be sent.
    waiting: BTreeMap<CommitteeId, AggregationDuty>,
    sent: BTreeSet<CommitteeId>,
    pub(crate) policy: Policy,
    /// Levels below this one are past their deadline.
    overdue_below: u8,
    rng: StdRng,
}

impl Aggregator {
    /// Takes the seats of the validators for which `holds` is true, and precomputes the key sums
    /// that they will need. `secret` seeds the random lanes, and must be unknown to everyone else.
    pub fn new(
        tree: Arc<KeyedTree>,
        holds: impl Fn(ValidatorIndex) -> bool,
        secret: [u8; 32],
    ) -> Self {
        let committees = tree.tree().shape().committees();
        let seats: Vec<_> = committees
            .map(|committee| (committee, tree.tree().seats_where(committee, &holds)))
            .collect();
        Self::with_seats(tree, seats, secret)
    }

    /// Like [`Self::new`], for just these seats.
    pub fn with_seats(
        tree: Arc<KeyedTree>,
        seats: impl IntoIterator<Item = (CommitteeId, SeatBits)>,
        secret: [u8; 32],
    ) -> Self {
        let mut aggregator = Self {
            verifier: Verifier::new(tree),
            waiting: BTreeMap::new(),
            sent: BTreeSet::new(),
            policy: Policy::default(),
            overdue_below: 0,
            rng: StdRng::from_seed(secret),
        };
        aggregator.take_seats(seats);
        aggregator
    }

    /// Adds seats in committees where it has had none, and ignores any others. Secret
    /// representatives are added this way, since they are known only once their proofs are signed.
    pub fn take_seats(&mut self, seats: impl IntoIterator<Item = (CommitteeId, SeatBits)>) {
        let keyed = &self.verifier.keyed;
        let tree = keyed.tree();
        for (committee, seats) in seats {
            if !seats.is_empty()
                && tree.shape().contains(committee)
                && !self.sent.contains(&committee)
            {
                self.waiting
                    .entry(committee)
                    .or_insert_with(|| AggregationDuty::new(tree, committee, seats, &mut self.rng));
            }
        }
        keyed.prepare(self.waiting.keys().copied());
    }

    /// Notes that `data` is a vote for a block that this operator's node has. Apart from the
    /// heaviest, such data is forwarded before any other.
    pub fn add_known_data(&mut self, data: VoteData) {
        self.policy.known.insert(data);
    }

    /// Stores a bundle, without verifying its signature yet. The caller must have checked that its
    /// sender is the gateway of all its validators.
    pub fn on_bundle(&mut self, bundle: Bundle) -> Result<(), Refusal> {
        let committee = CommitteeId::leaf(bundle.group);
        let duty = self.waiting.get_mut(&committee);
        match duty.and_then(AggregationDuty::bundles_mut) {
            Some(bundles) => bundles.on_bundle(self.verifier.keyed.tree(), bundle),
            None if self.sent.contains(&committee) => Err(Refusal::TooLate),
            None => Err(Refusal::NotListening(committee)),
        }
    }

    /// Whether [`Self::on_report`] would accept the report. This needs no cryptography.
    pub fn check_report(&mut self, report: &Report) -> Result<(), Refusal> {
        let keyed = self.verifier.keyed.clone();
        self.reports_from(report.committee)?
            .check_report(keyed.tree(), report)
    }

    /// Stores a report, without verifying its signatures yet. The caller must have checked its
    /// sender, and its selection proofs with [`KeyedTree::are_representatives`].
    pub fn on_report(&mut self, report: Report) -> Result<(), Refusal> {
        let keyed = self.verifier.keyed.clone();
        self.reports_from(report.committee)?
            .on_report(keyed.tree(), report)
    }

    /// Makes the seats on this level and below send what they have at the next [`Self::poll`].
    pub fn on_deadline(&mut self, level: u8) {
        self.overdue_below = self.overdue_below.max(level.saturating_add(1));
    }

    /// The reports that are due, from the lowest level that has any. A report is due when all its
    /// senders have answered, or at its deadline. Call this until it returns nothing. It verifies
    /// signatures, and so can take a while.
    ///
    /// This aggregator's own seats on the next level have the reports already. The caller sends
    /// them to everyone else.
    pub fn poll(&mut self) -> Vec<Report> {
        let keyed = self.verifier.keyed.clone();
        let tree = keyed.tree();
        let overdue_below = self.overdue_below;
        let is_due =
            |duty: &AggregationDuty| duty.committee.level < overdue_below || duty.is_complete(tree);
        let Some(lowest) = self.waiting.values().find(|duty| is_due(duty)) else {
            return Vec::new();
        };
        let level = lowest.committee.level;
        let mut duties: Vec<_> = self
            .waiting
            .extract_if(.., |committee, duty| {
                committee.level == level && is_due(duty)
            })
            .map(|(_, duty)| duty)
            .collect();
        self.sent.extend(duties.iter().map(|duty| duty.committee));
        let policy = &self.policy;
        verify_duties(&mut self.verifier, duties.iter_mut(), policy);
        let reports: Vec<_> = duties
            .par_iter()
            .flat_map_iter(|duty| duty.build_reports(&keyed, policy))
            .collect();
        for report in &reports {
            self.on_own_report(tree, report);
        }
        reports.into_iter().map(|own| own.report).collect()
    }

    /// Verifies what the waiting seats would forward if their deadline came now. Calling this while
    /// idle leaves only later messages to be verified at the deadline.
    pub fn verify_ahead(&mut self) {
        verify_duties(&mut self.verifier, self.waiting.values_mut(), &self.policy);
    }

    fn reports_from(&mut self, child: CommitteeId) -> Result<&mut ReceivedReports, Refusal> {
        let shape = self.verifier.keyed.tree().shape();
        let not_listening = Refusal::NotListening(child);
        let parent = shape.parent(child).ok_or(not_listening)?;
        match self.waiting.get_mut(&parent) {
            Some(duty) => duty.reports_from_mut(child).ok_or(not_listening),
            None if self.sent.contains(&parent) => Err(Refusal::TooLate),
            None => Err(not_listening),
        }
    }

    /// Passes a report to this aggregator's seats in the parent committee. It was built from
    /// verified parts, so its aggregates need no check, nor do the equal ones of honest peers.
    fn on_own_report(&mut self, tree: &Tree, OwnReport { report, signatures }: &OwnReport) {
        let Ok(received) = self.reports_from(report.committee) else {
            return;
        };
        if received.on_report(tree, report.clone()).is_err() {
            return;
        }
        let aggregates = report
            .votes
            .iter()
            .flat_map(|lanes| lanes.aggregates().map(|votes| (&lanes.data, votes)));
        for ((data, votes), signature) in aggregates.zip(signatures) {
            if let Some(stored) = received.find(data, votes) {
                stored.set_result(Some(*signature));
            }
        }
    }
}

/// Verifies in shared batches until everything that the duties would forward is valid. `duties`
/// must be sorted by committee.
fn verify_duties<'a>(
    verifier: &mut Verifier,
    duties: impl Iterator<Item = &'a mut AggregationDuty>,
    policy: &Policy,
) {
    let keyed = verifier.keyed.clone();
    let mut duties: Vec<_> = duties.collect();
    for bundles in duties.iter_mut().filter_map(|duty| duty.bundles_mut()) {
        bundles.batch_new_bundles();
    }
    loop {
        let reports_from = |child| {
            let parent = keyed.tree().shape().parent(child)?;
            let index = duties.binary_search_by_key(&parent, |duty| duty.committee);
            duties.get(index.ok()?)?.reports_from(child)
        };
        let select = || {
            duties
                .iter()
                .flat_map(|duty| duty.next_to_verify(policy))
                .collect()
        };
        verifier.verify_selection(reports_from, |_| true, select);

        // The valid bundles of an invalid batch can change which data is selected.
        let may_select_anew = duties
            .par_iter_mut()
            .filter_map(|duty| duty.bundles_mut())
            .map(|bundles| bundles.remove_invalid_bundles(|batch| verifier.merge_valid(batch)))
            .reduce(|| false, |left, right| left || right);
        if !may_select_anew {
            return;
        }
    }
}
