//! What a third of the seats can put in their reports to waste the time of whoever checks them.

use anyhow::Result;
use bls::Message;
use rand::Rng;
use rand::rngs::StdRng;
use tree::{Aggregate, CommitteeId, Lanes, Tree};
use types::{BitSet, Root, SlotCheckpoint, VoteData, compute_signing_root};

use crate::validator_set::{DOMAIN, ValidatorSet, sign};

/// One way to fill the faulty seats' reports.
#[derive(Clone, Copy)]
pub struct Forgery {
    /// The name that the benchmark prints.
    pub name: &'static str,
    /// Whether faulty seats put valid aggregates of their own among the forged ones.
    pub is_partly_true: bool,
    /// How many heads the honest validators are split among.
    pub(crate) heads: usize,
    pub(crate) lanes: FillEntry,
}

/// Makes one of a report's four entries. Of two entries for the same data, only the first is sent.
type FillEntry = fn(&mut ReportWriter<'_>, usize) -> Result<Lanes>;

impl Forgery {
    /// Every forgery that the tests and the benchmark try.
    pub const ALL: &[Self] = &[
        Self::new("own-junk", 1, |seat, entry| {
            seat.forged(seat.unique_junk(entry), 0.5)
        }),
        Self::new("shared-junk", 1, |seat, entry| {
            seat.forged(seat.junk(entry), 0.5)
        }),
        Self::new("junk-by-seat", 1, |seat, entry| {
            seat.forged(seat.junk(4 * seat.number + entry), 0.5)
        }),
        Self::new("nearly-full-junk", 1, |seat, entry| {
            seat.forged(seat.unique_junk(entry), 0.9)
        }),
        Self::new("junk-of-all-sizes", 1, |seat, entry| {
            let share = seat.rng.random_range(0.05..1.0);
            seat.forged(seat.junk(entry), share)
        }),
        Self::new("heavy-real-data", 1, |seat, _| {
            seat.forged(seat.head(0), 0.7)
        }),
        // These are lighter than the honest aggregate, so only a proposer that looks for the
        // remaining votes verifies them.
        Self::new("light-real-data", 1, |seat, _| {
            seat.forged(seat.head(0), 0.5)
        }),
        Self::new("copy-then-junk", 1, |seat, entry| match entry {
            0 => seat.honest(0),
            _ => seat.forged(seat.unique_junk(entry), 0.5),
        }),
        Self::partly_true("true-then-junk", 1, |seat, entry| match entry {
            0 => seat.inflated(0),
            _ => seat.forged(seat.unique_junk(entry), 0.5),
        }),
        // These three sign several votes with one key, which is slashable.
        Self::partly_true("signed-junk", 1, |seat, entry| {
            seat.signed(seat.junk(4 * seat.number + entry), 0.5)
        }),
        Self::partly_true("signed-then-forged", 1, |seat, entry| {
            let data = seat.junk(4 * seat.number + (entry + seat.committee.index as usize) % 4);
            if entry < 3 {
                seat.signed(data, 0.8 - 0.1 * entry as f64)
            } else {
                seat.forged(data, 0.15)
            }
        }),
        Self::partly_true("true-for-a-while", 1, |seat, entry| match entry {
            _ if entry > seat.number % 3 => seat.forged(seat.unique_junk(entry), 0.27),
            0 => seat.inflated(0),
            _ => seat.signed(seat.junk(entry), 0.88 - 0.02 * entry as f64),
        }),
        // Each seat is valid for some of the heads, so that its forgery is not the first of its
        // aggregates to be verified.
        Self::partly_true("split-votes", 3, |seat, entry| match entry {
            _ if entry < seat.number % 4 => seat.inflated(entry),
            0..3 => seat.forged(seat.head(entry), 0.5),
            _ => seat.forged(seat.unique_junk(entry), 0.25),
        }),
        Self::partly_true("split-then-junk", 2, |seat, entry| match entry {
            0 | 1 => seat.inflated(entry),
            _ => seat.forged(seat.junk(entry), 0.35),
        }),
    ];

    const fn new(name: &'static str, heads: usize, lanes: FillEntry) -> Self {
        Self {
            name,
            is_partly_true: false,
            heads,
            lanes,
        }
    }

    const fn partly_true(name: &'static str, heads: usize, lanes: FillEntry) -> Self {
        Self {
            is_partly_true: true,
            ..Self::new(name, heads, lanes)
        }
    }
}

/// Writes the entries of one seat's report. Every third validator is faulty, and withholds its vote
/// from honest seats.
pub(crate) struct ReportWriter<'a> {
    pub(crate) validator_set: &'a ValidatorSet,
    pub(crate) tree: &'a Tree,
    pub(crate) heads: usize,
    pub(crate) committee: CommitteeId,
    /// The seat's number in its committee.
    pub(crate) number: usize,
    pub(crate) rng: &'a mut StdRng,
}

