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
const SELECTED: u64 = REPRESENTATIVES as u64;
/// Ethereum's: 64 in each of a day's 7200 slots.
const COMMITTEES_PER_DAY: f64 = 7200.0 * 64.0;

#[derive(Debug, Clone, Copy, Serialize)]
pub struct Parameters {
    pub validators: u32,
    pub fanout: u64,
    /// `k`, in slots.
    pub window: u64,
    pub faulty: f64,
    /// The resilience that the smallest windows must reach.
    pub target: f64,
    /// What a validator earns in a year, in any currency.
    pub yearly_reward: f64,
}

#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct Analysis {
    #[serde(flatten)]
    pub parameters: Parameters,
    pub depth: usize,
    pub leaf_groups: u32,

    /// That a committee of 128 is at least two-thirds faulty.
    pub committee_supermajority_probability: f64,
    /// That a committee has no honest representative, if each seat is one with probability 1/8.
    pub no_honest_secret_representative_probability: f64,
    /// The same with exactly 16.
    pub no_honest_public_representative_probability: f64,
    /// That this happens on a given day to one of Ethereum's committees, whose representatives are secret.
    pub daily_representative_censorship_probability: f64,
    pub daily_censored_committees: f64,

    /// Lemma 1 as written: a faulty representative, and three or more other faulty members.
    pub lemma_1_probability: f64,
    /// With two or more, which is all that the attack needs.
    pub displacement_probability: f64,

    /// Lemma 2: that a vote is included in a slot.
    pub inclusion_probability: f64,
    /// The paper's rule against an attacker who lets an honest aggregate be the largest, and so takes it out of the draw.
    pub errata_inclusion_probability: f64,
    /// One random lane that is drawn among all 16.
    pub uniform_draw_inclusion_probability: f64,

    /// By Lemma 2, that a validator has no vote included in a window.
    pub window_loss_probability: f64,
    /// That no leaf group loses a window.
    pub resilience: f64,
    /// One minus that.
    pub censorship_probability: f64,
    /// `None` if no window reaches the target.
    pub smallest_window: Option<u64>,

    /// The window in whole epochs, and at least one.
    pub ethereum_epochs: u64,
    /// That one of Ethereum's validators keeps a window, with one chance in each epoch.
    pub ethereum_resilience: f64,
    /// The same if any of the next 32 proposers can include the attestation, though for less reward.
    pub ethereum_resilience_with_late_inclusion: f64,
    /// The epochs that Ethereum needs to be as resilient as this window, and to reach the target.
    pub ethereum_equivalent_epochs: Option<u64>,
    pub ethereum_smallest_epochs: Option<u64>,

    /// The share of its reward that an honest validator loses in Ethereum, by the paper's estimate.
    pub yearly_loss_share: f64,
    pub yearly_loss: f64,
    pub yearly_loss_of_all_honest: f64,
}

impl Analysis {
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
        let leaf_groups = shape.level(0).count() as u32;
        let honest = 1.0 - faulty;
        let urn = Urn {
            all: validators.into(),
            faulty: (f64::from(validators) * faulty + 1e-6) as u64,
        };

        let no_honest_secret = no_honest_secret_representative(faulty);
        let lemma_1 = |members| urn.at_least(members, SEATS - SELECTED) * urn.at_least(1, SELECTED);
        // The proposer is honest, and so is the seat drawn on each level but the first.
        let above_leaves = honest.powi(depth as i32 - 1);
        let honest_seats = honest * SELECTED as f64;
        let inclusion_probability = above_leaves * (honest_seats / (SELECTED - 1) as f64).min(1.0);
        let window_loss_probability = window_loss(inclusion_probability, window);
        let censorship_probability = any_of(window_loss_probability, leaf_groups.into());

        let ethereum_epochs = (window / Mainnet::SLOTS_PER_EPOCH).max(1);
        let [ethereum_loss, loss_despite_late_inclusion] = ethereum_loss(faulty, window);
        let yearly_loss_share = honest * faulty * faulty;
        Ok(Self {
            parameters,
            depth,
            leaf_groups,
            committee_supermajority_probability: urn.at_least((2 * SEATS).div_ceil(3), SEATS),
            no_honest_secret_representative_probability: no_honest_secret,
            no_honest_public_representative_probability: faulty.powi(SELECTED as i32),
            daily_representative_censorship_probability: any_of(
                no_honest_secret,
                COMMITTEES_PER_DAY,
            ),
            daily_censored_committees: no_honest_secret * COMMITTEES_PER_DAY,
            lemma_1_probability: lemma_1(3),
            displacement_probability: lemma_1(2),
            inclusion_probability,
            errata_inclusion_probability: above_leaves
                * ((honest_seats - 1.0) / (SELECTED - 1) as f64).max(0.0),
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

/// The same in Ethereum, over the whole epochs of the window, and at least one: if only the next
/// proposer can include an attestation, and if any of the next 32 can.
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
    (1.0 - (1.0 - faulty) * SELECTED as f64 / SEATS as f64).powi(SEATS as i32)
}

/// The least `k` with which no leaf group loses a window, with probability `target`.
fn smallest_window(inclusion_probability: f64, leaf_groups: u32, target: f64) -> Option<u64> {
    chances_needed(
        (-inclusion_probability).ln_1p(),
        -(target.ln() / f64::from(leaf_groups)).exp_m1(),
    )
}

/// That any of so many independent events happens.
pub fn any_of(probability: f64, events: f64) -> f64 {
    -(events * (-probability).ln_1p()).exp_m1()
}

/// The fewest chances, each missed with probability `exp(ln_miss)`, that are all missed with at most `tolerated`.
fn chances_needed(ln_miss: f64, tolerated: f64) -> Option<u64> {
    if ln_miss.exp() <= tolerated {
        return Some(1);
    }
    // The nudge keeps a whole result whole.
    let chances = (tolerated.ln() / ln_miss - 1e-9).ceil();
    (ln_miss < 0.0 && chances < u64::MAX as f64).then_some(chances as u64)
}

/// Validators, drawn without replacement.
struct Urn {
    all: u64,
    faulty: u64,
}

impl Urn {
    /// The hypergeometric tail, summed from its own terms so that a tiny one stays exact.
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
