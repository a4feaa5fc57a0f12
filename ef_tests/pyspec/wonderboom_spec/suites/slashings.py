"""operations/vote_slashing and operations/cross_fork_slashing."""

from collections.abc import Iterable, Iterator
from functools import cache

from wonderboom_spec.case import Case, Job, operation_case
from wonderboom_spec.chain import ABSENTEES, DIFFERENCE, Chain, healthy_chain
from wonderboom_spec.genesis import MIXED, NEVER, genesis_state
from wonderboom_spec.loader import Ssz, load_spec
from wonderboom_spec.operations import double_vote, evidence, indexed_attestation, slashed

PENDING = 60
EXITED = 61
WITHDRAWABLE = 62
SLASHED = 63
IMMUNE = [PENDING, WITHDRAWABLE, SLASHED]
PAIR = [10, 11]
LAST_SLOT = 2**64 - 1


@cache
def _chain() -> Chain:
    """At slot 35, after a fork at slot 32."""
    spec = load_spec("minimal", WONDERBOOM_FORK_EPOCH=4, MIN_VALIDATOR_WITHDRAWABILITY_DELAY=2)
    lifetimes = {PENDING: (99, NEVER), EXITED: (0, 3), WITHDRAWABLE: (0, 2)}
    chain = Chain(spec, genesis_state(spec, MIXED, lifetimes)).skip(32).extend(1)
    chain.propose(vote_slashings=[double_vote(chain, [SLASHED])])
    return chain


def _case(chain: Chain, name: str, slashing: Ssz, outcome: Iterable[int] | str) -> Case:
    """`outcome` is who gets slashed, or the rule that is broken."""
    is_vote = isinstance(slashing, chain.spec.VoteSlashing)
    handler = "vote_slashing" if is_vote else "cross_fork_slashing"
    if isinstance(outcome, str):
        return operation_case(chain, handler, f"invalid_{name}", slashing, outcome)
    case = operation_case(chain, handler, name, slashing)
    assert slashed(case.post) - slashed(chain.state) == set(outcome), name
    return case


def _offenders(chain: Chain) -> dict[str, tuple[list[int], list[int], list[int] | str]]:
    """The signers of the two messages, and the outcome."""
    proposer = [int(chain.spec.get_beacon_proposer_index(chain.state))]
    return {
        "partial_overlap": ([9, 10, 11], [10, 11, 12], PAIR),
        "unequal_balances": ([0, 3, 7, 20], [0, 3, 7, 20], [0, 3, 7, 20]),
        "everyone": (list(range(64)), list(range(64)), [*range(60), EXITED]),
        "proposer_itself": (proposer, proposer, proposer),
        "exited_validator": ([EXITED], [EXITED], [EXITED]),
        "some_not_slashable": ([10, *IMMUNE], [10, *IMMUNE], [10]),
        "no_common_signer": ([10], [11], "NobodySlashable"),
        "already_slashed": ([SLASHED], [SLASHED], "NobodySlashable"),
        "not_yet_active": ([PENDING], [PENDING], "NobodySlashable"),
        "withdrawable": ([WITHDRAWABLE], [WITHDRAWABLE], "NobodySlashable"),
    }


def _spoiled(chain: Chain, vote: Ssz) -> Iterator[tuple[str, Ssz, str]]:
    """Each way for a piece of evidence by `PAIR` to be invalid."""
    bitmap = chain.spec.encode_bitmap
    yield "absentee_encoding", chain.aggregate(vote.data, PAIR, ABSENTEES), "EvidenceEncoding"
    yield "difference_encoding", chain.aggregate(vote.data, PAIR, DIFFERENCE), "EvidenceEncoding"
    yield "no_signers", chain.aggregate(vote.data, ()), "NoSigners"
    for name, participants, rule in (
        ("signature", bitmap({*PAIR, 12}), "InvalidSignature"),
        ("signer_past_registry", bitmap({*PAIR, 64}), "OutOfRange"),
        ("cut_bitmap", bitmap(set(PAIR))[:-1], "Truncated"),
    ):
        changed = vote.copy()
        changed.participants = participants
        yield name, changed, rule


