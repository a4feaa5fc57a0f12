//! Requests from the execution layer. An invalid request is ignored, and its block stays valid.

use safe_arith::SafeArith;
use types::constants::{
    COMPOUNDING_WITHDRAWAL_PREFIX, ETH1_ADDRESS_WITHDRAWAL_PREFIX, FULL_EXIT_REQUEST_AMOUNT,
    MIN_ACTIVATION_BALANCE,
};
use types::{
    Address, ConsolidationRequest, DepositRequest, PendingConsolidation, PendingDeposit,
    PendingPartialWithdrawal, Preset, PublicKeyBytes, Slot, Validator, ValidatorIndex,
    WithdrawalRequest,
};

use crate::{State, StateError};

/// Queues a deposit.
pub fn process_deposit_request<P: Preset>(
    state: &mut State<P>,
    request: &DepositRequest,
) -> Result<(), StateError> {
    let DepositRequest {
        pubkey,
        withdrawal_credentials,
        amount,
        signature,
        ..
    } = *request;
    let deposit = PendingDeposit {
        pubkey,
        withdrawal_credentials,
        amount,
        signature,
        slot: state.slot,
    };
    Ok(state.inner.pending_deposits.push(deposit)?)
}

/// Starts a validator's exit, or queues a partial withdrawal.
pub fn process_withdrawal_request<P: Preset>(
    state: &mut State<P>,
    request: &WithdrawalRequest,
) -> Result<(), StateError> {
    let Some((index, validator)) =
        find_requesting_validator(state, &request.validator_pubkey, request.source_address)
    else {
        return Ok(());
    };
    if !is_old_enough_to_exit(state, validator)? {
        return Ok(());
    }
    let pending = state.get_pending_balance_to_withdraw(index)?;
    if request.amount == FULL_EXIT_REQUEST_AMOUNT {
        if pending == 0 {
            state.initiate_validator_exit(index)?;
        }
        return Ok(());
    }
    let excess = state
        .balance(index)?
        .saturating_sub(MIN_ACTIVATION_BALANCE.safe_add(pending)?);
    if validator.has_compounding_withdrawal_credential()
        && validator.effective_balance >= MIN_ACTIVATION_BALANCE
        && excess > 0
        && (state.pending_partial_withdrawals.len() as u64) < P::PENDING_PARTIAL_WITHDRAWALS_LIMIT
    {
        let amount = excess.min(request.amount);
        let exit_epoch = state.compute_exit_epoch_and_update_churn(amount)?;
        let withdrawable_epoch =
            exit_epoch.safe_add(state.config.min_validator_withdrawability_delay)?;
        let withdrawal = PendingPartialWithdrawal {
            validator_index: index,
            amount,
            withdrawable_epoch,
        };
        state.inner.pending_partial_withdrawals.push(withdrawal)?;
    }
    Ok(())
}

/// Queues the merger of two validators, or switches one to compounding credentials.
pub fn process_consolidation_request<P: Preset>(
    state: &mut State<P>,
    request: &ConsolidationRequest,
) -> Result<(), StateError> {
    let Some((source_index, source)) =
        find_requesting_validator(state, &request.source_pubkey, request.source_address)
    else {
        return Ok(());
    };
    if request.source_pubkey == request.target_pubkey {
        if has_eth1_withdrawal_credential(source) {
            switch_to_compounding_validator(state, source_index)?;
        }
        return Ok(());
    }
    let Some((target_index, target)) = find_non_exiting_validator(state, &request.target_pubkey)
    else {
        return Ok(());
    };
    if (state.pending_consolidations.len() as u64) < P::PENDING_CONSOLIDATIONS_LIMIT
        && state.get_consolidation_churn_limit()? > MIN_ACTIVATION_BALANCE
        && target.has_compounding_withdrawal_credential()
        && is_old_enough_to_exit(state, source)?
        && state.get_pending_balance_to_withdraw(source_index)? == 0
    {
        let exit_epoch =
            state.compute_consolidation_epoch_and_update_churn(source.effective_balance)?;
        state.schedule_exit(source_index, exit_epoch)?;
        state
            .inner
            .pending_consolidations
            .push(PendingConsolidation {
                source_index,
                target_index,
            })?;
    }
    Ok(())
}

/// The validator with this key, if it is active and has not initiated an exit.
fn find_non_exiting_validator<'a, P: Preset>(
    state: &'a State<P>,
    pubkey: &PublicKeyBytes,
) -> Option<(ValidatorIndex, &'a Validator)> {
    let index = state.index_of(pubkey)?;
    let validator = state.validator(index).ok()?;
    (validator.is_active_validator(state.get_current_epoch()) && !validator.has_initiated_exit())
        .then_some((index, validator))
}

/// The same, if `sender` is also its withdrawal address.
fn find_requesting_validator<'a, P: Preset>(
    state: &'a State<P>,
    pubkey: &PublicKeyBytes,
    sender: Address,
) -> Option<(ValidatorIndex, &'a Validator)> {
    find_non_exiting_validator(state, pubkey).filter(|(_, validator)| {
        validator.has_execution_withdrawal_credential() && validator.withdrawal_address() == sender
    })
}

/// Whether the validator has been active for `SHARD_COMMITTEE_PERIOD` epochs.
fn is_old_enough_to_exit<P: Preset>(
    state: &State<P>,
    validator: &Validator,
) -> Result<bool, StateError> {
    Ok(state.get_current_epoch()
        >= validator
            .activation_epoch
            .safe_add(state.config.shard_committee_period)?)
}

fn has_eth1_withdrawal_credential(validator: &Validator) -> bool {
    validator.withdrawal_prefix() == ETH1_ADDRESS_WITHDRAWAL_PREFIX
}

fn switch_to_compounding_validator<P: Preset>(
    state: &mut State<P>,
    index: ValidatorIndex,
) -> Result<(), StateError> {
    state.validator_mut(index)?.withdrawal_credentials.0[0] = COMPOUNDING_WITHDRAWAL_PREFIX;
    queue_excess_active_balance(state, index)
}

/// Moves the balance above 32 ETH to the deposit queue, so that it becomes stake within the churn
/// limit.
fn queue_excess_active_balance<P: Preset>(
    state: &mut State<P>,
    index: ValidatorIndex,
) -> Result<(), StateError> {
    let amount = state.balance(index)?.saturating_sub(MIN_ACTIVATION_BALANCE);
    let Validator {
        pubkey,
        withdrawal_credentials,
        ..
    } = *state.validator(index)?;
    if amount > 0 {
        state.decrease_balance(index, amount)?;
        let signature = bls::INFINITY_SIGNATURE;
        let slot = Slot(0);
        state.inner.pending_deposits.push(PendingDeposit {
            pubkey,
            withdrawal_credentials,
            amount,
            signature,
            slot,
        })?;
    }
    Ok(())
}
