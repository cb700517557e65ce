"""The OpenFlow 1.3 messages that the daemons exchange with a bridge.

They are packed by hand because a general codec takes a hundred times as long for a flow-mod, and doubles
an agent's memory. The tests compare the bytes with os-ken's and with what `ovs-ofctl` reads in them.
"""

import struct
from collections.abc import Iterable, Iterator
from enum import IntEnum
from typing import NamedTuple

from ..budgets import BURST
from ..errors import ProtocolError
from .actions import ANY, NICIRA
from .fields import IN_PORT

VERSION = 4
MAX_MESSAGE = 0xFFFF
HEADER = struct.Struct("!BBHI")
ALL_TABLES = 0xFF
NO_BUFFER = 0xFFFFFFFF
EXACT_COOKIE = 2**64 - 1
_ONF = 0x4F4E4600


class Type(IntEnum):
    HELLO = 0
    ERROR = 1
    ECHO_REQUEST = 2
    ECHO_REPLY = 3
    EXPERIMENTER = 4
    FEATURES_REQUEST = 5
    FEATURES_REPLY = 6
    SET_CONFIG = 9
    PACKET_IN = 10
    FLOW_REMOVED = 11
    PACKET_OUT = 13
    FLOW_MOD = 14
    MULTIPART_REQUEST = 18
    MULTIPART_REPLY = 19
    BARRIER_REQUEST = 20
    BARRIER_REPLY = 21
    ROLE_REQUEST = 24
    ROLE_REPLY = 25
    SET_ASYNC = 28
    METER_MOD = 29


class Command(IntEnum):
    ADD = 0
    DELETE = 3
    DELETE_STRICT = 4


class MeterCommand(IntEnum):
    ADD = 0
    MODIFY = 1
    DELETE = 2


class Role(IntEnum):
    NO_CHANGE = 0
    EQUAL = 1
    MASTER = 2
    SLAVE = 3


class Flow(NamedTuple):
    """A rule as the switch reports it."""

    table: int
    priority: int
    cookie: int
    match: bytes
    instructions: bytes = b""
    packets: int = 0
    octets: int = 0
    idle: int = 0
    hard: int = 0


class Meter(NamedTuple):
    """Drops what exceeds `rate` packets, or kilobits, a second.

    With `at_once` it also drops what exceeds so many kilobits in one millisecond, and so any larger frame.
    """

    rate: int
    kilobits: bool = False
    at_once: int = 0
    burst: int = 0  # by default `BURST` seconds' worth

    def with_burst(self, most: int) -> "Meter":
        """Never a longer one than the default."""
        return self._replace(burst=most if most < BURST * self.rate else 0)


def message(kind: Type, body: bytes = b"", xid: int = 0) -> bytes:
    if 8 + len(body) > MAX_MESSAGE:
        raise ValueError(f"an OpenFlow message holds {MAX_MESSAGE} bytes, and this one needs {8 + len(body)}")
    return HEADER.pack(VERSION, kind, 8 + len(body), xid) + body


def with_xid(data: bytes, xid: int) -> bytes:
    return data[:4] + xid.to_bytes(4) + data[8:]


def pack_match(match: bytes) -> bytes:
    return struct.pack("!HH", 1, 4 + len(match)) + match + bytes(-(4 + len(match)) % 8)


def unpack_match(data: bytes, offset: int) -> tuple[bytes, int]:
    """The match at `offset`, and where its padding ends."""
    length = int.from_bytes(data[offset + 2 : offset + 4])
    end = offset + (length + 7) // 8 * 8
    if length < 4 or end > len(data):
        raise ProtocolError("a match runs past the end of its message")
    return data[offset + 4 : offset + length], end


