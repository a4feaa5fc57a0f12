//! The messages of all faulty validators in one slot.
//!
//! In each slot the faulty validators are dealt into roles, and each signs one vote at most, so none
//! can be slashed. Most form the *reserve*, whose stake outweighs the victims that a censoring
//! aggregate lacks. A few are *decoys*, which are never in that aggregate: a lane with a random half
//! of them always has something to add. Others may vote for junk.

use std::cell::OnceCell;
use std::sync::Arc;

use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};
use tree::{Aggregate, Bundle, CommitteeId, Lanes, MAX_VOTE_DATA, Positions, Report, Seats, Tree};
use types::{BitSet, Root, SignatureBytes, SlotCheckpoint, VoteData};

use crate::attack::{Forwarding, Setting, Voting};
use crate::{Attack, Pen, Proposing};

/// A faulty validator draws one of these for its role.
const LOTS: usize = 24;
const JUNK_LOTS: usize = 6;
/// The most heads that honest votes are split among.
const SIDES: usize = 3;

#[derive(PartialEq)]
enum Role {
    Reserve,
    Decoy { side: usize },
    Junk { number: usize },
}

/// What the faulty validators agree on for more than a slot.
pub struct Conspiracy {
    pub attack: Attack,
    pub faulty: BitSet,
    pub victims: BitSet,
    /// The reward window, in slots.
    pub window: u64,
}

pub struct Adversary {
    conspiracy: Arc<Conspiracy>,
    tree: Arc<Tree>,
    pen: Arc<dyn Pen>,
    /// What the faulty validators would vote if they were honest.
    own: VoteData,
    /// A vote that nodes expect though no honest validator casts it.
    bait: Option<VoteData>,
    seed: u64,
    /// By leaf group.
    groups: Vec<Group>,
    /// What the victims voted for, and then anything else that honest validators did.
    sides: OnceCell<Vec<VoteData>>,
    /// A point that passes every check but the pairing.
    wrong_signature: OnceCell<SignatureBytes>,
}

#[derive(Default)]
struct Group {
    /// Honest bundles without a victim.
    usable: Vec<Bundle>,
    victims_vote: Option<VoteData>,
    roles: OnceCell<Roles>,
}

struct Roles {
    reserve: BitSet,
    /// By side.
    decoys: [BitSet; SIDES],
    junk: [BitSet; JUNK_LOTS],
}

/// What goes in a lane.
#[derive(Clone, Copy)]
enum Recipe {
    Heavy { side: usize },
    Decoys { side: usize },
    Noise { side: usize },
    Junk { number: usize },
}

impl Attack {
    fn role(&self, lot: usize) -> Role {
        match lot {
            0 | 1 => Role::Decoy { side: 0 },
            2 => Role::Decoy { side: 1 },
            3..9 if self.junk => Role::Junk { number: lot - 3 },
            // With no honest votes on that side, it takes this many for a bitmap that does not compress.
            3..12 if self.setting == Setting::Slow => Role::Decoy { side: 1 },
            12 if self.rivals => Role::Decoy { side: 2 },
            _ => Role::Reserve,
        }
    }

    /// The victims' stake that it can displace with one unit of its own; `None` if it displaces nobody.
    pub(crate) fn reach(&self) -> Option<f64> {
        // The reserve must be the heavier under each committee, whatever the luck of the shuffle.
        const MARGIN: f64 = 0.9;
        let reserve = (0..LOTS)
            .filter(|lot| self.role(*lot) == Role::Reserve)
            .count();
        (!matches!(
            self.forwarding,
            Forwarding::Honest | Forwarding::Silent | Forwarding::Stalling
        ))
        .then_some(MARGIN * reserve as f64 / LOTS as f64)
    }
}

