//! What a run shows.

use serde::Serialize;
use tree::Rule;
use types::BitSet;

use crate::cast::Cast;
use crate::chain::Record;
use crate::estimate::{Drift, mean_and_interval};
use crate::{Conspiracy, Scenario, Victims, WindowModel};

/// Longer windows are lost too rarely to be seen in a run.
const MEASURED_WINDOWS: usize = 12;

#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Measurement {
    pub name: &'static str,
    /// That a victim's vote for a slot is ever included.
    pub inclusion_probability: f64,
    /// 95%.
    pub interval: [f64; 2],
    /// Of `windows`: the run's consecutive windows, for each victim that is followed.
    pub windows_lost: u64,
    pub windows: u64,
    /// For each `k` from 1 on, the share of the victims' sliding windows that was lost.
    pub sliding_window_loss: Vec<f64>,
    /// The victims' share of all stake.
    pub victim_stake: f64,
    /// The share of slots whose matching votes reached two thirds; `None` if only one path was run.
    pub justified_share: Option<f64>,
    /// The share of their windows that faulty validators lost, if they stay the same and all were run.
    pub faulty_window_loss: Option<f64>,
    pub modelled: Modelled,
    /// A digest of the signers of every aggregate in every block.
    #[serde(skip)]
    pub decisions: u64,
}

/// What follows from the measured inclusion probability.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Modelled {
    #[serde(skip)]
    pub windows: WindowModel,
    pub window_loss_probability: f64,
    /// As a share of a victim's stake.
    pub victim_loss_per_year: f64,
    /// The growth of the faulty share of all stake.
    pub stake_drift_per_year: f64,
}

/// The slots that have closed.
#[derive(Default)]
pub(crate) struct Tally {
    /// For each, the share of the followed victims that is included.
    shares: Vec<f64>,
    justified: u64,
    /// The validators with a vote in the window so far.
    covered: BitSet,
    /// For each `k` from 1 on, the victims without a vote in the last `k` slots, and the sum of their shares so far.
    sliding: Vec<(BitSet, f64)>,
    /// Lost, and in all.
    victim_windows: [u64; 2],
    faulty_windows: [u64; 2],
}

impl Tally {
    pub(crate) fn count(
        &mut self,
        record: &Record,
        followed: &BitSet,
        conspiracy: &Conspiracy,
        cast: &Cast,
    ) {
        self.shares
            .push(followed.overlap(&record.included) as f64 / followed.count() as f64);
        let stake = |all: usize, faulty: usize| {
            faulty + (all - faulty) * usize::from(conspiracy.attack.honest_eth() / 32)
        };
        let matching = stake(
            record.matching.count(),
            record.matching.overlap(&conspiracy.faulty),
        );
        self.justified +=
            u64::from(3 * matching >= 2 * stake(cast.len(), conspiracy.faulty.count()));

        if self.sliding.len() < MEASURED_WINDOWS {
            self.sliding.push(Default::default());
        }
        let mut shorter = followed.clone();
        for (left_out, sum) in &mut self.sliding {
            shorter = std::mem::replace(left_out, shorter.difference(&record.included));
            *sum += left_out.count() as f64 / followed.count() as f64;
        }

        self.covered.union_with(&record.included);
        if (self.shares.len() as u64).is_multiple_of(conspiracy.window) {
            let covered = std::mem::take(&mut self.covered);
            for ([lost, all], validators) in [
                (&mut self.victim_windows, followed),
                (&mut self.faulty_windows, &conspiracy.faulty),
            ] {
                *lost += validators.difference(&covered).count() as u64;
                *all += validators.count() as u64;
            }
        }
    }

    pub(crate) fn conclude(self, scenario: &Scenario, cast: &Cast, decisions: u64) -> Measurement {
        let Scenario {
            attack,
            window,
            faulty,
            validators,
            ..
        } = *scenario;
        let (inclusion_probability, interval) = mean_and_interval(&self.shares);
        let honest = f64::from(validators) - attack.faulty_count(validators.into(), faulty) as f64;
        let honest_balance = f64::from(attack.honest_eth()) * 1e9;
        let victim_stake = (1.0 - faulty)
            * match scenario.victims {
                Victims::One => 1.0 / honest,
                Victims::Many => cast.victims().len() as f64 / cast.honest() as f64,
            };
        let model = WindowModel::fit(scenario, inclusion_probability);
        let window_loss_probability = model.window_loss(window);
        let total_gwei = honest * honest_balance / (1.0 - faulty);
        let drift = Drift::new(window_loss_probability, total_gwei, faulty, victim_stake);
        let sliding = self.sliding.iter().zip((1..=self.shares.len()).rev());
        let is_whole = scenario.rule == Rule::Full;
        let [windows_lost, windows] = self.victim_windows;
        let [faulty_lost, faulty_all] = self.faulty_windows;
        Measurement {
            name: attack.name,
            inclusion_probability,
            interval,
            windows_lost,
            windows,
            sliding_window_loss: sliding
                .map(|((_, sum), windows)| sum / windows as f64)
                .collect(),
            victim_stake,
            justified_share: is_whole.then(|| self.justified as f64 / self.shares.len() as f64),
            faulty_window_loss: (is_whole && cast.is_fixed() && faulty_all > 0)
                .then(|| faulty_lost as f64 / faulty_all as f64),
            modelled: Modelled {
                windows: model,
                window_loss_probability,
                victim_loss_per_year: drift.victim_loss,
                stake_drift_per_year: drift.faulty_gain,
            },
            decisions,
        }
    }
}
