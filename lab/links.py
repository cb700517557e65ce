"""A lab's links, by the names of their ends: where to watch one, and how to cut it.

    two machines          what they send each other on the underlay
    a machine alone       the same with all other machines
    a host, and its edge  the cable between them, like that between a gateway and `outside`
    two of the fabric     the link between two switches, or between an edge and a switch

A cable is pulled, so its ends lose their carrier. Any other cut is silent. A cut is recorded only in the
kernel that makes it, so any process can mend it.
"""

import contextlib
import itertools
import json
from collections.abc import Callable, Iterator, Sequence
from typing import Literal, NamedTuple

from ..wire.layout import PEER_PORT
from .fabric import device
from .machines import Machines
from .sandbox import UNDERLAY, Sandbox
from .spec import OUTSIDE, Spec

Only = Literal["tunnels", "peer-links"]
ONLY: dict[str, tuple[str, ...]] = {
    "tunnels": ("meta l4proto udp",),
    "peer-links": (f"tcp dport {PEER_PORT}", f"tcp sport {PEER_PORT}"),
}


class Fault:
    """Is in force already. As a context manager it ends with the block."""

    def __init__(self, end: Callable[[], object]) -> None:
        self._end = end

    def __enter__(self) -> None:
        pass

    def __exit__(self, *_: object) -> None:
        self._end()


class Tap(NamedTuple):
    node: str
    device: str
    expression: str = ""  # of pcap, for a device that carries other links too


class Links:
    def __init__(self, sandbox: Sandbox, spec: Spec, machines: Machines) -> None:
        self._sandbox = sandbox
        self._spec = spec
        self._machines = machines

    def tap(self, one: str, two: str | None) -> Tap:
        """Without a second end, `underlay` is the whole of it."""
        if (one, two) == (UNDERLAY, None):
            return Tap(*self._machines.underlay_device(None))
        if wire := self._cable(one, two) or self._fabric_link(one, two):
            return wire
        self._others(one, two)
        return Tap(*self._machines.underlay_device(one), f"host {self._spec.address(two)}" if two else "")

    def cut(self, one: str, two: str | Sequence[str] | None, only: Only | None) -> None:
        if only is not None and only not in ONLY:
            raise ValueError(f"`only` is {' or '.join(ONLY)}, not {only!r}")
        cable, link = self._cable(one, two), self._fabric_link(one, two)
        if only and (cable or link):
            raise ValueError("only a link between machines can be cut in part")
        if cable:
            self._run(cable.node, "ip", "link", "set", cable.device, "down")
        elif link:
            drops = [f'{way} "{link.device}"' for way in ("iifname", "oifname")]
            self._nft(link.node, _table("ip", _name(one, str(two), only), ["forward"], drops))
        else:
            family, *hooks = self._machines.cut_hooks
            tables = ""
            for other in self._others(one, two):
                ends = itertools.permutations(map(self._spec.address, (one, other)))
                drops = [
                    f"ip saddr {a} ip daddr {b} {match}"
                    for a, b in ends
                    for match in ONLY.get(only or "", [""])
                ]
                tables += _table(family, _name(one, other, only), hooks, drops)
            self._nft(self._sandbox.machine_of(one), tables)

    def mend(self, one: str, two: str | Sequence[str] | None, only: Only | None = None) -> None:
        """Without `only`, ends each cut between them, from whichever end it was made."""
        if cable := self._cable(one, two):
            self._run(cable.node, "ip", "link", "set", cable.device, "up")
            return
        if link := self._fabric_link(one, two):
            others, nodes = [str(two)], {link.node}
        else:
            others = self._others(one, two)
            nodes = set(map(self._sandbox.machine_of, (one, *others)))
        names = {_name(one, other, kind) for other in others for kind in ([only] if only else [None, *ONLY])}
        for node in sorted(nodes, key=lambda node: node != one):
            if found := [
                f"delete table {family} {name}\n" for family, name in self._tables(node) if name in names
            ]:
                self._nft(node, "".join(found))

    def _tables(self, node: str) -> Iterator[tuple[str, str]]:
        for entry in json.loads(self._run(node, "nft", "--json", "list", "tables"))["nftables"]:
            with contextlib.suppress(KeyError):
                yield entry["table"]["family"], entry["table"]["name"]

    def _cable(self, one: str, two: str | Sequence[str] | None) -> Tap | None:
        for host in self._spec.hosts:
            if (one, two) in ((host.name, None), (host.name, host.edge), (host.edge, host.name)):
                return Tap(host.edge, host.name)
        for edge in self._spec.gateways:
            if (one, two) in ((edge, OUTSIDE), (OUTSIDE, edge)):
                return Tap(OUTSIDE, self._spec.uplink(edge))
        return None

    def _fabric_link(self, one: str, two: str | Sequence[str] | None) -> Tap | None:
        for lower, upper in self._spec.fabric.build(self._spec.edges).links if self._spec.fabric else ():
            if (one, two) in ((lower, upper), (upper, lower)):
                return Tap(upper, device(lower))
        return None

    def _others(self, one: str, two: str | Sequence[str] | None) -> list[str]:
        machines = self._spec.machines()
        others = [two] if isinstance(two, str) else list(two or (name for name in machines if name != one))
        for name in (one, *others):
            self._spec.check_node(name)
        if one in others or not set(machines) >= {one, *others}:
            raise ValueError(
                f"there is no link of {' and '.join([one, *others] if two else [one])}: name two machines,"
                " one machine, a host, a gateway and outside, or neighbours in the fabric"
            )
        return others

    def _nft(self, node: str, commands: str) -> None:
        self._run(node, "nft", "-f", "-", feed=commands)

    def _run(self, node: str, *argv: str, feed: str = "") -> str:
        return self._sandbox.run(node, argv, self._machines.environment(node), feed)


def _name(one: str, two: str, only: str | None) -> str:
    return "/".join(("cut", *sorted((one, two)), only or "all"))


def _table(family: str, name: str, hooks: Sequence[str], drops: Sequence[str]) -> str:
    rules = "".join(f"{match} drop\n" for match in drops)
    chains = "".join(f"chain on_{hook} {{\ntype filter hook {hook} priority 0\n{rules}}}\n" for hook in hooks)
    return f"table {family} {name} {{\n{chains}}}\n"
