//! Requests from the execution layer. One that cannot be served is dropped; its block stays valid.

use safe_arith::SafeArith;
use types::constants::*;
use types::*;

use crate::{State, StateError};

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

pub fn process_withdrawal_request<P: Preset>(
    state: &mut State<P>,
    request: &WithdrawalRequest,
) -> Result<(), StateError> {
    let Some((index, validator)) =
        requester(state, &request.validator_pubkey, request.source_address)
    else {
        return Ok(());
    };
    if !has_served(state, validator)? {
        return Ok(());
    }
    let pending = state.get_pending_balance_to_withdraw(index)?;
    if request.amount == FULL_EXIT_REQUEST_AMOUNT {
        return if pending == 0 {
            state.initiate_validator_exit(index)
        } else {
            Ok(())
        };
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

pub fn process_consolidation_request<P: Preset>(
    state: &mut State<P>,
    request: &ConsolidationRequest,
) -> Result<(), StateError> {
    let Some((source_index, source)) =
        requester(state, &request.source_pubkey, request.source_address)
    else {
        return Ok(());
    };
    if request.source_pubkey == request.target_pubkey {
        let can_switch = source.withdrawal_prefix() == ETH1_ADDRESS_WITHDRAWAL_PREFIX;
        return if can_switch {
            switch_to_compounding_validator(state, source_index)
        } else {
            Ok(())
        };
    }
    let Some((target_index, target)) = staying_validator(state, &request.target_pubkey) else {
        return Ok(());
    };
    if (state.pending_consolidations.len() as u64) < P::PENDING_CONSOLIDATIONS_LIMIT
        && state.get_consolidation_churn_limit()? > MIN_ACTIVATION_BALANCE
        && target.has_compounding_withdrawal_credential()
        && has_served(state, source)?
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

/// The validator with this key, if it is active and not on its way out.
fn staying_validator<'a, P: Preset>(
    state: &'a State<P>,
    pubkey: &PublicKeyBytes,
) -> Option<(ValidatorIndex, &'a Validator)> {
    let index = state.index_of(pubkey)?;
    let validator = state.validator(index).ok()?;
    (validator.is_active_validator(state.get_current_epoch()) && !validator.has_initiated_exit())
        .then_some((index, validator))
}

/// The staying validator with this key, if `sender` is its withdrawal address.
fn requester<'a, P: Preset>(
    state: &'a State<P>,
    pubkey: &PublicKeyBytes,
    sender: Address,
) -> Option<(ValidatorIndex, &'a Validator)> {
    staying_validator(state, pubkey).filter(|(_, validator)| {
        validator.has_execution_withdrawal_credential() && validator.withdrawal_address() == sender
    })
}

/// Whether the validator has been active for long enough to leave.
fn has_served<P: Preset>(state: &State<P>, validator: &Validator) -> Result<bool, StateError> {
    Ok(state.get_current_epoch()
        >= validator
            .activation_epoch
            .safe_add(state.config.shard_committee_period)?)
}

fn switch_to_compounding_validator<P: Preset>(
    state: &mut State<P>,
    index: ValidatorIndex,
) -> Result<(), StateError> {
    let amount = state.balance(index)?.saturating_sub(MIN_ACTIVATION_BALANCE);
    let validator = state.validator_mut(index)?;
    validator.withdrawal_credentials.0[0] = COMPOUNDING_WITHDRAWAL_PREFIX;
    let Validator {
        pubkey,
        withdrawal_credentials,
        ..
    } = *validator;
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
