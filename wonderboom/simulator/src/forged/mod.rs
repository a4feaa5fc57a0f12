//! The work that one slot's reports cause when a third of the seats send forgeries.

pub(crate) mod forgeries;

use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use bls::lab::Work;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use state_processing::block::decode_vote_signers;
use tree::{
    Aggregator, CommitteeId, KeyedTree, Lanes, MAX_VOTE_DATA, Packer, REPRESENTATIVES, Report,
    TreeBasis, get_tree, pack_votes,
};
use types::{BitSet, Config, PresetName, Root, Slot, VoteData};

use self::forgeries::{Forgery, ReportWriter, Voter, vote};
use crate::engines::tuned::NextBlock;
use crate::timing::timed;
use crate::validator_set::{DOMAIN, ValidatorSet};

/// Who receives the reports, and has to verify them.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Recipient {
    /// A beacon node that wants the heaviest votes for the blocks that it has.
    ForkChoice,
    /// A beacon node that wants the heaviest votes for anything, to search them for offenders.
    Slasher,
    /// A proposer that has verified nothing yet.
    Proposer,
    /// One top-level seat.
    Representative,
}

/// What one recipient spent on one slot's reports.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct ForgeryCost {
    /// The time, on all threads.
    pub compute_ms: f64,
    /// The signature checks.
    pub pairing_checks: u64,
    /// Key additions, divided by the number of validators that the reports cover.
    pub passes: f64,
    /// How many of the reports came from faulty seats.
    pub faulty_seats: usize,
}

/// A slot in which forgeries can be tried. Its tree's key sums are made once, as a node makes them
/// before the slot.
pub struct ForgedSlot<'a> {
    validator_set: &'a ValidatorSet,
    keyed: Arc<KeyedTree>,
}

impl<'a> ForgedSlot<'a> {
    /// Draws a tree with this fanout, and sums its keys.
    pub fn new(validator_set: &'a ValidatorSet, fanout: u64) -> Result<Self> {
        let mut config = Config::of_preset(PresetName::Mainnet);
        config.wonderboom_fanout = fanout;
        let members: Vec<_> = (0..validator_set.len())
            .map(|index| (index.into(), 32))
            .collect();
        let tree = get_tree(
            Arc::new(TreeBasis::new(Root::ZERO, 10, &members, &config)?),
            Slot(1),
        );
        Ok(Self {
            validator_set,
            keyed: Arc::new(KeyedTree::new(tree, validator_set.keys.clone(), |_| DOMAIN)),
        })
    }

    /// Gives `recipient` the reports of honest and faulty seats, and counts its work. Fails if
    /// honest votes are lost.
    ///
    /// The counters are global, so nothing else in the process may use BLS meanwhile.
    pub fn cost(&self, forgery: &Forgery, recipient: Recipient, seed: u64) -> Result<ForgeryCost> {
        let tree = self.keyed.tree();
        let mut rng = StdRng::seed_from_u64(seed);
        let top = CommitteeId {
            level: tree.shape().top_level(),
            index: 0,
        };
        let senders: Vec<_> = match recipient {
            Recipient::Representative => tree.shape().get_children(top).collect(),
            _ => tree.shape().get_committees(top.level).collect(),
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
            seat.add_known_data(*data);
        }

        let before = Work::so_far();
        let (found, compute_ms) = timed(|| match recipient {
            Recipient::Representative => self.forward(seat, reports),
            _ => self.receive(packer, reports, recipient, &heads),
        });
        let after = Work::so_far();

        let covered = tree.shuffling().take(
            senders
                .iter()
                .map(|sender| tree.shape().get_span(*sender).len())
                .sum(),
        );
        let covered: Vec<_> = covered
            .map(|validator| Voter::of(validator.as_usize(), forgery.heads))
            .collect();
        let found = found?;
        for (head, data) in heads.iter().enumerate() {
            let honest = covered
                .iter()
                .filter(|voter| **voter == Voter::honest(head))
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

    /// A committee's 16 reports, those of the faulty seats first.
    fn reports(
        &self,
        forgery: &Forgery,
        committee: CommitteeId,
        rng: &mut StdRng,
    ) -> Result<Vec<Report>> {
        let tree = self.keyed.tree();
        let mut seat = ReportWriter {
            validator_set: self.validator_set,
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
                for entry in 0..MAX_VOTE_DATA {
                    let lanes = (forgery.lanes)(&mut seat, entry)?;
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
        for report in reports {
            seat.on_report(report)?;
        }
        let sent = seat.poll().pop().context("the seat did not send")?;
        Ok(sent
            .votes
            .iter()
            .map(|lanes| (lanes.data, lanes.largest.positions.as_set().count()))
            .collect())
    }

    /// The data and the number of signers of what the beacon node finds. For a proposer, that is
    /// the union of all that it packs for that data.
    fn receive(
        &self,
        mut packer: Packer,
        reports: Vec<Report>,
        recipient: Recipient,
        heads: &[VoteData],
    ) -> Result<Vec<(VoteData, usize)>> {
        for report in reports {
            packer.on_report(report)?;
        }
        if recipient != Recipient::Proposer {
            let is_known = |data: &VoteData| heads.iter().any(|head| head.target == data.target);
            let found = packer.largest(|data| recipient == Recipient::Slasher || is_known(data));
            return Ok(found
                .iter()
                .map(|votes| (votes.data, votes.signers.count()))
                .collect());
        }
        let everyone = &self.validator_set.everyone;
        let block = pack_votes(
            [&mut packer],
            &NextBlock::new(Slot(2), everyone, vote(self.keyed.tree(), 0)),
        );
        let signers = decode_vote_signers(&block, |_| Ok(everyone))?;
        let packed = |head: &VoteData| {
            let mut all = BitSet::default();
            let lanes = block
                .iter()
                .zip(&signers)
                .filter(|(aggregate, _)| aggregate.data == *head);
            for (_, signers) in lanes {
                all.union_with(signers);
            }
            (*head, all.count())
        };
        Ok(heads.iter().map(packed).collect())
    }
}

/// Five or six of the sixteen, so that they are a third.
fn faulty_seats(committee: CommitteeId) -> usize {
    5 + usize::from(committee.index.is_multiple_of(3))
}
