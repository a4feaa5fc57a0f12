"""Carries one slot's votes up a tree of honest representatives, by the specification's rules."""

from collections.abc import Iterable, Mapping
from random import Random
from typing import Any, TypeAlias

from wonderboom_spec.keys import privkey
from wonderboom_spec.loader import Spec, Ssz, State

Inbox: TypeAlias = Any


def run_tree(
    spec: Spec, state: State, slot: int, votes: Mapping[Ssz, Iterable[int]], rng: Random
) -> Inbox:
    """The proposer's inbox. One gateway has all validators, so a committee sends one report."""
    tree = spec.get_tree(state, slot)
    everyone = set(tree.row)
    bundles = [
        bundle
        for data, voters in votes.items()
        for bundle in spec.build_bundles(state, tree, data, {i: privkey(i) for i in voters})
    ]

    def fill_inbox(committee: Ssz) -> Inbox:
        inbox = spec.Inbox(tree, committee)
        children = spec.get_children(tree, committee)
        for child in children:
            report = spec.build_report(fill_inbox(child), 0, None, set(), rng)
            report.seats = 2**16 - 1
            spec.on_report(state, inbox, report, everyone)
        for bundle in bundles:
            if not children and bundle.group == committee.index:
                spec.on_bundle(state, inbox, bundle, everyone)
        return inbox

    return fill_inbox(None)
