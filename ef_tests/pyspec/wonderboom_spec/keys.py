"""The validators' keys, which follow from their indices."""

from collections.abc import Iterable
from functools import cache
from hashlib import sha256

from eth_consensus_specs.utils import bls

CURVE_ORDER = 0x73EDA753299D7D483339D80809A1D80553BDA402FFFE5BFEFFFFFFFF00000001


def privkey(index: int) -> int:
    """Hashed, so that different sets of validators never have the same sum of keys."""
    return int.from_bytes(sha256(b"validator %d" % index).digest()) % CURVE_ORDER


@cache
def pubkey(index: int) -> bytes:
    return bytes(bls.SkToPk(privkey(index)))


def sign(signers: Iterable[int], root: bytes) -> bytes:
    """The aggregate signature of `signers`, who may repeat or be nobody."""
    return bytes(bls.Sign(sum(map(privkey, signers)) % CURVE_ORDER, root))
