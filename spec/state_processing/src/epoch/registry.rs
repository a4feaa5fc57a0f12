//! Activations, ejections, correlated slashing penalties and effective balances.

use safe_arith::{SafeArith, SafeArithIter};
use types::constants::{
    EFFECTIVE_BALANCE_INCREMENT, HYSTERESIS_DOWNWARD_MULTIPLIER, HYSTERESIS_QUOTIENT,
    HYSTERESIS_UPWARD_MULTIPLIER, MIN_ACTIVATION_BALANCE,
    PROPORTIONAL_SLASHING_MULTIPLIER_BELLATRIX,
};
use types::{Epoch, Gwei, Preset, Validator, ValidatorIndex};

use crate::state::round_to_increment;
use crate::{State, StateError};

const HYSTERESIS_INCREMENT: Gwei = EFFECTIVE_BALANCE_INCREMENT / HYSTERESIS_QUOTIENT;
const DOWNWARD_THRESHOLD: Gwei = HYSTERESIS_INCREMENT * HYSTERESIS_DOWNWARD_MULTIPLIER;
const UPWARD_THRESHOLD: Gwei = HYSTERESIS_INCREMENT * HYSTERESIS_UPWARD_MULTIPLIER;

/// Queues funded validators for activation, activates those whose place in the queue is final, and
/// ejects those with too low a balance.
pub fn process_registry_updates<P: Preset>(state: &mut State<P>) -> Result<(), StateError> {
    let epoch = state.get_current_epoch();
    let activation_epoch = state.compute_activation_exit_epoch()?;
    for (validator, index) in state
        .validators
        .clone()
        .iter()
        .zip((0..).map(ValidatorIndex))
    {
        if is_eligible_for_activation_queue(validator) {
            state.validator_mut(index)?.activation_eligibility_epoch = epoch.safe_add(1)?;
        } else if validator.is_active_validator(epoch)
            && validator.effective_balance <= state.config.ejection_balance
        {
            state.initiate_validator_exit(index)?;
        } else if is_eligible_for_activation(state, validator) {
            state.validator_mut(index)?.activation_epoch = activation_epoch;
        }
    }
    Ok(())
}

fn is_eligible_for_activation_queue(validator: &Validator) -> bool {
    validator.activation_eligibility_epoch == Epoch::FAR_FUTURE
        && validator.effective_balance >= MIN_ACTIVATION_BALANCE
}

fn is_eligible_for_activation<P: Preset>(state: &State<P>, validator: &Validator) -> bool {
    validator.activation_eligibility_epoch <= state.finalized_checkpoint.epoch
        && validator.activation_epoch == Epoch::FAR_FUTURE
}

/// Applies the correlation penalty to slashed validators that are halfway to being withdrawable.
pub fn process_slashings<P: Preset>(state: &mut State<P>) -> Result<(), StateError> {
    let total = state.get_total_active_balance();
    let slashed_balance = state.slashings.iter().copied().safe_sum()?;
    let adjusted = slashed_balance
        .safe_mul(PROPORTIONAL_SLASHING_MULTIPLIER_BELLATRIX)?
        .min(total);
    let penalty_per_increment = adjusted.safe_div(total / EFFECTIVE_BALANCE_INCREMENT)?;
    let due = state
        .get_current_epoch()
        .safe_add(P::EPOCHS_PER_SLASHINGS_VECTOR / 2)?;
    for index in state.slashed.clone().iter().map(ValidatorIndex::from) {
        let validator = state.validator(index)?;
        if validator.withdrawable_epoch == due {
            let penalty = penalty_per_increment
                .safe_mul(validator.effective_balance / EFFECTIVE_BALANCE_INCREMENT)?;
            state.decrease_balance(index, penalty)?;
        }
    }
    Ok(())
}

/// Moves effective balances to follow balances, with hysteresis.
pub fn process_effective_balance_updates<P: Preset>(
    state: &mut State<P>,
) -> Result<(), StateError> {
    let mut changes = Vec::new();
    for (index, (validator, balance)) in state.validators.iter().zip(&state.balances).enumerate() {
        let old = validator.effective_balance;
        let new = round_to_increment(*balance).min(validator.get_max_effective_balance());
        if new != old
            && (balance.safe_add(DOWNWARD_THRESHOLD)? < old
                || old.safe_add(UPWARD_THRESHOLD)? < *balance)
        {
            changes.push((index, new));
        }
    }
    for (index, effective_balance) in changes {
        state.validator_mut(index.into())?.effective_balance = effective_balance;
    }
    Ok(())
}
