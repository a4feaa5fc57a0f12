"""Builds chains of signed blocks, on either side of the fork."""

from collections.abc import Iterable, Sequence
from functools import cache

from wonderboom_spec.genesis import EQUAL, genesis_state
from wonderboom_spec.keys import sign
from wonderboom_spec.loader import Spec, Ssz, State, load_spec

SIGNERS, ABSENTEES, DIFFERENCE = range(3)
UNKNOWN_ROOT = b"\xee" * 32


class Chain:
    """`blocks` lead from `pre` to `post`, and the next block is for `slot`.

    The states are shared between branches, so copy one before changing it.
    """

    def __init__(self, spec: Spec, pre: State) -> None:
        self.spec = spec
        self.pre = self.post = self._advanced = pre
        self.blocks: list[Ssz] = []
        self.slot = int(pre.slot) + 1

    @property
    def state(self) -> State:
        """The state that the next block applies to."""
        if self._advanced.slot < self.slot:
            self._advanced = self.spec.advance_state(self._advanced, self.slot)
        return self._advanced

    @property
    def justified(self) -> int:
        return int(self.spec.get_latest_justified(self.post).slot)

    @property
    def finalized(self) -> int:
        return int(self.post.finalized_slot_checkpoint.slot)

    @property
    def fork_slot(self) -> int:
        return int(self.spec.config.WONDERBOOM_FORK_EPOCH) * int(self.spec.SLOTS_PER_EPOCH)

    def branch(self) -> "Chain":
        """A chain that goes on from here, with no blocks yet."""
        branch = Chain(self.spec, self.post)
        branch.slot = self.slot
        branch._advanced = self.state
        return branch

    def skip(self, slots: int = 1) -> "Chain":
        self.slot += slots
        return self

    def active(self, slot: int) -> set[int]:
        epoch = self.spec.compute_epoch_at_slot(slot)
        return set(map(int, self.spec.get_active_validator_indices(self.state, epoch)))

    def vote_data(self, slot: int, *, root: bytes | None = None, source: Ssz = None) -> Ssz:
        """The matching vote for a past slot, unless `root` or `source` replaces a part of it."""
        spec = self.spec
        if source is None:
            source = spec.get_slot_votes(self.state, slot).source
        root = root or spec.get_block_root_at_slot(self.state, slot)
        return spec.VoteData(source=source, target=spec.SlotCheckpoint(slot=slot, root=root))

    def aggregate(
        self,
        data: Ssz,
        signers: Iterable[int] | None = None,
        encoding: int = SIGNERS,
        previous: Iterable[int] = (),
    ) -> Ssz:
        """The votes of `signers`, or of all active validators."""
        voters = self.active(data.target.slot) if signers is None else set(signers)
        listed = voters
        if encoding == ABSENTEES:
            listed = self.active(data.target.slot) - voters
        elif encoding == DIFFERENCE:
            listed = voters ^ set(previous)
        return self.spec.VoteAggregate(
            data=data,
            encoding=encoding,
            participants=self.spec.encode_bitmap(listed),
            signature=sign(voters, self.spec.compute_vote_signing_root(self.state, data)),
        )

    def votes(
        self, slot: int, signers: Iterable[int] | None = None, encoding: int = SIGNERS
    ) -> Ssz:
        return self.aggregate(self.vote_data(slot), signers, encoding)

    def attestation(self, slot: int, *, source: Ssz = None, root: bytes | None = None) -> Ssz:
        """The attestation of all committees of a past slot."""
        spec = self.spec
        state = self.state
        epoch = spec.compute_epoch_at_slot(slot)
        if source is None and epoch == spec.get_current_epoch(state):
            source = state.current_justified_checkpoint
        elif source is None:
            source = state.previous_justified_checkpoint
        data = spec.AttestationData(
            slot=slot,
            beacon_block_root=root or spec.get_block_root_at_slot(state, slot),
            source=source,
            target=spec.Checkpoint(epoch=epoch, root=root or spec.get_block_root(state, epoch)),
        )
        count = spec.get_committee_count_per_slot(state, epoch)
        attesters = [i for c in range(count) for i in spec.get_beacon_committee(state, slot, c)]
        return spec.Attestation(
            aggregation_bits=[True] * len(attesters),
            data=data,
            signature=self.sign(attesters, data, spec.DOMAIN_BEACON_ATTESTER, epoch),
            committee_bits=[c < count for c in range(spec.MAX_COMMITTEES_PER_SLOT)],
        )

    def sign(self, signers: Iterable[int], message: Ssz, domain_type: bytes, epoch: int) -> bytes:
        domain = self.spec.get_domain(self.state, domain_type, epoch)
        return sign(signers, self.spec.compute_signing_root(message, domain))

    def sign_block(self, block: Ssz) -> Ssz:
        spec = self.spec
        fork = spec if isinstance(block, spec.BeaconBlock) else spec.fulu
        epoch = spec.compute_epoch_at_slot(block.slot)
        signature = self.sign([block.proposer_index], block, spec.DOMAIN_BEACON_PROPOSER, epoch)
        return fork.SignedBeaconBlock(message=block, signature=signature)

    def draft(self, fork: Spec = None, **operations: object) -> Ssz:
        """The next block, without its state root. `operations` are fields of its body."""
        spec = self.spec
        state = self.state
        fork = fork or (spec if self.slot >= self.fork_slot else spec.fulu)
        epoch = spec.get_current_epoch(state)
        proposer = spec.get_beacon_proposer_index(state)
        parent_root = spec.hash_tree_root(state.latest_block_header)
        parent_payload = state.latest_execution_payload_header
        payload = spec.ExecutionPayload(
            parent_hash=parent_payload.block_hash,
            prev_randao=spec.get_randao_mix(state, epoch),
            block_number=parent_payload.block_number + 1,
            timestamp=spec.compute_time_at_slot(state, state.slot),
            block_hash=spec.hash(parent_root + spec.uint_to_bytes(state.slot)),
            withdrawals=spec.get_expected_withdrawals(state).withdrawals,
        )
        no_sync = spec.SyncAggregate(sync_committee_signature=spec.G2_POINT_AT_INFINITY)
        body = fork.BeaconBlockBody(
            randao_reveal=self.sign([proposer], epoch, spec.DOMAIN_RANDAO, epoch),
            eth1_data=state.eth1_data,
            execution_payload=payload,
            **{"sync_aggregate": no_sync, **operations},
        )
        return fork.BeaconBlock(
            slot=self.slot, proposer_index=proposer, parent_root=parent_root, body=body
        )

    def propose(self, aggregates: Sequence[Ssz] = (), **operations: object) -> Ssz:
        """Add a block with these vote aggregates, and return it."""
        if aggregates:
            operations["vote_aggregates"] = list(aggregates)
        block = self.draft(**operations)
        post = self.state.copy()
        (self.spec if self.slot >= self.fork_slot else self.spec.fulu).process_block(post, block)
        block.state_root = self.spec.hash_tree_root(post)
        self.blocks.append(self.sign_block(block))
        self.post = self._advanced = post
        self.slot += 1
        return self.blocks[-1]

    def can_propose(self) -> bool:
        return not self.state.validators[self.spec.get_beacon_proposer_index(self.state)].slashed

    def extend(self, slots: int, signers: Iterable[int] | None = None, delay: int = 1) -> "Chain":
        """Fill `slots` slots. Each block has the votes or attestations from `delay` slots before.

        `signers` limits who votes. A slashed proposer's slot stays empty.
        """
        for _ in range(slots):
            target = self.slot - delay
            if not self.can_propose():
                self.skip()
            elif 0 <= target < self.fork_slot:
                self.propose(attestations=[self.attestation(target)])
            elif target <= 0 or (signers is not None and not signers):
                self.propose()
            else:
                voters = None if signers is None else self.active(target).intersection(signers)
                self.propose([self.votes(target, voters, ABSENTEES if target % 2 else SIGNERS)])
        return self


@cache
def _healthy(preset: str, fork_epoch: int, balances: tuple[int, ...], slot: int) -> Chain:
    if slot == 0:
        spec = load_spec(preset, WONDERBOOM_FORK_EPOCH=fork_epoch)
        return Chain(spec, genesis_state(spec, balances))
    return _healthy(preset, fork_epoch, balances, slot - 1).branch().extend(1)


def healthy_chain(
    slot: int, *, preset: str = "minimal", fork_epoch: int = 0, balances: tuple[int, ...] = EQUAL
) -> Chain:
    """A branch from the block at `slot` of a chain with every block and every vote."""
    return _healthy(preset, fork_epoch, balances, slot).branch()
