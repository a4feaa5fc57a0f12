//! Rewards, penalties and inactivity scores for an epoch.
//!
//! One formula serves both forks. A validator has `S` chances in an epoch, and is paid for the `c`
//! of them that are covered. In Wonderboom, `S` is `SLOTS_PER_EPOCH`. Fulu is the case `S = 1`,
//! with a separate `c` for each participation flag.

use safe_arith::{ArithError, SafeArith, SafeArithIter};
use types::constants::{
    EFFECTIVE_BALANCE_INCREMENT, INACTIVITY_PENALTY_QUOTIENT_BELLATRIX,
    MAX_EFFECTIVE_BALANCE_ELECTRA, WEIGHT_DENOMINATOR,
};
use types::{BitSet, Epoch, Gwei, List, Preset};

use crate::block::{FLAG_WEIGHTS, TIMELY_HEAD, TIMELY_TARGET};
use crate::{State, StateError};

/// What one validator gains and loses for one participation flag.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Delta {
    pub reward: Gwei,
    pub penalty: Gwei,
}

/// What one validator gains and loses for one epoch.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Deltas {
    /// For source, target and head.
    pub flags: [Delta; 3],
    /// What it loses, by its inactivity score, for being inactive in this epoch.
    pub inactivity_penalty: Gwei,
}

/// How the validators did in one epoch.
pub(super) struct Performance {
    /// `S`: the chances that each validator had to be covered.
    pub(super) chances: u64,
    /// `c`: the chances that were covered, by flag and validator index. It is zero for a slashed
    /// validator.
    pub(super) covered: [Vec<u8>; 3],
    /// The validators that are rewarded or penalized.
    pub(super) eligible: BitSet,
    /// Those of them whose inactivity score rises.
    pub(super) inactive: BitSet,
}

/// Updates the inactivity scores by the previous epoch's attestations.
pub fn process_inactivity_updates<P: Preset>(state: &mut State<P>) -> Result<(), StateError> {
    if state.get_current_epoch() == Epoch(0) {
        return Ok(());
    }
    Performance::of_attestations(state)?.update_inactivity_scores(state)
}

/// Pays the rewards and penalties for the previous epoch's attestations.
pub fn process_rewards_and_penalties<P: Preset>(state: &mut State<P>) -> Result<(), StateError> {
    if state.get_current_epoch() == Epoch(0) {
        return Ok(());
    }
    Performance::of_attestations(state)?.update_balances(state)
}

/// The rewards and penalties for the previous epoch's attestations, by validator index. These are
/// Fulu's `get_flag_index_deltas` and `get_inactivity_penalty_deltas` together.
pub fn get_attestation_deltas<P: Preset>(state: &State<P>) -> Result<Vec<Deltas>, StateError> {
    Performance::of_attestations(state)?
        .deltas(state)?
        .collect()
}

pub(super) fn get_unslashed_participating_indices<P: Preset>(
    state: &State<P>,
    flag: u8,
    epoch: Epoch,
) -> Result<BitSet, StateError> {
    let participation = state.participation(epoch)?;
    let flagged = participation
        .iter()
        .enumerate()
        .filter(|(_, flags)| **flags & flag != 0)
        .map(|(index, _)| index);
    Ok(BitSet::from_members(participation.len(), flagged)
        .intersection(state.get_active_validator_indices(epoch)?)
        .difference(&state.slashed))
}

/// The validators that are rewarded or penalized for `epoch`. For an epoch other than the previous
/// one, Wonderboom's specification calls this `get_settled_validator_indices`.
pub(super) fn get_eligible_validator_indices<P: Preset>(state: &State<P>, epoch: Epoch) -> BitSet {
    let eligible = state
        .validators
        .iter()
        .enumerate()
        .filter(|(_, validator)| {
            validator.is_active_validator(epoch)
                || (validator.slashed && epoch.saturating_add(1) < validator.withdrawable_epoch)
        });
    BitSet::from_members(state.validators.len(), eligible.map(|(index, _)| index))
}

