//! What censorship costs its victims in stake.

use types::constants::{
    BASE_REWARD_FACTOR, TIMELY_HEAD_WEIGHT, TIMELY_SOURCE_WEIGHT, TIMELY_TARGET_WEIGHT,
    WEIGHT_DENOMINATOR,
};
use types::{Mainnet, Preset};

const EPOCHS_PER_YEAR: f64 = 365.25 * 7200.0 / Mainnet::SLOTS_PER_EPOCH as f64;

/// What a year of censorship does to stakes, if rewards do not compound.
pub(crate) struct StakeDrift {
    /// The share of its stake that a victim lacks afterwards, in rewards not paid and in penalties.
    pub(crate) victim_loss: f64,
    /// How much the faulty share of all stake has grown.
    pub(crate) faulty_gain: f64,
}

impl StakeDrift {
    /// `faulty` and `victims` are shares of `total_gwei`.
    pub(crate) fn new(window_loss: f64, total_gwei: f64, faulty: f64, victims: f64) -> Self {
        let yearly_rate = BASE_REWARD_FACTOR as f64 / total_gwei.sqrt() * EPOCHS_PER_YEAR;
        let at_stake = (2 * (TIMELY_SOURCE_WEIGHT + TIMELY_TARGET_WEIGHT) + TIMELY_HEAD_WEIGHT)
            as f64
            / WEIGHT_DENOMINATOR as f64;
        let victim_loss = window_loss * yearly_rate * at_stake;
        let missing = victims * victim_loss / (1.0 + yearly_rate);
        Self {
            victim_loss,
            faulty_gain: faulty * missing / (1.0 - missing),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_victim_that_is_never_included_loses_its_rewards_and_pays_the_penalties() {
        // With 2^20 validators the base reward is 32 * (64e9 // 183178688) = 11168 Gwei an epoch.
        let drift = StakeDrift::new(1.0, 2f64.powi(20) * 32e9, 1.0 / 3.0, 0.25);
        let expected = 11_168.0 * (54.0 + 40.0) / 64.0 * 82_181.25 / 32e9;
        assert!(
            (drift.victim_loss / expected - 1.0).abs() < 2e-3,
            "{}",
            drift.victim_loss
        );
        let grown = 1.0 + 11_168.0 * 82_181.25 / 32e9;
        assert!(
            (drift.faulty_gain - (grown / 3.0 / (grown - 0.25 * expected) - 1.0 / 3.0)).abs()
                < 1e-5
        );
    }
}