def subscribe(controller_id: int, removals: bool) -> bytes:
    """Asks for the packet-ins sent to this controller id, perhaps for removed rules, and for nothing else."""
    first_fragments_have_ports = 3
    return (
        message(Type.EXPERIMENTER, struct.pack("!II6xH", NICIRA, 20, controller_id))
        + message(Type.SET_CONFIG, struct.pack("!HH", first_fragments_have_ports, 0xFFFF))
        + message(Type.SET_ASYNC, struct.pack("!6I", 0b10, 0, 0, 0, 0b1111 if removals else 0, 0))
    )


def flow_mod(
    command: Command,
    table: int,
    match: bytes = b"",
    instructions: bytes = b"",
    *,
    priority: int = 0,
    cookie: int = 0,
    cookie_mask: int = 0,
    idle: int = 0,
    hard: int = 0,
    report_removal: bool = False,
    out_port: int = ANY,
) -> bytes:
    head = struct.pack("!QQBBHHH", cookie, cookie_mask, table, command, idle, hard, priority)
    rest = struct.pack("!IIIH2x", NO_BUFFER, out_port, ANY, report_removal)
    return message(Type.FLOW_MOD, head + rest + pack_match(match) + instructions)


def addition(flow: Flow, report_removal: bool) -> bytes:
    table, priority, cookie, match, instructions, _, _, idle, hard = flow
    settings = {"priority": priority, "cookie": cookie, "idle": idle, "hard": hard}
    return flow_mod(Command.ADD, table, match, instructions, report_removal=report_removal, **settings)


def deletions_for_port(number: int) -> bytes:
    """Deletes each rule that takes frames from a port, or sends them to it."""
    return flow_mod(Command.DELETE, ALL_TABLES, out_port=number) + flow_mod(
        Command.DELETE, ALL_TABLES, IN_PORT(number)
    )


def packet_out(in_port: int, actions: bytes, frame: bytes) -> bytes:
    return message(Type.PACKET_OUT, struct.pack("!IIH6x", NO_BUFFER, in_port, len(actions)) + actions + frame)


def flush_zone(zone: int) -> bytes:
    """Forgets the connections that a zone tracks."""
    return message(Type.EXPERIMENTER, struct.pack("!II6xH", NICIRA, 29, zone))


def meter_mod(command: MeterCommand, number: int, meter: Meter | None = None) -> bytes:
    settings = _meter_settings(number, meter) if meter else struct.pack("!HI", 0, number)
    return message(Type.METER_MOD, command.to_bytes(2) + settings)


def _meter_settings(number: int, meter: Meter) -> bytes:
    flags = 0b100 | (0b01 if meter.kilobits else 0b10)  # with a burst
    bands = [(meter.rate, meter.burst or BURST * meter.rate)]
    bands += [(1000 * meter.at_once, meter.at_once)] * bool(meter.at_once)
    return struct.pack("!HI", flags, number) + b"".join(struct.pack("!HHII4x", 1, 16, *one) for one in bands)


def bundle(changes: Iterable[bytes], bundle_id: int = 1) -> list[bytes]:
    """Messages that apply the changes in order and at once, or not at all. All have the xid 0."""
    atomic_and_ordered, open_request, commit_request = 3, 0, 4

    def wrap(kind: int, control: int, inner: bytes = b"") -> bytes:
        head = struct.pack("!IIIHH", _ONF, kind, bundle_id, control, atomic_and_ordered)
        return message(Type.EXPERIMENTER, head + inner)

    added = [wrap(2301, 0, change) for change in changes]
    return [wrap(2300, open_request), *added, wrap(2300, commit_request)]


def role_request(role: Role, generation: int) -> bytes:
    return message(Type.ROLE_REQUEST, struct.pack("!I4xQ", role, generation))


def parse_role(body: bytes) -> tuple[int, int]:
    """The role and the generation id, which is 0 if the switch has none yet."""
    return int.from_bytes(body[:4]), int.from_bytes(body[8:16]) % EXACT_COOKIE


def is_slave_error(data: bytes) -> bool:
    return data[1] == Type.ERROR and data[8:12] == b"\0\x01\0\x0a"


