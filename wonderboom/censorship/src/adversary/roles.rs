//! What each faulty validator's vote is used for in one slot.
//!
//! Each faulty validator has one role and signs at most one vote, so none can be slashed.

use rand::Rng;
use rand::rngs::SmallRng;
use types::BitSet;

use super::attack::{Attack, Forwarding, Setting};

/// A faulty validator draws a number below this, which decides its role.
const ROLE_DRAWS: usize = 24;
/// The number of different junk votes.
pub(super) const JUNK_VOTES: usize = 6;
/// The most heads that honest votes are split among. Head 0 is the one that the victims vote for.
pub(super) const MAX_HEADS: usize = 3;

#[derive(PartialEq)]
enum FaultyRole {
    /// Its vote is added to a censoring aggregate, to outweigh the victims' votes that are missing.
    Reserve,
    /// Its vote is never in the censoring aggregate, so a lane with some decoys always adds a
    /// signer to a block and takes up space there.
    Decoy { head: usize },
    /// It votes for a block that does not exist.
    Junk { number: usize },
}

/// The positions of one leaf group's faulty validators, by role.
pub(super) struct FaultyVoters {
    pub(super) reserve: BitSet,
    /// By head.
    pub(super) decoys: [BitSet; MAX_HEADS],
    /// By junk vote.
    pub(super) junk: [BitSet; JUNK_VOTES],
}

impl FaultyVoters {
    /// Draws a role for each of the `faulty` positions.
    pub(super) fn assign(attack: &Attack, faulty: &BitSet, rng: &mut SmallRng) -> Self {
        let nobody = || BitSet::empty(faulty.len());
        let mut voters = Self {
            reserve: nobody(),
            decoys: std::array::from_fn(|_| nobody()),
            junk: std::array::from_fn(|_| nobody()),
        };
        for (rank, position) in faulty.iter().enumerate() {
            // The second faulty validator is always a decoy, so that a small group has one too.
            let role = if rank == 1 {
                FaultyRole::Decoy { head: 0 }
            } else {
                attack.role(rng.random_range(0..ROLE_DRAWS))
            };
            let positions = match role {
                FaultyRole::Reserve => None,
                FaultyRole::Decoy { head } => voters.decoys.get_mut(head),
                FaultyRole::Junk { number } => voters.junk.get_mut(number),
            };
            positions.unwrap_or(&mut voters.reserve).insert(position);
        }
        voters
    }
}

impl Attack {
    fn role(&self, draw: usize) -> FaultyRole {
        match draw {
            0 | 1 => FaultyRole::Decoy { head: 0 },
            2 => FaultyRole::Decoy { head: 1 },
            3..9 if self.junk => FaultyRole::Junk { number: draw - 3 },
            // No honest validator votes for head 1 here, so it takes this many decoys to make a
            // bitmap that does not compress.
            3..12 if self.setting == Setting::Slow => FaultyRole::Decoy { head: 1 },
            12 if self.rivals => FaultyRole::Decoy { head: 2 },
            _ => FaultyRole::Reserve,
        }
    }

    /// The victims' stake that one unit of faulty stake can keep out of the largest aggregate.
    /// `None` if this attack does not compete for the largest aggregate.
    pub(crate) fn reach(&self) -> Option<f64> {
        // The reserve must outweigh the victims under every committee, however they are shuffled.
        const MARGIN: f64 = 0.9;
        if matches!(
            self.forwarding,
            Forwarding::Honest | Forwarding::Silent | Forwarding::Stalling
        ) {
            return None;
        }
        let reserve = (0..ROLE_DRAWS)
            .filter(|draw| self.role(*draw) == FaultyRole::Reserve)
            .count();
        Some(MARGIN * reserve as f64 / ROLE_DRAWS as f64)
    }
}
