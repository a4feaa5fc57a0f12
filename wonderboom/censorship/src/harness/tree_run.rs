//! One slot's messages, from the voters up to the top of the tree.

use std::sync::Arc;

use rand::Rng;
use rand::rngs::StdRng;
use tree::lab::Rule;
use tree::{Aggregate, Aggregator, Bundle, CommitteeId, KeyedTree, Report};
use types::{BitSet, ValidatorIndex, VoteData};

use crate::{Adversary, AdversaryConfig, Signer};

/// If the adversary treats parents differently, the honest seats are divided among this many
/// gateways.
const GATEWAYS: usize = 4;

/// One slot's aggregation: the node's own aggregators on the honest seats, and the adversary on the
/// rest.
pub(crate) struct TreeRun<'a> {
    pub(crate) keyed: &'a Arc<KeyedTree>,
    pub(crate) adversary_config: &'a AdversaryConfig,
    pub(crate) rule: Rule,
    /// The committees that are run, leaves first. The others send nothing.
    pub(crate) committees: Vec<CommitteeId>,
    /// The votes that a gateway learns from its beacon node: for the head and the two latest other
    /// blocks.
    pub(crate) known: [VoteData; 3],
    /// Each vote that honest validators cast, with its voters. The victims cast the first,
    /// whichever set they are in.
    pub(crate) voters_by_head: Vec<(VoteData, BitSet)>,
}

impl TreeRun<'_> {
    /// Returns the top-level reports. The adversary sees every honest vote, even in a group where
    /// it has no seat.
    pub(crate) fn run(
        &self,
        honest_signer: &dyn Signer,
        mut adversary: Adversary,
        rng: &mut StdRng,
    ) -> Vec<Report> {
        let tree = self.keyed.tree();
        let attack = &self.adversary_config.attack;
        let on_level = |level| {
            self.committees
                .iter()
                .copied()
                .filter(move |committee| committee.level == level)
        };
        let mut gateways = self.honest_gateways(&adversary, rng);
        let mut is_in_time = || !attack.last_moment || rng.random();

        // Every gateway is offered every message. It refuses those for committees in which it has
        // no seat, so the errors are ignored.
        for bundle in on_level(0).flat_map(|group| self.honest_bundles(group, honest_signer)) {
            adversary.on_honest_bundle(&bundle);
            for gateway in &mut gateways {
                _ = gateway.on_bundle(bundle.clone());
            }
        }
        for (number, gateway) in gateways.iter_mut().enumerate() {
            let bundles = on_level(0)
                .flat_map(|group| adversary.bundles(group.index, adversary.audience(number)));
            for bundle in bundles.filter(|_| is_in_time()) {
                _ = gateway.on_bundle(bundle);
            }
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
            for gateway in &mut gateways {
                gateway.on_deadline(level);
            }
            let honest: Vec<_> = gateways.iter_mut().map(Aggregator::poll).collect();
            let mut faulty = faulty_reports(0);
            if level == tree.shape().top_level() {
                // Top-level reports go by gossip: everyone gets the same ones, and later proposers
                // get them however late they are sent.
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
                for report in faulty.iter().filter(|_| is_in_time()).chain(others) {
                    _ = gateway.on_report(report.clone());
                }
            }
        }
        published
    }

    fn is_faulty(&self, validator: ValidatorIndex) -> bool {
        self.adversary_config.faulty.contains(validator.as_usize())
    }

    /// Each seat makes its own random draws, so seats that receive the same messages can share a
    /// gateway.
    fn honest_gateways(&self, adversary: &Adversary, rng: &mut StdRng) -> Vec<Aggregator> {
        let attack = &self.adversary_config.attack;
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
            for data in self.known {
                gateway.add_known_data(data);
            }
            gateway
        };
        (0..count).map(gateway).collect()
    }

    /// The victims' votes are in a bundle of their own, so the adversary can drop exactly those.
    fn honest_bundles(&self, group: CommitteeId, signer: &dyn Signer) -> Vec<Bundle> {
        let among = |set: &BitSet| {
            BitSet::from(
                self.keyed
                    .tree()
                    .positions_where(group, |validator| set.contains(validator.as_usize())),
            )
        };
        let faulty = among(&self.adversary_config.faulty);
        let victims = among(&self.adversary_config.victims);
        let others = BitSet::full(faulty.len())
            .difference(&faulty)
            .difference(&victims);
        let mut votes = Vec::new();
        if let Some((data, _)) = self.voters_by_head.first() {
            votes.push((*data, victims));
        }
        for (data, voters) in &self.voters_by_head {
            votes.push((*data, others.intersection(&among(voters))));
        }
        let bundle = |(data, voters): (VoteData, BitSet)| {
            let positions = voters.into();
            Bundle {
                group: group.index,
                data,
                votes: Aggregate {
                    signature: signer.sign(group, &positions, &data),
                    positions,
                },
            }
        };
        votes
            .into_iter()
            .filter(|(_, voters)| !voters.is_empty())
            .map(bundle)
            .collect()
    }
}
