"""A long history of votes in which each validator has a role, and the rewards that it should earn.

`expected_deltas` follows the rule slot by slot, and calls none of the specification's reward code.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from math import isqrt
from random import Random

from wonderboom_spec.chain import UNKNOWN_ROOT
from wonderboom_spec.genesis import ETH, NEVER, genesis_state
from wonderboom_spec.loader import Spec, State, load_spec

FORK_EPOCH = 2
# The whales hold two thirds of the stake, until the first two stop voting in order to start a leak.
WHALES = range(5)
ONCE_PER_WINDOW, MISSES_A_WINDOW, OFFLINE, STRAY, THREE_QUARTERS, UNDER_THREE_QUARTERS = range(
    5, 11
)
SLASHED, JOINS, JOINS_OFFLINE, LEAVES, LEAVES_OFFLINE, PENDING, NEARLY_BROKE = range(11, 18)
SPARSE = range(18, 32)
BALANCES = tuple(2048 if index in (*WHALES, MISSES_A_WINDOW) else 32 for index in range(40))
LIFETIMES = {
    JOINS: (3, NEVER),
    JOINS_OFFLINE: (3, NEVER),
    LEAVES: (0, 4),
    LEAVES_OFFLINE: (0, 4),
    PENDING: (999, NEVER),
}


@dataclass(frozen=True)
class History:
    preset: str
    mode: str
    k: int

    @cached_property
    def spec(self) -> Spec:
        return load_spec(
            self.preset,
            WONDERBOOM_FORK_EPOCH=FORK_EPOCH,
            WONDERBOOM_WINDOW=self.k,
            WONDERBOOM_WINDOW_MODE=self.mode,
        )

    @cached_property
    def slots(self) -> int:
        return int(self.spec.SLOTS_PER_EPOCH)

    @cached_property
    def fork_slot(self) -> int:
        return FORK_EPOCH * self.slots

    @cached_property
    def stall_slot(self) -> int:
        """The slot at which the leak is provoked. A whole window is settled before it."""
        return self.fork_slot + self.k + 4 * self.slots

    @cached_property
    def sparse_votes(self) -> set[tuple[int, int]]:
        rng = Random(self.k)
        pairs = [(index, slot) for index in SPARSE for slot in range(1024)]
        return {pair for pair in pairs if rng.random() < 1 / (self.k + 1)}

    def is_active(self, index: int, slot: int) -> bool:
        activation_epoch, exit_epoch = LIFETIMES.get(index, (0, NEVER))
        return activation_epoch <= slot // self.slots < exit_epoch

    def votes(self, index: int, slot: int) -> bool:
        since_fork = slot - self.fork_slot
        if since_fork < 0 or not self.is_active(index, slot):
            return False
        if index in SPARSE:
            return (index, slot) in self.sparse_votes
        if index in (OFFLINE, JOINS_OFFLINE, LEAVES_OFFLINE, NEARLY_BROKE):
            return False
        roles = {
            0: slot < self.stall_slot,
            1: slot < self.stall_slot or since_fork % max(self.k, 2) == 0,
            ONCE_PER_WINDOW: since_fork % self.k == self.k - 1,
            MISSES_A_WINDOW: since_fork % (self.k + 1) == self.k,
            THREE_QUARTERS: 4 * (slot % self.slots) < 3 * self.slots,
            UNDER_THREE_QUARTERS: 4 * (slot % self.slots + 1) < 3 * self.slots,
        }
        return roles.get(index, True)

    def epoch_ends(self) -> Iterator[State]:
        """Each state that `process_epoch` sees from the fork on, without end.

        Each slot's votes are recorded in the next slot, and finality is updated, as by a block.
        """
        spec = self.spec
        state = spec.advance_state(genesis_state(spec, BALANCES, LIFETIMES), self.fork_slot)
        for index in range(len(BALANCES)):
            state.inactivity_scores[index] = 7 * index
        while True:
            slot = int(state.slot)
            epoch = spec.get_current_epoch(state)
            if slot == self.fork_slot + self.slots + 3:
                spec.slash_validator(state, SLASHED)
            if (slot + 1) % self.slots == 0:
                end = state.copy()
                end.balances[NEARLY_BROKE] = 1000
                spec.process_slot(end)
                yield end
            spec.process_slots(state, slot + 1)

            active = spec.get_active_validator_indices(state, epoch)
            voters = {int(index) for index in active if self.votes(int(index), slot)}
            source = spec.get_slot_votes(state, slot).source
            data = spec.VoteData(source=source, target=spec.get_slot_checkpoint(state, slot))
            spec.record_votes(state, data, voters - {STRAY})
            data.target.root = UNKNOWN_ROOT
            spec.record_votes(state, data, {STRAY})
            spec.process_slot_finality(state)

    def is_covered(self, index: int, slot: int) -> bool:
        if self.mode == "sliding":
            first_slot = max(self.fork_slot, LIFETIMES.get(index, (0, NEVER))[0] * self.slots)
            window = range(slot - self.k + 1, slot + 1)
            return any(s == first_slot - 1 or self.votes(index, s) for s in window)
        start = self.fork_slot + (slot - self.fork_slot) // self.k * self.k
        window = range(start, start + self.k)
        return any(self.votes(index, s) or not self.is_active(index, s) for s in window)

    def expected_deltas(self, state: State, epoch: int, weight: int) -> tuple[list[int], list[int]]:
        """The rewards and penalties of a flag with penalties, for `epoch` and outside a leak."""
        slots = range(epoch * self.slots, (epoch + 1) * self.slots)
        validators = list(state.validators)
        stakes = [int(validator.effective_balance) // ETH for validator in validators]
        now = int(state.slot) // self.slots
        total = sum(
            stake
            for stake, validator in zip(stakes, validators, strict=True)
            if validator.activation_epoch <= now < validator.exit_epoch
        )
        counts = [
            sum(self.is_active(i, s) and self.is_covered(i, s) for s in slots) * (not v.slashed)
            for i, v in enumerate(validators)
        ]
        covered = sum(count * stake for count, stake in zip(counts, stakes, strict=True))
        rewards = []
        penalties = []
        for index, (count, stake) in enumerate(zip(counts, stakes, strict=True)):
            share = stake * (64 * ETH // isqrt(total * ETH)) * weight
            missed = self.slots - count if self.is_active(index, slots[0]) else 0
            rewards.append(share * count * covered // (64 * self.slots**2 * total))
            penalties.append(share * missed // (64 * self.slots))
        return rewards, penalties
