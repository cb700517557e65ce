"""Security groups: their records, and the messages that give an edge their rules and members.

Members are kept as *rows*: a bitmap for each block of 128 addresses that has any. So a change is one row,
and addresses that were allocated in turn take little room, in a message and in the switch.
"""

from typing import Annotated, Literal

from msgspec import Meta

from .messages import Message, Record, Tenant

ROW_BITS = 7
PROTOCOLS = {"icmp": 1, "tcp": 6, "udp": 17, "icmpv6": 58, "sctp": 132}

RowKey = Annotated[bytes, Meta(min_length=4, max_length=16)]  # the block's first address
Bitmap = Annotated[bytes, Meta(max_length=2**ROW_BITS // 8)]


class SecurityRule(Record, frozen=True):
    """What is left out matches anything."""

    direction: Literal["in", "out"]
    protocol: str | int | None = None  # a name of PROTOCOLS where there is one. "icmp" is of both families
    port: int | str | None = None  # or FIRST-LAST
    remote: str = ""  # a prefix, or else a group, whose name cannot have a slash

    @property
    def remote_group(self) -> str:
        return "" if "/" in self.remote else self.remote

    def protocols(self) -> tuple[int, ...]:
        if self.protocol == "icmp":
            return PROTOCOLS["icmp"], PROTOCOLS["icmpv6"]
        return () if self.protocol is None else (PROTOCOLS.get(str(self.protocol)) or int(self.protocol),)

    def ports(self) -> range:
        first, _, last = str("0-65535" if self.port is None else self.port).partition("-")
        return range(int(first), int(last or first) + 1)

    def __str__(self) -> str:
        words = [self.direction, "any" if self.protocol is None else self.protocol]
        words += [] if self.port is None else [self.port]
        words += ["from" if self.direction == "in" else "to", self.remote] if self.remote else []
        return " ".join(map(str, words))


class SecurityGroup(Record, frozen=True):
    name: str
    rules: tuple[SecurityRule, ...] = ()


class GroupRules(Message, frozen=True):
    group: SecurityGroup


class Members(Message, frozen=True):
    """A group's addresses on one network: all its rows, or those that have changed."""

    group: str
    tenant: Tenant
    rows: dict[RowKey, Bitmap] = {}
    complete: bool = False


def row_of(ip: bytes) -> tuple[bytes, int]:
    """An address's row, and its bit there."""
    place = ip[-1] % 2**ROW_BITS
    return ip[:-1] + bytes((ip[-1] - place,)), 1 << place