impl Performance {
    pub(super) fn of_attestations<P: Preset>(state: &State<P>) -> Result<Self, StateError> {
        let epoch = state.get_previous_epoch();
        let eligible = get_eligible_validator_indices(state, epoch);
        let inactive = eligible.difference(&get_unslashed_participating_indices(
            state,
            TIMELY_TARGET,
            epoch,
        )?);
        let mut covered: [Vec<u8>; 3] = Default::default();
        for (covered, (flag, _)) in covered.iter_mut().zip(FLAG_WEIGHTS) {
            let attesters = get_unslashed_participating_indices(state, flag, epoch)?;
            covered.extend((0..eligible.len()).map(|index| u8::from(attesters.contains(index))));
        }
        Ok(Self {
            chances: 1,
            covered,
            eligible,
            inactive,
        })
    }

    pub(super) fn update_inactivity_scores<P: Preset>(
        &self,
        state: &mut State<P>,
    ) -> Result<(), StateError> {
        let recovery = if state.is_in_inactivity_leak() {
            0
        } else {
            state.config.inactivity_score_recovery_rate
        };
        let updated = |(index, score): (usize, &u64)| {
            if !self.eligible.contains(index) {
                return Ok(*score);
            }
            let score = if self.inactive.contains(index) {
                score.safe_add(state.config.inactivity_score_bias)?
            } else {
                score.saturating_sub(1)
            };
            Ok(score.saturating_sub(recovery))
        };
        let scores = state
            .inactivity_scores
            .iter()
            .enumerate()
            .map(updated)
            .collect::<Result<Vec<_>, ArithError>>()?;
        // On a healthy chain no score changes, and the list keeps its cached hashes.
        if !scores.iter().eq(&state.inactivity_scores) {
            state.inner.inactivity_scores = List::new(scores)?;
        }
        Ok(())
    }

    pub(super) fn update_balances<P: Preset>(
        &self,
        state: &mut State<P>,
    ) -> Result<(), StateError> {
        let updated = |(balance, deltas): (&Gwei, Result<Deltas, StateError>)| {
            let Deltas {
                flags,
                inactivity_penalty,
            } = deltas?;
            // A balance stops at zero after each step, so the order matters.
            let step = |balance: Gwei, delta: &Delta| {
                balance
                    .safe_add(delta.reward)
                    .map(|sum| sum.saturating_sub(delta.penalty))
            };
            Ok(flags
                .iter()
                .try_fold(*balance, step)?
                .saturating_sub(inactivity_penalty))
        };
        let balances = state
            .balances
            .iter()
            .zip(self.deltas(state)?)
            .map(updated)
            .collect::<Result<_, StateError>>()?;
        state.inner.balances = List::new(balances)?;
        Ok(())
    }

    /// What an always-covered validator would get, for each effective balance from one increment
    /// up.
    pub(super) fn ideal_deltas<P: Preset>(
        &self,
        state: &State<P>,
    ) -> Result<Vec<(Gwei, Deltas)>, StateError> {
        let mut formulas = self.formulas(state)?;
        let ideal = |increments: u64| {
            let mut deltas = Deltas::default();
            let base_reward = increments.safe_mul(state.epoch_cache.base_reward_per_increment)?;
            for (delta, formula) in deltas.flags.iter_mut().zip(&mut formulas) {
                *delta = formula.delta(base_reward, self.chances as u8)?;
            }
            Ok((increments.safe_mul(EFFECTIVE_BALANCE_INCREMENT)?, deltas))
        };
        (1..=MAX_EFFECTIVE_BALANCE_ELECTRA / EFFECTIVE_BALANCE_INCREMENT)
            .map(ideal)
            .collect()
    }

