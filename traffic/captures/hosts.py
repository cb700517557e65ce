"""Names the addresses of a capture, and tells its hosts' flows from those of the network that carries them.

Neither can be done before the last packet, which may be the first to show that an address is a switch's,
or that two tenants use it.
"""

import socket
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import count

import numpy as np
from numpy.typing import NDArray

from ..endpoints import Endpoints
from ..flows import Flows
from ..trace import Notes
from .overlay import Topology, is_multicast

# An address is followed by nothing, by a VNI's three bytes, or by this if a flow export told of it.
EXPORTED = b"\0"
_OUTER = "(--outer keeps it)"


class Addresses(dict[bytes, int]):
    """Numbers each address, with what follows it, as it comes."""

    def __missing__(self, key: bytes) -> int:
        self[key] = len(self)
        return len(self) - 1


def host_flows(
    batches: Callable[[], Iterable[Flows]],
    addresses: Addresses,
    topology: Topology,
    exporters: set[bytes],
    endpoints: Endpoints,
    notes: Notes,
) -> Iterator[Flows]:
    """`batches` are between the numbers of `addresses`, and the result between those of `endpoints`."""
    bare = [key[: 4 if len(key) < 16 else 16] for key in addresses]
    tags = [key[len(address) :] for key, address in zip(addresses, bare, strict=True)]
    names = list(map(_text, bare))
    unwanted: dict[str, Callable[[Flows], NDArray[np.bool_]]] = {}
    sites: dict[str, tuple[str, int]] = {}
    if topology.switches:
        vnis = [int.from_bytes(tag) if len(tag) == 3 else None for tag in tags]
        sites = _place(bare, vnis, names, topology, notes)
        outside = np.array([vni is None for vni in vnis], bool)
        underlay = _underlay(batches(), bare, outside, topology.switches)
        switch = np.array([sites.get(name, ("",))[0] for name in names])
        placed = outside & (switch != "")
        unwanted[f"flow of the underlay's own {_OUTER}"] = lambda b: underlay[b.src] | underlay[b.dst]
        unwanted["flow seen again outside its tunnel"] = lambda b: (
            placed[b.src] & placed[b.dst] & (switch[b.src] != switch[b.dst])
        )
    if exporters:
        theirs = np.array([key in exporters for key in addresses], bool)
        unwanted[f"flow of an exporter's or a collector's own {_OUTER}"] = lambda b: (
            theirs[b.src] | theirs[b.dst]
        )
    endpoints.sites |= sites
    direct, table = np.array([not tag for tag in tags], bool), np.zeros(len(names), np.int32)
    is_known = np.zeros(len(names), bool)
    for batch in batches():
        for reason, picks in unwanted.items():
            if len(rows := np.flatnonzero(left_out := picks(batch))):
                example = f"{names[batch.src[rows[0]]]} to {names[batch.dst[rows[0]]]}"
                notes.skip(reason, "", example, len(rows))
                batch = batch[~left_out]
        if exporters and direct[batch.src].any():
            notes.warn("the flows of exported records and of the capture's other packets were added up")
        used = np.union1d(batch.src, batch.dst)
        new = used[~is_known[used]]
        table[new], is_known[new] = endpoints.indexes([names[number] for number in new.tolist()]), True
        yield replace(batch, src=table[batch.src], dst=table[batch.dst])


def _text(address: bytes) -> str:
    return socket.inet_ntop(socket.AF_INET if len(address) == 4 else socket.AF_INET6, address)


def _place(
    bare: list[bytes], vnis: list[int | None], names: list[str], topology: Topology, notes: Notes
) -> dict[str, tuple[str, int]]:
    """Also adds its tenant to the name of each host whose address another tenant uses too."""
    hosts = {
        number: (vni, address)
        for number, (vni, address) in enumerate(zip(vnis, bare, strict=True))
        if vni is not None and (vni, address) in topology.behind
    }
    users, taken = Counter(address for _, address in hosts.values()), {vni for vni, _ in hosts.values()}
    # There is no tenant 0.
    spare, sites = next(number for number in count(1) if number not in taken), {}
    for number, (vni, address) in hosts.items():
        if users[address] > 1:
            names[number] += f"@{vni or spare}"
        sites[names[number]] = _text(topology.behind[vni, address]), vni or spare
    if topology.roaming:
        notes.warn(
            f"{len(topology.roaming):,} of the hosts, such as {_text(topology.roaming[0][1])},"
            " sent from behind several switches; each is placed where it sent the most packets"
        )
    return sites


def _underlay(
    batches: Iterable[Flows], bare: list[bytes], outside: NDArray[np.bool_], switches: set[bytes]
) -> NDArray[np.bool_]:
    """The switches, the machines that talk to several of them as controllers do, and a link's chatter."""
    is_switch = outside & np.array([address in switches for address in bare], bool)
    partners = defaultdict(set)
    for batch in batches:
        for one, other in ((batch.src, batch.dst), (batch.dst, batch.src)):
            rows = is_switch[one]
            for switch, machine in zip(one[rows].tolist(), other[rows].tolist(), strict=True):
                partners[machine].add(bare[switch])
    is_local = [is_multicast(address) or (len(address) == 16 and address[0] == 0xFE) for address in bare]
    underlay: NDArray[np.bool_] = is_switch | (outside & np.array(is_local, bool))
    underlay[[machine for machine, its in partners.items() if len(its) > 1]] = True
    return underlay
