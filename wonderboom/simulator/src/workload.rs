//! The messages that all other validators send in one slot.
//!
//! A validator that is not *present* sends the right vote with an invalid signature, and a matching
//! share of the seats does the same with its reports.

use std::ops::Range;
use std::sync::Arc;

use anyhow::{Context, Result};
use bls::Message;
use rand::rngs::StdRng;
use rand::seq::{IteratorRandom, index::sample};
use rand::{Rng, SeedableRng};
use rayon::prelude::*;
use ssz::Encode;
use tree::{
    Aggregate, Bundle, CommitteeId, Lanes, Positions, REPRESENTATIVES, Report, Tree, TreeBasis,
    compute_fanout, get_tree,
};
use types::{
    BitSet, Config, Mainnet, Preset, PresetName, Root, Slot, SlotCheckpoint, VoteAggregate,
    VoteData, compute_signing_root,
};

use crate::validator_set::{DOMAIN, ValidatorSet, sign};
use crate::{Engine, Options};

/// Ethereum has 64 committees in each of an epoch's 32 slots.
const ETHEREUM_COMMITTEES: usize = 32 * 64;

/// The input of one seat, or of the proposer.
pub(crate) struct Stage {
    /// The ranges of the shuffling that its child committees cover. A leaf seat has one: its group.
    pub(crate) children: Vec<Range<usize>>,
    pub(crate) messages: Vec<Vec<u8>>,
}

/// Everything that an engine is given in one slot.
pub(crate) struct Workload {
    pub(crate) basis: Arc<TreeBasis>,
    pub(crate) fanout: u64,
    pub(crate) data: VoteData,
    /// The validators whose vote is valid.
    pub(crate) present: BitSet,
    /// The two aggregates in the block that starts the slot.
    pub(crate) block: Vec<u8>,
    /// From the leaf seat up to the proposer. Each seat is seat 0 of its level's first committee.
    pub(crate) stages: Vec<Stage>,
    /// Seeds the engine's random draws.
    pub(crate) secret: [u8; 32],
}

/// The validator index at each position of the tree's shuffling.
pub(crate) fn shuffled_indices(tree: &Tree) -> Vec<u32> {
    tree.shuffling().map(|index| index.0 as u32).collect()
}

/// A set of `len` from which `absent` random members are missing.
pub(crate) fn scattered(len: usize, absent: usize, rng: &mut StdRng) -> BitSet {
    BitSet::from_members(
        len,
        BitSet::from_members(len, sample(rng, len, absent)).absent(),
    )
}

fn vote_for(slot: u64, rng: &mut StdRng) -> VoteData {
    VoteData {
        source: SlotCheckpoint::default(),
        target: SlotCheckpoint {
            slot: Slot(slot),
            root: Root::new(rng.random()),
        },
    }
}

impl Workload {
    pub(crate) fn new(
        validator_set: &ValidatorSet,
        options: &Options,
        rng: &mut StdRng,
    ) -> Result<Self> {
        let count = validator_set.len();
        let mut config = Config::devnet(PresetName::Mainnet);
        config.wonderboom_fanout = options.fanout;
        let members: Vec<_> = (0..count).map(|index| (index.into(), 32)).collect();
        let basis = Arc::new(TreeBasis::new(
            Root::new(rng.random()),
            Mainnet::SHUFFLE_ROUND_COUNT as u8,
            &members,
            &config,
        )?);
        drop(members);
        let data = vote_for(2, rng);
        let present = scattered(count, count - options.present, rng);
        let shuffling = shuffled_indices(&get_tree(basis.clone(), data.target.slot));
        let shape = basis.shape();

        // For each stage above the leaf seat, the ranges that its children cover.
        let fanout;
        let child_ranges: Vec<Vec<_>>;
        if options.engine == Engine::Ethereum {
            let groups = ETHEREUM_COMMITTEES.min(count);
            let range = |group| count * group / groups..count * (group + 1) / groups;
            fanout = count.div_ceil(groups) as u64;
            child_ranges = vec![(0..groups).map(range).collect()];
        } else {
            let under_first_parent = |level| {
                shape
                    .get_committees(level)
                    .take_while(|id| shape.parent(*id).is_none_or(|parent| parent.index == 0))
                    .map(|id| shape.get_span(id))
                    .collect()
            };
            fanout = compute_fanout(count as u32, &config);
            child_ranges = (0..=shape.top_level()).map(under_first_parent).collect();
        }
        let factory = MessageFactory {
            validator_set,
            shuffling: &shuffling,
            present: &present,
            data,
            message: Message::new(compute_signing_root(&data, DOMAIN)),
            group_size: fanout as usize,
            absent: count - options.present,
            two_lanes: options.engine != Engine::Ethereum,
            seed: rng.random(),
        };
        let group = child_ranges
            .first()
            .and_then(|ranges| ranges.first())
            .context("the tree is empty")?
            .clone();
        let mut stages = vec![Stage {
            messages: factory.votes(group.len())?,
            children: vec![group],
        }];
        for (level, children) in (0..).zip(child_ranges) {
            let reports = children.par_iter().enumerate().map(|(index, span)| {
                factory.reports(
                    CommitteeId {
                        level,
                        index: index as u32,
                    },
                    span,
                )
            });
            stages.push(Stage {
                messages: reports.collect::<Result<Vec<_>>>()?.concat(),
                children,
            });
        }
        let block = previous_block(validator_set, options, rng)?;
        Ok(Self {
            basis,
            fanout,
            data,
            present,
            block,
            stages,
            secret: rng.random(),
        })
    }
}

