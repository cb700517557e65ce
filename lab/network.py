"""A running lab: central and edges in namespaces, as the same daemons that an operator runs."""

import contextlib
import functools
import itertools
import os
import signal
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Self, TypeVar
from urllib.parse import urlencode

import msgspec
from msgspec.structs import replace

from ..wire.http.client import fetch
from ..wire.layout import MAX_TENANT
from ..wire.notifier import Notifier
from .agreement import disagreement, wrong_rule
from .commands import COMMAND, Commands
from .fabric import FabricBuilder
from .hosts import for_ports, free_numbers, on_port
from .instruments.capture import Capture
from .instruments.packets import Packets
from .links import Fault, Links, Only
from .machines import Machines, check_tools
from .options import Options
from .outside import build_outside
from .sandbox import UNDERLAY, Sandbox
from .spec import AGENT, CENTRAL, DATABASE, ETCD, REPLAY, SWITCH, Host, Spec, is_host_name
from .waiting import wait_for

T = TypeVar("T")

DEFAULT_NAME = "lab"
VAGRANT = "vagrant:"  # before a folder, in place of a lab's name


class Lab:
    """A network of real switches. docs/lab.md lists the public methods; `up` makes one.

    As a context manager it takes a lab that this process has made down at the end. Daemons are named by node
    and kind: `central` on each controller; `etcd` on each of its members; `agent`, `ovs-vswitchd` and
    `ovsdb-server` on each edge.
    """

    python = sys.executable  # on the lab's machines
    lazyctrl: tuple[str, ...] = COMMAND

    def __init__(self, sandbox: Sandbox, spec: Spec, machines: Machines | None = None) -> None:
        self.sandbox = sandbox
        self.spec = spec
        self.machines = machines or Machines(sandbox, spec)
        self.commands = Commands(spec, sandbox.folder)
        self.acted: Notifier[[str]] = Notifier()  # with a few words on what has been done to the lab
        self.moved: Notifier[[Host, bool]] = Notifier()  # and whether it had to be made anew
        self.measured: Notifier[[Packets]] = Notifier()
        self._links = Links(sandbox, spec, self.machines)

    @classmethod
    def up(cls, spec: Spec | None = None, name: str | None = None, **options: Any) -> Self:
        """Takes the options of `lazyctrl lab up`. The lab ends with this process, unless `keep` is called."""
        given = Options.of(options)
        spec = spec or given.spec()
        check_tools(spec)
        lab = cls(Sandbox.create(name or f"lab-{os.urandom(4).hex()}"), spec)
        try:
            lab._build(given.networks)
        except BaseException as error:
            complaints = lab.complaints()
            lab.down()
            if isinstance(error, TimeoutError) and complaints:  # the logs have just gone with the lab
                raise TimeoutError(f"{error}; {complaints[-1]}") from None
            raise
        return lab

    def keep(self) -> None:
        """Lets the lab outlive this process."""
        self.sandbox.detach()

    def down(self) -> None:
        self.sandbox.destroy()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self.sandbox.is_own:
            self.down()

    @property
    def name(self) -> str:
        return self.sandbox.name

    @property
    def edges(self) -> list[str]:
        return list(self.spec.edges)

    @property
    def hosts(self) -> dict[str, Host]:
        return {host.name: host for host in self.spec.hosts}

    def host(self, host: Host | str) -> Host:
        """As it is now."""
        if (name := host if isinstance(host, str) else host.name) not in self.hosts:
            raise ValueError(f"the lab has no host {name!r}; `lab status` lists them")
        return self.hosts[name]

    # Asking

    def status(self, node: str | None = None, route: str = "/status") -> Any:
        """Of an agent or a controller; by default of the first controller that runs."""
        return fetch(self.api(node), route)

    def ask(self, route: str, **body: object) -> Any:
        return fetch(self.api(), route, body, timeout=90)

    def api(self, node: str | None = None) -> str:
        return f"unix:{self.sandbox.folder / (node or self._serving()) / 'state'}"

    def dashboard(self, port: int = 0) -> str:
        """Its address on this machine's loopback. The first call chooses the port, by default a free one."""
        return f"http://127.0.0.1:{self.sandbox.dashboard(self.spec.controllers, port)}/"

    def explain(self, src: Host | str, dst: Host | str, **options: object) -> Any:
        """Takes hosts, their names or addresses, and the options of `lazyctrl explain`."""
        query: dict[str, object] = {}
        for key, given in (("dst", dst), ("src", src)):
            if isinstance(given, str) and given not in self.hosts:
                query[key] = given
                continue
            host = self.host(given)
            # Central knows a plain host's IP address only once it has sent ARP.
            query |= {key: (host.ip or host.ip6) if host.binding else host.mac, "tenant": host.tenant}
        return self.status(route=f"/explain?{urlencode(query | options)}")

    def log(self, node: str, daemon: str | None = None) -> str:
        return self.sandbox.log(node, self.spec.daemon(node, daemon)).read_text(errors="replace")

    def capture(
        self, file: str | os.PathLike[str], one: str, two: str | None = None, count: int | None = None
    ) -> Capture:
        tap = self._links.tap(one, two)
        return Capture(self.sandbox, self.machines.environment(tap.node), tap, file, count)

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

    # Commands on the nodes

    def exec(self, node: str, *argv: object, feed: str = "", timeout: float | None = None) -> str:
        """Returns the command's output, or raises OSError with its complaint. No shell reads the words."""
        if not argv:
            raise ValueError("give a command to run")
        words, environment = self._words(argv), self.machines.environment(self.spec.check_node(node))
        return self.sandbox.run(node, words, environment, feed, timeout=timeout, cwd=self._workplace())

    def run(self, node: str, *argv: object, feed: str = "") -> str:
        """The same for the lab's own short commands, in any namespace."""
        return self.sandbox.run(node, argv, self.machines.environment(node), feed)

    def login(self, node: str, argv: Sequence[str]) -> list[str]:
        """The command line that runs a user's command, or a shell, on a node."""
        words = self._words(argv or [os.environ.get("SHELL", "sh")])
        environment = self.machines.environment(self.spec.check_node(node))
        return self.sandbox.command(node, words, environment, self._workplace())

    # Edges and hosts

    def apply(self, declarations: Mapping[str, Any], prune: bool = False) -> Any:
        """Takes what a file for `lazyctrl apply` holds, and returns the changes."""
        return self.ask("/apply", declarations=msgspec.to_builtins(declarations), prune=prune)["changes"]

    def populate(self, declarations: Mapping[str, Any]) -> None:
        """Applies them, and gives a host to each declared port that is not bound."""
        try:
            self.apply(declarations)
        except ValueError as error:
            raise ValueError(f"the declared networks: {error}") from None
        ports, networks = (self.status(route=f"/{kind}")[kind] for kind in ("ports", "networks"))
        self.add_hosts(for_ports(self.spec, [port for port in ports if not port["bound"]], networks))
        self.settle()

    def add_edge(self, edge: str | None = None) -> str:
        """Central chooses its group."""
        spec = self.spec
        if spec.fabric:
            raise ValueError("a fabric has a fixed number of edges")
        edge = edge or next(f"e{n}" for n in itertools.count(1) if f"e{n}" not in spec.nodes())
        self._record(edges=[*spec.edges, edge])
        self.machines.add_machine(edge)
        if spec.is_large:
            each(self.machines.spare_arp, [UNDERLAY, *spec.controllers, *spec.edges])
        self.start(edge)
        wait_for(lambda: self.status(edge), f"the agent on {edge}")
        return edge

    def add_host(
        self, edge: str, name: str | None = None, tenant: int | None = None, network: str | None = None
    ) -> Host:
        """Of tenant 1 by default. On a network it gets the declared port with its name, or else a new one."""
        if tenant is not None and (network is not None or not 1 <= tenant <= MAX_TENANT):
            raise ValueError(f"a host has either a network, or a tenant from 1 to {MAX_TENANT}")
        number = next(free_numbers(self.spec))
        host = Host(name or f"h{number}", edge, number, tenant or 1, ipv6=True)
        self._check_new([host])
        if network is not None:
            host = self._declared(host, network)
        self.add_hosts([host])
        return host

    def add_hosts(self, hosts: Sequence[Host]) -> None:
        """Returns once their ports carry traffic."""
        self._check_new(hosts)
        self._record(hosts=[*self.spec.hosts, *hosts])
        each(self.machines.add_host, hosts)
        for host in hosts:
            self.await_port(host.edge, host.name)

    def await_port(self, edge: str, port: str) -> None:
        def is_live() -> bool:
            status = self.status(edge)
            return bool(port in status["ports"] and status["settled"])

        wait_for(is_live, f"the port {port} on {edge}")

    def remove_host(self, host: Host | str) -> None:
        host = self.host(host)
        self.machines.remove_host(host)
        self._record(hosts=[other for other in self.spec.hosts if other != host])
        if host.binding and host.binding.own:
            self.ask("/ports/delete", name=host.binding.port, force=True)

    def move_host(
        self, host: Host | str, edge: str, announced: bool | None = None, wait: bool = True
    ) -> Host:
        """Like a migration, this leaves the host's sockets open and makes it send nothing.

        Unless its new port is `announced`, as by default its old one was, the host is found only when it
        sends. `wait` is for that port.
        """
        old = self.host(host)
        new = replace(
            old, edge=self.spec.check_edge(edge), announced=old.announced if announced is None else announced
        )
        if edge == old.edge:
            raise ValueError(f"{old.name} is on {edge} already")
        self.acted.notify(f"move {old.name} to {edge}")
        self._record(hosts=[new if one == old else one for one in self.spec.hosts])
        self.moved.notify(new, self.machines.move_host(old, new))
        if wait:
            self.await_port(edge, new.name)
        return new

    # Faults. Each is in force when the call returns, and in a `with` statement ends with the block.

    def cut(self, one: str, two: str | Sequence[str] | None = None, only: Only | None = None) -> Fault:
        self._links.cut(one, two, only)
        self.acted.notify(f"cut {_link(one, two)}")
        return Fault(lambda: self.mend(one, two, only))

    def mend(self, one: str, two: str | Sequence[str] | None = None, only: Only | None = None) -> None:
        self._links.mend(one, two, only)
        self.acted.notify(f"mend {_link(one, two)}")

    def freeze(self, node: str, daemon: str | None = None) -> Fault:
        """The daemon hangs, with its connections open."""
        daemon = self.spec.daemon(node, daemon)
        self.sandbox.check_running(node, daemon)
        self.sandbox.send_signal(node, daemon, signal.SIGSTOP)
        self.acted.notify(f"freeze {_daemon(node, daemon)}")
        return Fault(lambda: self.start(node, daemon))

    def stop(self, node: str, *daemons: str) -> Fault:
        """They are killed, as in a crash."""
        names = [self.spec.daemon(node, daemon) for daemon in daemons or [None]]
        for daemon in names:
            self.sandbox.stop(node, daemon)
        self.acted.notify(f"stop {_daemon(node, ' and '.join(names))}")

        def start() -> None:
            for daemon in names:
                self.start(node, daemon)

        return Fault(start)

    def start(self, node: str, daemon: str | None = None) -> None:
        """Starts one that has stopped, or wakes a frozen one."""
        daemon = self.spec.daemon(node, daemon)
        if self.sandbox.is_running(node, daemon):
            self.sandbox.send_signal(node, daemon, signal.SIGCONT)
        else:
            self.launch(node, daemon)
        self.acted.notify(f"start {_daemon(node, daemon)}")

    def launch(self, node: str, process: str) -> None:
        """Starts a new process. A lab that runs other code overrides this."""
        if process == DATABASE:
            self.machines.start_database(node)
        elif process == SWITCH:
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

    # For replays, drills and tests

    def borrowed(self, wanted: Spec, namespace: str) -> contextlib.AbstractContextManager["Lab"]:
        """The lab with other groups and flags and no hosts. At the end it is restored, less `namespace`."""
        raise ValueError(f"a replay makes a namespace lab of its own, and can only borrow {VAGRANT}FOLDER")

    def memory(self, node: str, process: str) -> int:
        """Resident bytes."""
        return int(self.sandbox.read_proc(node, process, "statm").split()[1]) * os.sysconf("SC_PAGESIZE")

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

    def _serving(self) -> str:
        """The first controller that can answer."""
        first, *others = self.spec.controllers
        return next((name for name in (first, *others) if others and self._is_awake(name)), first)

    def _is_awake(self, controller: str) -> bool:
        try:
            return "\nState:\tT" not in self.sandbox.read_proc(controller, CENTRAL, "status")
        except OSError:
            return False

    def _words(self, argv: Sequence[object]) -> list[object]:
        return [*self.lazyctrl, *argv[1:]] if argv[0] == "lazyctrl" else list(argv)

    def _workplace(self) -> str:
        return os.getcwd()

    def _check_new(self, hosts: Sequence[Host]) -> None:
        for host in hosts:
            self.spec.check_edge(host.edge)
            if not is_host_name(host.name):
                raise ValueError(
                    f"a host's port has its name, so that is up to 15 letters, digits, dots and dashes,"
                    f" and not that of an edge's own device: {host.name!r} will not do"
                )
        replace(self.spec, hosts=[*self.spec.hosts, *hosts]).check()

    def _declared(self, host: Host, network: str) -> Host:
        (record,) = self.status(route=f"/networks?{urlencode({'name': network})}")["networks"]
        ports = self.status(route=f"/ports?{urlencode({'network': network})}")["ports"]
        port = next((port for port in ports if port["name"] == host.name), None)
        if any(other.binding and other.binding.port == host.name for other in self.spec.hosts):
            raise ValueError(f"another host has the port {host.name}")
        return on_port(
            host, port or self.ask("/ports/create", name=host.name, network=network), record, not port
        )

    def _record(self, **changes: Any) -> None:
        """Changes the lab's description, if it will still be a sound one, for other processes too."""
        replace(self.spec, **changes).check()
        for key, value in changes.items():
            setattr(self.spec, key, value)
        self._save()

    def _save(self) -> None:
        (draft := self.sandbox.folder / "spec.new").write_bytes(msgspec.json.encode(self.spec))
        draft.replace(self.sandbox.folder / "spec.json")

    def _await_stage(self, edges: Sequence[str]) -> None:
        """Agents that all start at once starve each other until their links time out, and then start over."""

        def is_up(edge: str) -> bool:
            for node in (edge, *self.spec.controllers):
                self.sandbox.check_running(node, self.spec.daemon(node))
            return bool(self.status(edge)["settled"])

        for edge in edges:
            wait_for(functools.partial(is_up, edge), f"the agent on {edge}", 10 * len(edges), pause=0.25)

    def _build(self, declarations: Mapping[str, Any] | None) -> None:
        spec = self.spec
        self._record()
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
            each(functools.partial(self.launch, process=process), nodes)
        if spec.is_large:
            each(self.machines.spare_arp, [UNDERLAY, *spec.controllers, *spec.edges])
        each(self.machines.add_host, spec.hosts)
        if spec.feeds:
            self.machines.add_namespace(REPLAY)
            each(self.machines.add_feed, spec.feeds)
        for stage in spec.stages():
            each(lambda edge: self.launch(edge, AGENT), stage)
            if spec.is_large:
                self._await_stage(stage)
        self.settle()
        if declarations is not None:
            self.populate(declarations)


def _link(one: str, two: str | Sequence[str] | None) -> str:
    others = [two] if isinstance(two, str) else two or []
    return one if not others else f"{one} from {', '.join(others) if len(others) < 4 else 'others'}"


def _daemon(node: str, daemon: str) -> str:
    return node if daemon in (CENTRAL, ETCD) else f"{daemon} on {node}"


def each(action: Callable[[T], object], items: Iterable[T]) -> None:
    """Runs a few at a time, since each mostly waits for another process."""
    pool = ThreadPoolExecutor(2 * (os.cpu_count() or 1))
    try:
        list(pool.map(action, items))
    finally:
        pool.shutdown(cancel_futures=True)
