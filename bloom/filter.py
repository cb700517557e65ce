"""An immutable Bloom filter that the patched switch can test bit for bit."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from mmh3 import mmh3_32_uintdigest

VERSION = 1
HASHES = 16
MAX_HASHES = 32
BITS_PER_KEY = 28.0
MAX_BYTES = 60_000  # a filter must fit one OpenFlow message; past this it grows fuller, not larger
_KEY_STEP = 8


def hashes_of(key: bytes, count: int = HASHES) -> list[int]:
    """Murmur3 under the seeds 0 to count - 1.

    Deriving the indexes from two hashes is cheaper, but in filters this small it makes about fifty
    times as many false positives.
    """
    return [mmh3_32_uintdigest(key, seed) for seed in range(count)]


@dataclass(frozen=True, slots=True)
class BloomFilter:
    """Bit i is `bits[i // 8] >> i % 8 & 1`, and a hash h names bit `h % (8 * len(bits))`."""

    bits: bytes
    hashes: int = HASHES

    def __post_init__(self) -> None:
        if not 1 <= len(self.bits) <= MAX_BYTES:
            raise ValueError(f"a filter has 1 to {MAX_BYTES} bytes, not {len(self.bits)}")
        if not 1 <= self.hashes <= MAX_HASHES:
            raise ValueError(f"a filter has 1 to {MAX_HASHES} hashes, not {self.hashes}")

    @classmethod
    def of(cls, keys: Collection[bytes], bits_per_key: float = BITS_PER_KEY) -> "BloomFilter":
        """A filter sized for these keys. The same keys always give the same filter."""
        room = math.ceil(len(keys) / _KEY_STEP) * _KEY_STEP
        bits = bytearray(min(max(math.ceil(room * bits_per_key / 8), 1), MAX_BYTES))
        size = 8 * len(bits)
        count = min(max(round(size / max(room, _KEY_STEP) * math.log(2)), 1), HASHES) if keys else 1
        for key in keys:
            for value in hashes_of(key, count):
                index = value % size
                bits[index >> 3] |= 1 << (index & 7)
        return cls(bytes(bits), count)

    def matches(self, hashes: Sequence[int]) -> bool:
        """Tests a key by its `hashes_of`, of which there must be at least `self.hashes`."""
        bits = self.bits
        size = 8 * len(bits)
        for seed in range(self.hashes):
            index = hashes[seed] % size
            if not bits[index >> 3] >> (index & 7) & 1:
                return False
        return True

    def __contains__(self, key: bytes) -> bool:
        return self.matches(hashes_of(key, self.hashes))

    def false_positive_rate(self) -> float:
        """The chance that a key which was never added matches."""
        return (int.from_bytes(self.bits).bit_count() / (8 * len(self.bits))) ** self.hashes

    def encode(self) -> bytes:
        return bytes((VERSION, self.hashes)) + self.bits

    @classmethod
    def decode(cls, data: bytes) -> "BloomFilter":
        if len(data) < 3:
            raise ValueError(f"an encoded filter has at least 3 bytes, not {len(data)}")
        if data[0] != VERSION:
            raise ValueError(f"filter encoding {data[0]} is unknown: this release reads {VERSION}")
        return cls(data[2:], data[1])
