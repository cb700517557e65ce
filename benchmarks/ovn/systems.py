"""LazyCtrl and OVN, each brought up on the same site and the same build of Open vSwitch, without TLS."""

import contextlib
import http.client
import json
import os
import sys
import time
from collections.abc import Callable, Iterator
from dataclasses import astuple, dataclass
from itertools import groupby
from pathlib import Path

from benchmarks.figures import ROOT
from benchmarks.ovn.site import GROUP_SIZE, REAL, Columns, Database, Site, attach, insert, plug
from lazyctrl.lab.machines import Machines, check_tools
from lazyctrl.lab.network import AGENT, Lab, each
from lazyctrl.lab.sandbox import UNDERLAY, Sandbox
from lazyctrl.lab.spec import CENTRAL, Host, Spec
from lazyctrl.lab.waiting import wait_for
from lazyctrl.wire.http.server import SOCKET_NAME
from lazyctrl.wire.streams import unix_socket

_SUSPICION = 12  # seconds, until central no longer watches the edges that were slow to join
_PATIENCE = 300
_SOUTHBOUND_PORT = 6642
_QUIET_LOGS = ["-vconsole:warn", "-vsyslog:off"]


@dataclass
class System:
    sandbox: Sandbox
    machines: Machines
    central: list[Path]  # processes, as folders in /proc
    agents: list[Path]
    requests: Callable[[Host], list[tuple["Database | _Creation", list[dict]]]]  # those that create a port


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

    wait_for(rests, "the daemons to finish their work", _PATIENCE, pause=0)


def _connect(stack: contextlib.ExitStack, path: Path, name: str) -> Database:
    return stack.enter_context(contextlib.closing(wait_for(lambda: Database(path, name), name)))


def _switches(stack: contextlib.ExitStack, sandbox: Sandbox, columns: Columns):
    databases = {edge: _connect(stack, sandbox.folder / edge / "db.sock", "Open_vSwitch") for edge in REAL}
    return lambda host: [(databases[host.edge], plug(host, columns))]


def _tenant_and_mac(host: Host) -> dict[str, str]:
    return {"tenant": str(host.tenant), "attached-mac": host.mac}


def _entry(host: Host) -> dict[str, object]:
    return {"name": host.name, "network": f"t{host.tenant}", "mac": host.mac, "ips": [host.ip]}


def _declare(lab: Lab, site: Site) -> None:
    tenants = sorted({host.tenant for host in site.ports})
    networks = [{"name": f"t{tenant}", "tenant": tenant, "subnets": ["10.0.0.0/8"]} for tenant in tenants]
    ports = [_entry(host) for host in site.ports]
    lab.ask("/apply", declarations={"network": networks, "port": ports})


