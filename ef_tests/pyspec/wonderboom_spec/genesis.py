"""Genesis states."""

from collections.abc import Mapping, Sequence

from wonderboom_spec.keys import pubkey
from wonderboom_spec.loader import Spec, Ssz, State

ETH = 10**9
NEVER = 2**64 - 1
# Balances in ETH.
EQUAL = (32,) * 64
MIXED = (2048, 2048, 1024, 500, 100, 64, 33, 17) + (32,) * 56


def address(index: int) -> bytes:
    return (index + 1).to_bytes(20)


def credentials(index: int, balance: int) -> bytes:
    """Compounding credentials where the balance needs them."""
    return (b"\x02" if balance > 32 else b"\x01") + bytes(11) + address(index)


def _validator(spec: Spec, index: int, balance: int, lifetime: tuple[int, int]) -> Ssz:
    activation_epoch, exit_epoch = lifetime
    delay = int(spec.config.MIN_VALIDATOR_WITHDRAWABILITY_DELAY)
    # The SSZ library is slow to convert plain values, which matters in a large registry.
    return spec.Validator(
        pubkey=spec.BLSPubkey(pubkey(index)),
        withdrawal_credentials=spec.Bytes32(credentials(index, balance)),
        effective_balance=spec.Gwei(balance * ETH),
        activation_epoch=spec.Epoch(activation_epoch),
        exit_epoch=spec.Epoch(exit_epoch),
        withdrawable_epoch=spec.Epoch(min(exit_epoch + delay, NEVER)),
    )


def genesis_state(
    spec: Spec,
    balances: Sequence[int] = EQUAL,
    lifetimes: Mapping[int, tuple[int, int]] | None = None,
) -> State:
    """`lifetimes` gives the activation and exit epochs of validators that are not always active."""
    lifetimes = lifetimes or {}
    no_flags = [spec.ParticipationFlags(0)] * len(balances)
    eth1_hash = spec.hash(b"genesis")
    version = spec.config.FULU_FORK_VERSION
    body_root = spec.hash_tree_root(spec.fulu.BeaconBlockBody())
    state = spec.fulu.BeaconState(
        genesis_time=1_800_000_000,
        fork=spec.Fork(previous_version=version, current_version=version),
        latest_block_header=spec.BeaconBlockHeader(body_root=body_root),
        eth1_data=spec.Eth1Data(deposit_count=len(balances), block_hash=eth1_hash),
        eth1_deposit_index=len(balances),
        deposit_requests_start_index=len(balances),
        validators=[
            _validator(spec, index, balance, lifetimes.get(index, (0, NEVER)))
            for index, balance in enumerate(balances)
        ],
        balances=[spec.Gwei(balance * ETH) for balance in balances],
        randao_mixes=[eth1_hash] * spec.EPOCHS_PER_HISTORICAL_VECTOR,
        previous_epoch_participation=no_flags,
        current_epoch_participation=no_flags,
        inactivity_scores=[spec.Uint64(0)] * len(balances),
        latest_execution_payload_header=spec.ExecutionPayloadHeader(block_hash=eth1_hash),
    )
    state.genesis_validators_root = spec.hash_tree_root(state.validators)
    state.current_sync_committee = state.next_sync_committee = spec.get_next_sync_committee(state)
    state.proposer_lookahead = spec.initialize_proposer_lookahead(state)
    return spec.upgrade_to_wonderboom(state) if spec.config.WONDERBOOM_FORK_EPOCH == 0 else state