/// How one validator behaves.
#[derive(PartialEq)]
pub(crate) struct Voter {
    /// The head that it votes for.
    head: usize,
    is_faulty: bool,
}

impl Voter {
    /// The validator with this index, when votes are split among `heads`.
    pub(crate) fn of(validator: usize, heads: usize) -> Self {
        Self {
            head: validator / 3 % heads,
            is_faulty: validator.is_multiple_of(3),
        }
    }

    pub(crate) fn honest(head: usize) -> Self {
        Self {
            head,
            is_faulty: false,
        }
    }
}

/// The vote for the head with this number.
pub(crate) fn vote(tree: &Tree, head: usize) -> VoteData {
    let root = Root::left_padding_from(&head.to_be_bytes());
    VoteData {
        target: SlotCheckpoint {
            slot: tree.slot(),
            root,
        },
        ..VoteData::default()
    }
}

impl ReportWriter<'_> {
    /// What an honest seat reports for a head.
    pub(crate) fn honest(&self, head: usize) -> Result<Lanes> {
        let voters = self.positions_where(|voter| voter == Voter::honest(head));
        Ok(Lanes {
            data: self.head(head),
            largest: self.aggregate(&self.head(head), voters)?,
            random: None,
        })
    }

    fn head(&self, head: usize) -> VoteData {
        vote(self.tree, head)
    }

    /// A vote that no honest validator cast. With an even `number` its target is the real block,
    /// and only its source is made up.
    fn junk(&self, number: usize) -> VoteData {
        let mut data = self.head(0);
        let checkpoint = if number.is_multiple_of(2) {
            &mut data.source
        } else {
            &mut data.target
        };
        checkpoint.root = Root::left_padding_from(&(!number).to_be_bytes());
        data
    }

    /// A junk vote that no other seat names.
    fn unique_junk(&self, entry: usize) -> VoteData {
        self.junk((self.committee.index as usize * 16 + self.number) * 4 + entry)
    }

    /// Two lanes with invalid signatures, each of a random share of the validators.
    fn forged(&mut self, data: VoteData, share: f64) -> Result<Lanes> {
        let everyone = self.positions_where(|_| true);
        self.two_lanes(data, |seat| {
            let signature = sign(
                seat.rng.random::<u64>().into(),
                &Message::new(b"something else"),
            )?;
            Ok(Aggregate {
                positions: seat.some_of(&everyone, share).into(),
                signature,
            })
        })
    }

    /// Two valid lanes, each of a random share of the faulty validators.
    fn signed(&mut self, data: VoteData, share: f64) -> Result<Lanes> {
        let faulty = self.positions_where(|voter| voter.is_faulty);
        self.two_lanes(data, |seat| {
            let signers = seat.some_of(&faulty, share);
            seat.aggregate(&data, signers)
        })
    }

    /// Two valid lanes that outweigh the honest one, and differ widely from it and from each other.
    fn inflated(&mut self, head: usize) -> Result<Lanes> {
        let honest = self.positions_where(|voter| voter == Voter::honest(head));
        let faulty = self.positions_where(|voter| voter.head == head && voter.is_faulty);
        self.two_lanes(self.head(head), |seat| {
            let mut signers = seat.some_of(&honest, 0.75);
            signers.union_with(&seat.some_of(&faulty, 0.6));
            seat.aggregate(&seat.head(head), signers)
        })
    }

    fn two_lanes(
        &mut self,
        data: VoteData,
        lane: impl Fn(&mut Self) -> Result<Aggregate>,
    ) -> Result<Lanes> {
        Ok(Lanes {
            data,
            largest: lane(self)?,
            random: Some(lane(self)?),
        })
    }

    fn positions_where(&self, test: impl Fn(Voter) -> bool) -> BitSet {
        self.tree
            .positions_where(self.committee, |validator| {
                test(Voter::of(validator.as_usize(), self.heads))
            })
            .into()
    }

    fn some_of(&mut self, positions: &BitSet, share: f64) -> BitSet {
        BitSet::from_members(
            positions.len(),
            positions.iter().filter(|_| self.rng.random_bool(share)),
        )
    }

    fn aggregate(&self, data: &VoteData, signers: BitSet) -> Result<Aggregate> {
        let positions = signers.into();
        let validators = self
            .tree
            .validators_at(self.committee, &positions)
            .map(|index| index.as_usize());
        let signature = sign(
            self.validator_set.secret_of(validators),
            &Message::new(compute_signing_root(data, DOMAIN)),
        )?;
        Ok(Aggregate {
            positions,
            signature,
        })
    }
}