impl Adversary {
    pub fn new(
        conspiracy: Arc<Conspiracy>,
        tree: Arc<Tree>,
        pen: Arc<dyn Pen>,
        own: VoteData,
        seed: u64,
    ) -> Self {
        let groups = tree.shape().level(0).map(|_| Group::default()).collect();
        Self {
            conspiracy,
            tree,
            pen,
            own,
            bait: None,
            seed,
            groups,
            sides: OnceCell::new(),
            wrong_signature: OnceCell::new(),
        }
    }

    pub(crate) fn with_bait(self, bait: Option<VoteData>) -> Self {
        Self { bait, ..self }
    }

    /// Takes an honest bundle, whose signature it can then put in its own aggregates.
    pub fn hear(&mut self, bundle: &Bundle) {
        let Some(group) = self.groups.get_mut(bundle.group as usize) else {
            return;
        };
        let mut signers = self
            .tree
            .validators_at(CommitteeId::leaf(bundle.group), &bundle.votes.positions);
        if signers.any(|validator| self.conspiracy.victims.contains(validator.as_usize())) {
            group.victims_vote = Some(bundle.data);
        } else {
            group.usable.push(bundle.clone());
        }
    }

    /// Whether its seats do as honest ones would, and [`Self::report`] has nothing to say.
    pub fn forwards_honestly(&self) -> bool {
        self.conspiracy.attack.forwarding == Forwarding::Honest
    }

    /// The number under which a recipient gets messages of its own, or the same as everyone.
    pub fn audience(&self, recipient: usize) -> usize {
        if self.conspiracy.attack.per_parent {
            recipient
        } else {
            0
        }
    }

    /// The faulty votes of a leaf group that its honest seats are given.
    pub fn bundles(&self, index: u32, audience: usize) -> Vec<Bundle> {
        let group = CommitteeId::leaf(index);
        let Conspiracy {
            attack,
            faulty,
            window,
            ..
        } = &*self.conspiracy;
        let Some(roles) = self.roles(index) else {
            return Vec::new();
        };
        let own_where = |test: &dyn Fn(u64) -> bool| {
            self.tree.positions_where(group, |validator| {
                faulty.contains(validator.as_usize()) && test(validator.0)
            })
        };
        let voters = match attack.voting {
            Voting::Withheld => None,
            Voting::Honest | Voting::Invalid => Some(own_where(&|_| true)),
            Voting::Decoys => {
                Some(half_of(&roles.decoys[0], &mut self.rng(group, u8::MAX, audience)).into())
            }
            Voting::OncePerWindow { together } => Some(own_where(&|index| {
                (self.tree.slot().0 + if together { 0 } else { index }).is_multiple_of(*window)
            })),
        };
        let junk = roles
            .junk
            .iter()
            .enumerate()
            .map(|(number, voters)| (self.junk(number), voters.clone().into()));
        let bundle = |(data, positions): (VoteData, Positions)| {
            let signature = self.pen.sign(group, &positions, &data);
            let signature = if attack.voting == Voting::Invalid {
                self.spoil(signature)
            } else {
                signature
            };
            Bundle {
                group: index,
                data,
                votes: Aggregate {
                    positions,
                    signature,
                },
            }
        };
        voters
            .map(|voters| (self.own, voters))
            .into_iter()
            .chain(junk)
            .filter(|(_, voters)| !voters.is_empty())
            .map(bundle)
            .collect()
    }

