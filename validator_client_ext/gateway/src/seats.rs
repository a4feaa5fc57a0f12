//! The aggregator with an address book: whom it listens to, and where its messages go.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use api::ReportSummary;
use network::{Directory, Gateway, PeerId, TreeMessage};
use tree::{Aggregator, Bundle, CommitteeId, KeyedTree, Refusal, Report, SeatProof, Tree};
use types::{SignatureBytes, ValidatorIndex};

use crate::Courier;
use crate::tally::Tally;

/// The rest of a message is not read once this many of its parts have been refused.
const MAX_REFUSED: u64 = 64;

/// What is ready to leave.
#[derive(Default)]
pub(crate) struct Outbox {
    /// One message for each gateway, which is named by one of its validators.
    pub(crate) direct: BTreeMap<PeerId, (ValidatorIndex, TreeMessage)>,
    pub(crate) top_level: Vec<Report>,
    /// Each report that was made, whether or not it has to leave this gateway.
    pub(crate) made: Vec<ReportSummary>,
}

pub(crate) struct Seats {
    pub(crate) keyed: Arc<KeyedTree>,
    pub(crate) aggregator: Aggregator,
    /// For the seats that are secret representatives.
    proofs: BTreeMap<(CommitteeId, u8), SignatureBytes>,
    /// The child seats that have had their one answer. A false selection proof uses it up too.
    answered: BTreeSet<(CommitteeId, u8)>,
    /// The first validator of each bundle that has come, so that a repeat is found even once its group is done.
    bundled: BTreeSet<ValidatorIndex>,
    pub(crate) courier: Box<dyn Courier>,
    me: PeerId,
    pub(crate) tally: Tally,
}

impl Seats {
    /// Secret representatives' seats are taken later, once they are known.
    pub(crate) fn new(
        keyed: Arc<KeyedTree>,
        me: PeerId,
        directory: &Directory,
        courier: Box<dyn Courier>,
    ) -> Self {
        let is_public = !keyed.tree().basis().is_secret();
        let aggregator = Aggregator::new(
            keyed.clone(),
            |holder| is_public && directory.speaks_for(&me, holder),
            rand::random(),
        );
        let (proofs, answered, bundled, tally) = Default::default();
        Self { keyed, aggregator, proofs, answered, bundled, courier, me, tally }
    }

    /// Seats from this operator's validator client.
    pub(crate) fn on_selected(&mut self, selected: &[SeatProof]) {
        let mut seats: BTreeMap<_, Vec<_>> = BTreeMap::new();
        for &SeatProof { committee, seat, proof } in selected {
            seats.entry(committee).or_default().push(seat);
            self.proofs.insert((committee, seat), proof);
        }
        self.aggregator
            .take_seats(seats.into_iter().map(|(committee, seats)| (committee, seats.into_iter().collect())));
    }

