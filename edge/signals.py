"""Signals: datagrams between any two agents, carried in the tunnel on VNI 0.

They serve edges that have no peer link to each other, and they test the data path itself. Each is either
repeated or backed by a timeout, since any may be lost. One that a tenant's host can cause has that tenant in
the low half of its source address, so that the far switch counts it against the tenant's own budget.
"""

import functools
import operator
import zlib
from typing import Annotated, Any

import msgspec
from msgspec import Meta

from ..wire.links.messages import VERSION, Address, Advert, Mac, Record, Standing, Tenant

TO_AGENT = bytes.fromhex("024c43000001")
TO_REFLECTOR = bytes.fromhex("024c43000002")  # the far switch sends these back without its agent
_SOURCE, _TYPE = bytes.fromhex("024c43"), bytes.fromhex("88b5")

SERIALS = 2**24

MacOrIp = Annotated[bytes, Meta(min_length=4, max_length=16)]


class Signal(Record, tag=True, frozen=True):
    pass


class Probe(Signal, frozen=True):
    """The kernel datapath goes on reflecting plain ones from its cache when ovs-vswitchd is dead.

    A `serial` is also put in the source address, which the far switch clears. That makes a new datapath flow
    of each, so only a switch that can still take new flows answers.
    """

    serial: Annotated[int, Meta(ge=0, lt=SERIALS)] = 0


def serial_for(count: int) -> int:
    """Of a sender's probe with this running number. It is never 0, which is a plain one's."""
    return 1 + count % (SERIALS - 1)


class WhoHas(Signal, frozen=True):
    tenant: Tenant
    mac: MacOrIp


class Has(Signal, frozen=True):
    tenant: Tenant
    mac: MacOrIp
    here: bool


class Claim(Signal, frozen=True):
    """This host is at the sender: heard there if `active`, else only announced."""

    tenant: Tenant
    mac: Mac
    active: bool
    standing: Standing = Standing()


class Shares(Signal, frozen=True):
    """The sender is one of several edges that want this address's frames, or with no `standing` was."""

    tenant: Tenant
    mac: Mac
    standing: Standing | None = None
    rival: Address | None = None  # another of them, which may not have said so yet


class Join(Signal, frozen=True):
    """The sender has ports of this tenant."""

    tenant: Tenant
    answer: bool = False


class Holds(Signal, frozen=True):
    """This is the receiver's advert as the sender has it."""

    version: Annotated[int, Meta(ge=0, lt=2**62)]  # leaves the receiver room to go past it
    digest: int

    @classmethod
    def of(cls, advert: Advert) -> "Holds":
        return cls(advert.version, zlib.crc32(msgspec.msgpack.encode((advert.filter, advert.tenants))))


class Carry(Signal, frozen=True):
    """Step 1 of a detour, to the middle edge: carry frames between me and `edge`."""

    edge: Address


class Offer(Signal, frozen=True):
    """Step 2, to the far edge: reach `edge` through me."""

    edge: Address


class Accept(Signal, frozen=True):
    """Step 3, back to the middle edge."""

    edge: Address


class Carried(Signal, frozen=True):
    """Step 4, to the edge that asked: the detour to `edge` stands."""

    edge: Address


class Serves(Signal, frozen=True):
    """`edge` is the active one of these gateways to an external network. The highest term wins."""

    network: Tenant
    gateways: tuple[Address, ...]
    term: Annotated[int, Meta(ge=0, lt=2**62)]
    edge: Address


class Unfit(Signal, frozen=True):
    """The sender is a gateway that has lost its link to this external network."""

    network: Tenant


_ANY_KIND: Any = functools.reduce(operator.or_, Signal.__subclasses__())
_decoder: msgspec.msgpack.Decoder[Signal] = msgspec.msgpack.Decoder(_ANY_KIND)


def payer(signal: Signal) -> int:
    """The tenant whose budget it counts against, or 0."""
    return signal.tenant if isinstance(signal, WhoHas | Has | Claim | Shares) else 0


def encode(signal: Signal, tenant: int = 0) -> bytes:
    body = msgspec.msgpack.encode(signal)
    target, low = (TO_REFLECTOR, signal.serial) if isinstance(signal, Probe) else (TO_AGENT, tenant)
    return target + _SOURCE + low.to_bytes(3) + _TYPE + bytes((VERSION, len(body))) + body


def decode(frame: bytes) -> Signal | None:
    """None for what this release cannot read."""
    if len(frame) < 16 or frame[14] != VERSION:
        return None
    try:
        return _decoder.decode(frame[16 : 16 + frame[15]])
    except (ValueError, OverflowError):
        return None
