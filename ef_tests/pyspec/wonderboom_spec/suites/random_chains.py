"""random/random: seeded chains of several epochs, with everything that a block can carry."""

from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from random import Random

from wonderboom_spec import operations
from wonderboom_spec.case import Case, Job, blocks_case
from wonderboom_spec.chain import ABSENTEES, DIFFERENCE, SIGNERS, UNKNOWN_ROOT, Chain
from wonderboom_spec.genesis import MIXED, NEVER, genesis_state
from wonderboom_spec.loader import Ssz, load_spec

WINDOWS = (1, 8, 24, 5, 32, 12)
# Only validators from here on are slashed, exit or are consolidated, so the large ones stay.
FIRST_LEAVER = 8


class RandomChain:
    def __init__(self, seed: int) -> None:
        self.rng = Random(seed)
        self.spec = spec = load_spec(
            "minimal",
            WONDERBOOM_FORK_EPOCH=2 if seed % 4 >= 2 else 0,
            WONDERBOOM_WINDOW=WINDOWS[seed // 2 % len(WINDOWS)],
            WONDERBOOM_WINDOW_MODE=("sliding", "fixed")[seed % 2],
            SHARD_COMMITTEE_PERIOD=0,
            MIN_VALIDATOR_WITHDRAWABILITY_DELAY=1,
        )
        genesis = genesis_state(spec, MIXED)
        start = spec.compute_start_slot_at_epoch(spec.config.WONDERBOOM_FORK_EPOCH)
        self.chain = Chain(spec, spec.advance_state(genesis, start))
        self.next_index = len(MIXED)
        # Votes, keyed by the first slot whose block may include them.
        self.waiting: defaultdict[int, list[tuple[Ssz, set[int]]]] = defaultdict(list)

    def run(self, slots: int, offline: set[int]) -> None:
        chain = self.chain
        for _ in range(slots):
            if chain.slot > 1:
                self._vote(chain.slot - 1, offline)
            if self.rng.random() < 0.15 or not chain.can_propose():
                self.waiting[chain.slot + 1] += self.waiting.pop(chain.slot, [])
                chain.skip()
            else:
                chain.propose(self._aggregates(), **self._operations())

    def _vote(self, slot: int, offline: set[int]) -> None:
        chain = self.chain
        rng = self.rng
        voters = [i for i in sorted(chain.active(slot) - offline) if rng.random() < 0.95]
        rng.shuffle(voters)
        groups = [(chain.vote_data(slot), voters)]
        if rng.random() < 0.25:
            sources = [c for c in chain.state.justified_slot_checkpoints if c.slot < slot]
            root = rng.choice([UNKNOWN_ROOT, None])
            stray = chain.vote_data(slot, root=root, source=rng.choice(sources))
            cut = rng.randrange(len(voters) // 2)
            groups = [(stray, voters[:cut]), (groups[0][0], voters[cut:])]
        for data, group in groups:
            cut = rng.randint(0, len(group))
            for part in rng.choice([[group], [group[: cut + 3], group[cut:]]]):
                delay = rng.choice([1] * 8 + [2, 2, 3, 8, 9])
                if part:
                    self.waiting[slot + delay].append((data, set(part)))

    def _aggregates(self) -> list[Ssz]:
        chain = self.chain
        ready = self.waiting.pop(chain.slot, [])
        ready = [vote for vote in ready if self.spec.is_includable(chain.state, vote[0])]
        self.rng.shuffle(ready)
        aggregates: list[Ssz] = []
        previous: set[int] = set()
        for data, signers in ready[: self.spec.MAX_VOTE_AGGREGATES]:
            encoding = self.rng.choice([SIGNERS, ABSENTEES] + [DIFFERENCE] * bool(aggregates))
            aggregates.append(chain.aggregate(data, signers, encoding, previous))
            previous = signers
        return aggregates

    def _operations(self) -> dict[str, object]:
        chain = self.chain
        rng = self.rng
        spec = self.spec
        body: dict[str, object] = {}
        if rng.random() < 0.3:
            bits = [rng.random() < 0.8 for _ in range(spec.SYNC_COMMITTEE_SIZE)]
            body["sync_aggregate"] = operations.sync_aggregate(chain, bits)

        active = sorted(chain.active(chain.slot))[FIRST_LEAVER:]
        leaver = rng.choice([i for i in active if chain.state.validators[i].exit_epoch == NEVER])
        requests = spec.ExecutionRequests()
        match rng.randrange(36):
            case 0 | 1:
                requests.deposits = [
                    operations.deposit(chain, self.next_index, rng.randint(31, 60))
                ]
                self.next_index += 1
            case 2:
                requests.deposits = [
                    operations.deposit(chain, rng.randrange(8), rng.randint(1, 40))
                ]
            case 3:
                requests.withdrawals = [operations.withdrawal(chain, rng.randrange(4), 30)]
            case 4 | 5:
                requests.consolidations = [
                    operations.consolidation(chain, leaver, rng.randint(2, 6))
                ]
            case 6 | 7:
                body["voluntary_exits"] = [operations.voluntary_exit(chain, leaver)]
            case 8:
                body["vote_slashings"] = [operations.double_vote(chain, [leaver])]
            case 9:
                body["proposer_slashings"] = [operations.double_proposal(chain, leaver)]
            case 10 if chain.fork_slot > 0:
                body["cross_fork_slashings"] = [operations.surround_across_fork(chain, [leaver])]
            case 10:
                body["attester_slashings"] = [operations.double_attestation(chain, [leaver])]
        return {**body, "execution_requests": requests}


def random_chain(seed: int, has_leak: bool) -> Iterator[Case]:
    run = RandomChain(seed)
    chain = run.chain
    spec = run.spec
    absent = set(run.rng.sample(range(4, 64), 6))
    run.run(12 if has_leak else 48, absent)
    if has_leak:
        run.run(60, absent | {0, 2})
        assert spec.is_in_inactivity_leak(chain.post)
    stalled_at = chain.finalized
    run.run(20, set())
    assert chain.finalized > stalled_at and not spec.is_in_inactivity_leak(chain.post)

    aggregates = [a for block in chain.blocks for a in block.message.body.vote_aggregates]
    assert {aggregate.encoding for aggregate in aggregates} == {SIGNERS, ABSENTEES, DIFFERENCE}
    yield blocks_case(chain, "random/random", f"{'leak' if has_leak else 'chain'}_{seed}")


JOBS: list[Job] = [partial(random_chain, seed, seed % 3 == 2) for seed in range(12)]
