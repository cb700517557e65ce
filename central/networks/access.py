"""Which edges may have a part in a network, and what they are told of it."""

from collections.abc import Iterable
from fnmatch import fnmatchcase

from msgspec.structs import replace

from ...wire.links.networks import ANY_EDGE, Network


def allows(patterns: Iterable[str], edge: str) -> bool:
    return any(pattern == edge or fnmatchcase(edge, pattern) for pattern in patterns)


def bare(network: Network) -> Network:
    return replace(network, reserved=(), edges=ANY_EDGE)
