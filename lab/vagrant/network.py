"""The lab that `vagrant up` has made, behind the interface of the namespace lab."""

import contextlib
import itertools
import json
import subprocess
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path

import msgspec

from ..machines import Machines
from ..network import Lab, each
from ..options import Options
from ..spec import AGENT, CENTRAL, Host, Spec
from .plan import STATE, MachineCommands, environment_line, role_of
from .ssh import SshSandbox, unit_of

_PATH = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"
_OVERRIDES = "/run/lazyctrl-lab"  # vagrant/guest/lab.conf reads the flags from here
_OURS = "external_ids:lab-host=true"  # vagrant/guest/hosts removes these ports, and then the record of them
_HOSTS = "/run/lazyctrl-lab-hosts.json"
_WIRE_PORT = 14789


class VagrantMachines(Machines):
    cut_hooks = ("ip", "input", "output")

    def __init__(self, sandbox: SshSandbox, spec: Spec) -> None:
        super().__init__(sandbox, spec)
        self._wires = itertools.count(1)

    def environment(self, node: str) -> dict[str, str]:
        return {"PATH": f"{self._spec.ovs}/bin:{_PATH}" if self._spec.ovs else _PATH}

    def underlay_device(self, machine: str | None) -> tuple[str, str]:
        if machine is None:
            raise ValueError("no machine of a Vagrant lab sees the whole underlay: name one")
        return machine, self.shell(
            machine, f"ip -brief address show to {self._spec.address(machine)}"
        ).split()[0]

    def add_port(self, edge: str, port: str, node: str, device: str, *columns: str) -> None:
        """To a node on another machine the wire is a tunnel, so a replay has one sender and one clock."""
        far = self._sandbox.machine_of(node)
        if far == edge:
            super().add_port(edge, port, node, device, *columns, _OURS)
            return
        wire = f"type vxlan id {next(self._wires)} dstport {_WIRE_PORT} nolearning remote"
        self.shell(far, f"ip link add {device} netns {node} {wire} {self._spec.address(edge)}")
        self.shell(
            edge,
            f"ip link add {port} {wire} {self._spec.address(far)}",
            f"ip link set {port} addrgenmode none up",
        )
        self.plug(edge, port, *columns, _OURS)

    def restart_command(self, edge: str) -> list[object]:
        return ["systemctl", "restart", "ovs-vswitchd"]

    def move_host(self, old: Host, new: Host) -> bool:
        """A namespace cannot leave its machine."""
        self.remove_host(old)
        self.add_host(new)
        return True


