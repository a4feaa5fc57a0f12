//! The paper's formulas.
//!
//! A probability near one is computed from its small complement, through `ln_1p` and `exp_m1`, and
//! that complement is reported too. So nothing is lost to rounding, down to about 1e-300.

use anyhow::{Context, Result};
use serde::Serialize;
use tree::{REPRESENTATIVES, Shape};
use types::constants::SEATS_PER_COMMITTEE;
use types::{Mainnet, Preset};

const SEATS: u64 = SEATS_PER_COMMITTEE;
const REPRESENTATIVE_COUNT: u64 = REPRESENTATIVES as u64;
/// Ethereum has 64 committees in each of a day's 7200 slots.
const COMMITTEES_PER_DAY: f64 = 7200.0 * 64.0;

/// The network and the adversary that the formulas are evaluated for.
#[derive(Debug, Clone, Copy, Serialize)]
pub struct Parameters {
    /// The number of validators, all of equal stake.
    pub validators: u32,
    /// The size of a leaf group, `m`.
    pub fanout: u64,
    /// The reward window `k`, in slots.
    pub window: u64,
    /// The faulty share of the validators.
    pub faulty: f64,
    /// The resilience that the smallest windows must reach.
    pub target: f64,
    /// What a validator earns in a year, in any currency.
    pub yearly_reward: f64,
}

/// The value of each of the paper's formulas for one set of [`Parameters`].
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct Analysis {
    /// The inputs.
    #[serde(flatten)]
    pub parameters: Parameters,
    /// The levels of the tree, counting the proposer.
    pub depth: usize,
    /// The number of leaf groups.
    pub leaf_groups: u32,

    /// The probability that a committee of 128 is at least two-thirds faulty.
    pub committee_supermajority_probability: f64,
    /// The probability that a committee has no honest representative, if each seat is a
    /// representative with probability 1/8.
    pub no_honest_secret_representative_probability: f64,
    /// The same with exactly 16 representatives.
    pub no_honest_public_representative_probability: f64,
    /// The probability that, on a given day, one of Ethereum's committees has no honest aggregator.
    /// Ethereum selects them secretly.
    pub daily_representative_censorship_probability: f64,
    /// The expected number of such committees in a day.
    pub daily_censored_committees: f64,

    /// Lemma 1 as written: the probability that a committee has a faulty representative and three
    /// or more other faulty members.
    pub lemma_1_probability: f64,
    /// The same with two or more other faulty members, which is all that the attack needs.
    pub displacement_probability: f64,

    /// Lemma 2: the probability that a vote is included in the next block.
    pub inclusion_probability: f64,
    /// The same against an attacker who lets an honest aggregate be the largest, which under the
    /// paper's rule takes it out of the random draw.
    pub errata_inclusion_probability: f64,
    /// The same if the one random lane is drawn among all 16 representatives.
    pub uniform_draw_inclusion_probability: f64,

    /// By Lemma 2, the probability that a validator has no vote included in a window.
    pub window_loss_probability: f64,
    /// The probability that no leaf group loses a window.
    pub resilience: f64,
    /// One minus the resilience.
    pub censorship_probability: f64,
    /// The shortest window whose resilience reaches the target; `None` if none does.
    pub smallest_window: Option<u64>,

    /// The window in whole epochs, and at least one.
    pub ethereum_epochs: u64,
    /// The probability that one of Ethereum's validators has an attestation included in a window,
    /// with one chance in each epoch.
    pub ethereum_resilience: f64,
    /// The same if any of the next 32 proposers can include the attestation, though for less
    /// reward.
    pub ethereum_resilience_with_late_inclusion: f64,
    /// The epochs that Ethereum needs to be as resilient as this window.
    pub ethereum_equivalent_epochs: Option<u64>,
    /// The epochs that Ethereum needs to reach the target.
    pub ethereum_smallest_epochs: Option<u64>,

    /// The share of its reward that an honest validator loses in Ethereum, by the paper's estimate.
    pub yearly_loss_share: f64,
    /// That loss in the currency of [`Parameters::yearly_reward`].
    pub yearly_loss: f64,
    /// The sum of that loss over all honest validators.
    pub yearly_loss_of_all_honest: f64,
}

