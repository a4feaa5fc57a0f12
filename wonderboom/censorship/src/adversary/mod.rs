//! The messages of all faulty validators in one slot.
//!
//! In each slot the faulty validators are given `roles`. Most form the *reserve*, whose stake
//! outweighs the victims that a censoring aggregate leaves out. A few are *decoys*, which are never
//! in that aggregate, so a lane with a random half of them always adds something to a block. Others
//! may cast *junk* votes, for blocks that do not exist.

pub(crate) mod attack;
mod reports;
mod roles;

use std::cell::OnceCell;
use std::sync::Arc;

use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};
use tree::{Aggregate, Bundle, CommitteeId, Positions, Tree};
use types::{BitSet, Root, SignatureBytes, VoteData};

use self::attack::{Attack, Forwarding, Proposing, Voting};
use self::roles::{FaultyVoters, MAX_HEADS};
use crate::Signer;

/// The random streams that belong to no seat. A seat's stream has the seat's number, below 128.
const DECOY_VOTES_STREAM: u8 = u8::MAX;
const ROLES_STREAM: u8 = u8::MAX - 1;

/// What stays the same for the adversary from slot to slot.
pub struct AdversaryConfig {
    /// The strategy that all faulty validators follow.
    pub attack: Attack,
    /// The indices of the validators whose keys the adversary has.
    pub faulty: BitSet,
    /// The indices of the validators whose votes it tries to keep out of blocks.
    pub victims: BitSet,
    /// The reward window, in slots.
    pub window: u64,
}

/// Makes the bundles and reports of all faulty validators in one slot.
pub struct Adversary {
    config: Arc<AdversaryConfig>,
    tree: Arc<Tree>,
    signer: Arc<dyn Signer>,
    /// What the faulty validators would vote if they were honest.
    honest_vote: VoteData,
    /// A vote that proposers expect although no honest validator casts it.
    uncast_expected_vote: Option<VoteData>,
    seed: u64,
    groups: Vec<LeafGroup>,
    /// The victims' vote, and then the other votes that honest validators cast.
    heads: OnceCell<Vec<VoteData>>,
    /// A curve point that passes every check but the pairing.
    invalid_signature: OnceCell<SignatureBytes>,
}

/// What the adversary knows of one leaf group.
#[derive(Default)]
struct LeafGroup {
    /// The honest bundles that a censoring aggregate can include.
    bundles_without_victims: Vec<Bundle>,
    victims_vote: Option<VoteData>,
    faulty_voters: OnceCell<FaultyVoters>,
}

impl Adversary {
    /// The adversary for the slot of `tree`. `honest_vote` is what the faulty validators would vote
    /// if they were honest, and `seed` fixes all its random choices.
    pub fn new(
        config: Arc<AdversaryConfig>,
        tree: Arc<Tree>,
        signer: Arc<dyn Signer>,
        honest_vote: VoteData,
        seed: u64,
    ) -> Self {
        let groups = tree
            .shape()
            .get_committees(0)
            .map(|_| LeafGroup::default())
            .collect();
        Self {
            config,
            tree,
            signer,
            honest_vote,
            uncast_expected_vote: None,
            seed,
            groups,
            heads: OnceCell::new(),
            invalid_signature: OnceCell::new(),
        }
    }

    pub(crate) fn with_uncast_expected_vote(self, uncast_expected_vote: Option<VoteData>) -> Self {
        Self {
            uncast_expected_vote,
            ..self
        }
    }

    /// Records an honest bundle. If it has no victim's vote, the adversary can then add its
    /// signature to its own aggregates.
    pub fn on_honest_bundle(&mut self, bundle: &Bundle) {
        let Some(group) = self.groups.get_mut(bundle.group as usize) else {
            return;
        };
        let mut voters = self
            .tree
            .validators_at(CommitteeId::leaf(bundle.group), &bundle.votes.positions);
        if voters.any(|validator| self.config.victims.contains(validator.as_usize())) {
            group.victims_vote = Some(bundle.data);
        } else {
            group.bundles_without_victims.push(bundle.clone());
        }
    }

    /// Whether faulty seats forward what honest ones would. [`Self::report`] then returns `None`.
    pub fn forwards_honestly(&self) -> bool {
        self.config.attack.forwarding == Forwarding::Honest
    }

    /// Which version of the adversary's messages a recipient gets: its own if the attack sends a
    /// different message to each parent, and otherwise version 0.
    pub fn audience(&self, recipient: usize) -> usize {
        if self.config.attack.per_parent {
            recipient
        } else {
            0
        }
    }

