//! From the measured inclusion in one slot to the loss of a whole window, which is too rare to
//! measure.
//!
//! Under the paper's rule a slot's votes depend on one proposer only, so slots are independent.
//! Under the full rule a crowded block has a lane for only a few slots, and a faulty proposer fails
//! them all at once. It may also split its own slot's votes among several heads. The model has both
//! effects and one free parameter, which is fitted to the measurement: the probability that a lane
//! has the victim's vote.

use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};
use tree::lab::Rule;
use tree::turn_order;
use types::constants::MAX_WINDOW;
use types::{Mainnet, Preset};

use crate::adversary::attack::Setting;
use crate::harness::chain::lanes_per_block;
use crate::{Proposing, Scenario, any_of};

const SAMPLES: usize = 20_000;
const OPEN_SLOTS: usize = Mainnet::SLOTS_PER_EPOCH as usize;

/// A model of the probability that a victim has no vote included in a whole window.
#[derive(Debug, Clone, PartialEq)]
pub struct WindowModel {
    /// The share of blocks that have no lanes.
    faulty: f64,
    /// The ages at which a slot gets a lane.
    ages: Vec<usize>,
    /// The number of heads among which a slot's lanes are divided: if its proposer is faulty, and
    /// if the previous proposer is faulty too.
    heads: [f64; 2],
    /// The probability that a lane has the victim's vote.
    chance: f64,
}

impl WindowModel {
    /// The model in which each slot's vote is included independently, as in the paper.
    pub fn independent(inclusion_probability: f64) -> Self {
        Self {
            faulty: 0.0,
            ages: vec![1],
            heads: [1.0; 2],
            chance: inclusion_probability,
        }
    }

    /// Fits the model to a measured inclusion probability. It assumes that every block is crowded,
    /// which overstates the loss under an attack that wastes no space.
    pub(crate) fn fit(scenario: &Scenario, inclusion: f64) -> Self {
        let Scenario {
            attack,
            rule,
            faulty,
            validators,
            ..
        } = scenario;
        if *rule != Rule::Full
            || attack.proposing == Proposing::Honest
            || attack.setting == Setting::Adaptive
        {
            return Self::independent(inclusion);
        }
        let mut ages: Vec<_> = (1..=OPEN_SLOTS).collect();
        ages.sort_by_key(|age| turn_order(*age as u64));
        // One lane goes to the largest aggregate for the quorum, and is not a random draw.
        ages.truncate(lanes_per_block(*validators as usize).clamp(2, 8) - 1);
        let heads = match attack.proposing {
            Proposing::Late => [2.0, if attack.rivals { 3.0 } else { 2.0 }],
            _ => [1.0; 2],
        };
        let mut model = Self {
            faulty: *faulty,
            ages,
            heads,
            chance: 0.0,
        };
        // Binary search, one bit of the result in each step.
        for step in (1..=50).map(|power| 0.5f64.powi(power)) {
            model.chance += step;
            if model.slot_loss() < 1.0 - inclusion {
                model.chance -= step;
            }
        }
        model
    }

    /// The mean of `value` over the kinds of slot. Its argument is the probability that a lane of
    /// such a slot has the victim's vote.
    fn over_slots(&self, value: impl Fn(f64) -> f64) -> f64 {
        let faulty = self.faulty;
        let [once, twice] = self.heads.map(|heads| value(self.chance / heads));
        (1.0 - faulty) * value(self.chance) + faulty * ((1.0 - faulty) * once + faulty * twice)
    }

    fn slot_loss(&self) -> f64 {
        self.over_slots(|chance| (1.0 - (1.0 - self.faulty) * chance).powi(self.ages.len() as i32))
    }

