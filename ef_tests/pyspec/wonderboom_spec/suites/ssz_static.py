"""ssz_static: random values of every new or changed container."""

from collections.abc import Iterator
from functools import partial
from random import Random

from eth_consensus_specs.debug.encode import encode
from eth_consensus_specs.debug.random_value import RandomizationMode, get_random_ssz_object

from wonderboom_spec.case import Case, Job, to_hex
from wonderboom_spec.loader import load_spec

TYPES = (
    "SlotCheckpoint",
    "VoteData",
    "VoteAggregate",
    "VoteSlashing",
    "CrossForkSlashing",
    "SlotVotes",
    "SeatSelection",
    "SyncBundle",
    "GatewayRecord",
    "SignedGatewayRecord",
    "BeaconBlockBody",
    "BeaconBlock",
    "SignedBeaconBlock",
    "BeaconState",
)
REGION_TYPES = ("RegionChange", "SignedRegionChange")


def values(name: str) -> Iterator[Case]:
    spec = load_spec("minimal", WONDERBOOM_REGIONS=name in REGION_TYPES)
    container = getattr(spec, name)
    # Bit lists should reach past one 256-bit chunk.
    max_list_length = 600 if name == "SlotVotes" else 10
    for mode in RandomizationMode:
        for number in range(3 if mode.is_changing() else 1):
            rng = Random(f"{name} {mode.name} {number}")
            value = get_random_ssz_object(rng, container, 300, max_list_length, mode, chaos=False)
            root = spec.hash_tree_root(value)
            assert spec.hash_tree_root(container.decode_bytes(value.encode_bytes())) == root
            files = {"serialized": value, "roots": {"root": to_hex(root)}, "value": encode(value)}
            suite = f"ssz_{mode.to_name()}"
            yield Case(spec, f"ssz_static/{name}", f"case_{number}", files, suite, has_config=False)


JOBS: list[Job] = [partial(values, name) for name in TYPES + REGION_TYPES]
