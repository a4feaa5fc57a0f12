//! The first state and block of a new network.

use std::sync::Arc;

use ethereum_hashing::hash_fixed;
use tree_hash::TreeHash;
use types::constants::{
    BLS_WITHDRAWAL_PREFIX, COMPOUNDING_WITHDRAWAL_PREFIX, MAX_EFFECTIVE_BALANCE_ELECTRA,
    MIN_ACTIVATION_BALANCE,
};
use types::{
    BeaconBlock, BeaconBlockBody, BeaconBlockHeader, BeaconState, Config, Epoch, Eth1Data,
    ExecutionPayloadHeader, Fork, List, Preset, PublicKeyBytes, RegionalBody, RegistryList, Root,
    SignatureBytes, SignedBeaconBlock, Slot, Validator, Vector, WonderboomBody,
};

use crate::upgrade::upgrade_to_wonderboom;
use crate::{State, StateError};

/// A state whose validators are all active, with 32 ETH and their own key as withdrawal key.
/// It is a Wonderboom state if that fork is at epoch 0, and otherwise a Fulu state.
pub fn genesis_state<P: Preset>(
    config: Arc<Config>,
    genesis_time: u64,
    pubkeys: &[PublicKeyBytes],
    payload_header: ExecutionPayloadHeader,
) -> Result<State<P>, StateError> {
    consolidated_genesis_state(config, genesis_time, pubkeys, 0, payload_header)
}

/// Like [`genesis_state`], but the first `consolidated` validators have 2048 ETH, and compound.
#[inline(never)]
pub fn consolidated_genesis_state<P: Preset>(
    config: Arc<Config>,
    genesis_time: u64,
    pubkeys: &[PublicKeyBytes],
    consolidated: usize,
    payload_header: ExecutionPayloadHeader,
) -> Result<State<P>, StateError> {
    let validators = pubkeys
        .iter()
        .enumerate()
        .map(|(index, pubkey)| genesis_validator(pubkey, index < consolidated));
    let validators: RegistryList<_> = List::try_from_iter(validators)?;
    let version = config.fulu_fork_version;
    let inner = BeaconState {
        genesis_time,
        genesis_validators_root: validators.tree_hash_root(),
        fork: Fork {
            previous_version: version,
            current_version: version,
            epoch: Epoch(0),
        },
        eth1_data: Eth1Data {
            block_hash: payload_header.block_hash,
            ..Eth1Data::default()
        },
        balances: List::try_from_iter(
            validators
                .iter()
                .map(|validator| validator.effective_balance),
        )?,
        validators,
        randao_mixes: Vector::from_elem(payload_header.block_hash)?,
        previous_epoch_participation: List::repeat(0, pubkeys.len())?,
        current_epoch_participation: List::repeat(0, pubkeys.len())?,
        inactivity_scores: List::repeat(0, pubkeys.len())?,
        latest_execution_payload_header: payload_header,
        ..BeaconState::default()
    };
    let mut state = State::new(inner, config)?;

    let committee = Arc::new(state.get_next_sync_committee()?);
    state.inner.current_sync_committee = committee.clone();
    state.inner.next_sync_committee = committee;
    let proposers = [
        state.get_beacon_proposer_indices(Epoch(0))?,
        state.get_beacon_proposer_indices(Epoch(1))?,
    ];
    state.inner.proposer_lookahead = Vector::new(proposers.concat())?;
    if state.config.wonderboom_fork_epoch == Epoch(0) {
        upgrade_to_wonderboom(&mut state)?;
    }
    state.inner.latest_block_header.body_root = empty_body(&state).tree_hash_root();
    state.inner.apply_updates()?;
    Ok(state)
}

/// The unsigned block whose header a genesis state holds.
pub fn genesis_block<P: Preset>(state: &mut State<P>) -> Result<SignedBeaconBlock<P>, StateError> {
    let state_root = state.root()?;
    // A Fulu genesis state that was upgraded at once still commits to a Fulu body.
    let candidates = [empty_body(state), BeaconBlockBody::default()];
    let mut blocks = candidates.into_iter().map(|body| BeaconBlock {
        state_root,
        body,
        ..BeaconBlock::default()
    });
    let message = blocks
        .find(|block| {
            state.latest_block_header
                == BeaconBlockHeader {
                    state_root: Root::ZERO,
                    ..block.header()
                }
        })
        .filter(|_| state.slot == Slot(0))
        .ok_or(StateError::Inconsistent(
            "it is not at slot 0, after an empty block",
        ))?;
    Ok(SignedBeaconBlock {
        message,
        signature: SignatureBytes::ZERO,
    })
}

fn empty_body<P: Preset>(state: &State<P>) -> BeaconBlockBody<P> {
    let regional = state.regional().map(|_| RegionalBody::default());
    let wonderboom = state.wonderboom.is_some().then(|| WonderboomBody {
        regional,
        ..WonderboomBody::default()
    });
    BeaconBlockBody {
        wonderboom,
        ..BeaconBlockBody::default()
    }
}

fn genesis_validator(pubkey: &PublicKeyBytes, is_consolidated: bool) -> Validator {
    let mut credentials = hash_fixed(pubkey.as_slice());
    credentials[0] = if is_consolidated {
        COMPOUNDING_WITHDRAWAL_PREFIX
    } else {
        BLS_WITHDRAWAL_PREFIX
    };
    Validator {
        pubkey: *pubkey,
        withdrawal_credentials: credentials.into(),
        effective_balance: if is_consolidated {
            MAX_EFFECTIVE_BALANCE_ELECTRA
        } else {
            MIN_ACTIVATION_BALANCE
        },
        slashed: false,
        activation_eligibility_epoch: Epoch(0),
        activation_epoch: Epoch(0),
        exit_epoch: Epoch::FAR_FUTURE,
        withdrawable_epoch: Epoch::FAR_FUTURE,
    }
}
