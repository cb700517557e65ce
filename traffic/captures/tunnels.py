"""Finds the packet inside VXLAN, Geneve, GRE, ERSPAN and IP-in-IP."""

from typing import NamedTuple

from ...wire.layout import DETOUR_PORT, VXLAN_PORT
from .packets import CUT, ETHERNET, RAW_IP, UDP, Headers, dissect

_GRE, _IP_IN_IP = 47, (4, 41)
_GENEVE, _GPE, _GRE_IN_UDP = (port.to_bytes(2) for port in (6081, 4790, 4754))
# 8472 is Linux's default, and so that of Flannel and Cilium.
_VXLAN = {port.to_bytes(2) for port in (VXLAN_PORT, DETOUR_PORT, 8472)}
TUNNEL_PORTS = frozenset({*_VXLAN, _GENEVE, _GPE, _GRE_IN_UDP})
TUNNEL_PROTOCOLS = frozenset({_GRE, *_IP_IN_IP})

_BRIDGED, _ERSPAN, _ERSPAN_3 = 0x6558, 0x88BE, 0x22EB
_LINKS = {_BRIDGED: ETHERNET, 0x0800: RAW_IP, 0x86DD: RAW_IP}
_CHECKSUM, _KEY, _SEQUENCE = 0x80, 0x20, 0x10
_LEAST_NVGRE_KEY = 0x1000 << 8


class Inner(NamedTuple):
    """`vni` is None for a tunnel that is no overlay's: one that mirrors packets, or joins two routers."""

    link: int
    frame: bytes
    headers: Headers | str
    vni: int | None


def open_tunnel(frame: bytes, outer: Headers) -> Inner | None:
    """None unless the packet is a tunnel's. Its port alone does not say so: a client may have picked that."""
    _, receiver, protocol, _, at = outer
    port, is_certain = receiver[-2:], True
    try:
        if protocol in _IP_IN_IP:
            found: tuple[int, int, int | None] | None = RAW_IP, at, None
        elif protocol == _GRE:
            found = _gre(frame, at)
        elif protocol != UDP or port not in TUNNEL_PORTS:
            return None
        elif port == _GRE_IN_UDP:
            found, is_certain = _gre(frame, at + 8), False
        elif port == _GENEVE:
            found = _geneve(frame, at + 8)
        else:
            found = _vxlan(frame, at + 8, port == _GPE)
            is_certain = frame[at + 8] & 0x7B == 0x08 and not frame[at + 15]
    except IndexError:
        is_snapped = protocol != UDP or int.from_bytes(frame[at + 4 : at + 6]) > len(frame) - at
        return Inner(RAW_IP, b"", CUT, None) if is_snapped else None
    if found is None:
        return None
    link, start, vni = found
    headers = dissect(link, inner := frame[start:])
    return Inner(link, inner, headers, vni) if is_certain or not isinstance(headers, str) else None


def _vni(frame: bytes, at: int) -> int:
    return frame[at + 4] << 16 | frame[at + 5] << 8 | frame[at + 6]


def _vxlan(frame: bytes, at: int, is_gpe: bool) -> tuple[int, int, int]:
    carries_ip = (is_gpe or frame[at] & 0x04) and frame[at + 3] in (1, 2)
    return RAW_IP if carries_ip else ETHERNET, at + 8, _vni(frame, at)


def _geneve(frame: bytes, at: int) -> tuple[int, int, int] | None:
    link = _LINKS.get(frame[at + 2] << 8 | frame[at + 3])
    return (link, at + 8 + 4 * frame[at], _vni(frame, at)) if link and frame[at] < 64 else None


def _gre(frame: bytes, at: int) -> tuple[int, int, int | None] | None:
    flags, kind = frame[at], frame[at + 2] << 8 | frame[at + 3]
    if flags & 0x40 or frame[at + 1] & 0x07:  # source routes, or PPTP
        return None
    at += 8 if flags & _CHECKSUM else 4
    key = int.from_bytes(frame[at : at + 4]) if flags & _KEY else 0
    at += 4 * (flags & (_KEY | _SEQUENCE)).bit_count()
    if kind == _BRIDGED:
        # NVGRE has a flow's hash in the low byte, and no tenant below 4,096. Open vSwitch uses the whole key.
        return ETHERNET, at, key >> 8 if key >= _LEAST_NVGRE_KEY else key
    if kind == _ERSPAN:  # type I has neither a sequence number nor a header, and type II has both
        return ETHERNET, at + 8 if flags & _SEQUENCE else at, None
    if kind == _ERSPAN_3:
        link = RAW_IP if frame[at + 10] >> 2 & 0x1F == 2 else ETHERNET
        return link, at + (20 if frame[at + 11] & 1 else 12), None
    return (RAW_IP, at, None) if kind in _LINKS else None