    /// The other gateways that this one may write to. Were it only the selected seats' parents, dialling would give them away.
    pub(crate) fn destinations<'a>(&self, directory: &'a Directory) -> Vec<&'a Gateway> {
        let (tree, is_own) = (self.keyed.tree(), |validator| directory.speaks_for(&self.me, validator));
        let shape = tree.shape();
        let groups = shape.level(0).filter(|group| !tree.positions_where(*group, is_own).is_empty());
        let committees = (0..shape.top_level()).flat_map(|level| shape.level(level));
        let parents = committees
            .filter(|id| !tree.seats_where(*id, is_own).is_empty())
            .filter_map(|id| shape.parent(id));
        let gateways: BTreeMap<_, _> = groups
            .chain(parents)
            .flat_map(|id| listeners(tree, id, self.me, directory))
            .map(|(_, to)| (to.peer, to))
            .collect();
        gateways.into_values().collect()
    }

    /// Bundles from this operator's validator client.
    pub(crate) fn on_own_bundles(
        &mut self,
        bundles: Vec<Bundle>,
        directory: &Directory,
        outbox: &mut Outbox,
    ) {
        self.tally.own_bundles += bundles.len();
        for bundle in bundles {
            self.courier.see_own(&bundle);
            self.address(CommitteeId::leaf(bundle.group), directory, outbox, |message| {
                message.bundles.push(bundle.clone())
            });
            // It is refused where this gateway has no seat, which is as it should be.
            _ = self.aggregator.on_bundle(bundle);
        }
    }

    /// Takes only what the sender's record entitles it to say.
    pub(crate) fn on_message(&mut self, sender: PeerId, message: TreeMessage, directory: &Directory) {
        let (tree, is_senders) = (self.keyed.tree(), |validator| directory.speaks_for(&sender, validator));
        let too_many = self.tally.refused + MAX_REFUSED;
        for bundle in message.bundles {
            if self.tally.refused >= too_many {
                return;
            }
            let entitled =
                tree.validators_at(CommitteeId::leaf(bundle.group), &bundle.votes.positions).all(is_senders);
            if entitled {
                self.courier.see(&bundle);
            }
            let first = tree.validators_at(CommitteeId::leaf(bundle.group), &bundle.votes.positions).next();
            let take = || match first.is_none_or(|first| self.bundled.insert(first)) {
                true => self.aggregator.on_bundle(bundle),
                false => Err(Refusal::Repeated),
            };
            let outcome = entitled.then(take);
            self.tally.count(0, outcome);
        }
        // Selection proofs cost a pairing, so they are checked last.
        let mut reports = Vec::new();
        for report in message.reports {
            if self.tally.refused >= too_many {
                break;
            }
            let entitled = report.seats.is_subset(tree.seats_where(report.committee, is_senders));
            let level = report.committee.level.saturating_add(1);
            match entitled.then(|| self.aggregator.awaits(&report)) {
                Some(Ok(()))
                    if report.seats.iter().all(|seat| self.answered.insert((report.committee, seat))) =>
                {
                    reports.push(report)
                }
                Some(Ok(())) => self.tally.count(level, Some(Err(Refusal::Repeated))),
                refused => self.tally.count(level, refused),
            }
        }
        for (is_proven, report) in self.keyed.are_proven(&reports).into_iter().zip(reports) {
            self.tally.count(
                report.committee.level.saturating_add(1),
                is_proven.then(|| self.aggregator.on_report(report)),
            );
        }
    }

    /// Finishes the lowest level that has seats ready. False if there was none.
    pub(crate) fn poll(&mut self, directory: &Directory, outbox: &mut Outbox) -> bool {
        let mut reports = self.aggregator.poll();
        for Report { committee, seats, proofs, .. } in &mut reports {
            proofs.extend(seats.iter().filter_map(|seat| self.proofs.get(&(*committee, seat))));
        }
        self.tally.reports += reports.len();
        for report in &reports {
            outbox.made.push(ReportSummary::of(report));
            match self.keyed.tree().shape().parent(report.committee) {
                Some(parent) => {
                    self.address(parent, directory, outbox, |message| message.reports.push(report.clone()))
                }
                None => outbox.top_level.push(report.clone()),
            }
        }
        !reports.is_empty()
    }

    fn address(
        &self,
        to: CommitteeId,
        directory: &Directory,
        outbox: &mut Outbox,
        add: impl Fn(&mut TreeMessage),
    ) {
        let tree = self.keyed.tree();
        for (holder, gateway) in listeners(tree, to, self.me, directory) {
            let empty = || (holder, TreeMessage { slot: tree.slot(), ..TreeMessage::default() });
            add(&mut outbox.direct.entry(gateway.peer).or_insert_with(empty).1);
        }
    }
}

/// The other gateways that hold a committee's seats, each once, with one of its holders.
fn listeners<'a>(
    tree: &Tree,
    committee: CommitteeId,
    me: PeerId,
    directory: &'a Directory,
) -> Vec<(ValidatorIndex, &'a Gateway)> {
    let mut listeners: Vec<(ValidatorIndex, &Gateway)> = Vec::new();
    for (holder, gateway) in
        tree.candidates(committee).iter().filter_map(|holder| Some((*holder, directory.gateway_of(*holder)?)))
    {
        if gateway.peer != me && listeners.iter().all(|(_, listed)| listed.peer != gateway.peer) {
            listeners.push((holder, gateway));
        }
    }
    listeners
}

#[cfg(test)]
mod tests {
    use bls::{KeyTable, Message, SecretKey};
    use network::Identity;
    use tree::{Aggregate, TreeBasis};
    use types::*;

    use super::*;
    use crate::tally::Outcome;

