"""LazyCtrl and OVN, each brought up on the same site and the same build of Open vSwitch, without TLS."""

import contextlib
import http.client
import json
import sys
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import astuple, dataclass
from pathlib import Path

from benchmarks.figures import ROOT
from benchmarks.ovn.database import Database, attach, connect
from benchmarks.ovn.northbound import logical_port
from benchmarks.ovn.peer import PATIENCE, running_ovn
from benchmarks.ovn.site import GROUP_SIZE, REAL, Columns, Site, entry_of, plug
from lazyctrl.lab.machines import Machines
from lazyctrl.lab.network import Lab, each
from lazyctrl.lab.sandbox import UNDERLAY, Sandbox
from lazyctrl.lab.spec import AGENT, CENTRAL, Host
from lazyctrl.lab.waiting import wait_for
from lazyctrl.wire.http.server import SOCKET_NAME
from lazyctrl.wire.streams import unix_socket

_SUSPICION = 12  # seconds, until central no longer watches the edges that were slow to join

Requests = list[tuple["Database | _Call", list[dict]]]


@dataclass
class System:
    sandbox: Sandbox
    machines: Machines
    central: list[Path]  # processes, as folders in /proc
    agents: list[Path]
    requests: Callable[[Host], Requests]  # those that create a port
    membership: Callable[[Host, bool], Requests]  # those that put a port in its group, or take it out


def await_rest(procs: list[Path]) -> None:
    """Until the processes run, or wait for a core, for under a third of the time."""

    def demand() -> float:
        lines = (path.read_text() for proc in procs for path in proc.glob("task/*/schedstat"))
        return sum(int(nanoseconds) for line in lines for nanoseconds in line.split()[:2]) / 1e9

    def rests() -> bool:
        before = demand()
        time.sleep(0.3)
        running = any((proc / "stat").read_text().rpartition(") ")[2].startswith("R") for proc in procs)
        return demand() - before < 0.1 and not running

    wait_for(rests, "the daemons to finish their work", PATIENCE, pause=0)


def _switches(stack: contextlib.ExitStack, sandbox: Sandbox, columns: Columns):
    databases = {edge: connect(stack, sandbox.folder / edge / "db.sock", "Open_vSwitch") for edge in REAL}
    return lambda host: [(databases[host.edge], plug(host, columns))]


def _tenant_and_mac(host: Host) -> dict[str, str]:
    return {"tenant": str(host.tenant), "attached-mac": host.mac}


class _Call:
    """A call to central's API, which like an OVSDB transaction is not waited for when it is sent."""

    def __init__(self, lab: Lab, route: str = "/ports/create") -> None:
        self._route = route
        self._link = http.client.HTTPConnection("localhost")
        self._link.sock = unix_socket(Path(lab.api().removeprefix("unix:"), SOCKET_NAME))
        self._link.sock.settimeout(PATIENCE)

    def send(self, entries: list[dict]) -> None:
        self._link.request("POST", self._route, json.dumps(*entries))

    def results(self) -> None:
        with contextlib.closing(self._link), self._link.getresponse() as response:
            if response.status != 200:
                raise SystemExit(f"central refused a port: {response.read()}")


@contextlib.contextmanager
def lazyctrl(
    site: Site, gfib: str = "native", flags: tuple[str, ...] = (), declared: bool = False
) -> Iterator[System]:
    # All stand-ins share one process, and a stall of it must not count as hundreds of failures.
    spec = site.spec("--static-groups", "--misses", "10", *flags)
    spec.gfib = gfib
    with Lab.up(spec) as lab, contextlib.ExitStack() as stack:
        if declared:
            lab.ask("/apply", declarations=site.declarations())
        columns = _interface_id if declared else _tenant_and_mac
        site.populate(lab.machines, lab.spec, columns)
        on_switch = _switches(stack, lab.sandbox, columns)
        (lab.sandbox.folder / UNDERLAY).mkdir(exist_ok=True)
        others = [sys.executable, "-m", "benchmarks.ovn.others", declared, *astuple(site)]
        lab.sandbox.start(UNDERLAY, "others", others, cwd=str(ROOT))
        wait_for(lambda: _is_whole(lab, site), "LazyCtrl to hold the whole site", PATIENCE, pause=0.5)
        lab.check_tables()
        time.sleep(_SUSPICION)
        yield System(
            lab.sandbox,
            lab.machines,
            [lab.sandbox.proc(CENTRAL, CENTRAL)],
            [lab.sandbox.proc(edge, AGENT) for edge in REAL],
            lambda host: ([(_Call(lab), [entry_of(host)])] if declared else []) + on_switch(host),
            lambda host, joins: [
                (
                    _Call(lab, "/ports/set"),
                    [{"name": host.name, "security_groups": [f"g{host.tenant}" if joins else "none"]}],
                )
            ],
        )
        if crashed := lab.crashed():
            raise SystemExit(f"a daemon failed on {', '.join(crashed)}: {lab.complaints()}")


def _is_whole(lab: Lab, site: Site) -> bool:
    if not lab.sandbox.is_running(UNDERLAY, "others"):
        raise SystemExit(f"the stand-ins have ended: {lab.sandbox.log(UNDERLAY, 'others').read_text()}")
    central = lab.status()
    if central["failures"]:
        return False
    if central["hosts"] != site.port_count or sum(edge["up"] for edge in central["edges"]) != site.edge_count:
        return False
    places = defaultdict(set)
    for host in site.ports:
        places[host.tenant].add(site.others.get(host.edge) or lab.spec.address(host.edge))
    return all(
        agent["settled"]
        and len(agent["filters"]) == GROUP_SIZE - 1
        and agent["known_edges"] == site.edge_count
        and not agent["unprobed"]
        and all(
            {*edges, agent["address"]} >= places[int(tenant)] for tenant, edges in agent["tenants"].items()
        )
        for agent in map(lab.status, REAL)
    )


def _interface_id(host: Host) -> dict[str, str]:
    return {"iface-id": host.name}


@contextlib.contextmanager
def ovn(site: Site) -> Iterator[System]:
    """Without routers it has no ACL or port security either."""
    with running_ovn(spec := site.spec()) as built, contextlib.ExitStack() as stack:
        site.populate(built.machines, spec, _interface_id)
        built.declare(site.declarations(), locked=bool(site.stride))
        each(built.start_chassis, REAL)
        built.add_other_chassis(site.others, site.ports)
        built.finish()
        built.fill_neighbor_caches()
        sandbox, on_switch = built.sandbox, _switches(stack, built.sandbox, _interface_id)
        rows = built.north.select("Logical_Switch_Port", "_uuid", "name")
        ids = {row["name"]: row["_uuid"] for row in rows}

        def creation(host: Host) -> list[dict]:
            return [
                logical_port(entry_of(host), host.name, False),
                attach("Logical_Switch", f"t{host.tenant}", host.name),
            ]

        def membership(host: Host, joins: bool) -> list[dict]:
            mutation = ["ports", "insert" if joins else "delete", ids[host.name]]
            where = [["name", "==", f"g{host.tenant}"]]
            return [{"op": "mutate", "table": "Port_Group", "where": where, "mutations": [mutation]}]

        yield System(
            sandbox,
            built.machines,
            [sandbox.proc(CENTRAL, process) for process in ("northd", "nb", "sb")],
            [sandbox.proc(edge, AGENT) for edge in REAL],
            lambda host: [(built.north, creation(host)), *on_switch(host)],
            lambda host, joins: [(built.north, membership(host, joins))],
        )