    /// The probability that none of a victim's votes in `window` slots is included.
    ///
    /// If all slots were alike, this would be a product over blocks. The correction for split slots
    /// is estimated by importance sampling: sequences of proposers are drawn as they would be
    /// distributed among the lost windows if all slots were alike.
    pub fn window_loss(&self, window: u64) -> f64 {
        let slots = 1..=window as usize;
        let typical_miss = self.over_slots(|chance| 1.0 - chance);
        let block_miss = |block: usize| {
            let lanes = self
                .ages
                .iter()
                .filter(|age| slots.contains(&block.saturating_sub(**age)))
                .count();
            self.faulty + (1.0 - self.faulty) * typical_miss.powi(lanes as i32)
        };
        let misses: Vec<_> = (0..=window as usize + OPEN_SLOTS).map(block_miss).collect();
        let if_alike: f64 = misses.iter().product();
        if self.heads == [1.0; 2] || if_alike == 0.0 {
            return if_alike;
        }
        let mut rng = SmallRng::seed_from_u64(0);
        let sample = |_| -> f64 {
            let drawn: Vec<_> = misses
                .iter()
                .map(|miss| rng.random::<f64>() * miss < self.faulty)
                .collect();
            let is_faulty = |block: usize| drawn.get(block) == Some(&true);
            let against_typical = |slot| {
                let [once, twice] = self.heads;
                let heads = match (is_faulty(slot), is_faulty(slot - 1)) {
                    (false, _) => 1.0,
                    (true, false) => once,
                    (true, true) => twice,
                };
                let lanes = self
                    .ages
                    .iter()
                    .filter(|age| !is_faulty(slot + **age))
                    .count();
                ((1.0 - self.chance / heads) / typical_miss).powi(lanes as i32)
            };
            slots.clone().map(against_typical).product()
        };
        if_alike * (0..SAMPLES).map(sample).sum::<f64>() / SAMPLES as f64
    }

    /// The least `k` with which no leaf group loses a window, with probability `target`. `None` if
    /// it is above `MAX_WINDOW`.
    pub fn smallest_window(&self, leaf_groups: u32, target: f64) -> Option<u64> {
        let windows: Vec<_> = (1..=MAX_WINDOW).collect();
        let is_short =
            |window: &u64| any_of(self.window_loss(*window), leaf_groups.into()) > 1.0 - target;
        windows.get(windows.partition_point(is_short)).copied()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_estimate_agrees_with_a_sum_over_every_sequence_of_proposers() {
        let model = WindowModel {
            faulty: 0.3,
            ages: vec![1, 3, 4],
            heads: [2.0, 3.0],
            chance: 0.4,
        };
        let exact = |window: usize| -> f64 {
            let loss = |faulty: u32| {
                let is_faulty = |block: usize| faulty >> block & 1 == 1;
                let mut loss = 0.3f64.powi(faulty.count_ones() as i32)
                    * 0.7f64.powi(12 - faulty.count_ones() as i32);
                for (slot, age) in (1..=window).flat_map(|slot| [1, 3, 4].map(|age| (slot, age))) {
                    let heads = 1
                        + u8::from(is_faulty(slot))
                        + u8::from(is_faulty(slot) && is_faulty(slot - 1));
                    loss *= if is_faulty(slot + age) {
                        1.0
                    } else {
                        1.0 - 0.4 / f64::from(heads)
                    };
                }
                loss
            };
            (0..1 << 12).map(loss).sum()
        };
        assert!((model.slot_loss() - exact(1)).abs() < 1e-12);
        for window in [1, 4, 7] {
            assert!(
                (model.window_loss(window as u64) / exact(window) - 1.0).abs() < 0.03,
                "{window}"
            );
        }
        assert!(
            exact(7) > 1.2 * exact(1).powi(7),
            "slots are not independent"
        );
    }

    #[test]
    fn independent_slots_give_the_papers_figures() {
        let model = WindowModel::independent(0.2107);
        assert!((model.window_loss(64) / 2.651e-7 - 1.0).abs() < 1e-3);
        assert_eq!(model.smallest_window(4096, 0.9989), Some(64));
    }
}