    /// What a faulty seat sends to its parents; `None` if it is silent.
    pub fn report(&self, committee: CommitteeId, seat: u8, audience: usize) -> Option<Report> {
        let attack = &self.conspiracy.attack;
        let mut rng = self.rng(committee, seat, audience);
        let is_top = committee.level == self.tree.shape().top_level();
        let mut votes = Vec::new();
        for (side, data) in self.sides().iter().enumerate() {
            let heavy = Recipe::Heavy { side };
            let light = match attack.forwarding {
                Forwarding::Honest | Forwarding::Silent => return None,
                Forwarding::Heavy => None,
                Forwarding::Stalling => {
                    votes = (0..MAX_VOTE_DATA)
                        .map(|number| self.made_up(committee, number, &mut rng))
                        .collect();
                    break;
                }
                Forwarding::Forging if seat % 2 == 1 => {
                    votes.extend(self.forgery(committee, *data, &mut rng));
                    continue;
                }
                Forwarding::Lurking | Forwarding::Forging => Some(Recipe::Decoys { side }),
                Forwarding::Noisy => Some(Recipe::Noise { side }),
            };
            let recipes = [
                light.filter(|_| !is_top).or(Some(heavy)),
                light.filter(|_| is_top),
            ];
            let mut lanes = recipes
                .into_iter()
                .flatten()
                .filter_map(|recipe| self.lane(committee, data, recipe, &mut rng));
            votes.extend(lanes.next().map(|largest| Lanes {
                data: *data,
                largest,
                random: lanes.next(),
            }));
        }
        for number in (0..MAX_VOTE_DATA - votes.len())
            .map(|step| (usize::from(seat) + step) % JUNK_LOTS)
            .filter(|_| attack.junk)
        {
            let data = self.junk(number);
            let largest = self.lane(committee, &data, Recipe::Junk { number }, &mut rng);
            votes.extend(largest.map(|largest| Lanes {
                data,
                largest,
                random: None,
            }));
        }
        Some(Report {
            slot: self.tree.slot(),
            committee,
            seats: Seats::from_iter([seat]),
            proofs: Vec::new(),
            votes,
        })
    }

    fn forgery(&self, committee: CommitteeId, data: VoteData, rng: &mut SmallRng) -> Option<Lanes> {
        let signature = self.spoil(
            self.lane(committee, &data, Recipe::Decoys { side: 0 }, rng)?
                .signature,
        );
        let positions = BitSet::full(self.tree.shape().span(committee).len()).into();
        Some(Lanes {
            data,
            largest: Aggregate {
                positions,
                signature,
            },
            random: None,
        })
    }

    /// Every other one names the real block with a made-up source, so that a fork choice asks for it too.
    fn made_up(&self, committee: CommitteeId, number: usize, rng: &mut SmallRng) -> Lanes {
        let mut data = self.own;
        let checkpoint = if number.is_multiple_of(2) {
            &mut data.target
        } else {
            &mut data.source
        };
        checkpoint.root = Root::new(rng.random());
        let everyone = BitSet::full(self.tree.shape().span(committee).len());
        let sign = || {
            self.spoil(
                self.pen
                    .sign(committee, &everyone.clone().into(), &self.own),
            )
        };
        let signature = *self.wrong_signature.get_or_init(sign);
        let mut forge = || Aggregate {
            positions: half_of(&everyone, rng).into(),
            signature,
        };
        Lanes {
            data,
            largest: forge(),
            random: Some(forge()),
        }
    }

    /// Twice a signature is well-formed and wrong, and is no second vote.
    fn spoil(&self, signature: SignatureBytes) -> SignatureBytes {
        self.pen.aggregate(&mut [signature; 2].iter())
    }

