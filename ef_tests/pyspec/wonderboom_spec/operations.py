"""Builds what a block carries besides votes: evidence, registry changes and sync aggregates."""

from collections.abc import Iterable, Sequence

from wonderboom_spec.chain import UNKNOWN_ROOT, Chain
from wonderboom_spec.genesis import ETH, address, credentials
from wonderboom_spec.keys import pubkey, sign
from wonderboom_spec.loader import Ssz, State


def slashed(state: State) -> set[int]:
    return {index for index, validator in enumerate(state.validators) if validator.slashed}


def evidence(
    chain: Chain, source: int, target: int, signers: Iterable[int], root: bytes = UNKNOWN_ROOT
) -> Ssz:
    """A vote between any two slots, which need not fit the chain."""
    spec = chain.spec
    data = spec.VoteData(
        source=spec.SlotCheckpoint(slot=source, root=UNKNOWN_ROOT),
        target=spec.SlotCheckpoint(slot=target, root=root),
    )
    return chain.aggregate(data, signers)


def double_vote(chain: Chain, signers: Iterable[int]) -> Ssz:
    return chain.spec.VoteSlashing(
        vote_1=evidence(chain, 0, chain.slot, signers),
        vote_2=evidence(chain, 0, chain.slot, signers, root=b"\x01" * 32),
    )


def indexed_attestation(
    chain: Chain, source: int, target: int, attesters: Sequence[int], root: bytes = UNKNOWN_ROOT
) -> Ssz:
    """An attestation between any two epochs, which need not fit the chain."""
    spec = chain.spec
    data = spec.AttestationData(
        slot=spec.compute_start_slot_at_epoch(target),
        source=spec.Checkpoint(epoch=source, root=UNKNOWN_ROOT),
        target=spec.Checkpoint(epoch=target, root=root),
    )
    signature = chain.sign(attesters, data, spec.DOMAIN_BEACON_ATTESTER, target)
    return spec.IndexedAttestation(attesting_indices=attesters, data=data, signature=signature)


def surround_across_fork(chain: Chain, signers: Sequence[int]) -> Ssz:
    """Needs a fork epoch of at least 2."""
    last_epoch = chain.spec.config.WONDERBOOM_FORK_EPOCH - 1
    return chain.spec.CrossForkSlashing(
        vote=evidence(chain, 0, chain.fork_slot, signers),
        attestation=indexed_attestation(chain, 1, last_epoch, signers),
    )


def double_attestation(chain: Chain, attesters: Sequence[int]) -> Ssz:
    return chain.spec.AttesterSlashing(
        attestation_1=indexed_attestation(chain, 0, 0, attesters),
        attestation_2=indexed_attestation(chain, 0, 0, attesters, root=b"\x01" * 32),
    )


def double_proposal(chain: Chain, index: int) -> Ssz:
    spec = chain.spec
    epoch = spec.compute_epoch_at_slot(chain.slot)

    def signed_header(body_root: bytes) -> Ssz:
        header = spec.BeaconBlockHeader(slot=chain.slot, proposer_index=index, body_root=body_root)
        signature = chain.sign([index], header, spec.DOMAIN_BEACON_PROPOSER, epoch)
        return spec.SignedBeaconBlockHeader(message=header, signature=signature)

    return spec.ProposerSlashing(
        signed_header_1=signed_header(bytes(32)), signed_header_2=signed_header(UNKNOWN_ROOT)
    )


def voluntary_exit(chain: Chain, index: int) -> Ssz:
    spec = chain.spec
    message = spec.VoluntaryExit(validator_index=index)
    domain = spec.compute_domain(
        spec.DOMAIN_VOLUNTARY_EXIT,
        spec.config.CAPELLA_FORK_VERSION,
        chain.state.genesis_validators_root,
    )
    signature = sign([index], spec.compute_signing_root(message, domain))
    return spec.SignedVoluntaryExit(message=message, signature=signature)


def deposit(chain: Chain, index: int, balance: int) -> Ssz:
    """A new validator's `index` must be the one that it will get, since that decides its key."""
    spec = chain.spec
    fields = {
        "pubkey": pubkey(index),
        "withdrawal_credentials": credentials(index, balance),
        "amount": balance * ETH,
    }
    domain = spec.compute_domain(spec.DOMAIN_DEPOSIT)
    signature = sign([index], spec.compute_signing_root(spec.DepositMessage(**fields), domain))
    return spec.DepositRequest(**fields, signature=signature, index=len(chain.pre.validators))


def consolidation(chain: Chain, source: int, target: int) -> Ssz:
    return chain.spec.ConsolidationRequest(
        source_address=address(source), source_pubkey=pubkey(source), target_pubkey=pubkey(target)
    )


def withdrawal(chain: Chain, index: int, amount: int) -> Ssz:
    return chain.spec.WithdrawalRequest(
        source_address=address(index), validator_pubkey=pubkey(index), amount=amount * ETH
    )


def region_change(
    chain: Chain,
    region: int,
    validators: Iterable[int],
    *,
    epoch: int | None = None,
    bitmap: bytes | None = None,
) -> Ssz:
    """Signed by `validators`, and for them in the current epoch unless the keywords differ."""
    spec = chain.spec
    signers = set(validators)
    message = spec.RegionChange(
        epoch=spec.compute_epoch_at_slot(chain.slot) if epoch is None else epoch,
        region=region,
        validators=spec.encode_bitmap(signers) if bitmap is None else bitmap,
    )
    signature = sign(signers, spec.compute_region_change_root(chain.state, message))
    return spec.SignedRegionChange(message=message, signature=signature)


def sync_aggregate(chain: Chain, bits: Sequence[bool]) -> Ssz:
    spec = chain.spec
    state = chain.state
    indices = {pubkey(index): index for index in range(len(state.validators))}
    members = [indices[bytes(key)] for key in state.current_sync_committee.pubkeys]
    signers = [member for member, bit in zip(members, bits, strict=True) if bit]
    root = spec.get_block_root_at_slot(state, chain.slot - 1)
    epoch = spec.compute_epoch_at_slot(chain.slot - 1)
    return spec.SyncAggregate(
        sync_committee_bits=bits,
        sync_committee_signature=chain.sign(signers, root, spec.DOMAIN_SYNC_COMMITTEE, epoch),
    )
