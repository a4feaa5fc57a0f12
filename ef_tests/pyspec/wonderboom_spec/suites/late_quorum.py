"""fork_choice/get_head: a withheld block completes a quorum that the honest chain is short of."""

from collections.abc import Iterator
from functools import cache
from random import Random

from wonderboom_spec.case import Case, Job
from wonderboom_spec.chain import Chain
from wonderboom_spec.genesis import genesis_state
from wonderboom_spec.loader import Ssz, load_spec
from wonderboom_spec.scenario import Scenario, root_of

# One short of a quorum of the 64.
ONLINE = 42
ATTACKER = 63
TARGET = 5
# The slot in which the withheld block is published.
PUBLISHED = 17


@cache
def _chains(carries_votes: bool) -> tuple[Chain, Chain, Ssz]:
    """The chain up to the anchor, the honest one from it, and the withheld block of slot 6."""
    spec = load_spec("minimal", WONDERBOOM_FORK_EPOCH=0, WONDERBOOM_CARRIED_VOTES=carries_votes)
    base = Chain(spec, genesis_state(spec)).extend(4)
    honest = base.branch().extend(1)
    withheld = honest.branch().propose(
        [honest.votes(TARGET, range(ONLINE)), honest.votes(TARGET, [ATTACKER])]
    )
    return base, honest.skip().extend(PUBLISHED - 7, range(ONLINE)), withheld


class Attack:
    def __init__(self, carries_votes: bool) -> None:
        base, honest, self.withheld = _chains(carries_votes)
        self.scenario = Scenario(base)
        self.honest = honest.branch()
        self.tip = honest.blocks[-1]
        self.scenario.tick(PUBLISHED)
        self.scenario.blocks(*honest.blocks, self.withheld)
        self.scenario.expect_slots(TARGET, 4)

    def vote(self, slot: int, source: int, signers: range) -> None:
        """For the honest chain's last block."""
        spec = self.scenario.spec
        data = spec.VoteData(
            source=spec.get_slot_checkpoint(self.honest.post, source),
            target=spec.SlotCheckpoint(slot=slot, root=root_of(self.tip)),
        )
        self.scenario.votes(self.honest.aggregate(data, signers))

    def wait(self, slots: int, locked: int, source: int = TARGET) -> None:
        """In the last of these empty slots, `locked` of those online vote with `source`."""
        self.scenario.tick(PUBLISHED + slots)
        self.vote(PUBLISHED + slots - 1, source, range(locked))
        self.vote(PUBLISHED + slots - 1, 4, range(locked, ONLINE))

    def proposal_parent(self) -> bytes:
        scenario = self.scenario
        return bytes(scenario.spec.get_proposal_parent(scenario.store, [], [], Random(0)))

    def case(self, name: str) -> Case:
        return self.scenario.case("get_head", f"late_quorum_{name}")


def cases() -> Iterator[Case]:
    for name, slots, locked, source in (
        ("leaves_honest_blocks", 20, 1, TARGET),
        ("used_by_a_third", 8, 14, TARGET),
        ("not_yet_overdue", 7, 41, TARGET),
        ("higher_source_is_not_overdue", 8, 41, TARGET + 2),
    ):
        attack = Attack(carries_votes=False)
        attack.wait(slots, locked, source)
        attack.scenario.expect(attack.tip)
        yield attack.case(name)

    attack = Attack(carries_votes=False)
    attack.wait(8, 15)
    attack.scenario.expect(attack.withheld, heaviest=attack.tip)
    assert attack.proposal_parent() == root_of(attack.withheld)
    attack.scenario.tick(PUBLISHED + 9)
    attack.scenario.expect(attack.withheld, heaviest=attack.tip)
    attack.scenario.tick(PUBLISHED + 10)
    attack.scenario.expect(attack.tip)
    yield attack.case("locks_out_over_a_third_while_they_vote")

    attack = Attack(carries_votes=True)
    scenario = attack.scenario
    honest = attack.honest
    attack.wait(8, 41)
    scenario.expect(attack.withheld, heaviest=attack.tip)
    assert attack.proposal_parent() == root_of(attack.tip)
    proof = scenario.spec.get_proof(scenario.store, honest.skip(8).state, 1000)
    scenario.blocks(honest.propose(proof))
    assert (len(proof), honest.justified) == (2, TARGET)
    scenario.expect(honest.blocks[-1])
    yield attack.case("is_carried_over")


def _completing_at(slot: int, carries_votes: bool) -> tuple[Scenario, Chain, Ssz]:
    """The chain's only block after slot 5 justifies that slot. Also returns block 5."""
    base, honest, _ = _chains(carries_votes)
    scenario = Scenario(base)
    chain = base.branch().extend(1)
    quorum = chain.votes(TARGET)
    chain.skip(slot - chain.slot).propose([quorum])
    scenario.tick(slot)
    scenario.blocks(*chain.blocks)
    scenario.expect(chain.blocks[-1])
    return scenario, chain, honest.blocks[0]


def fragile_sources() -> Iterator[Case]:
    # The last slots that can prove slot 5 are 13 and, with carried votes, 64.
    for slot, is_fragile in ((11, False), (12, True), (62, False), (63, True)):
        scenario, chain, parent = _completing_at(slot, carries_votes=slot > 13)
        assert scenario.source_block == root_of(parent if is_fragile else chain.blocks[-1])
        yield scenario.case("get_head", f"source_justified_at_{slot}")

    scenario, chain, parent = _completing_at(13, carries_votes=False)
    scenario.tick(14)
    scenario.votes(chain.aggregate(chain.vote_data(13, root=root_of(parent)), range(10)))
    scenario.votes(chain.votes(13, range(10, 40)))
    assert scenario.source_block == root_of(parent)
    scenario.votes(chain.votes(13, [40]))
    assert scenario.source_block == root_of(chain.blocks[-1])
    yield scenario.case("get_head", "fragile_source_waits_for_three_quarters")

    scenario, chain, parent = _completing_at(13, carries_votes=False)
    scenario.tick(20)
    scenario.blocks(chain.propose())
    assert scenario.source_block == root_of(parent)
    scenario.tick(21)
    assert scenario.source_block == root_of(chain.blocks[-1])
    yield scenario.case("get_head", "fragile_source_waits_eight_slots_at_most")


JOBS: list[Job] = [cases, fragile_sources]