    fn lane(
        &self,
        committee: CommitteeId,
        data: &VoteData,
        recipe: Recipe,
        rng: &mut SmallRng,
    ) -> Option<Aggregate> {
        let shape = self.tree.shape();
        let mut parts = Vec::new();
        let span = shape.span(committee);
        let mut own = BitSet::empty(span.len());
        let mut honest = BitSet::empty(span.len());
        for index in shape.groups_under(committee) {
            let offset = shape.span(CommitteeId::leaf(index)).start - span.start;
            let roles = self.roles(index)?;
            match recipe {
                Recipe::Heavy { side: 0 } | Recipe::Noise { side: 0 } => {
                    own.union_at(offset, &roles.reserve)
                }
                Recipe::Junk { number } => own.union_at(offset, roles.junk.get(number)?),
                _ => {}
            }
            if let Recipe::Decoys { side } | Recipe::Noise { side } = recipe {
                own.union_at(offset, roles.decoys.get(side)?);
            }
            for Bundle { votes, .. } in self
                .groups
                .get(index as usize)?
                .usable
                .iter()
                .filter(|bundle| bundle.data == *data)
            {
                if matches!(recipe, Recipe::Heavy { .. })
                    || matches!(recipe, Recipe::Noise { .. }) && rng.random()
                {
                    honest.union_at(offset, votes.positions.as_set());
                    parts.push(&votes.signature);
                }
            }
        }
        let own = Positions::from(if matches!(recipe, Recipe::Heavy { .. }) {
            own
        } else {
            half_of(&own, rng)
        });
        let signature = self.pen.aggregate(
            &mut parts
                .into_iter()
                .chain([&self.pen.sign(committee, &own, data)]),
        );
        honest.union_with(own.as_set());
        (!honest.is_empty()).then(|| Aggregate {
            positions: honest.into(),
            signature,
        })
    }

    fn roles(&self, group: u32) -> Option<&Roles> {
        let deal = || {
            let committee = CommitteeId::leaf(group);
            let Conspiracy { attack, faulty, .. } = &*self.conspiracy;
            let own = BitSet::from(
                self.tree
                    .positions_where(committee, |validator| faulty.contains(validator.as_usize())),
            );
            let nobody = |_| BitSet::empty(own.len());
            let mut rng = self.rng(committee, u8::MAX - 1, 0);
            let mut roles = Roles {
                reserve: nobody(0),
                decoys: std::array::from_fn(nobody),
                junk: std::array::from_fn(nobody),
            };
            for (number, position) in own.iter().enumerate() {
                // Even a small group needs a decoy.
                let lot = if number == 1 {
                    0
                } else {
                    rng.random_range(0..LOTS)
                };
                let role = match attack.role(lot) {
                    Role::Reserve => None,
                    Role::Decoy { side } => roles.decoys.get_mut(side),
                    Role::Junk { number } => roles.junk.get_mut(number),
                };
                role.unwrap_or(&mut roles.reserve).insert(position);
            }
            roles
        };
        Some(self.groups.get(group as usize)?.roles.get_or_init(deal))
    }

    /// Fixed on first use, so that no faulty validator signs for two.
    fn sides(&self) -> &[VoteData] {
        self.sides.get_or_init(|| {
            if self.conspiracy.attack.proposing != Proposing::Late {
                return vec![self.own];
            }
            let victims = self
                .groups
                .iter()
                .find_map(|group| group.victims_vote)
                .unwrap_or(self.own);
            let mut sides = vec![victims];
            let honest = self.groups.iter().flat_map(|group| &group.usable);
            for data in honest.map(|bundle| bundle.data).chain(self.bait) {
                if sides.len() < SIDES && !sides.contains(&data) {
                    sides.push(data);
                }
            }
            sides
        })
    }

    /// A block can include it, since its source is right.
    fn junk(&self, number: usize) -> VoteData {
        VoteData {
            target: SlotCheckpoint {
                root: Root::repeat_byte(0xf0 + number as u8),
                ..self.own.target
            },
            ..self.own
        }
    }

    fn rng(
        &self,
        CommitteeId { level, index }: CommitteeId,
        seat: u8,
        audience: usize,
    ) -> SmallRng {
        SmallRng::seed_from_u64(
            self.seed
                ^ ((audience as u64) << 48
                    | u64::from(seat) << 40
                    | u64::from(level) << 32
                    | u64::from(index)),
        )
    }
}

/// At least one, since a seat with nothing to send would leave the draw to the honest.
fn half_of(set: &BitSet, rng: &mut SmallRng) -> BitSet {
    let half = BitSet::from_words(set.len(), || rng.random()).intersection(set);
    if half.is_empty() { set.clone() } else { half }
}
