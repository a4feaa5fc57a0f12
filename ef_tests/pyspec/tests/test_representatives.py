"""Which seats may report, with public and with secret representatives."""

from random import Random

import pytest

from wonderboom_spec.chain import Chain
from wonderboom_spec.keys import privkey, sign

KEYS = {index: privkey(index) for index in range(64)}


def selecting_proofs(chain: Chain, group: int = 0) -> dict[int, bytes]:
    spec = chain.spec
    tree = spec.get_tree(chain.state, 1)
    committee = spec.CommitteeId(index=group)
    return dict(spec.get_selecting_proofs(chain.state, tree, committee, KEYS))


def proof_of(chain: Chain, seat: int, slot: int = 1) -> bytes:
    """What the holder of a seat of group 0 in slot 1 signs for that group in `slot`."""
    spec = chain.spec
    committee = chain.spec.CommitteeId()
    holder = spec.get_seat_holder(spec.get_tree(chain.state, 1), committee, seat)
    return sign([holder], spec.compute_selection_root(chain.state, slot, committee))


def is_accepted(chain: Chain, seats: list[int], proofs: list[bytes]) -> bool:
    spec = chain.spec
    inbox = spec.Inbox(spec.get_tree(chain.state, 1), None)
    report = spec.Report(slot=1, seats=sum(1 << seat for seat in seats), proofs=proofs)
    try:
        spec.on_report(chain.state, inbox, report, set(KEYS))
    except AssertionError:
        assert not inbox.answers
        return False
    assert [seat for _, seat in inbox.answers] == seats
    return True


@pytest.fixture(scope="module")
def proofs(secret_chain: Chain) -> dict[int, bytes]:
    return selecting_proofs(secret_chain)


def test_public_report_has_low_seats_and_no_proofs(chain: Chain) -> None:
    assert chain.spec.get_candidate_seats() == range(16)
    assert is_accepted(chain, [0, 15], [])
    assert not is_accepted(chain, [0, 16], [])
    assert not is_accepted(chain, [0], [proof_of(chain, 0)])


def test_secret_report_has_one_proof_per_seat_in_order(
    secret_chain: Chain, proofs: dict[int, bytes]
) -> None:
    low = min(proofs)
    high = max(proofs)
    assert secret_chain.spec.get_candidate_seats() == range(128) and high >= 64
    assert is_accepted(secret_chain, [low, high], [proofs[low], proofs[high]])
    for wrong in ([], [low], [high, low], [low, high, high]):
        assert not is_accepted(secret_chain, [low, high], [proofs[seat] for seat in wrong])


def test_valid_proof_must_select_its_seat(secret_chain: Chain, proofs: dict[int, bytes]) -> None:
    seat = min(set(range(128)) - set(proofs))
    assert not is_accepted(secret_chain, [seat], [proof_of(secret_chain, seat)])


def test_selecting_proof_must_be_valid(secret_chain: Chain, proofs: dict[int, bytes]) -> None:
    seat = min(proofs)
    for_other_slots = (proof_of(secret_chain, seat, slot) for slot in range(2, 200))
    proof = next(p for p in for_other_slots if secret_chain.spec.is_selected(p, seat))
    assert not is_accepted(secret_chain, [seat], [proof])


def test_client_gets_only_its_own_seats(secret_chain: Chain, proofs: dict[int, bytes]) -> None:
    spec = secret_chain.spec
    state = secret_chain.state
    tree = spec.get_tree(state, 1)
    committee = spec.CommitteeId()
    keys = {index: KEYS[index] for index in range(32)}
    own = {s: p for s, p in proofs.items() if spec.get_seat_holder(tree, committee, s) in keys}
    assert 0 < len(own) < len(proofs)
    assert spec.get_selecting_proofs(state, tree, committee, keys) == own


def test_only_a_leaf_is_complete_in_secret_mode(secret_chain: Chain) -> None:
    spec = secret_chain.spec
    state = secret_chain.state
    tree = spec.get_tree(state, 1)
    parent = spec.Inbox(tree, None)
    for bundle in spec.build_bundles(state, tree, secret_chain.vote_data(1), KEYS):
        leaf = spec.Inbox(tree, spec.CommitteeId(index=bundle.group))
        spec.on_bundle(state, leaf, bundle, set(KEYS))
        assert spec.is_complete(leaf)
        seat, proof = max(selecting_proofs(secret_chain, bundle.group).items())
        report = spec.build_report(leaf, seat, proof, set(), Random(0))
        spec.on_report(state, parent, report, set(KEYS))
    assert len(parent.answers) == 2

    # As many answers as complete a public inbox
    parent.answers = {(c, seat): {} for c in spec.get_children(tree, None) for seat in range(16)}
    assert not spec.is_complete(parent)