class VagrantLab(Lab):
    python = "/opt/lazyctrl/bin/python"
    lazyctrl = ("lazyctrl",)

    def __init__(self, home: Path) -> None:
        try:
            spec = msgspec.json.decode((home / STATE / "spec.json").read_bytes(), type=Spec)
        except (FileNotFoundError, NotADirectoryError):
            raise ValueError(f"{home} has no lab: name the folder in which you ran `vagrant up`") from None
        sandbox = SshSandbox(home, spec)
        super().__init__(sandbox, spec, VagrantMachines(sandbox, spec))
        self.commands = MachineCommands(spec)
        sandbox.connect()
        self._planned = spec.hosts
        self._saved: dict[str, list[Host]] = {}  # by edge
        self._load()

    @classmethod
    def provide(cls, home: Path, options: Options) -> "VagrantLab":
        """Has Vagrant start what is not running."""
        if msgspec.structs.replace(options, networks=None) != Options():
            raise ValueError(
                f"a Vagrant lab takes its settings from {home / 'lab.toml'}, and only --networks here"
            )
        if not (home / "Vagrantfile").exists():
            raise ValueError(
                f"{home} has no Vagrantfile: name the checkout's folder vagrant, or link to its file"
            )
        if subprocess.call(["vagrant", "up"], cwd=home, stdout=2):  # this command's own may be JSON
            raise OSError("`vagrant up` has failed")
        lab = cls(home)
        lab.settle()
        if options.networks is not None:
            lab.populate(options.networks)
        return lab

    def launch(self, node: str, process: str) -> None:
        self.sandbox.start(node, process, ())

    def add_edge(self, edge: str | None = None) -> str:
        raise ValueError(
            "Vagrant makes this lab's machines: raise `edges` in lab.toml, and make the lab anew"
        )

    def login(self, node: str, argv: Sequence[str]) -> list[str]:
        ssh, *rest = self.sandbox.command(
            node, argv or ["bash"], self.machines.environment(self.spec.check_node(node)), self._workplace()
        )
        return [ssh, *["-t"] * (sys.stdin.isatty() and sys.stdout.isatty()), *rest]

    @contextlib.contextmanager
    def borrowed(self, wanted: Spec, namespace: str) -> Iterator[Lab]:
        if strangers := sorted(set(wanted.edges) - set(self.spec.edges)):
            raise ValueError(f"the lab has no edge {strangers[0]}")
        groups = [*(wanted.groups or ()), *([edge] for edge in self.spec.edges if edge not in wanted.edges)]
        record = json.dumps({"groups": groups, "guests": wanted.guests})
        central_flags = [*wanted.central_flags, "--groups", f"{_OVERRIDES}/groups.json"]
        try:
            self._clear(namespace)
            self.spec.hosts = []
            for machine, process in self._daemons():
                flags = wanted.edge_flags if process == AGENT else central_flags
                script = (
                    f'mkdir -p {_OVERRIDES}; cat >{_OVERRIDES}/groups.json; echo "$0" >{_OVERRIDES}/flags'
                )
                self.run(
                    machine, "bash", "-ec", script, environment_line("LAZYCTRL_FLAGS", flags), feed=record
                )
            self._resume()
            yield self
        finally:
            self.spec.hosts = self._planned
            self._clear(namespace)
            self._resume()

    def _clear(self, namespace: str) -> None:
        """Leaves no daemon, state, host or rule, even after a replay that was killed."""

        def clear(daemon: tuple[str, str]) -> None:
            machine, process = daemon
            lines = [
                f"systemctl stop {unit_of(process)}",
                f"rm -rf {_OVERRIDES} /var/lib/lazyctrl/{role_of(self.spec, machine)}",
            ]
            if process == CENTRAL:
                lines += [f"[ ! -e /run/netns/{namespace} ] || ip netns delete {namespace}"]
            else:
                lines += ["systemctl stop lazyctrl-hosts", "/srv/lazyctrl/guest/hosts remove"]
                lines += ["ovs-ofctl -O OpenFlow13 del-flows br-int"]
            self.machines.shell(machine, *lines)

        each(clear, self._daemons())
        self._saved = {}
        for member in self.spec.etcd_nodes()[:1]:
            self.run(member, *self.commands.etcdctl(member), "del", "--prefix", "")

    def _resume(self) -> None:
        each(lambda daemon: self.launch(*daemon), self._daemons())
        each(lambda edge: self.launch(edge, "lazyctrl-hosts"), self.spec.edges if self.spec.hosts else ())
        self.settle()

    def _workplace(self) -> str:
        return "/root"

    def _load(self) -> None:
        """An edge whose hosts are no longer those of lab.toml has a record of them, while they last."""

        def load(edge: str) -> None:
            text = self.machines.shell(edge, f"[ ! -e {_HOSTS} ] || cat {_HOSTS}")
            planned = [host for host in self._planned if host.edge == edge]
            self._saved[edge] = msgspec.json.decode(text, type=list[Host]) if text else planned

        each(load, self.spec.edges)
        hosts = (host for edge in self.spec.edges for host in self._saved[edge])
        self.spec.hosts = sorted(hosts, key=lambda host: (host.number, host.name))

    def _save(self) -> None:
        for edge in self.spec.edges:
            if (hosts := [host for host in self.spec.hosts if host.edge == edge]) != self._saved.get(edge):
                self.run(edge, "sh", "-c", f"cat >{_HOSTS}", feed=msgspec.json.encode(hosts).decode())
                self._saved[edge] = hosts
