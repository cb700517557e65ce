"""A running lab: central and edges in namespaces, as the same daemons that an operator runs."""

import contextlib
import functools
import os
import sys
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Self, TypeVar

import msgspec

from ..wire.http.client import fetch
from .agreement import disagreement, wrong_rule
from .commands import COMMAND, Commands
from .fabric import FabricBuilder
from .machines import Machines, check_tools
from .outside import build_outside
from .sandbox import UNDERLAY, Sandbox
from .spec import CENTRAL, Host, Spec
from .waiting import wait_for

T = TypeVar("T")

AGENT, ETCD = "agent", "etcd"
VAGRANT = "vagrant:"  # before a folder, in place of a lab's name
_MAX_DEVICE_NAME = 15


class Lab:
    """As a context manager it takes the lab down at the end. Processes are named by node and kind:
    `central` on each controller; `etcd` on each of its members;
    `agent`, `ovs-vswitchd` and `ovsdb-server` on each edge."""

    python = sys.executable  # on the lab's machines
    lazyctrl: tuple[str, ...] = COMMAND
    cut_hooks: tuple[str, ...] = ("bridge", "forward")  # the nftables family and hooks that see the underlay

    def __init__(self, sandbox: Sandbox, spec: Spec) -> None:
        self.sandbox = sandbox
        self.spec = spec
        self.machines = Machines(sandbox, spec)
        self.commands = Commands(spec, sandbox.folder)

    @classmethod
    def up(cls, spec: Spec, name: str | None = None) -> Self:
        """The lab ends with this process, however that ends, unless `sandbox.detach` is called."""
        check_tools(spec)
        lab = cls(Sandbox.create(name or f"lab-{os.urandom(4).hex()}"), spec)
        try:
            lab._build()
        except BaseException as error:
            complaints = lab.complaints()
            lab.down()
            if isinstance(error, TimeoutError) and complaints:  # the logs have just gone with the lab
                raise TimeoutError(f"{error}; {complaints[-1]}") from None
            raise
        return lab

    def down(self) -> None:
        self.sandbox.destroy()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.down()

    def run(self, node: str, *argv: object, feed: str = "") -> str:
        return self.sandbox.run(node, argv, self.machines.environment(node), feed)

    def login(self, node: str, argv: Sequence[str]) -> list[str]:
        """The command line that runs a user's command, or a shell, on a node."""
        words = [*argv] or [os.environ.get("SHELL", "sh")]
        if words[0] == "lazyctrl":
            words[:1] = COMMAND
        return self.sandbox.command(node, words, self.machines.environment(node), os.getcwd())

    def borrowed(self, wanted: Spec, namespace: str) -> contextlib.AbstractContextManager["Lab"]:
        """The lab with other groups and flags and no hosts. At the end it is restored, less `namespace`."""
        raise ValueError(f"a replay makes a namespace lab of its own, and can only borrow {VAGRANT}FOLDER")

    def start(self, node: str, process: str) -> None:
        if process == "ovsdb-server":
            self.machines.start_database(node)
        elif process == "ovs-vswitchd":
            self.machines.start_switch(node)
        else:
            command = {CENTRAL: self.commands.central, AGENT: self.commands.agent, ETCD: self.commands.etcd}[
                process
            ]
            # One process serves all edges, so it needs more of the cores than each of them gets.
            first = ["nice", "-n", "-19"] if process != AGENT and self.spec.is_large else []
            self.sandbox.start(
                node, process, [*first, *command(node)], self.machines.environment(node), self.spec.directory
            )

    def status(self, node: str | None = None, route: str = "/status") -> Any:
        """Of an agent or a controller; by default of the first controller that runs."""
        return fetch(self.api(node), route)

    def ask(self, route: str, **body: object) -> Any:
        return fetch(self.api(), route, body, timeout=90)

    def api(self, node: str | None = None) -> str:
        running = (name for name in self.spec.controllers if self.sandbox.is_running(name, CENTRAL))
        return f"unix:{self.sandbox.folder / (node or next(running, self.spec.controllers[0])) / 'state'}"

    def settle(self, timeout: float = 60.0) -> None:
        """Waits until every edge is up, and all agree on the groups, the hosts and each other's filters."""
        edges = self.spec.edges

        def agreed() -> bool:
            for node, process in self._daemons():
                self.sandbox.check_running(node, process)
            if cause := disagreement(self.spec, self.status(), {edge: self.status(edge) for edge in edges}):
                raise OSError(cause)
            return True

        wait_for(agreed, "the lab to settle", timeout + len(edges), pause=0.02 + len(edges) / 200)

    def add_edge(self, edge: str) -> None:
        self.spec.edges.append(edge)
        self._save()
        self.machines.add_machine(edge)
        self.start(edge, AGENT)

    def add_hosts(self, hosts: Sequence[Host]) -> None:
        """Returns once their ports carry traffic."""
        for host in hosts:
            if len(host.name) > _MAX_DEVICE_NAME or host.edge not in self.spec.edges:
                raise ValueError(
                    f"the host {host.name!r} needs an edge of this lab, and a name of up to 15 characters"
                )
        self.spec.hosts += hosts
        self._save()
        each(self.machines.add_host, hosts)
        for host in hosts:
            self.await_port(host.edge, host.name)

    def await_port(self, edge: str, port: str) -> None:
        def is_live() -> bool:
            status = self.status(edge)
            return bool(port in status["ports"] and status["settled"])

        wait_for(is_live, f"the port {port} on {edge}")

    def remove_host(self, host: Host) -> None:
        self.spec.hosts.remove(host)
        self._save()
        self.machines.remove_host(host)

    def move_host(self, host: Host, edge: str, announced: bool = False) -> Host:
        """Like a migration, this leaves the host's sockets open and makes it send nothing."""
        moved = self.relocate(host, edge, announced)
        self.machines.move_host(host, moved)
        self.await_port(edge, host.name)
        return moved

    def relocate(self, host: Host, edge: str, announced: bool) -> Host:
        """Changes only the lab's record of where a host is."""
        moved = msgspec.structs.replace(host, edge=edge, announced=announced)
        self.spec.hosts[self.spec.hosts.index(host)] = moved
        self._save()
        return moved

    def memory(self, node: str, process: str) -> int:
        """Resident bytes."""
        pages = (self.sandbox.proc(node, process) / "statm").read_text().split()[1]
        return int(pages) * os.sysconf("SC_PAGESIZE")

    def complaints(self) -> list[str]:
        """Each daemon's last error, or else its last warning."""
        found = []
        for node, process in self._daemons():
            log = self.sandbox.log(node, process)
            lines = log.read_text(errors="replace").splitlines() if log.exists() else []
            bad = [line for level in (" WARNING ", " ERROR ") for line in lines if level in line]
            found += [f"{node} logged: {line[24:300]}" for line in bad[-1:]]
        return found

    def crashed(self) -> list[str]:
        """The nodes whose daemons have logged a traceback."""
        logs = {node: self.sandbox.log(node, process) for node, process in self._daemons()}
        return [node for node, log in logs.items() if b"Traceback" in log.read_bytes()]

    def _daemons(self) -> list[tuple[str, str]]:
        return [
            *((node, CENTRAL) for node in self.spec.controllers),
            *((edge, AGENT) for edge in self.spec.edges),
        ]

    def check_tables(self) -> None:
        """Waits until each bridge holds just the rules that its agent gets by computing them anew."""

        def agrees(edge: str) -> bool:
            dump = self.run(edge, "ovs-ofctl", "-O", "OpenFlow13", "--no-stats", "dump-flows", "br-int")
            if cause := wrong_rule(self.status(edge, "/rules")["cookies"], dump):
                raise OSError(cause)
            return True

        for edge in self.spec.edges:
            wait_for(functools.partial(agrees, edge), f"the tables of {edge}")

    def _save(self) -> None:
        self.spec.__post_init__()
        (self.sandbox.folder / "spec.json").write_bytes(msgspec.json.encode(self.spec))

    def _build(self) -> None:
        spec = self.spec
        self._save()
        self.commands.prepare()
        fabric = spec.fabric and FabricBuilder(spec, spec.fabric, self.machines, self.sandbox.folder)
        self.machines.build_underlay()
        each(self.machines.add_machine, spec.edges)
        if spec.gateways:
            build_outside(spec, self.machines)
        if fabric:
            fabric.describe()
            fabric.build()
        for nodes, process in ((spec.etcd_nodes(), ETCD), (spec.controllers, CENTRAL)):
            each(self.machines.add_machine, nodes)
            each(functools.partial(self.start, process=process), nodes)
        if spec.is_large:
            each(self.machines.spare_arp, [UNDERLAY, *spec.controllers, *spec.edges])
        each(self.machines.add_host, spec.hosts)
        each(lambda edge: self.start(edge, AGENT), spec.edges)
        self.settle()


def each(action: Callable[[T], object], items: Iterable[T]) -> None:
    """Runs a few at a time, since each mostly waits for another process."""
    pool = ThreadPoolExecutor(2 * (os.cpu_count() or 1))
    try:
        list(pool.map(action, items))
    finally:
        pool.shutdown(cancel_futures=True)
