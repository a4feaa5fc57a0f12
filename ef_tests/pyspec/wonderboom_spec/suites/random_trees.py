"""fork_choice/random: seeded trees of timely, late and withheld blocks, with split votes."""

from collections.abc import Iterator
from functools import partial
from random import Random

from wonderboom_spec.case import Case, Job
from wonderboom_spec.chain import Chain, healthy_chain
from wonderboom_spec.genesis import EQUAL, MIXED
from wonderboom_spec.loader import Ssz
from wonderboom_spec.operations import double_vote, slashed
from wonderboom_spec.scenario import Scenario

SLOTS = 16


class RandomTree:
    def __init__(self, seed: int) -> None:
        self.rng = Random(seed)
        self.scenario = Scenario(healthy_chain(3, balances=MIXED if seed % 2 else EQUAL).extend(1))
        self.spec = self.scenario.spec
        self.store = self.scenario.store
        # How often a proposer or a voter strays from the head.
        self.disorder = (0.15, 0.3, 0.6)[seed % 3]
        self.votes: list[Ssz] = []
        self.withheld: list[Ssz] = []

    def run_slot(self, slot: int) -> None:
        scenario = self.scenario
        rng = self.rng
        scenario.tick(slot)
        for aggregate in self.votes:
            if aggregate.data.target.slot == slot - 1 and rng.random() < 0.8:
                scenario.votes(aggregate)
        if self.withheld and rng.random() < 0.5:
            self._deliver(self.withheld.pop(0))

        late: list[Ssz] = []
        for _ in range(rng.choice([0, 1, 1, 1, 1, 2, 2])):
            chain = self._chain(self._pick_root(slot - 1), slot)
            if not chain.can_propose():
                continue
            block = self._propose(chain)
            if rng.random() < self.disorder:
                rng.choice([late, self.withheld]).append(block)
            else:
                self._deliver(block)
        self._vote(slot)
        scenario.tick(slot, rng.choice([1999, 2000, 5000]))
        for block in late:
            self._deliver(block)

    def _chain(self, root: bytes, slot: int) -> Chain:
        chain = Chain(self.spec, self.store.block_states[root])
        return chain.skip(slot - chain.slot)

    def _pick_root(self, slot: int) -> bytes:
        """A block at or before `slot`: usually the head or the heaviest."""
        if self.rng.random() < self.disorder:
            roots = [root for root, block in self.store.blocks.items() if block.slot <= slot]
            return bytes(self.rng.choice(roots[-4:]))
        favourite = self.rng.choice([self.scenario.head, self.scenario.heaviest])
        return bytes(self.spec.get_ancestor(self.store, favourite, slot))

    def _propose(self, chain: Chain) -> Ssz:
        rng = self.rng
        includable = [
            vote for vote in self.votes if self.spec.is_includable(chain.state, vote.data)
        ]
        aggregates = [vote for vote in includable[-6:] if rng.random() > self.disorder / 2]
        body: dict[str, object] = {"graffiti": rng.randbytes(32)}
        offender = rng.randrange(2, 64)
        if rng.random() < 0.1 and offender not in slashed(chain.state):
            body["vote_slashings"] = [double_vote(chain, [offender])]
        return chain.propose(aggregates, **body)

    def _vote(self, slot: int) -> None:
        voters = self.rng.sample(range(64), 60)
        cut = self.rng.choice([8, 8, 16, 30])
        # The groups overlap, so a few validators equivocate.
        for group in (voters[:cut], voters[cut - 2 :]):
            chain = self._chain(self._pick_root(slot), slot + 1)
            self.votes.append(chain.votes(slot, group))

    def _deliver(self, signed_block: Ssz) -> None:
        block = signed_block.message
        finalized = self.store.finalized
        if block.slot <= finalized.slot:
            self.scenario.invalid_block(signed_block, "NotAfterFinalized")
        elif not self.spec.descends_from(self.store, block.parent_root, finalized):
            self.scenario.invalid_block(signed_block, "NotFromFinalized")
        else:
            self.scenario.blocks(signed_block)


def random_tree(seed: int) -> Iterator[Case]:
    tree = RandomTree(seed)
    for slot in range(5, 5 + SLOTS):
        tree.run_slot(slot)
    parents = [block.parent_root for block in tree.store.blocks.values()]
    assert len(set(parents)) < len(parents), "the tree has no fork"
    yield tree.scenario.case("random", f"tree_{seed}")


JOBS: list[Job] = [partial(random_tree, seed) for seed in range(12)]
