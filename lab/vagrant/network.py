"""The lab that `vagrant up` has made, behind the interface of the namespace lab."""

import contextlib
import itertools
import json
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path

import msgspec

from ..machines import Machines
from ..network import AGENT, Lab, each
from ..spec import CENTRAL, Host, Spec
from .plan import STATE, MachineCommands, environment_line, role_of
from .ssh import SshSandbox, unit_of

_PATH = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"
_OVERRIDES = "/run/lazyctrl-lab"  # vagrant/guest/lab.conf reads the flags from here
_WIRE_PORT = 14789


class VagrantMachines(Machines):
    def __init__(self, sandbox: SshSandbox, spec: Spec) -> None:
        super().__init__(sandbox, spec)
        self._wires = itertools.count(1)

    def environment(self, node: str) -> dict[str, str]:
        return {"PATH": f"{self._spec.ovs}/bin:{_PATH}" if self._spec.ovs else _PATH}

    def add_port(self, edge: str, port: str, node: str, device: str, *columns: str) -> None:
        """To a node on another machine the wire is a tunnel, so a replay has one sender and one clock."""
        far = self._sandbox.machine_of(node)
        if far == edge:
            super().add_port(edge, port, node, device, *columns)
            return
        wire = f"type vxlan id {next(self._wires)} dstport {_WIRE_PORT} nolearning remote"
        self.shell(far, f"ip link add {device} netns {node} {wire} {self._spec.address(edge)}")
        self.shell(
            edge,
            f"ip link add {port} {wire} {self._spec.address(far)}",
            f"ip link set {port} addrgenmode none up",
        )
        self.plug(edge, port, *columns, "external_ids:lab-host=true")

    def restart_command(self, edge: str) -> list[object]:
        return ["systemctl", "restart", "ovs-vswitchd"]

    def move_host(self, old: Host, new: Host) -> None:
        raise ValueError("a host is a namespace, which cannot leave its machine: use the namespace lab")


class VagrantLab(Lab):
    python = "/opt/lazyctrl/bin/python"
    lazyctrl = ("lazyctrl",)
    cut_hooks = ("ip", "input", "output")

    def __init__(self, home: Path) -> None:
        try:
            self.spec = msgspec.json.decode((home / STATE / "spec.json").read_bytes(), type=Spec)
        except (FileNotFoundError, NotADirectoryError):
            raise ValueError(f"{home} has no lab: name the folder in which you ran `vagrant up`") from None
        self.sandbox = sandbox = SshSandbox(home, self.spec)
        self.machines = VagrantMachines(sandbox, self.spec)
        self.commands = MachineCommands(self.spec)
        sandbox.connect()

    def start(self, node: str, process: str) -> None:
        self.sandbox.start(node, process, ())

    def api(self, node: str | None = None) -> str:
        # To ask which controller runs costs a round trip, and drills poll this.
        return super().api(node or (None if self.spec.etcd else self.spec.controllers[0]))

    def login(self, node: str, argv: Sequence[str]) -> list[str]:
        ssh, *rest = self.sandbox.command(node, argv or ["bash"], self.machines.environment(node), "/root")
        return [ssh, *["-t"] * (sys.stdin.isatty() and sys.stdout.isatty()), *rest]

    @contextlib.contextmanager
    def borrowed(self, wanted: Spec, namespace: str) -> Iterator[Lab]:
        if strangers := sorted(set(wanted.edges) - set(self.spec.edges)):
            raise ValueError(f"the lab has no edge {strangers[0]}")
        groups = [*(wanted.groups or ()), *([edge] for edge in self.spec.edges if edge not in wanted.edges)]
        record = json.dumps({"groups": groups, "guests": wanted.guests})
        central_flags = [*wanted.central_flags, "--groups", f"{_OVERRIDES}/groups.json"]
        hosts = self.spec.hosts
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
            self.spec.hosts = hosts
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
        for member in self.spec.etcd_nodes()[:1]:
            self.run(member, *self.commands.etcdctl(member), "del", "--prefix", "")

    def _resume(self) -> None:
        each(lambda daemon: self.start(*daemon), self._daemons())
        each(lambda edge: self.start(edge, "lazyctrl-hosts"), self.spec.edges if self.spec.hosts else ())
        self.settle()

    def _save(self) -> None:
        """lab.toml is the record, and what a drill changes it also undoes."""
