"""Drives a fork-choice store, and records what it did as the steps of a case."""

from wonderboom_spec.case import Case, broken_rule, to_hex
from wonderboom_spec.chain import Chain
from wonderboom_spec.loader import Ssz


def root_of(signed_block: Ssz) -> bytes:
    return bytes(signed_block.message.hash_tree_root())


class Scenario:
    """The last block of `chain` is the anchor. The store is checked after every step."""

    def __init__(self, chain: Chain) -> None:
        self.spec = chain.spec
        self.anchor = chain.blocks[-1]
        self.store = self.spec.get_forkchoice_store(chain.post, self.anchor.message)
        self.steps: list[dict[str, object]] = []
        self.files = {"anchor_state": chain.post, "anchor_block": self.anchor.message}

    def tick(self, slot: int, milliseconds: int = 0) -> None:
        time = slot * int(self.spec.config.SLOT_DURATION_MS) + milliseconds
        self.spec.on_tick(self.store, time)
        self._record("tick", time)

    def blocks(self, *signed_blocks: Ssz) -> None:
        for signed_block in signed_blocks:
            self.spec.on_block(self.store, signed_block)
            self._record("block", self._file("block", signed_block))

    def invalid_block(self, signed_block: Ssz, error: str) -> None:
        broken = broken_rule(lambda: self.spec.on_block(self.store, signed_block))
        assert broken == error, f"expected {error}, got {broken}"
        self._record("invalid_block", self._file("block", signed_block))

    def votes(self, aggregate: Ssz) -> None:
        self.spec.on_votes(self.store, aggregate)
        self._record("votes", self._file("votes", aggregate))

    def expect(self, head: Ssz, heaviest: Ssz = None) -> None:
        """Both are blocks. The heaviest is the head, unless it is given."""
        assert self.head == root_of(head)
        assert self.heaviest == root_of(head if heaviest is None else heaviest)

    def expect_slots(self, justified: int, finalized: int) -> None:
        assert (self.store.justified.slot, self.store.finalized.slot) == (justified, finalized)

    def case(self, handler: str, name: str) -> Case:
        return Case(self.spec, f"fork_choice/{handler}", name, {**self.files, "steps": self.steps})

    def _file(self, kind: str, value: Ssz) -> str:
        name = f"{kind}_{to_hex(value.hash_tree_root())}"
        self.files[name] = value
        return name

    def _record(self, step: str, value: object) -> None:
        store = self.store
        self.head = self.spec.get_head(store)
        self.heaviest = self.spec.get_heaviest(store)
        checks: dict[str, object] = {"head": to_hex(self.head), "heaviest": to_hex(self.heaviest)}
        self.source_block = self.spec.get_source_block(store, self.head)
        checks["source_block"] = to_hex(self.source_block)
        for name, checkpoint in (("justified", store.justified), ("finalized", store.finalized)):
            checks[name] = {"slot": int(checkpoint.slot), "root": to_hex(checkpoint.root)}
        self.steps += [{step: value}, {"checks": checks}]
