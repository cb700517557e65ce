"""OpenFlow 1.3 actions and instructions, with the Open vSwitch extensions that the pipeline uses."""

import struct
from collections.abc import Iterator, Sequence

from ...bloom import BloomFilter
from .fields import Field

NICIRA = 0x00002320
IN_PORT, CONTROLLER, ANY = 0xFFFFFFF8, 0xFFFFFFFD, 0xFFFFFFFF
_MOVE, _LOAD, _RESUBMIT, _CONTROLLER, _CLONE, _CHECK_LARGER, _BLOOM = 6, 7, 14, 20, 42, 49, 240
_OUTPUT_TO, _TRACK, _NAT, _UNTRACK, _LEARN = 15, 35, 36, 43, 45
_REASON_ACTION = 1
REPORT_REMOVAL = 1  # a flag of `learn`
QUIETLY = 1 << 15  # another, which only the switch of ovs-patches/ has: the new rule causes no revalidation
_CONSTANT, _LOADED = 1 << 13, 1 << 11  # in a part of a learned rule


def _extension(subtype: int, body: bytes) -> bytes:
    body += bytes(-(10 + len(body)) % 8)
    return struct.pack("!HHIH", 0xFFFF, 10 + len(body), NICIRA, subtype) + body


def output(port: int) -> bytes:
    return struct.pack("!HHIH6x", 0, 16, port, 0)


def output_to(port: Field) -> bytes:
    """To the port whose number is in a register."""
    return _extension(_OUTPUT_TO, struct.pack("!HIH", 15, port.nxm, 0))


def group(number: int) -> bytes:
    return struct.pack("!HHI", 22, 8, number)


def set_field(field: Field, value: int | bytes, mask: int | None = None) -> bytes:
    """A mask needs OpenFlow 1.5, where it takes the place of `load`."""
    entry = field(value, mask)
    entry += bytes(-(4 + len(entry)) % 8)
    return struct.pack("!HH", 25, 4 + len(entry)) + entry


def load(field: Field, value: int, offset: int = 0, bits: int = 1) -> bytes:
    """Sets part of a field."""
    return _extension(_LOAD, struct.pack("!HIQ", offset << 6 | bits - 1, field.nxm, value))


def move(source: Field, target: Field, bits: int | None = None, offset: int = 0, start: int = 0) -> bytes:
    """Copies `bits` of one field, by default all, from `start` on to `offset` in another."""
    body = struct.pack("!HHHII", bits or 8 * source.size, start, offset, source.nxm, target.nxm)
    return _extension(_MOVE, body)


def resubmit(table: int) -> bytes:
    return _extension(_RESUBMIT, struct.pack("!HB", IN_PORT & 0xFFFF, table))


def jumps(actions: bytes) -> Iterator[int]:
    """The tables that these actions go on to."""
    offset = 0
    while offset < len(actions):
        kind, length, subtype, table = struct.unpack_from(
            "!HH4xH2xB", actions[offset : offset + 16].ljust(16)
        )
        is_extension = kind == 0xFFFF
        if is_extension and subtype == _RESUBMIT:
            yield table
        elif is_extension and subtype == _TRACK:
            yield actions[offset + 18]
        offset += 16 if is_extension and subtype == _CLONE else length


def clone(actions: bytes) -> bytes:
    return _extension(_CLONE, bytes(6) + actions)


def track(zone: int | Field, table: int, commit: bool = False, nat: bytes = b"") -> bytes:
    """Looks the packet's connection up. A copy that has the result, and is translated, goes on to `table`."""
    source, number = (0, zone) if isinstance(zone, int) else (zone.nxm, 15)
    return _extension(_TRACK, struct.pack("!HIHB5x", commit, source, number, table) + nat)


def nat(source: bytes = b"", target: bytes = b"") -> bytes:
    """For `track`: a new connection gets this address. One that exists is translated as before."""
    address = source or target
    return _extension(
        _NAT,
        struct.pack("!2xHH", bool(source) + 2 * bool(target), {0: 0, 4: 1, 16: 4}[len(address)]) + address,
    )


UNTRACK = _extension(_UNTRACK, b"")
DECREMENT_TTL = struct.pack("!HH4x", 24, 8)


def check_larger(size: int, target: Field, bit: int) -> bytes:
    """Sets a bit to whether the frame, or each segment of an offloaded one, has more than `size` bytes.

    The datapath runs the rest of the rule on a copy, so a meter there drops only that copy. `clone` gives
    no such promise: the switch leaves it out unless the meter stands in the clone itself.
    """
    return _extension(_CHECK_LARGER, struct.pack("!HHI", size, bit, target.nxm))


def controller(controller_id: int) -> bytes:
    """Sends the whole packet to the connections that have this id."""
    return _extension(_CONTROLLER, struct.pack("!HHB", 0xFFFF, controller_id, _REASON_ACTION))


def learn(
    table: int, priority: int, parts: bytes, *, cookie: int, hard: int, limit: int = 0, flags: int = 0
) -> bytes:
    """Makes a rule, unless `limit` have its cookie. One that is there already only gets a new timeout."""
    return _extension(
        _LEARN, struct.pack("!HHHQHB5xI4x", 0, hard, priority, cookie, flags, table, limit) + parts
    )


def learned_match(target: Field, source: Field) -> bytes:
    """A part of a learned rule: it matches in `target` what this packet has in `source`."""
    return struct.pack("!HIHIH", 8 * source.size, source.nxm, 0, target.nxm, 0)


def learned_copy(target: Field, source: Field) -> bytes:
    """Another: it sets `target` to that."""
    return struct.pack("!HIHIH", _LOADED | 8 * source.size, source.nxm, 0, target.nxm, 0)


def learned_bit(target: Field, offset: int) -> bytes:
    """Another: it sets one bit."""
    return struct.pack("!HHIH", _CONSTANT | _LOADED | 1, 1, target.nxm, offset)


def bloom(key: Sequence[Field], tested: BloomFilter, target: Field, bit: int, counter: int = 0) -> bytes:
    """Sets a bit to whether the key is in the filter. Only the switch of ovs-patches/ has this action."""
    head = struct.pack("!BBHHII", tested.hashes, len(key), bit, len(tested.bits), counter, target.nxm)
    return _extension(_BLOOM, head + b"".join(field.nxm.to_bytes(4) for field in key) + tested.bits)


def apply(actions: bytes, meter: int = 0) -> bytes:
    """A rule's instructions: pass the meter, if there is one, and then run the actions."""
    metered = struct.pack("!HHI", 6, 8, meter) if meter else b""
    return metered + (struct.pack("!HH4x", 4, 8 + len(actions)) + actions if actions else b"")