class _Creation:
    """A call to central's API, which like an OVSDB transaction is not waited for when it is sent."""

    def __init__(self, lab: Lab) -> None:
        self._link = http.client.HTTPConnection("localhost")
        self._link.sock = unix_socket(Path(lab.api().removeprefix("unix:"), SOCKET_NAME))
        self._link.sock.settimeout(_PATIENCE)

    def send(self, entries: list[dict]) -> None:
        self._link.request("POST", "/ports/create", json.dumps(*entries))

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
            _declare(lab, site)
        columns = _interface_id if declared else _tenant_and_mac
        site.populate(lab.machines, lab.spec, columns)
        on_switch = _switches(stack, lab.sandbox, columns)
        (lab.sandbox.folder / UNDERLAY).mkdir(exist_ok=True)
        others = [sys.executable, "-m", "benchmarks.ovn.others", declared, *astuple(site)]
        lab.sandbox.start(UNDERLAY, "others", others, cwd=str(ROOT))
        wait_for(lambda: _is_whole(lab, site), "LazyCtrl to hold the whole site", _PATIENCE, pause=0.5)
        lab.check_tables()
        time.sleep(_SUSPICION)
        yield System(
            lab.sandbox,
            lab.machines,
            [lab.sandbox.proc(CENTRAL, CENTRAL)],
            [lab.sandbox.proc(edge, AGENT) for edge in REAL],
            lambda host: ([(_Creation(lab), [_entry(host)])] if declared else []) + on_switch(host),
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
    return all(
        agent["settled"]
        and len(agent["filters"]) == GROUP_SIZE - 1
        and agent["known_edges"] == site.edge_count
        and not agent["unprobed"]
        and all(len(edges) == site.tenant_size - 1 for edges in agent["tenants"].values())
        for agent in map(lab.status, REAL)
    )


def _interface_id(host: Host) -> dict[str, str]:
    return {"iface-id": host.name}


def _logical_port(host: Host) -> list[dict]:
    return [
        insert("Logical_Switch_Port", host.name, name=host.name, addresses=f"{host.mac} {host.ip}"),
        attach("Logical_Switch", f"t{host.tenant}", host.name),
    ]


class _Ovn:
    """One logical switch for each tenant, with no ACL, router or port security, on Geneve."""

    def __init__(self, site: Site, spec: Spec, sandbox: Sandbox, stack: contextlib.ExitStack) -> None:
        self.machines = Machines(sandbox, spec)
        self._site, self._spec, self._sandbox = site, spec, sandbox
        self._folder = sandbox.folder / CENTRAL
        self.machines.build_underlay()
        each(self.machines.add_machine, spec.machines())
        self._serve("nb")
        self._serve("sb", f"--remote=ptcp:{_SOUTHBOUND_PORT}:{spec.address(CENTRAL)}")
        self.north = _connect(stack, self._folder / "nb.sock", "OVN_Northbound")
        self._south = _connect(stack, self._folder / "sb.sock", "OVN_Southbound")

    def define_tenants(self) -> None:
        for tenant, hosts in groupby(self._site.ports, lambda host: host.tenant):
            ports = [operation for host in hosts for operation in _logical_port(host)]
            self.north.transact([insert("Logical_Switch", "switch", name=f"t{tenant}"), *ports])
        databases = [f"--ovn{name}-db=unix:{self._folder}/{name}.sock" for name in ("nb", "sb")]
        self._start(CENTRAL, "northd", "ovn-northd", *databases)
        self._sync("sb")

    def start_chassis(self, edge: str) -> None:
        settings = {
            "system-id": edge,
            "ovn-remote": f"tcp:{self._spec.address(CENTRAL)}:{_SOUTHBOUND_PORT}",
            "ovn-encap-type": "geneve",
            "ovn-encap-ip": self._spec.address(edge),
            "ovn-bridge-datapath-type": "netdev",
            "ovn-remote-probe-interval": 60_000,
        }
        pairs = " ".join(f"external_ids:{key}={value}" for key, value in settings.items())
        self.machines.shell(edge, f"ovs-vsctl set Open_vSwitch . {pairs}")
        self._start(edge, AGENT, "ovn-controller", f"unix:{self._sandbox.folder / edge}/db.sock")

    def add_other_chassis(self) -> None:
        """Writes the rows that their controllers would, with the features that a real one declares."""
        real = wait_for(lambda: self._south.select("Chassis", "other_config"), "a chassis", _PATIENCE)[0]
        operations = []
        for edge, address in self._site.others.items():
            encap = {"type": "geneve", "ip": address, "options": ["map", [["csum", "true"]]]}
            operations += [
                insert("Encap", f"to_{edge}", chassis_name=edge, **encap),
                insert(
                    "Chassis", edge, name=edge, hostname=edge, encaps=["named-uuid", f"to_{edge}"], **real
                ),
            ]
        rows = self._south.select("Port_Binding", "_uuid", "logical_port")
        bindings = {row["logical_port"]: row["_uuid"] for row in rows}
        operations += [
            {
                "op": "update",
                "table": "Port_Binding",
                "where": [["_uuid", "==", bindings[host.name]]],
                "row": {"chassis": ["named-uuid", host.edge], "up": True},
            }
            for host in self._site.ports
            if host.edge not in REAL
        ]
        self._south.transact(operations)

    def finish(self) -> None:
        def all_up() -> bool:
            return all(row["up"] is True for row in self.north.select("Logical_Switch_Port", "up"))

        wait_for(all_up, "OVN's ports to be up", _PATIENCE, pause=1)
        self._sync("hv")
        for name in ("nb", "sb"):  # gives back the memory that loading everything at once has taken
            control = f"ovs-appctl -t {self._folder}/{name}.ctl ovsdb-server"
            self.machines.shell(CENTRAL, f"{control}/memory-trim-on-compaction on", f"{control}/compact")

    def _sync(self, reach: str) -> None:
        self.machines.shell(CENTRAL, f"ovn-nbctl --db=unix:{self._folder}/nb.sock --wait={reach} sync")

    def _serve(self, name: str, *remotes: str) -> None:
        base = self._folder / name
        self.machines.shell(CENTRAL, f"ovsdb-tool create {base}.db /usr/share/ovn/ovn-{name}.ovsschema")
        sockets = [f"--remote=punix:{base}.sock", f"--unixctl={base}.ctl", *remotes]
        self._start(CENTRAL, name, "ovsdb-server", f"{base}.db", *sockets)

    def _start(self, node: str, process: str, *argv: str) -> None:
        folders = dict.fromkeys(("OVN_RUNDIR", "OVN_SYSCONFDIR"), str(self._sandbox.folder / node))
        self._sandbox.start(node, process, [*argv, *_QUIET_LOGS], self.machines.environment(node) | folders)


@contextlib.contextmanager
def ovn(site: Site) -> Iterator[System]:
    check_tools(spec := site.spec())
    with contextlib.ExitStack() as stack:
        sandbox = Sandbox.create(f"ovn-{os.urandom(4).hex()}")
        stack.callback(sandbox.destroy)
        built = _Ovn(site, spec, sandbox, stack)
        site.populate(built.machines, spec, _interface_id)
        built.define_tenants()
        each(built.start_chassis, REAL)
        built.add_other_chassis()
        built.finish()
        on_switch = _switches(stack, sandbox, _interface_id)
        yield System(
            sandbox,
            built.machines,
            [sandbox.proc(CENTRAL, process) for process in ("northd", "nb", "sb")],
            [sandbox.proc(edge, AGENT) for edge in REAL],
            lambda host: [(built.north, _logical_port(host)), *on_switch(host)],
        )