def vote_slashings() -> Iterator[Case]:
    chain = _chain()
    slashing = chain.spec.VoteSlashing
    links: dict[str, tuple[tuple[int, int], tuple[int, int], list[int] | str]] = {
        "different_sources": ((32, 34), (33, 34), PAIR),
        "surround": ((31, 34), (32, 33), PAIR),
        "future_slots": ((1000, 2000), (1001, 1999), PAIR),
        "slots_before_fork": ((1, 20), (2, 19), PAIR),
        "targets_on_both_sides_of_fork": ((1, 32), (2, 31), PAIR),
        "last_slot": ((0, LAST_SLOT), (1, LAST_SLOT), PAIR),
        "source_after_target": ((31, 34), (50, 33), PAIR),
        "same_vote": ((32, 34), (32, 34), "VotesNotSlashable"),
        "surrounded_first": ((32, 33), (31, 34), "VotesNotSlashable"),
        "same_source": ((32, 34), (32, 33), "VotesNotSlashable"),
        "consecutive": ((32, 33), (33, 34), "VotesNotSlashable"),
        "overlapping": ((31, 33), (32, 34), "VotesNotSlashable"),
    }
    for name, (first, second, outcome) in links.items():
        votes = {"vote_1": evidence(chain, *first, PAIR), "vote_2": evidence(chain, *second, PAIR)}
        yield _case(chain, name, slashing(**votes), outcome)

    for name, (signers_1, signers_2, outcome) in _offenders(chain).items():
        vote_1 = evidence(chain, 32, 34, signers_1)
        vote_2 = evidence(chain, 33, 34, signers_2)
        yield _case(chain, name, slashing(vote_1=vote_1, vote_2=vote_2), outcome)

    double = double_vote(chain, PAIR)
    yield _case(chain, "different_roots", double, PAIR)
    for field in ("vote_1", "vote_2"):
        for name, vote, rule in _spoiled(chain, getattr(double, field)):
            changed = double.copy()
            setattr(changed, field, vote)
            yield _case(chain, f"{field}_{name}", changed, rule)


def cross_fork_slashings() -> Iterator[Case]:
    chain = _chain()

    def case(name: str, vote: Ssz, attestation: Ssz, outcome: list[int] | str) -> Case:
        slashing = chain.spec.CrossForkSlashing(vote=vote, attestation=attestation)
        return _case(chain, name, slashing, outcome)

    # A vote's slots, then an attestation's epochs.
    links: dict[str, tuple[tuple[int, int], tuple[int, int], list[int] | str]] = {
        "surround": ((8, 33), (2, 3), PAIR),
        "by_one_slot_on_each_side": ((15, 25), (2, 3), PAIR),
        "last_slot": ((0, LAST_SLOT), (1, 2), PAIR),
        "source_epoch_past_last_slot": ((8, 33), (2**61, 3), PAIR),
        "same_source": ((16, 33), (2, 3), "NotSlashableAcrossFork"),
        "same_target": ((8, 24), (2, 3), "NotSlashableAcrossFork"),
        "honest_first_vote": ((24, 32), (2, 3), "NotSlashableAcrossFork"),
        "attestation_surrounds": ((9, 23), (1, 3), "NotSlashableAcrossFork"),
        "attestation_at_fork_epoch": ((8, 34), (2, 4), "NotSlashableAcrossFork"),
    }
    for name, (slots, epochs, outcome) in links.items():
        attestation = indexed_attestation(chain, *epochs, PAIR)
        yield case(name, evidence(chain, *slots, PAIR), attestation, outcome)

    for name, (signers, attesters, outcome) in _offenders(chain).items():
        attestation = indexed_attestation(chain, 2, 3, attesters)
        yield case(name, evidence(chain, 8, 33, signers), attestation, outcome)

    vote = evidence(chain, 8, 33, PAIR)
    attestation = indexed_attestation(chain, 2, 3, PAIR)
    for name, spoiled, rule in _spoiled(chain, vote):
        yield case(f"vote_{name}", spoiled, attestation, rule)
    for name, attesters in (
        ("no_attesters", []),
        ("unsorted_attesters", [11, 10]),
        ("repeated_attester", [10, 10]),
        ("attester_past_registry", [10, 64]),
    ):
        yield case(name, vote, indexed_attestation(chain, 2, 3, attesters), "BadAttestingIndices")
    attestation.attesting_indices.append(12)
    yield case("attestation_signature", vote, attestation, "InvalidSignature")


def mainnet() -> Iterator[Case]:
    chain = healthy_chain(4, preset="mainnet", balances=MIXED)
    yield _case(chain, "different_roots", double_vote(chain, [0, 10]), [0, 10])
    slashing = chain.spec.CrossForkSlashing(
        vote=evidence(chain, 0, 100, PAIR), attestation=indexed_attestation(chain, 1, 2, PAIR)
    )
    yield _case(chain, "fork_at_genesis", slashing, "NotSlashableAcrossFork")


JOBS: list[Job] = [vote_slashings, cross_fork_slashings, mainnet]
