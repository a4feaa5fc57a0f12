//! What a third of the seats can put in their reports to waste the time of whoever checks them.

use anyhow::Result;
use bls::Message;
use rand::Rng;
use rand::rngs::StdRng;
use tree::{Aggregate, CommitteeId, Lanes, Tree};
use types::{BitSet, Root, SlotCheckpoint, VoteData, compute_signing_root};

use crate::world::{DOMAIN, World, sign};

/// One way to fill the faulty seats' reports.
#[derive(Clone, Copy)]
pub struct Forgery {
    pub name: &'static str,
    /// Whether faulty seats put true aggregates of their own among the false ones.
    pub is_partly_true: bool,
    /// How many heads the honest validators are split among.
    pub(crate) heads: usize,
    pub(crate) lanes: Recipe,
}

/// What a report has in each of its four places. Of two for the same data, the first counts.
type Recipe = fn(&mut Seat<'_>, usize) -> Result<Lanes>;

impl Forgery {
    pub const ALL: &[Self] = &[
        Self::new("own-junk", 1, |seat, place| {
            seat.forged(seat.own_junk(place), 0.5)
        }),
        Self::new("shared-junk", 1, |seat, place| {
            seat.forged(seat.junk(place), 0.5)
        }),
        Self::new("junk-by-seat", 1, |seat, place| {
            seat.forged(seat.junk(4 * seat.number + place), 0.5)
        }),
        Self::new("nearly-full-junk", 1, |seat, place| {
            seat.forged(seat.own_junk(place), 0.9)
        }),
        Self::new("junk-of-all-sizes", 1, |seat, place| {
            let share = seat.rng.random_range(0.05..1.0);
            seat.forged(seat.junk(place), share)
        }),
        Self::new("heavy-real-data", 1, |seat, _| {
            seat.forged(seat.head(0), 0.7)
        }),
        // Lighter than the honest aggregate, so only a proposer that wants the rest looks at them.
        Self::new("light-real-data", 1, |seat, _| {
            seat.forged(seat.head(0), 0.5)
        }),
        Self::new("copy-then-junk", 1, |seat, place| match place {
            0 => seat.honest(0),
            _ => seat.forged(seat.own_junk(place), 0.5),
        }),
        Self::partly_true("true-then-junk", 1, |seat, place| match place {
            0 => seat.padded(0),
            _ => seat.forged(seat.own_junk(place), 0.5),
        }),
        // These three sign several votes with one key, which is slashable.
        Self::partly_true("signed-junk", 1, |seat, place| {
            seat.signed(seat.junk(4 * seat.number + place), 0.5)
        }),
        Self::partly_true("signed-then-forged", 1, |seat, place| {
            let data = seat.junk(4 * seat.number + (place + seat.committee.index as usize) % 4);
            if place < 3 {
                seat.signed(data, 0.8 - 0.1 * place as f64)
            } else {
                seat.forged(data, 0.15)
            }
        }),
        Self::partly_true("true-for-a-while", 1, |seat, place| match place {
            _ if place > seat.number % 3 => seat.forged(seat.own_junk(place), 0.27),
            0 => seat.padded(0),
            _ => seat.signed(seat.junk(place), 0.88 - 0.02 * place as f64),
        }),
        // Each seat is true for some of the heads, so that its false claim is not the first to be checked.
        Self::partly_true("split-votes", 3, |seat, place| match place {
            _ if place < seat.number % 4 => seat.padded(place),
            0..3 => seat.forged(seat.head(place), 0.5),
            _ => seat.forged(seat.own_junk(place), 0.25),
        }),
        Self::partly_true("split-then-junk", 2, |seat, place| match place {
            0 | 1 => seat.padded(place),
            _ => seat.forged(seat.junk(place), 0.35),
        }),
    ];

    const fn new(name: &'static str, heads: usize, lanes: Recipe) -> Self {
        Self {
            name,
            is_partly_true: false,
            heads,
            lanes,
        }
    }

    const fn partly_true(name: &'static str, heads: usize, lanes: Recipe) -> Self {
        Self {
            is_partly_true: true,
            ..Self::new(name, heads, lanes)
        }
    }
}

/// A seat, with the means to write any report. Every third validator is faulty, and keeps its vote from honest seats.
pub(crate) struct Seat<'a> {
    pub(crate) world: &'a World,
    pub(crate) tree: &'a Tree,
    pub(crate) heads: usize,
    pub(crate) committee: CommitteeId,
    pub(crate) number: usize,
    pub(crate) rng: &'a mut StdRng,
}

/// The head that a validator votes for, and whether it is faulty.
pub(crate) fn role(validator: usize, heads: usize) -> (usize, bool) {
    (validator / 3 % heads, validator.is_multiple_of(3))
}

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

impl Seat<'_> {
    pub(crate) fn honest(&self, head: usize) -> Result<Lanes> {
        let voters = self.positions_where(|role| role == (head, false));
        Ok(Lanes {
            data: self.head(head),
            largest: self.aggregate(&self.head(head), voters)?,
            random: None,
        })
    }

    fn head(&self, head: usize) -> VoteData {
        vote(self.tree, head)
    }

    /// Every other one names the real block, with a made-up source.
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

    /// No other seat names it.
    fn own_junk(&self, place: usize) -> VoteData {
        self.junk((self.committee.index as usize * 16 + self.number) * 4 + place)
    }

    /// Two lanes with wrong signatures, each of a random share of the validators.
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

    /// Two true lanes, each of a random share of the faulty validators.
    fn signed(&mut self, data: VoteData, share: f64) -> Result<Lanes> {
        let faulty = self.positions_where(|(_, is_faulty)| is_faulty);
        self.two_lanes(data, |seat| {
            let signers = seat.some_of(&faulty, share);
            seat.aggregate(&data, signers)
        })
    }

    /// Two true lanes that outweigh the honest one, and are far from it and from each other.
    fn padded(&mut self, head: usize) -> Result<Lanes> {
        let [honest, faulty] =
            [false, true].map(|is_faulty| self.positions_where(|role| role == (head, is_faulty)));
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

    fn positions_where(&self, test: impl Fn((usize, bool)) -> bool) -> BitSet {
        self.tree
            .positions_where(self.committee, |validator| {
                test(role(validator.as_usize(), self.heads))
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
            self.world.secret_of(validators),
            &Message::new(compute_signing_root(data, DOMAIN)),
        )?;
        Ok(Aggregate {
            positions,
            signature,
        })
    }
}
