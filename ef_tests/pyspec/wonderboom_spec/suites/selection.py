"""tree/selection: the proofs that make a seat a secret representative."""

from collections.abc import Iterator
from typing import Any

from wonderboom_spec.case import Case, Job, to_hex
from wonderboom_spec.genesis import MIXED, genesis_state
from wonderboom_spec.keys import sign
from wonderboom_spec.loader import Spec, Ssz, State, load_spec


class Seats:
    """Collects the entries of one case."""

    def __init__(self, spec: Spec, state: State, slot: int) -> None:
        self.spec = spec
        self.state = state
        self.slot = slot
        self.tree = spec.get_tree(state, slot)
        self.entries: list[dict[str, Any]] = []

    def holder(self, committee: Ssz, seat: int) -> int:
        return int(self.spec.get_seat_holder(self.tree, committee, seat))

    def add(self, committee: Ssz, seat: int, proof: bytes, valid: bool) -> None:
        spec = self.spec
        assert spec.is_valid_selection_proof(self.state, self.tree, committee, seat, proof) == valid
        self.entries.append(
            {
                "level": int(committee.level),
                "index": int(committee.index),
                "seat": seat,
                "holder": self.holder(committee, seat),
                "proof": to_hex(proof),
                "selected": spec.is_selected(proof, seat),
                "valid": valid,
            }
        )

    def case(self, name: str) -> Case:
        assert {entry["selected"] for entry in self.entries} == {False, True}, name
        data = {"slot": self.slot, "seats": self.entries}
        return Case(self.spec, "tree/selection", name, {"pre": self.state, "data": data})


def _spec(fork_epoch: int) -> Spec:
    return load_spec(
        "minimal",
        WONDERBOOM_FORK_EPOCH=fork_epoch,
        WONDERBOOM_FANOUT=32,
        WONDERBOOM_REPRESENTATIVES="secret",
    )


def whole_committees() -> Iterator[Case]:
    spec = _spec(0)
    for name, balances, slot, committee in (
        ("leaf_committee", (32,) * 65, 3, spec.CommitteeId(level=0, index=2)),
        ("heavy_holders_next_epoch", (*MIXED, 32), 12, spec.CommitteeId(level=1, index=0)),
    ):
        seats = Seats(spec, genesis_state(spec, balances), slot)
        root = spec.compute_selection_root(seats.state, slot, committee)
        for seat in range(spec.SEATS_PER_COMMITTEE):
            seats.add(committee, seat, sign([seats.holder(committee, seat)], root), valid=True)
        # One proof selects some of its holder's seats and not others.
        outcomes = {(entry["proof"], entry["selected"]) for entry in seats.entries}
        assert len(outcomes) > len({proof for proof, _ in outcomes}), name
        yield seats.case(name)


def wrong_proofs() -> Iterator[Case]:
    spec = _spec(1)
    state = spec.advance_state(genesis_state(spec, (32,) * 65), 8)
    committee = spec.CommitteeId(level=0, index=1)

    def root(
        slot: int = 8,
        level: int = 0,
        index: int = 1,
        domain_type: bytes = spec.DOMAIN_SEAT_SELECTION,
        epoch: int = 1,
    ) -> bytes:
        selection = spec.SeatSelection(slot=slot, level=level, index=index)
        domain = spec.get_domain(state, domain_type, epoch)
        return bytes(spec.compute_signing_root(selection, domain))

    def case(name: str, wrong_root: bytes, offset: int = 0, fixed: bytes = b"") -> Case:
        """A wrong proof that selects its seat and one that does not, each after the true one."""
        seats = Seats(spec, state, 8)
        outcomes = set()
        for seat in range(spec.SEATS_PER_COMMITTEE):
            holder = seats.holder(committee, seat)
            proof = fixed or sign([(holder + offset) % 65], wrong_root)
            if spec.is_selected(proof, seat) not in outcomes:
                outcomes.add(spec.is_selected(proof, seat))
                seats.add(committee, seat, sign([holder], root()), valid=True)
                seats.add(committee, seat, proof, valid=False)
            if len(outcomes) == 2:
                return seats.case(name)
        raise AssertionError(f"{name}: no wrong proof selects its seat")

    yield case("wrong_holder", root(), offset=1)
    yield case("wrong_slot", root(slot=9))
    yield case("wrong_level", root(level=1))
    yield case("wrong_index", root(index=0))
    yield case("level_and_index_swapped", root(level=1, index=0))
    yield case("wrong_domain", root(domain_type=spec.DOMAIN_SELECTION_PROOF))
    yield case("fulu_fork_version", root(epoch=0))
    yield case("point_at_infinity", root(), fixed=bytes(spec.G2_POINT_AT_INFINITY))
    yield case("not_a_point", root(), fixed=b"\xff" * 96)


JOBS: list[Job] = [whole_committees, wrong_proofs]