    /// The faulty votes that the honest seats of leaf group `index` are sent.
    pub fn bundles(&self, index: u32, audience: usize) -> Vec<Bundle> {
        let group = CommitteeId::leaf(index);
        let AdversaryConfig {
            attack,
            faulty,
            window,
            ..
        } = &*self.config;
        let Some(voters) = self.faulty_voters(index) else {
            return Vec::new();
        };
        let faulty_where = |test: &dyn Fn(u64) -> bool| {
            self.tree.positions_where(group, |validator| {
                faulty.contains(validator.as_usize()) && test(validator.0)
            })
        };
        let voting_for_the_head = match attack.voting {
            Voting::Withheld => None,
            Voting::Honest | Voting::Invalid => Some(faulty_where(&|_| true)),
            Voting::Decoys => {
                let mut rng = self.rng(group, DECOY_VOTES_STREAM, audience);
                Some(random_half(&voters.decoys[0], &mut rng).into())
            }
            Voting::OncePerWindow { together } => Some(faulty_where(&|validator| {
                let offset = if together { 0 } else { validator };
                (self.tree.slot().0 + offset).is_multiple_of(*window)
            })),
        };
        let mut votes: Vec<(VoteData, Positions)> = Vec::new();
        if let Some(positions) = voting_for_the_head {
            votes.push((self.honest_vote, positions));
        }
        for (number, positions) in voters.junk.iter().enumerate() {
            votes.push((self.junk_vote(number), positions.clone().into()));
        }
        votes.retain(|(_, positions)| !positions.is_empty());

        let to_bundle = |(data, positions)| {
            let mut signature = self.signer.sign(group, &positions, &data);
            if attack.voting == Voting::Invalid {
                signature = self.invalidate(signature);
            }
            Bundle {
                group: index,
                data,
                votes: Aggregate {
                    positions,
                    signature,
                },
            }
        };
        votes.into_iter().map(to_bundle).collect()
    }

    /// Doubles a signature. The result is a well-formed point that fails verification, and it is
    /// not a second vote that could be slashed.
    fn invalidate(&self, signature: SignatureBytes) -> SignatureBytes {
        self.signer.aggregate(&mut [signature; 2].iter())
    }

    /// The roles in leaf group `index`, which are drawn on first use.
    fn faulty_voters(&self, index: u32) -> Option<&FaultyVoters> {
        let group = self.groups.get(index as usize)?;
        Some(group.faulty_voters.get_or_init(|| {
            let committee = CommitteeId::leaf(index);
            let faulty = self.tree.positions_where(committee, |validator| {
                self.config.faulty.contains(validator.as_usize())
            });
            let mut rng = self.rng(committee, ROLES_STREAM, 0);
            FaultyVoters::assign(&self.config.attack, faulty.as_set(), &mut rng)
        }))
    }

    /// The votes that faulty seats make lanes for, the victims' first. The list is fixed on first
    /// use, so that no faulty validator signs two different votes.
    fn heads(&self) -> &[VoteData] {
        self.heads.get_or_init(|| {
            if self.config.attack.proposing != Proposing::Late {
                return vec![self.honest_vote];
            }
            let victims_vote = self.groups.iter().find_map(|group| group.victims_vote);
            let mut heads = vec![victims_vote.unwrap_or(self.honest_vote)];
            let bundles = self
                .groups
                .iter()
                .flat_map(|group| &group.bundles_without_victims);
            for data in bundles
                .map(|bundle| bundle.data)
                .chain(self.uncast_expected_vote)
            {
                if heads.len() < MAX_HEADS && !heads.contains(&data) {
                    heads.push(data);
                }
            }
            heads
        })
    }

    /// A vote for a block that does not exist. Its source is right, so a block can include it.
    fn junk_vote(&self, number: usize) -> VoteData {
        let mut data = self.honest_vote;
        data.target.root = Root::repeat_byte(0xf0 + number as u8);
        data
    }

    /// A generator that depends only on the seed and the arguments, so that a message is the same
    /// in whatever order the messages are made.
    fn rng(&self, committee: CommitteeId, stream: u8, audience: usize) -> SmallRng {
        let key = (audience as u64) << 48
            | u64::from(stream) << 40
            | u64::from(committee.level) << 32
            | u64::from(committee.index);
        SmallRng::seed_from_u64(self.seed ^ key)
    }
}

/// A random half of `set`, or all of it if that half is empty. A faulty seat with nothing to send
/// would drop out of its parent's draw, which would help the honest seats.
fn random_half(set: &BitSet, rng: &mut SmallRng) -> BitSet {
    let half = BitSet::from_words(set.len(), || rng.random()).intersection(set);
    if half.is_empty() { set.clone() } else { half }
}
