//! Voluntary exits, and changes of withdrawal credentials.

use bls::PublicKey;
use ethereum_hashing::hash_fixed;
use types::constants::{BLS_WITHDRAWAL_PREFIX, ETH1_ADDRESS_WITHDRAWAL_PREFIX};
use types::{
    DomainType, Preset, SignedBlsToExecutionChange, SignedVoluntaryExit, compute_domain,
    compute_signing_root,
};

use crate::error::require;
use crate::{BlockError, Signatures, Signed, State};

/// Checks a signed exit, and puts its validator in the exit queue.
pub fn process_voluntary_exit<P: Preset>(
    state: &mut State<P>,
    signed_exit: &SignedVoluntaryExit,
    signatures: &mut Signatures,
) -> Result<(), BlockError> {
    let exit = &signed_exit.message;
    let epoch = state.get_current_epoch();
    let index = exit.validator_index;
    let validator = state.validator(index)?;
    require(
        validator.is_active_validator(epoch),
        BlockError::ExitInactive(index),
    )?;
    require(
        !validator.has_initiated_exit(),
        BlockError::ExitRepeated(index),
    )?;
    let earliest = exit.epoch.max(
        validator
            .activation_epoch
            .safe_add(state.config.shard_committee_period)?,
    );
    require(
        epoch >= earliest,
        BlockError::ExitTooEarly {
            validator: index,
            earliest,
        },
    )?;
    require(
        state.get_pending_balance_to_withdraw(index)? == 0,
        BlockError::ExitWithPendingWithdrawals(index),
    )?;
    let domain = compute_domain(
        DomainType::VoluntaryExit,
        state.config.capella_fork_version,
        state.genesis_validators_root,
    );
    signatures.add_single(
        state,
        Signed::VoluntaryExit,
        compute_signing_root(exit, domain),
        &signed_exit.signature,
        index,
    )?;
    Ok(state.initiate_validator_exit(index)?)
}

/// Checks a signed credential change, and gives its validator an execution address.
pub fn process_bls_to_execution_change<P: Preset>(
    state: &mut State<P>,
    signed_change: &SignedBlsToExecutionChange,
    signatures: &mut Signatures,
) -> Result<(), BlockError> {
    let change = &signed_change.message;
    let index = change.validator_index;
    let validator = state.validator(index)?;
    require(
        validator.withdrawal_prefix() == BLS_WITHDRAWAL_PREFIX,
        BlockError::NotBlsCredentials(index),
    )?;
    let key_matches = validator.withdrawal_credentials.0[1..]
        == hash_fixed(change.from_bls_pubkey.as_slice())[1..];
    require(key_matches, BlockError::WrongWithdrawalKey(index))?;

    let what = Signed::BlsToExecutionChange;
    let version = state.config.genesis_fork_version;
    let domain = compute_domain(
        DomainType::BlsToExecutionChange,
        version,
        state.genesis_validators_root,
    );
    signatures.add(
        what,
        compute_signing_root(change, domain),
        &signed_change.signature,
        || {
            let key = PublicKey::from_bytes(&change.from_bls_pubkey)
                .map_err(|_| BlockError::InvalidSignature(what))?;
            Ok((&key).into())
        },
    )?;
    let mut credentials = change.to_execution_address.into_word();
    credentials.0[0] = ETH1_ADDRESS_WITHDRAWAL_PREFIX;
    state.validator_mut(index)?.withdrawal_credentials = credentials;
    Ok(())
}
