//! The work that one slot's reports cause when a third of the seats forge.

use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use bls::Work;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use state_processing::block::decode_vote_signers;
use tree::{
    Aggregator, CommitteeId, KeyedTree, Lanes, MAX_VOTE_DATA, Packer, REPRESENTATIVES, Report,
    Rule, Tree, TreeBasis, pack_block,
};
use types::{BitSet, Config, PresetName, Root, Slot, VoteData};

use crate::forgeries::{Forgery, Seat, role, vote};
use crate::timing::timed;
use crate::tuned::NextBlock;
use crate::world::{DOMAIN, World};

/// Who checks the reports.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Checker {
    /// A beacon node that wants the heaviest votes for the blocks that it has.
    ForkChoice,
    /// A beacon node that wants the heaviest votes for anything, to search them for offenders.
    Slasher,
    /// A proposer that has checked nothing yet.
    Proposer,
    /// One top-level seat.
    Representative,
}

#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct ForgeryCost {
    pub compute_ms: f64,
    pub pairing_checks: u64,
    /// Key additions, over the number of validators that the reports cover.
    pub passes: f64,
    pub faulty_seats: usize,
}

/// A tree whose key sums are made once, as they are before a slot.
pub struct ForgedSlot<'a> {
    world: &'a World,
    keyed: Arc<KeyedTree>,
}

impl<'a> ForgedSlot<'a> {
    pub fn new(world: &'a World, fanout: u64) -> Result<Self> {
        let mut config = Config::of_preset(PresetName::Mainnet);
        config.wonderboom_fanout = fanout;
        let members: Vec<_> = (0..world.len()).map(|index| (index.into(), 32)).collect();
        let tree = Tree::new(
            Arc::new(TreeBasis::new(Root::ZERO, 10, &members, &config)?),
            Slot(1),
        );
        Ok(Self {
            world,
            keyed: Arc::new(KeyedTree::new(tree, world.keys.clone(), |_| DOMAIN)),
        })
    }

    /// Fails if honest votes are lost. The counts are the whole process's, so nothing else may use BLS meanwhile.
    pub fn cost(&self, forgery: &Forgery, checker: Checker, seed: u64) -> Result<ForgeryCost> {
        let tree = self.keyed.tree();
        let mut rng = StdRng::seed_from_u64(seed);
        let top = CommitteeId {
            level: tree.shape().top_level(),
            index: 0,
        };
        let senders: Vec<_> = match checker {
            Checker::Representative => tree.shape().children(top).collect(),
            _ => tree.shape().level(top.level).collect(),
        };
        let mut reports = Vec::new();
        for committee in &senders {
            reports.extend(self.reports(forgery, *committee, &mut rng)?);
        }
        let heads: Vec<_> = (0..forgery.heads).map(|head| vote(tree, head)).collect();
        let mut packer = Packer::new(self.keyed.clone(), rng.random());
        let mut seat = Aggregator::with_seats(
            self.keyed.clone(),
            [(top, [0].into_iter().collect())],
            rng.random(),
        );
        for data in &heads {
            packer.expect(*data);
            seat.know(*data);
        }

        let before = Work::so_far();
        let (found, compute_ms) = timed(|| match checker {
            Checker::Representative => self.forward(seat, reports),
            _ => self.receive(packer, reports, checker, &heads),
        });
        let after = Work::so_far();

        let covered = tree.row().take(
            senders
                .iter()
                .map(|sender| tree.shape().span(*sender).len())
                .sum(),
        );
        let covered: Vec<_> = covered
            .map(|validator| role(validator.as_usize(), forgery.heads))
            .collect();
        let found = found?;
        for (head, data) in heads.iter().enumerate() {
            let honest = covered
                .iter()
                .filter(|role| **role == (head, false))
                .count();
            let most = found
                .iter()
                .filter(|(found, _)| found == data)
                .map(|(_, signers)| *signers)
                .max();
            ensure!(
                most >= Some(honest),
                "{most:?} of {honest} votes for head {head} were found"
            );
        }
        Ok(ForgeryCost {
            compute_ms,
            pairing_checks: after.pairing_checks - before.pairing_checks,
            passes: (after.key_additions - before.key_additions) as f64 / covered.len() as f64,
            faulty_seats: senders.into_iter().map(faulty_seats).sum(),
        })
    }

    fn reports(
        &self,
        forgery: &Forgery,
        committee: CommitteeId,
        rng: &mut StdRng,
    ) -> Result<Vec<Report>> {
        let tree = self.keyed.tree();
        let mut seat = Seat {
            world: self.world,
            tree,
            heads: forgery.heads,
            committee,
            number: 0,
            rng,
        };
        let honest: Vec<_> = (0..forgery.heads)
            .map(|head| seat.honest(head))
            .collect::<Result<_>>()?;
        let mut reports = Vec::new();
        for number in 0..REPRESENTATIVES {
            let mut votes: Vec<Lanes> = Vec::new();
            seat.number = number;
            if number < faulty_seats(committee) {
                for place in 0..MAX_VOTE_DATA {
                    let lanes = (forgery.lanes)(&mut seat, place)?;
                    if votes.iter().all(|earlier| earlier.data != lanes.data) {
                        votes.push(lanes);
                    }
                }
            } else {
                votes.clone_from(&honest);
            }
            let seats = [number as u8].into_iter().collect();
            reports.push(Report {
                slot: tree.slot(),
                committee,
                seats,
                proofs: Vec::new(),
                votes,
            });
        }
        Ok(reports)
    }

    /// The data and the number of signers of each largest lane that the seat sends.
    fn forward(
        &self,
        mut seat: Aggregator,
        reports: Vec<Report>,
    ) -> Result<Vec<(VoteData, usize)>> {
        reports
            .into_iter()
            .try_for_each(|report| seat.on_report(report))?;
        let sent = seat.poll().pop().context("the seat did not send")?;
        Ok(sent
            .votes
            .iter()
            .map(|lanes| (lanes.data, lanes.largest.positions.as_set().count()))
            .collect())
    }

    /// The data and the number of signers of what the beacon node finds, or of all that it packs for that data.
    fn receive(
        &self,
        mut packer: Packer,
        reports: Vec<Report>,
        checker: Checker,
        heads: &[VoteData],
    ) -> Result<Vec<(VoteData, usize)>> {
        reports
            .into_iter()
            .try_for_each(|report| packer.on_report(report))?;
        if checker != Checker::Proposer {
            let is_known = |data: &VoteData| heads.iter().any(|head| head.target == data.target);
            let found = packer.largest(|data| checker == Checker::Slasher || is_known(data));
            return Ok(found
                .iter()
                .map(|votes| (votes.data, votes.signers.count()))
                .collect());
        }
        let everyone = &self.world.everyone;
        let block = pack_block(
            [&mut packer],
            &NextBlock::new(Slot(2), everyone, vote(self.keyed.tree(), 0)),
            Rule::Full,
        );
        let signers = decode_vote_signers(&block, |_| Ok(everyone))?;
        let packed = |head: &VoteData| {
            let mut all = BitSet::default();
            let lanes = block
                .iter()
                .zip(&signers)
                .filter(|(aggregate, _)| aggregate.data == *head);
            lanes.for_each(|(_, signers)| all.union_with(signers));
            (*head, all.count())
        };
        Ok(heads.iter().map(packed).collect())
    }
}

/// Five or six of the sixteen, so that they are a third.
fn faulty_seats(committee: CommitteeId) -> usize {
    5 + usize::from(committee.index.is_multiple_of(3))
}
