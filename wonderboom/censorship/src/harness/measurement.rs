//! Counting what the blocks of a run included, and the result of the run.

use serde::Serialize;
use tree::lab::Rule;
use types::BitSet;

use crate::harness::chain::IncludedVotes;
use crate::harness::interval::mean_and_interval;
use crate::harness::role_assignment::RoleAssignment;
use crate::model::stake_drift::StakeDrift;
use crate::{AdversaryConfig, Scenario, Victims, WindowModel};

/// Longer windows are lost too rarely to be seen in a run.
const MEASURED_WINDOWS: usize = 12;

/// The result of running one [`Scenario`].
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Measurement {
    /// The attack's name.
    pub name: &'static str,
    /// The probability that a victim's vote for a slot is ever included.
    pub inclusion_probability: f64,
    /// The 95% confidence interval of that probability.
    pub interval: [f64; 2],
    /// How many of `windows` had no vote included.
    pub windows_lost: u64,
    /// The run's consecutive windows, counted once for each victim that is followed.
    pub windows: u64,
    /// For each `k` from 1 on, the share of the victims' sliding windows that was lost.
    pub sliding_window_loss: Vec<f64>,
    /// The victims' share of all stake.
    pub victim_stake: f64,
    /// The share of slots whose matching votes reached two thirds; `None` if only one path was run.
    pub justified_share: Option<f64>,
    /// The share of their windows that faulty validators lost. `None` if they change between
    /// epochs, or only one path was run.
    pub faulty_window_loss: Option<f64>,
    /// What the models derive from the inclusion probability.
    pub modelled: ModelledLoss,
    /// A digest of the signers of every aggregate in every block.
    #[serde(skip)]
    pub decisions: u64,
}

/// The losses that follow from a measured inclusion probability.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct ModelledLoss {
    /// The fitted model, which gives the loss for any window length.
    #[serde(skip)]
    pub windows: WindowModel,
    /// The probability that a victim loses a window of the scenario's length.
    pub window_loss_probability: f64,
    /// The share of its stake that a victim loses in a year.
    pub victim_loss_per_year: f64,
    /// The yearly growth of the faulty share of all stake.
    pub stake_drift_per_year: f64,
}

/// Running totals over the slots whose votes can no longer be included.
#[derive(Default)]
pub(crate) struct InclusionStats {
    /// For each slot, the share of the followed victims whose vote was included.
    shares: Vec<f64>,
    justified: u64,
    /// The validators with a vote in the window so far.
    covered: BitSet,
    /// For each `k` from 1 on: the victims with no vote included in the last `k` slots, and the sum
    /// over all slots so far of their share of the victims.
    sliding: Vec<(BitSet, f64)>,
    victim_windows: WindowCount,
    faulty_windows: WindowCount,
}

#[derive(Default)]
struct WindowCount {
    lost: u64,
    total: u64,
}

impl WindowCount {
    /// Counts one window for each of `validators`. Those not `covered` by a vote have lost it.
    fn add(&mut self, validators: &BitSet, covered: &BitSet) {
        self.lost += validators.difference(covered).count() as u64;
        self.total += validators.count() as u64;
    }
}

impl InclusionStats {
    /// Adds the next slot. `followed` are the victims that are measured.
    pub(crate) fn count(
        &mut self,
        record: &IncludedVotes,
        followed: &BitSet,
        adversary_config: &AdversaryConfig,
        roles: &RoleAssignment,
    ) {
        self.shares
            .push(followed.overlap(&record.included) as f64 / followed.count() as f64);
        let stake = |all: usize, faulty: usize| {
            faulty + (all - faulty) * usize::from(adversary_config.attack.honest_eth() / 32)
        };
        let matching = stake(
            record.matching.count(),
            record.matching.overlap(&adversary_config.faulty),
        );
        self.justified +=
            u64::from(3 * matching >= 2 * stake(roles.len(), adversary_config.faulty.count()));

        if self.sliding.len() < MEASURED_WINDOWS {
            self.sliding.push(Default::default());
        }
        // A victim is left out for `k` slots if it was for the previous `k - 1`, and is in this
        // one.
        let mut shorter = followed.clone();
        for (left_out, sum) in &mut self.sliding {
            shorter = std::mem::replace(left_out, shorter.difference(&record.included));
            *sum += left_out.count() as f64 / followed.count() as f64;
        }

        self.covered.union_with(&record.included);
        if (self.shares.len() as u64).is_multiple_of(adversary_config.window) {
            let covered = std::mem::take(&mut self.covered);
            self.victim_windows.add(followed, &covered);
            self.faulty_windows.add(&adversary_config.faulty, &covered);
        }
    }

    pub(crate) fn into_measurement(
        self,
        scenario: &Scenario,
        roles: &RoleAssignment,
        decisions: u64,
    ) -> Measurement {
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
                Victims::Many => roles.victims().len() as f64 / roles.honest() as f64,
            };
        let model = WindowModel::fit(scenario, inclusion_probability);
        let window_loss_probability = model.window_loss(window);
        let total_gwei = honest * honest_balance / (1.0 - faulty);
        let drift = StakeDrift::new(window_loss_probability, total_gwei, faulty, victim_stake);
        let sliding = self.sliding.iter().zip((1..=self.shares.len()).rev());
        let is_whole = scenario.rule == Rule::Full;
        let has_faulty_windows = is_whole && roles.is_fixed() && self.faulty_windows.total > 0;
        Measurement {
            name: attack.name,
            inclusion_probability,
            interval,
            windows_lost: self.victim_windows.lost,
            windows: self.victim_windows.total,
            sliding_window_loss: sliding
                .map(|((_, sum), windows)| sum / windows as f64)
                .collect(),
            victim_stake,
            justified_share: is_whole.then(|| self.justified as f64 / self.shares.len() as f64),
            faulty_window_loss: has_faulty_windows
                .then(|| self.faulty_windows.lost as f64 / self.faulty_windows.total as f64),
            modelled: ModelledLoss {
                windows: model,
                window_loss_probability,
                victim_loss_per_year: drift.victim_loss,
                stake_drift_per_year: drift.faulty_gain,
            },
            decisions,
        }
    }
}