    /// Validator `i` belongs to gateway `i % 3`.
    const GATEWAYS: u64 = 3;
    const VALIDATORS: u64 = 96;

    fn identity(gateway: u64) -> Identity {
        Identity::from_secret(&[gateway as u8 + 1; 32]).unwrap()
    }

    fn network() -> (Arc<KeyedTree>, Directory) {
        let (mut keys, secrets) =
            (KeyTable::default(), Vec::from_iter((0..VALIDATORS).map(SecretKey::interop)));
        keys.extend(&secrets.iter().map(|key| key.public_key().to_bytes()).collect::<Vec<_>>()).unwrap();
        let register = |directory: Directory, gateway| {
            let own = BitSet::from_members(0, (gateway as usize..secrets.len()).step_by(GATEWAYS as usize));
            let bitmap = bitmap::roaring::encode(&own).try_into().unwrap();
            let record = GatewayRecord::new(1, identity(gateway).key(), ([127, 0, 0, 1], 1).into(), bitmap);
            let signature = SecretKey::sum(own.iter().map(|index| &secrets[index]))
                .unwrap()
                .sign(&Message::new(record.signing_root(Root::ZERO)));
            directory
                .with(identity(gateway).endorse(record, signature.to_bytes(), Root::ZERO), &keys, Root::ZERO)
                .unwrap()
        };
        let directory = (0..GATEWAYS).fold(Directory::default(), register);
        let mut config = Config::devnet(PresetName::Minimal);
        config.wonderboom_fanout = 32;
        let members: Vec<_> = (0..VALIDATORS).map(|index| (ValidatorIndex(index), 32)).collect();
        let tree = Tree::new(Arc::new(TreeBasis::new(Root::ZERO, 10, &members, &config).unwrap()), Slot(0));
        (Arc::new(KeyedTree::new(tree, keys, |_| Root::ZERO)), directory)
    }

    #[test]
    fn a_gateway_is_heard_only_for_its_own_validators_and_seats() {
        let ((keyed, directory), group) = (network(), CommitteeId::leaf(0));
        let (tree, mut seats) = (
            keyed.tree(),
            Seats::new(keyed.clone(), identity(0).peer_id(), &directory, Box::new(crate::HonestCourier)),
        );
        let mut send = |sender, claimed: &[u64]| {
            let is_claimed = |index: ValidatorIndex| claimed.contains(&(index.0 % GATEWAYS));
            let votes = Aggregate {
                positions: tree.positions_where(group, is_claimed),
                signature: SignatureBytes::ZERO,
            };
            let bundles = vec![Bundle { group: 0, data: VoteData::default(), votes }];
            let reports = vec![Report {
                slot: Slot(0),
                committee: group,
                seats: tree.seats_where(group, is_claimed),
                proofs: Vec::new(),
                votes: Vec::new(),
            }];
            seats.on_message(
                identity(sender).peer_id(),
                TreeMessage { slot: Slot(0), bundles, reports },
                &directory,
            );
            (seats.tally.total(Outcome::Heard), seats.tally.refused)
        };
        assert_eq!(send(2, &[1]), (0, 2));
        assert_eq!(send(2, &[1, 2]), (0, 4));
        assert_eq!(send(9, &[1]), (0, 6), "a peer without a record");
        assert_eq!(send(1, &[1]), (2, 6), "the impostors did not use up its one answer");
    }

    #[test]
    fn a_seat_whose_proofs_fail_is_not_heard_again() {
        let ((keyed, directory), group) = (network(), CommitteeId::leaf(0));
        let mut seats =
            Seats::new(keyed.clone(), identity(0).peer_id(), &directory, Box::new(crate::HonestCourier));
        let own = keyed.tree().seats_where(group, |index| index.0 % GATEWAYS == 1);
        let report =
            |proofs| Report { slot: Slot(0), committee: group, seats: own, proofs, votes: Vec::new() };
        let reports = vec![report(vec![SignatureBytes::ZERO; own.count()]), report(Vec::new())];
        let message = TreeMessage { slot: Slot(0), bundles: Vec::new(), reports };
        seats.on_message(identity(1).peer_id(), message, &directory);
        assert_eq!((seats.tally.total(Outcome::Heard), seats.tally.refused), (0, 2));
    }
}
