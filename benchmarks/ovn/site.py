"""The network that LazyCtrl and OVN are each given: its edges, its ports, and the hosts that ping."""

import json
import socket
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from pathlib import Path

from benchmarks.figures import PATCHED
from benchmarks.standins import FIRST_ADDRESS
from lazyctrl.lab.machines import Machines
from lazyctrl.lab.network import each
from lazyctrl.lab.sandbox import UNDERLAY
from lazyctrl.lab.spec import Host, Spec
from lazyctrl.wire.addresses import dotted

REAL = SOURCE, NEAR, ACROSS, STRANGER = "e1", "e2", "e3", "e4"
GROUP_SIZE = 46

Columns = Callable[[Host], dict[str, str]]  # the external ids by which a system knows a port


@dataclass(frozen=True)
class Site:
    """Ports go round the edges, so each of a tenant's ports is on another edge.

    SOURCE and NEAR are in one group, ACROSS and STRANGER in another. STRANGER has none of SOURCE's tenants.
    """

    edge_count: int
    port_count: int
    tenant_size: int
    samples: int  # of each kind of new port; there are twice as many of each kind of first ping

    @cached_property
    def edges(self) -> list[str]:
        real = {0: SOURCE, 1: NEAR, 2: ACROSS, self.edge_count // 2: STRANGER}
        return [real.get(number, f"s{number}") for number in range(self.edge_count)]

    @cached_property
    def others(self) -> dict[str, str]:
        """The tunnel address of each edge that is not real."""
        return {edge: dotted(FIRST_ADDRESS + n) for n, edge in enumerate(self.edges) if edge not in REAL}

    @cached_property
    def ports(self) -> list[Host]:
        """Their numbers start from 2, since a declared network keeps its first address."""
        return [
            Host(f"h{n + 2}", self.edges[n % self.edge_count], n + 2, 1 + n // self.tenant_size)
            for n in range(self.port_count)
        ]

    @cached_property
    def trios(self) -> list[list[Host]]:
        """Hosts of one tenant on SOURCE, NEAR and ACROSS. Only these have a network stack behind the port."""
        rows = (self.ports[first : first + 3] for first in range(0, self.port_count, self.edge_count))
        return [row for row in rows if row[0].tenant == row[-1].tenant][: 2 * self.samples]

    def newcomers(self) -> Iterator[tuple[Host, Host]]:
        """Each new host, after the one that pings it."""
        for turn, (source, *_) in enumerate(self.trios):
            number = self.port_count + 2 + turn
            yield source, Host(f"h{number}", (NEAR, STRANGER)[turn % 2], number, source.tenant)

    def spec(self, *central_flags: str) -> Spec:
        """Real edges lead their groups, since a stand-in cannot be a designated switch."""
        rest = iter(self.others)
        groups = [[*real, *islice(rest, GROUP_SIZE - 2)] for real in (REAL[:2], REAL[2:])]
        groups += iter(lambda: list(islice(rest, GROUP_SIZE)), [])
        return Spec(
            list(REAL), groups, central_flags=list(central_flags), gfib="native", ovs=str(PATCHED), tls=False
        )

    def populate(self, machines: Machines, spec: Spec, columns: Columns) -> None:
        """Gives the real edges their ports, and the underlay the addresses of all other edges."""
        addresses = [f"ip address add {address}/16 dev underlay" for address in self.others.values()]
        machines.shell(UNDERLAY, "ip link set lo up", *addresses)
        wired = [host for trio in self.trios for host in trio]
        each(lambda host: _wire(machines, spec, host), [*wired, *(new for _, new in self.newcomers())])
        for edge in REAL:
            command = "ovs-vsctl --timeout=60"
            for host in (host for host in self.ports if host.edge == edge):
                command += f" -- add-port br-int {host.name} -- set Interface {host.name}"
                command += "" if host in wired else " type=internal"
                command += "".join(f" 'external_ids:{key}=\"{text}\"'" for key, text in columns(host).items())
            machines.shell(edge, command)


def _wire(machines: Machines, spec: Spec, host: Host) -> None:
    machines.add_namespace(host.name)
    machines.shell(
        host.name,
        f"ip link add eth0 address {host.mac} mtu {spec.tenant_mtu} type veth"
        f" peer name {host.name} mtu {spec.tenant_mtu} netns {host.edge}",
        machines.offloads("eth0"),
        f"ip address add {host.ip}/8 dev eth0",
        "ip link set eth0 up",
        f"ip -n {host.edge} link set {host.name} up",
    )


class Database:
    """An open OVSDB connection, so that no time is spent on starting a tool or on its copy of the tables."""

    def __init__(self, path: Path, name: str) -> None:
        self._name = name
        self._socket = socket.socket(socket.AF_UNIX)
        self._socket.settimeout(120)
        self._socket.connect(str(path))

    def close(self) -> None:
        self._socket.close()

    def send(self, operations: Sequence[dict]) -> None:
        request = {"id": 0, "method": "transact", "params": [self._name, *operations]}
        self._socket.sendall(json.dumps(request).encode())

    def results(self) -> list[dict]:
        text = b""
        while not text or text.count(b"{") != text.count(b"}"):  # no name here has a brace
            if not (more := self._socket.recv(1 << 20)):
                raise OSError(f"{self._name} closed the connection")
            text += more
        reply = json.loads(text)
        if errors := reply["error"] or [one for one in reply["result"] if one and "error" in one]:
            raise ValueError(f"{self._name} refused a transaction: {errors}")
        return reply["result"]

    def transact(self, operations: Sequence[dict]) -> list[dict]:
        self.send(operations)
        return self.results()

    def select(self, table: str, *columns: str) -> list[dict]:
        return self.transact([{"op": "select", "table": table, "where": [], "columns": columns}])[0]["rows"]


def insert(table: str, label: str, **row: object) -> dict:
    return {"op": "insert", "table": table, "uuid-name": label, "row": row}


def attach(table: str, name: str, label: str) -> dict:
    """Adds the row that was inserted under `label` to the ports of a bridge or a logical switch."""
    mutation = ["ports", "insert", ["named-uuid", label]]
    return {"op": "mutate", "table": table, "where": [["name", "==", name]], "mutations": [mutation]}


def plug(host: Host, columns: Columns) -> list[dict]:
    """What `ovs-vsctl add-port` would send."""
    return [
        insert("Interface", "interface", name=host.name, external_ids=["map", list(columns(host).items())]),
        insert("Port", "port", name=host.name, interfaces=["named-uuid", "interface"]),
        attach("Bridge", "br-int", "port"),
    ]