    fn formulas<P: Preset>(&self, state: &State<P>) -> Result<Vec<FlagFormula>, ArithError> {
        let flags = self.covered.iter().zip(FLAG_WEIGHTS);
        flags
            .map(|(covered, (flag, weight))| {
                FlagFormula::new(state, self.chances, covered, flag, weight)
            })
            .collect()
    }

    pub(super) fn deltas<P: Preset>(
        &self,
        state: &State<P>,
    ) -> Result<impl Iterator<Item = Result<Deltas, StateError>>, StateError> {
        let mut formulas = self.formulas(state)?;
        let leak_denominator = state
            .config
            .inactivity_score_bias
            .safe_mul(INACTIVITY_PENALTY_QUOTIENT_BELLATRIX)?;
        let validators = state
            .effective_balances()
            .iter()
            .zip(&state.inactivity_scores)
            .enumerate();
        Ok(validators.map(move |(index, (effective_balance, score))| {
            let mut deltas = Deltas::default();
            if self.eligible.contains(index) {
                let base_reward = state.epoch_cache.get_base_reward(index)?;
                for ((delta, formula), covered) in deltas
                    .flags
                    .iter_mut()
                    .zip(&mut formulas)
                    .zip(&self.covered)
                {
                    *delta =
                        formula.delta(base_reward, covered.get(index).copied().unwrap_or(0))?;
                }
            }
            if self.inactive.contains(index) {
                deltas.inactivity_penalty = effective_balance
                    .safe_mul(*score)?
                    .safe_div(leak_denominator)?;
            }
            Ok(deltas)
        }))
    }
}

/// The reward and penalty of one flag, as a function of the base reward and `c`.
struct FlagFormula {
    chances: u64,
    /// Both of the reward's products can pass 64 bits.
    reward_factor: u128,
    reward_denominator: u128,
    penalty_weight: u64,
    /// The last inputs and their result. Adjacent validators mostly have the same inputs, and a
    /// 128-bit division is slow.
    last: Option<((Gwei, u8), Delta)>,
}

impl FlagFormula {
    fn new<P: Preset>(
        state: &State<P>,
        chances: u64,
        covered: &[u8],
        flag: u8,
        weight: u64,
    ) -> Result<Self, ArithError> {
        let increments = state
            .effective_balances()
            .iter()
            .map(|balance| balance / EFFECTIVE_BALANCE_INCREMENT);
        let total = increments
            .zip(covered)
            .map(|(increments, c)| increments.saturating_mul((*c).into()))
            .safe_sum()?;
        let active_increments = state.get_total_active_balance() / EFFECTIVE_BALANCE_INCREMENT;
        let reward_weight = if state.is_in_inactivity_leak() {
            0
        } else {
            weight
        };
        Ok(Self {
            chances,
            reward_factor: reward_weight.safe_mul(total)?.into(),
            reward_denominator: WEIGHT_DENOMINATOR
                .safe_mul(chances)?
                .safe_mul(chances)?
                .safe_mul(active_increments)?
                .into(),
            penalty_weight: if flag == TIMELY_HEAD { 0 } else { weight },
            last: None,
        })
    }

    fn delta(&mut self, base_reward: Gwei, c: u8) -> Result<Delta, ArithError> {
        if let Some((_, delta)) = self.last.filter(|(inputs, _)| *inputs == (base_reward, c)) {
            return Ok(delta);
        }
        let numerator = u128::from(base_reward.safe_mul(c.into())?).checked_mul(self.reward_factor);
        let reward = numerator.and_then(|numerator| {
            numerator
                .checked_div(self.reward_denominator)?
                .try_into()
                .ok()
        });
        let missed = base_reward
            .safe_mul(self.penalty_weight)?
            .safe_mul(self.chances.safe_sub(c.into())?)?;
        let penalty = missed.safe_div(WEIGHT_DENOMINATOR.safe_mul(self.chances)?)?;
        let delta = Delta {
            reward: reward.ok_or(ArithError::Overflow)?,
            penalty,
        };
        self.last = Some(((base_reward, c), delta));
        Ok(delta)
    }
}
