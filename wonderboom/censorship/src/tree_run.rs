//! One slot's messages, from the voters up to the top of the tree.

use std::sync::Arc;

use rand::Rng;
use rand::rngs::StdRng;
use tree::{Aggregate, Aggregator, Bundle, CommitteeId, KeyedTree, Report, Rule};
use types::{BitSet, ValidatorIndex, VoteData};

use crate::{Adversary, Conspiracy, Pen};

/// The honest seats are dealt among this many gateways, where the adversary tells them apart.
const GATEWAYS: usize = 4;

pub(crate) struct TreeRun<'a> {
    pub(crate) keyed: &'a Arc<KeyedTree>,
    pub(crate) conspiracy: &'a Conspiracy,
    pub(crate) rule: Rule,
    /// The committees that are run, leaves first. The others send nothing.
    pub(crate) committees: Vec<CommitteeId>,
    /// The votes for a node's head and its two latest other blocks.
    pub(crate) known: [VoteData; 3],
    /// What honest validators vote for, and who does so unless it is a victim. The victims cast the first.
    pub(crate) sides: Vec<(VoteData, BitSet)>,
}

impl TreeRun<'_> {
    /// The top-level reports. The adversary sees every honest vote, even in a group where it has no seat.
    pub(crate) fn run(
        &self,
        honest_pen: &dyn Pen,
        mut adversary: Adversary,
        rng: &mut StdRng,
    ) -> Vec<Report> {
        let tree = self.keyed.tree();
        let attack = &self.conspiracy.attack;
        let on_level = |level| {
            self.committees
                .iter()
                .copied()
                .filter(move |committee| committee.level == level)
        };
        let mut gateways = self.honest_gateways(&adversary, rng);
        let mut is_in_time = || !attack.last_moment || rng.random();

        // A gateway refuses what is for a committee in which it has no seat.
        for bundle in on_level(0).flat_map(|group| self.honest_bundles(group, honest_pen)) {
            adversary.hear(&bundle);
            gateways
                .iter_mut()
                .for_each(|gateway| _ = gateway.on_bundle(bundle.clone()));
        }
        for (number, gateway) in gateways.iter_mut().enumerate() {
            let bundles = on_level(0)
                .flat_map(|group| adversary.bundles(group.index, adversary.audience(number)));
            bundles
                .filter(|_| is_in_time())
                .for_each(|bundle| _ = gateway.on_bundle(bundle));
        }

        let mut published = Vec::new();
        for level in 0..=tree.shape().top_level() {
            let faulty_seats = |committee| {
                tree.seats_where(committee, |holder| self.is_faulty(holder))
                    .iter()
                    .map(move |seat| (committee, seat))
            };
            let faulty_reports = |audience| -> Vec<_> {
                on_level(level)
                    .flat_map(faulty_seats)
                    .filter_map(|(committee, seat)| adversary.report(committee, seat, audience))
                    .collect()
            };
            gateways
                .iter_mut()
                .for_each(|gateway| gateway.on_deadline(level));
            let honest: Vec<_> = gateways.iter_mut().map(Aggregator::poll).collect();
            let mut faulty = faulty_reports(0);
            if level == tree.shape().top_level() {
                // Gossip gives everyone the same, and later proposers get it however late it is sent.
                published.extend(faulty.into_iter().chain(honest.into_iter().flatten()));
                break;
            }
            for (number, gateway) in gateways.iter_mut().enumerate() {
                if adversary.audience(number) > 0 {
                    faulty = faulty_reports(number);
                }
                let others = honest
                    .iter()
                    .enumerate()
                    .filter(|(sender, _)| *sender != number)
                    .flat_map(|(_, reports)| reports);
                faulty
                    .iter()
                    .filter(|_| is_in_time())
                    .chain(others)
                    .for_each(|report| _ = gateway.on_report(report.clone()));
            }
        }
        published
    }

    fn is_faulty(&self, validator: ValidatorIndex) -> bool {
        self.conspiracy.faulty.contains(validator.as_usize())
    }

    /// Each seat draws by itself, so seats that hear the same can share a gateway.
    fn honest_gateways(&self, adversary: &Adversary, rng: &mut StdRng) -> Vec<Aggregator> {
        let attack = &self.conspiracy.attack;
        let count = if attack.per_parent || attack.last_moment {
            GATEWAYS
        } else {
            1
        };
        let gateway = |number| {
            let seats = |committee: &CommitteeId| {
                let honest = self.keyed.tree().seats_where(*committee, |holder| {
                    adversary.forwards_honestly() || !self.is_faulty(holder)
                });
                (
                    *committee,
                    honest
                        .iter()
                        .filter(|seat| usize::from(*seat) % count == number)
                        .collect(),
                )
            };
            let mut gateway = Aggregator::with_seats(
                self.keyed.clone(),
                self.committees.iter().map(seats),
                rng.random(),
            )
            .with_rule(self.rule);
            self.known.iter().for_each(|data| gateway.know(*data));
            gateway
        };
        (0..count).map(gateway).collect()
    }

    /// The victims' votes come apart from the others, so the adversary can drop just those.
    fn honest_bundles(&self, group: CommitteeId, pen: &dyn Pen) -> Vec<Bundle> {
        let among = |set: &BitSet| {
            BitSet::from(
                self.keyed
                    .tree()
                    .positions_where(group, |validator| set.contains(validator.as_usize())),
            )
        };
        let faulty = among(&self.conspiracy.faulty);
        let victims = among(&self.conspiracy.victims);
        let others = BitSet::full(faulty.len())
            .difference(&faulty)
            .difference(&victims);
        let side =
            |(data, voters): &(VoteData, BitSet)| (*data, others.intersection(&among(voters)));
        let voters = self
            .sides
            .first()
            .map(|(data, _)| (*data, victims))
            .into_iter()
            .chain(self.sides.iter().map(side));
        let bundle = |(data, voters): (VoteData, BitSet)| {
            let positions = voters.into();
            Bundle {
                group: group.index,
                data,
                votes: Aggregate {
                    signature: pen.sign(group, &positions, &data),
                    positions,
                },
            }
        };
        voters
            .filter(|(_, voters)| !voters.is_empty())
            .map(bundle)
            .collect()
    }
}
