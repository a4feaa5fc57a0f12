//! The reports that faulty seats send.

use rand::Rng;
use rand::rngs::SmallRng;
use tree::{Aggregate, CommitteeId, Lanes, MAX_VOTE_DATA, Positions, Report, SeatBits};
use types::{BitSet, Root, VoteData};

use super::attack::Forwarding;
use super::roles::JUNK_VOTES;
use super::{Adversary, random_half};

/// Whose votes are in a lane. No lane has a victim's vote.
#[derive(Clone, Copy)]
enum LaneContent {
    /// All other honest votes for a head, and the reserve if it is the victims' head.
    Heavy { head: usize },
    /// A random half of a head's decoys.
    Decoys { head: usize },
    /// A random half of the heavy lane's votes and of the decoys, which does not compress.
    Noise { head: usize },
    /// A random half of those who cast one junk vote.
    Junk { number: usize },
}

impl Adversary {
    /// The report that a faulty seat sends to its parents. `None` if the seat is silent, or
    /// [forwards honestly](Self::forwards_honestly).
    pub fn report(&self, committee: CommitteeId, seat: u8, audience: usize) -> Option<Report> {
        let attack = &self.config.attack;
        let mut rng = self.rng(committee, seat, audience);
        let mut votes = Vec::new();
        for (head, data) in self.heads().iter().enumerate() {
            let light = match attack.forwarding {
                Forwarding::Honest | Forwarding::Silent => return None,
                Forwarding::Heavy => None,
                Forwarding::Stalling => {
                    votes = (0..MAX_VOTE_DATA)
                        .map(|number| self.forge_made_up_vote(committee, number, &mut rng))
                        .collect();
                    break;
                }
                Forwarding::Forging if seat % 2 == 1 => {
                    votes.extend(self.forge_full_aggregate(committee, *data, &mut rng));
                    continue;
                }
                Forwarding::Lurking | Forwarding::Forging => Some(LaneContent::Decoys { head }),
                Forwarding::Noisy => Some(LaneContent::Noise { head }),
            };
            let heavy = LaneContent::Heavy { head };
            let is_top = committee.level == self.tree.shape().top_level();
            let contents = match light {
                None => vec![heavy],
                Some(light) if is_top => vec![heavy, light],
                Some(light) => vec![light],
            };
            let mut lanes = contents
                .into_iter()
                .filter_map(|content| self.lane(committee, data, content, &mut rng));
            if let Some(largest) = lanes.next() {
                votes.push(Lanes {
                    data: *data,
                    largest,
                    random: lanes.next(),
                });
            }
        }
        if attack.junk {
            // Junk fills the rest of the report. Each seat starts at another junk vote.
            for step in 0..MAX_VOTE_DATA - votes.len() {
                let number = (usize::from(seat) + step) % JUNK_VOTES;
                let data = self.junk_vote(number);
                let content = LaneContent::Junk { number };
                if let Some(largest) = self.lane(committee, &data, content, &mut rng) {
                    votes.push(Lanes {
                        data,
                        largest,
                        random: None,
                    });
                }
            }
        }
        Some(Report {
            slot: self.tree.slot(),
            committee,
            seats: SeatBits::from_iter([seat]),
            proofs: Vec::new(),
            votes,
        })
    }

    /// An aggregate that names every validator under the committee, with an invalid signature.
    fn forge_full_aggregate(
        &self,
        committee: CommitteeId,
        data: VoteData,
        rng: &mut SmallRng,
    ) -> Option<Lanes> {
        let valid = self.lane(committee, &data, LaneContent::Decoys { head: 0 }, rng)?;
        let largest = Aggregate {
            positions: BitSet::full(self.tree.shape().get_span(committee).len()).into(),
            signature: self.invalidate(valid.signature),
        };
        Some(Lanes {
            data,
            largest,
            random: None,
        })
    }

    /// Two lanes with invalid signatures, for a vote that nobody cast. With an odd `number` the
    /// target is the real block and only the source is made up, so fork choice has to verify it
    /// too.
    fn forge_made_up_vote(
        &self,
        committee: CommitteeId,
        number: usize,
        rng: &mut SmallRng,
    ) -> Lanes {
        let mut data = self.honest_vote;
        let checkpoint = if number.is_multiple_of(2) {
            &mut data.target
        } else {
            &mut data.source
        };
        checkpoint.root = Root::new(rng.random());
        let everyone = BitSet::full(self.tree.shape().get_span(committee).len());
        let signature = *self.invalid_signature.get_or_init(|| {
            let positions = everyone.clone().into();
            self.invalidate(self.signer.sign(committee, &positions, &self.honest_vote))
        });
        let mut forge = || Aggregate {
            positions: random_half(&everyone, rng).into(),
            signature,
        };
        Lanes {
            data,
            largest: forge(),
            random: Some(forge()),
        }
    }

    /// A valid aggregate with this content; `None` if it would be empty.
    fn lane(
        &self,
        committee: CommitteeId,
        data: &VoteData,
        content: LaneContent,
        rng: &mut SmallRng,
    ) -> Option<Aggregate> {
        let shape = self.tree.shape();
        let span = shape.get_span(committee);
        let mut signatures = Vec::new();
        let mut faulty = BitSet::empty(span.len());
        let mut positions = BitSet::empty(span.len());
        for index in shape.groups_under(committee) {
            let offset = shape.get_span(CommitteeId::leaf(index)).start - span.start;
            let voters = self.faulty_voters(index)?;
            if let LaneContent::Heavy { head: 0 } | LaneContent::Noise { head: 0 } = content {
                faulty.union_at(offset, &voters.reserve);
            }
            if let LaneContent::Decoys { head } | LaneContent::Noise { head } = content {
                faulty.union_at(offset, voters.decoys.get(head)?);
            }
            if let LaneContent::Junk { number } = content {
                faulty.union_at(offset, voters.junk.get(number)?);
            }
            let bundles = &self.groups.get(index as usize)?.bundles_without_victims;
            for bundle in bundles.iter().filter(|bundle| bundle.data == *data) {
                let is_taken = match content {
                    LaneContent::Heavy { .. } => true,
                    LaneContent::Noise { .. } => rng.random(),
                    LaneContent::Decoys { .. } | LaneContent::Junk { .. } => false,
                };
                if is_taken {
                    positions.union_at(offset, bundle.votes.positions.as_set());
                    signatures.push(bundle.votes.signature);
                }
            }
        }
        if !matches!(content, LaneContent::Heavy { .. }) {
            faulty = random_half(&faulty, rng);
        }
        positions.union_with(&faulty);
        signatures.push(self.signer.sign(committee, &Positions::from(faulty), data));
        (!positions.is_empty()).then(|| Aggregate {
            positions: positions.into(),
            signature: self.signer.aggregate(&mut signatures.iter()),
        })
    }
}
