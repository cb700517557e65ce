"""Bloom filters and the G-FIB made of them. Internal; docs/formats.md fixes the encoding."""

from .filter import BITS_PER_KEY, HASHES, MAX_BYTES, BloomFilter, hashes_of
from .gfib import GroupFib
from .keys import MAC_PREFIX, V4_PREFIX, address_key, ip_key, mac_key

__all__ = [
    "BITS_PER_KEY",
    "HASHES",
    "MAC_PREFIX",
    "MAX_BYTES",
    "V4_PREFIX",
    "BloomFilter",
    "GroupFib",
    "address_key",
    "hashes_of",
    "ip_key",
    "mac_key",
]