/// The votes that a lane misses: one random signer in each `group_size` positions that have at
/// least two. This makes all lanes differ, as they would on a real network.
pub(crate) fn lost_in_transit(signers: &BitSet, group_size: usize, rng: &mut StdRng) -> BitSet {
    let starts = (0..signers.len()).step_by(group_size);
    let lose = |start: usize| {
        let voters = || (start..start + group_size).filter(|position| signers.contains(*position));
        voters().nth(1).and_then(|_| voters().choose(rng))
    };
    BitSet::from_members(signers.len(), starts.filter_map(lose))
}

/// The encoded aggregates of the block that starts the slot.
fn previous_block(
    validator_set: &ValidatorSet,
    options: &Options,
    rng: &mut StdRng,
) -> Result<Vec<u8>> {
    let data = vote_for(1, rng);
    let present = scattered(
        validator_set.len(),
        validator_set.len() - options.present,
        rng,
    );
    let message = Message::new(compute_signing_root(&data, DOMAIN));
    let mut previous = None;
    let mut aggregates = Vec::new();
    for _lane in ["largest", "random"] {
        let signers = present.difference(&lost_in_transit(&present, 256, rng));
        let encoded = bitmap::encode_signers(&signers, &validator_set.everyone, previous.as_ref());
        let signature = sign(validator_set.secret_of(signers.iter()), &message)?;
        aggregates
            .push(VoteAggregate::new(data, encoded, signature).context("the bitmap is too large")?);
        previous = Some(signers);
    }
    Ok(aggregates.as_ssz_bytes())
}

/// Signs and encodes the other validators' bundles and reports.
struct MessageFactory<'a> {
    validator_set: &'a ValidatorSet,
    shuffling: &'a [u32],
    present: &'a BitSet,
    data: VoteData,
    message: Message,
    group_size: usize,
    absent: usize,
    two_lanes: bool,
    seed: u64,
}

impl MessageFactory<'_> {
    fn is_present(&self, position: usize) -> bool {
        self.shuffling
            .get(position)
            .is_some_and(|index| self.present.contains(*index as usize))
    }

    fn secret_at(&self, start: usize, positions: &BitSet) -> u128 {
        self.validator_set.secret_of(
            positions
                .iter()
                .filter_map(|position| self.shuffling.get(start + position))
                .map(|index| *index as usize),
        )
    }

    /// A single vote from everyone in the first group. An absent validator's has an invalid
    /// signature.
    fn votes(&self, group_size: usize) -> Result<Vec<Vec<u8>>> {
        let vote = |position| {
            let secret = self.secret_at(0, &BitSet::from_members(0, [position]))
                * if self.is_present(position) { 1 } else { 2 };
            let votes = Aggregate {
                positions: Positions::new(group_size, [position]),
                signature: sign(secret, &self.message)?,
            };
            Ok(Bundle {
                group: 0,
                data: self.data,
                votes,
            }
            .as_ssz_bytes())
        };
        (0..group_size).into_par_iter().map(vote).collect()
    }

    /// A committee's 16 reports. No two lanes are alike.
    fn reports(&self, committee: CommitteeId, span: &Range<usize>) -> Result<Vec<Vec<u8>>> {
        let mut rng = StdRng::seed_from_u64(
            self.seed ^ (u64::from(committee.level) << 32 | u64::from(committee.index)),
        );
        let voters = BitSet::from_members(
            span.len(),
            (0..span.len()).filter(|position| self.is_present(span.start + position)),
        );
        let voters_secret = self.secret_at(span.start, &voters);
        // The faulty share of 16 seats is rarely whole, so the remainder is carried from one
        // committee to the next.
        let faulty_before = |index: u32| {
            (index as usize * REPRESENTATIVES * self.absent).div_ceil(self.shuffling.len())
        };
        let honest = REPRESENTATIVES
            .saturating_sub(faulty_before(committee.index + 1) - faulty_before(committee.index))
            .max(1);

        let mut lane = |is_honest: bool| -> Result<Aggregate> {
            let signers;
            let secret;
            if is_honest {
                let lost = lost_in_transit(&voters, self.group_size, &mut rng);
                signers = voters.difference(&lost);
                secret = voters_secret - self.secret_at(span.start, &lost);
            } else {
                // A forged lane names more signers than any honest one, in a pattern that shares
                // no key sums with the others.
                let absent = (span.len() - voters.count()).saturating_sub(1);
                signers = scattered(span.len(), absent, &mut rng);
                secret = u128::from(rng.random::<u64>()) + 1;
            }
            Ok(Aggregate {
                positions: signers.into(),
                signature: sign(secret, &self.message)?,
            })
        };
        let mut report = |seat: usize| {
            let mut votes = Vec::new();
            if seat >= honest || !voters.is_empty() {
                votes.push(Lanes {
                    data: self.data,
                    largest: lane(seat < honest)?,
                    random: self.two_lanes.then(|| lane(seat < honest)).transpose()?,
                });
            }
            Ok(Report {
                slot: self.data.target.slot,
                committee,
                seats: [seat as u8].into_iter().collect(),
                proofs: Vec::new(),
                votes,
            }
            .as_ssz_bytes())
        };
        (0..REPRESENTATIVES).map(&mut report).collect()
    }
}

pub(crate) fn decode<T: ssz::Decode>(bytes: &[u8]) -> Result<T> {
    T::from_ssz_bytes(bytes).map_err(|error| anyhow::anyhow!("a message is malformed: {error:?}"))
}