impl Analysis {
    /// Evaluates every formula. Fails if there is no tree of this size and fanout.
    pub fn new(parameters: Parameters) -> Result<Self> {
        let Parameters {
            validators,
            fanout,
            window,
            faulty,
            target,
            yearly_reward,
        } = parameters;
        let shape =
            Shape::new(validators, fanout).context("there is no tree with this size and fanout")?;
        let depth = shape.depth();
        let leaf_groups = shape.get_committees(0).count() as u32;
        let honest = 1.0 - faulty;
        let population = Population {
            all: validators.into(),
            faulty: (f64::from(validators) * faulty + 1e-6) as u64,
        };

        let no_honest_secret = no_honest_secret_representative(faulty);
        let lemma_1 = |members| {
            population.at_least(members, SEATS - REPRESENTATIVE_COUNT)
                * population.at_least(1, REPRESENTATIVE_COUNT)
        };
        // The proposer is honest, and so is the seat drawn on each level but the first.
        let above_leaves = honest.powi(depth as i32 - 1);
        let honest_seats = honest * REPRESENTATIVE_COUNT as f64;
        let inclusion_probability =
            above_leaves * (honest_seats / (REPRESENTATIVE_COUNT - 1) as f64).min(1.0);
        let window_loss_probability = window_loss(inclusion_probability, window);
        let censorship_probability = any_of(window_loss_probability, leaf_groups.into());

        let ethereum_epochs = (window / Mainnet::SLOTS_PER_EPOCH).max(1);
        let [ethereum_loss, loss_despite_late_inclusion] = ethereum_loss(faulty, window);
        let yearly_loss_share = honest * faulty * faulty;
        Ok(Self {
            parameters,
            depth,
            leaf_groups,
            committee_supermajority_probability: population
                .at_least((2 * SEATS).div_ceil(3), SEATS),
            no_honest_secret_representative_probability: no_honest_secret,
            no_honest_public_representative_probability: faulty.powi(REPRESENTATIVE_COUNT as i32),
            daily_representative_censorship_probability: any_of(
                no_honest_secret,
                COMMITTEES_PER_DAY,
            ),
            daily_censored_committees: no_honest_secret * COMMITTEES_PER_DAY,
            lemma_1_probability: lemma_1(3),
            displacement_probability: lemma_1(2),
            inclusion_probability,
            errata_inclusion_probability: above_leaves
                * ((honest_seats - 1.0) / (REPRESENTATIVE_COUNT - 1) as f64).max(0.0),
            uniform_draw_inclusion_probability: above_leaves * honest,
            window_loss_probability,
            resilience: (f64::from(leaf_groups) * (-window_loss_probability).ln_1p()).exp(),
            censorship_probability,
            smallest_window: smallest_window(inclusion_probability, leaf_groups, target),
            ethereum_epochs,
            ethereum_resilience: 1.0 - ethereum_loss,
            ethereum_resilience_with_late_inclusion: 1.0 - loss_despite_late_inclusion,
            ethereum_equivalent_epochs: chances_needed(faulty.ln(), censorship_probability),
            ethereum_smallest_epochs: chances_needed(faulty.ln(), 1.0 - target),
            yearly_loss_share,
            yearly_loss: yearly_loss_share * yearly_reward,
            yearly_loss_of_all_honest: yearly_loss_share
                * yearly_reward
                * honest
                * f64::from(validators),
        })
    }
}

/// The probability that a vote is left out in each of `window` slots.
fn window_loss(inclusion_probability: f64, window: u64) -> f64 {
    (window as f64 * (-inclusion_probability).ln_1p()).exp()
}

/// The probability that one of Ethereum's validators has no attestation included in a window,
/// rounded down to whole epochs and at least one. The first value holds if only the next proposer
/// can include an attestation, and the second if any of the next 32 can.
pub fn ethereum_loss(faulty: f64, window: u64) -> [f64; 2] {
    let unaggregated = no_honest_secret_representative(faulty);
    let never_included = faulty.powi(Mainnet::SLOTS_PER_EPOCH as i32);
    [
        faulty,
        unaggregated + never_included - unaggregated * never_included,
    ]
    .map(|loss| loss.powf((window / Mainnet::SLOTS_PER_EPOCH).max(1) as f64))
}

fn no_honest_secret_representative(faulty: f64) -> f64 {
    (1.0 - (1.0 - faulty) * REPRESENTATIVE_COUNT as f64 / SEATS as f64).powi(SEATS as i32)
}

/// The least `k` with which no leaf group loses a window, with probability `target`.
fn smallest_window(inclusion_probability: f64, leaf_groups: u32, target: f64) -> Option<u64> {
    chances_needed(
        (-inclusion_probability).ln_1p(),
        -(target.ln() / f64::from(leaf_groups)).exp_m1(),
    )
}

/// The probability that at least one of `events` independent events happens, each with
/// `probability`.
pub fn any_of(probability: f64, events: f64) -> f64 {
    -(events * (-probability).ln_1p()).exp_m1()
}

/// The fewest independent chances for which the probability of missing all is at most `tolerated`.
/// Each is missed with probability `exp(ln_miss)`.
fn chances_needed(ln_miss: f64, tolerated: f64) -> Option<u64> {
    if ln_miss.exp() <= tolerated {
        return Some(1);
    }
    // The epsilon keeps a whole result from being rounded up by floating-point error.
    let chances = (tolerated.ln() / ln_miss - 1e-9).ceil();
    (ln_miss < 0.0 && chances < u64::MAX as f64).then_some(chances as u64)
}

/// The validators that a committee is sampled from, without replacement.
struct Population {
    all: u64,
    faulty: u64,
}

impl Population {
    /// The probability that at least `faulty` of `drawn` validators are faulty. The hypergeometric
    /// tail is summed term by term, so that a tiny one keeps its precision.
    fn at_least(&self, faulty: u64, drawn: u64) -> f64 {
        let drawn = drawn.min(self.all);
        let honest = self.all - self.faulty;
        let possible = (faulty..=drawn.min(self.faulty)).filter(|faulty| drawn - faulty <= honest);
        let exactly = |faulty| {
            (ln_choose(self.faulty, faulty) + ln_choose(honest, drawn - faulty)
                - ln_choose(self.all, drawn))
            .exp()
        };
        possible
            .map(exactly)
            .fold(0.0, |sum, term| sum + term)
            .min(1.0)
    }
}

fn ln_choose(all: u64, chosen: u64) -> f64 {
    (0..chosen)
        .map(|step| ((all - step) as f64 / (step + 1) as f64).ln())
        .sum()
}
