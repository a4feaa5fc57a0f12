//! The aggregator with an address book: whom it listens to, and where its messages go.

use std::collections::BTreeMap;
use std::sync::Arc;

use api::ReportSummary;
use network::{Directory, Gateway, PeerId, TreeMessage};
use tree::{Aggregator, Bundle, CommitteeId, KeyedTree, Report, SeatProof, Tree};
use types::{SignatureBytes, ValidatorIndex};

use crate::Courier;
use crate::tally::Tally;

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
        Self {
            keyed,
            aggregator,
            proofs: BTreeMap::new(),
            courier,
            me,
            tally: Tally::default(),
        }
    }

    /// Seats from this operator's validator client.
    pub(crate) fn on_selected(&mut self, selected: &[SeatProof]) {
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

    /// The other gateways that this one may write to. Were it only the selected seats' parents, dialling would give them away.
    pub(crate) fn destinations<'a>(&self, directory: &'a Directory) -> Vec<&'a Gateway> {
        let tree = self.keyed.tree();
        let is_own = |validator| directory.speaks_for(&self.me, validator);
        let shape = tree.shape();
        let groups = shape
            .level(0)
            .filter(|group| !tree.positions_where(*group, is_own).is_empty());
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
            self.address(
                CommitteeId::leaf(bundle.group),
                directory,
                outbox,
                |message| message.bundles.push(bundle.clone()),
            );
            // It is refused where this gateway has no seat, which is as it should be.
            _ = self.aggregator.on_bundle(bundle);
        }
    }

    /// The message has got past the [`Door`](crate::door::Door).
    pub(crate) fn on_message(&mut self, message: TreeMessage) {
        for bundle in message.bundles {
            self.courier.see(&bundle);
            self.tally.count(0, Some(self.aggregator.on_bundle(bundle)));
        }
        // Selection proofs cost a pairing, so they are checked last.
        let mut reports = Vec::new();
        for report in message.reports {
            match self.aggregator.awaits(&report) {
                Ok(()) => reports.push(report),
                refused => self
                    .tally
                    .count(report.committee.level.saturating_add(1), Some(refused)),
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
        for Report {
            committee,
            seats,
            proofs,
            ..
        } in &mut reports
        {
            proofs.extend(
                seats
                    .iter()
                    .filter_map(|seat| self.proofs.get(&(*committee, seat))),
            );
        }
        self.tally.reports += reports.len();
        for report in &reports {
            outbox.made.push(ReportSummary::of(report));
            match self.keyed.tree().shape().parent(report.committee) {
                Some(parent) => self.address(parent, directory, outbox, |message| {
                    message.reports.push(report.clone())
                }),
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
            let empty = || {
                (
                    holder,
                    TreeMessage {
                        slot: tree.slot(),
                        ..TreeMessage::default()
                    },
                )
            };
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
    for (holder, gateway) in tree
        .candidates(committee)
        .iter()
        .filter_map(|holder| Some((*holder, directory.gateway_of(*holder)?)))
    {
        if gateway.peer != me
            && listeners
                .iter()
                .all(|(_, listed)| listed.peer != gateway.peer)
        {
            listeners.push((holder, gateway));
        }
    }
    listeners
}

#[cfg(test)]
pub(crate) mod fixture {
    use bls::{KeyTable, Message, SecretKey};
    use network::Identity;
    use tree::{Aggregate, TreeBasis};
    use types::*;

    use super::*;

    /// Validator `i` belongs to gateway `i % 3`.
    const GATEWAYS: u64 = 3;
    const VALIDATORS: u64 = 96;

    fn identity(gateway: u64) -> Identity {
        Identity::from_secret(&[gateway as u8 + 1; 32]).unwrap()
    }

    pub(crate) fn peer(gateway: u64) -> PeerId {
        identity(gateway).peer_id()
    }

    pub(crate) fn network() -> (Arc<KeyedTree>, Directory) {
        let mut keys = KeyTable::default();
        let secrets = Vec::from_iter((0..VALIDATORS).map(SecretKey::interop));
        keys.extend(
            &secrets
                .iter()
                .map(|key| key.public_key().to_bytes())
                .collect::<Vec<_>>(),
        )
        .unwrap();
        let register = |directory: Directory, gateway| {
            let own = BitSet::from_members(
                0,
                (gateway as usize..secrets.len()).step_by(GATEWAYS as usize),
            );
            let bitmap = bitmap::roaring::encode(&own).try_into().unwrap();
            let record = GatewayRecord::new(
                1,
                identity(gateway).key(),
                ([127, 0, 0, 1], 1).into(),
                bitmap,
            );
            let signature = SecretKey::sum(own.iter().map(|index| &secrets[index]))
                .unwrap()
                .sign(&Message::new(record.signing_root(Root::ZERO)));
            directory
                .with(
                    identity(gateway).endorse(record, signature.to_bytes(), Root::ZERO),
                    &keys,
                    Root::ZERO,
                )
                .unwrap()
        };
        let directory = (0..GATEWAYS).fold(Directory::default(), register);
        let mut config = Config::devnet(PresetName::Minimal);
        config.wonderboom_fanout = 32;
        let members: Vec<_> = (0..VALIDATORS)
            .map(|index| (ValidatorIndex(index), 32))
            .collect();
        let tree = Tree::new(
            Arc::new(TreeBasis::new(Root::ZERO, 10, &members, &config).unwrap()),
            Slot(0),
        );
        (
            Arc::new(KeyedTree::new(tree, keys, |_| Root::ZERO)),
            directory,
        )
    }

    pub(crate) fn message(bundles: Vec<Bundle>, reports: Vec<Report>) -> TreeMessage {
        TreeMessage {
            slot: Slot(0),
            bundles,
            reports,
        }
    }

    /// For all validators of these gateways in the group, with a false signature.
    pub(crate) fn bundle(tree: &Tree, group: u32, gateways: &[u64]) -> Bundle {
        let positions = tree.positions_where(CommitteeId::leaf(group), |index| {
            gateways.contains(&(index.0 % GATEWAYS))
        });
        Bundle {
            group,
            data: VoteData::default(),
            votes: Aggregate {
                positions,
                signature: SignatureBytes::ZERO,
            },
        }
    }

    /// For all seats of these gateways in the group's committee, with no votes.
    pub(crate) fn report(tree: &Tree, group: u32, gateways: &[u64]) -> Report {
        let committee = CommitteeId::leaf(group);
        let seats = tree.seats_where(committee, |index| gateways.contains(&(index.0 % GATEWAYS)));
        Report {
            slot: Slot(0),
            committee,
            seats,
            proofs: Vec::new(),
            votes: Vec::new(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::fixture::{message, network, peer, report};
    use super::*;
    use crate::door::Door;
    use crate::tally::Outcome;

    #[test]
    fn a_seat_whose_proofs_fail_is_not_heard_again() {
        let (keyed, directory) = network();
        let mut door = Door::new(keyed.tree().clone());
        let mut seats = Seats::new(
            keyed.clone(),
            peer(0),
            &directory,
            Box::new(crate::HonestCourier),
        );
        let right = report(keyed.tree(), 0, &[1]);
        let wrong = Report {
            proofs: vec![SignatureBytes::ZERO; right.seats.count()],
            ..right.clone()
        };
        seats.on_message(
            door.admit(peer(1), message(Vec::new(), vec![wrong, right]), &directory)
                .unwrap(),
        );
        seats.tally.add_messages(door.tally);
        assert_eq!(
            [Outcome::Heard, Outcome::Refused].map(|outcome| seats.tally.total(outcome)),
            [0, 2]
        );
    }
}
