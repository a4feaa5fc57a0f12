//! The queues of deposits and consolidations.

use bls::{Message, PublicKey, Signature};
use safe_arith::SafeArith;
use types::constants::MAX_PENDING_DEPOSITS_PER_EPOCH;
use types::{
    Config, DepositMessage, DomainType, Epoch, PendingConsolidation, PendingDeposit, Preset, Root,
    Validator, compute_domain, compute_signing_root,
};

use crate::state::round_to_increment;
use crate::{State, StateError};

/// Applies finalized deposits in order, up to the churn limit.
pub fn process_pending_deposits<P: Preset>(state: &mut State<P>) -> Result<(), StateError> {
    let next_epoch = state.get_current_epoch().safe_add(1)?;
    let finalized_slot = state.finalized_checkpoint.epoch.start_slot::<P>()?;
    let finalized = state
        .pending_deposits
        .iter()
        .take_while(|deposit| deposit.slot <= finalized_slot);
    let candidates: Vec<_> = finalized
        .take(MAX_PENDING_DEPOSITS_PER_EPOCH as usize)
        .cloned()
        .collect();

    let mut churn = state
        .deposit_balance_to_consume
        .safe_add(state.get_activation_exit_churn_limit()?)?;
    let mut processed = 0usize;
    let mut postponed = Vec::new();
    for deposit in &candidates {
        let validator = state
            .index_of(&deposit.pubkey)
            .map(|index| state.validator(index))
            .transpose()?;
        if validator.is_some_and(|validator| validator.withdrawable_epoch < next_epoch) {
            // The balance will be withdrawn again, never staked, so it takes no churn.
            apply_pending_deposit(state, deposit)?;
        } else if validator.is_some_and(Validator::has_initiated_exit) {
            postponed.push(deposit.clone());
        } else if let Some(left) = churn.checked_sub(deposit.amount) {
            churn = left;
            apply_pending_deposit(state, deposit)?;
        } else {
            break;
        }
        processed.safe_add_assign(1)?;
    }

    // Unused churn carries over only while a deposit is waiting for it.
    state.inner.deposit_balance_to_consume = if processed < candidates.len() {
        churn
    } else {
        0
    };
    state.inner.pending_deposits.pop_front(processed)?;
    for deposit in postponed {
        state.inner.pending_deposits.push(deposit)?;
    }
    Ok(())
}

fn apply_pending_deposit<P: Preset>(
    state: &mut State<P>,
    deposit: &PendingDeposit,
) -> Result<(), StateError> {
    match state.index_of(&deposit.pubkey) {
        Some(index) => state.increase_balance(index, deposit.amount),
        None if is_valid_deposit_signature(&state.config, deposit) => {
            add_validator_to_registry(state, deposit)
        }
        None => Ok(()),
    }
}

/// Checks the proof of possession, which makes it safe to sum this key with others.
fn is_valid_deposit_signature(config: &Config, deposit: &PendingDeposit) -> bool {
    let PendingDeposit {
        pubkey,
        withdrawal_credentials,
        amount,
        ..
    } = *deposit;
    let domain = compute_domain(DomainType::Deposit, config.genesis_fork_version, Root::ZERO);
    let root = compute_signing_root(
        &DepositMessage {
            pubkey,
            withdrawal_credentials,
            amount,
        },
        domain,
    );
    match (
        PublicKey::from_bytes(&pubkey),
        Signature::from_bytes(&deposit.signature),
    ) {
        (Ok(key), Ok(signature)) => signature.verify(&(&key).into(), &Message::new(root)),
        _ => false,
    }
}

fn get_validator_from_deposit(deposit: &PendingDeposit) -> Validator {
    let mut validator = Validator {
        pubkey: deposit.pubkey,
        withdrawal_credentials: deposit.withdrawal_credentials,
        effective_balance: 0,
        slashed: false,
        activation_eligibility_epoch: Epoch::FAR_FUTURE,
        activation_epoch: Epoch::FAR_FUTURE,
        exit_epoch: Epoch::FAR_FUTURE,
        withdrawable_epoch: Epoch::FAR_FUTURE,
    };
    validator.effective_balance =
        round_to_increment(deposit.amount).min(validator.get_max_effective_balance());
    validator
}

fn add_validator_to_registry<P: Preset>(
    state: &mut State<P>,
    deposit: &PendingDeposit,
) -> Result<(), StateError> {
    state.pubkeys.extend(&[deposit.pubkey])?;
    let state = &mut state.inner;
    state.validators.push(get_validator_from_deposit(deposit))?;
    state.balances.push(deposit.amount)?;
    state.previous_epoch_participation.push(0)?;
    state.current_epoch_participation.push(0)?;
    Ok(state.inactivity_scores.push(0)?)
}

/// Moves the balances of consolidations whose source has become withdrawable.
pub fn process_pending_consolidations<P: Preset>(state: &mut State<P>) -> Result<(), StateError> {
    let next_epoch = state.get_current_epoch().safe_add(1)?;
    let mut processed = 0usize;
    for &PendingConsolidation {
        source_index,
        target_index,
    } in &state.pending_consolidations.clone()
    {
        let source = state.validator(source_index)?;
        if !source.slashed {
            if source.withdrawable_epoch > next_epoch {
                break;
            }
            let amount = state.balance(source_index)?.min(source.effective_balance);
            state.decrease_balance(source_index, amount)?;
            state.increase_balance(target_index, amount)?;
        }
        processed.safe_add_assign(1)?;
    }
    Ok(state.inner.pending_consolidations.pop_front(processed)?)
}