def flows_request(table: int = ALL_TABLES, cookie: int = 0, cookie_mask: int = 0) -> bytes:
    body = struct.pack("!HH4xB3xII4xQQ", 1, 0, table, ANY, ANY, cookie, cookie_mask) + pack_match(b"")
    return message(Type.MULTIPART_REQUEST, body)


def meters_request() -> bytes:
    return message(Type.MULTIPART_REQUEST, struct.pack("!HH4xI4x", 10, 0, ANY))


def meter_counts_request() -> bytes:
    return message(Type.MULTIPART_REQUEST, struct.pack("!HH4xI4x", 9, 0, ANY))


def ports_request() -> bytes:
    return message(Type.MULTIPART_REQUEST, struct.pack("!HH4x", 13, 0))


def parse_ports(body: bytes) -> dict[int, bytes]:
    """The first 15 bytes of each port's name, by its number."""
    if len(body) % 64:
        raise ProtocolError("a list of ports has a wrong length")
    return {number: name.partition(b"\0")[0] for number, name in struct.iter_unpack("!I12x16s32x", body)}


def records(body: bytes, least: int, length_at: int = 0) -> Iterator[bytes]:
    offset = 0
    while offset < len(body):
        length = int.from_bytes(body[offset + length_at : offset + length_at + 2])
        if length < least or offset + length > len(body):
            raise ProtocolError("a record in a reply has a wrong length")
        yield body[offset : offset + length]
        offset += length


def parse_flows(body: bytes) -> list[Flow]:
    flows = []
    for record in records(body, 56):
        table, priority, idle, hard, cookie, packets, octets = struct.unpack_from("!2xB9xHHH6xQQQ", record)
        match, end = unpack_match(record, 48)
        flows.append(Flow(table, priority, cookie, match, record[end:], packets, octets, idle, hard))
    return flows


def parse_meters(body: bytes) -> dict[int, Meter | None]:
    """None stands for a meter that `meter_mod` cannot have made."""
    meters = {}
    for record in records(body, 8):
        number = int.from_bytes(record[4:8])
        rate, at_once = int.from_bytes(record[12:16]), int.from_bytes(record[32:36])
        meter = Meter(rate % (2**32 // BURST), bool(record[3] & 1), at_once % (2**32 // 1000))
        meter = meter.with_burst(int.from_bytes(record[16:20]))
        meters[number] = meter if record[2:] == _meter_settings(number, meter) else None
    return meters


def parse_meter_counts(body: bytes) -> dict[int, tuple[int, int]]:
    """For each meter, the packets that have come to it, and those that it has dropped for `at_once`."""
    return {
        int.from_bytes(record[:4]): (int.from_bytes(record[16:24]), int.from_bytes(record[56:64]))
        for record in records(body, 40, length_at=4)
    }


def parse_packet_in(data: bytes) -> tuple[bytes, bytes]:
    """The match, which holds the port and the registers, and the frame."""
    match, end = unpack_match(data, 24)
    return match, data[end + 2 :]


def parse_flow_removed(data: bytes) -> tuple[Flow, bool]:
    """The rule, and whether it timed out rather than was deleted."""
    match, _ = unpack_match(data, 48)
    cookie, priority, reason, table = struct.unpack_from("!QHBB", data, 8)
    return Flow(table, priority, cookie, match), reason < 2


_ERRORS = {1: "bad request", 2: "bad action", 3: "bad instruction", 4: "bad match", 5: "flow-mod failed"}


def describe_error(data: bytes) -> str:
    """The error, and the start of the message that caused it, which `ovs-ofctl ofp-print` can decode."""
    kind, code = int.from_bytes(data[8:10]), int.from_bytes(data[10:12])
    cause = data[16 if kind == 0xFFFF else 12 :][:160]
    return f"{_ERRORS.get(kind, f'error type {kind}')}, code {code}, for the message {cause.hex()}"
