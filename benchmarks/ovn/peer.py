"""A real OVN on a lab's machines, for the benchmarks and for the test that compares reachability."""

import contextlib
import os
from collections.abc import Iterable, Iterator, Mapping

from benchmarks.ovn.database import connect, insert
from benchmarks.ovn.northbound import translated
from lazyctrl.lab.machines import Machines, check_tools
from lazyctrl.lab.network import each
from lazyctrl.lab.sandbox import Sandbox
from lazyctrl.lab.spec import AGENT, CENTRAL, Host, Spec
from lazyctrl.lab.waiting import wait_for

PATIENCE = 300
_SOUTHBOUND_PORT = 6642
_QUIET_LOGS = ["-vconsole:warn", "-vsyslog:off"]


class Ovn:
    """On Geneve. Its databases run at once, `ovn-northd` after `declare`, and a chassis once started."""

    def __init__(self, spec: Spec, sandbox: Sandbox, stack: contextlib.ExitStack) -> None:
        self.machines = Machines(sandbox, spec)
        self._spec, self.sandbox = spec, sandbox
        self._folder = sandbox.folder / CENTRAL
        self.machines.build_underlay()
        each(self.machines.add_machine, spec.machines())
        self._serve("nb")
        self._serve("sb", f"--remote=ptcp:{_SOUTHBOUND_PORT}:{spec.address(CENTRAL)}")
        self.north = connect(stack, self._folder / "nb.sock", "OVN_Northbound")
        self._south = connect(stack, self._folder / "sb.sock", "OVN_Southbound")

    def declare(self, declarations: Mapping[str, list[dict]], locked: bool = True) -> None:
        """Takes what LazyCtrl's `/export` gives."""
        self.north.transact(translated(declarations, locked))
        databases = [f"--ovn{name}-db=unix:{self._folder}/{name}.sock" for name in ("nb", "sb")]
        self._start(CENTRAL, "northd", "ovn-northd", *databases)
        self._sync("sb")

    def fill_neighbor_caches(self) -> None:
        """Or the userspace datapath would drop the first packet to each chassis."""
        spec = self._spec
        for edge in spec.edges if spec.datapath == "netdev" else ():
            lines = (
                f"ovs-appctl tnl/neigh/set br-phy {spec.address(to)} {spec.mac(to)}" for to in spec.edges
            )
            self.machines.shell(edge, *lines)

    def start_chassis(self, edge: str) -> None:
        settings = {
            "system-id": edge,
            "ovn-remote": f"tcp:{self._spec.address(CENTRAL)}:{_SOUTHBOUND_PORT}",
            "ovn-encap-type": "geneve",
            "ovn-encap-ip": self._spec.address(edge),
            "ovn-bridge-datapath-type": self._spec.datapath,
            "ovn-remote-probe-interval": 60_000,
        }
        pairs = " ".join(f"external_ids:{key}={value}" for key, value in settings.items())
        self.machines.shell(edge, f"ovs-vsctl set Open_vSwitch . {pairs}")
        self._start(edge, AGENT, "ovn-controller", f"unix:{self.sandbox.folder / edge}/db.sock")

    def add_other_chassis(self, others: Mapping[str, str], ports: Iterable[Host]) -> None:
        """Writes the rows that their controllers would, with the features that a real one declares."""
        real = wait_for(lambda: self._south.select("Chassis", "other_config"), "a chassis", PATIENCE)[0]
        operations = []
        for edge, address in others.items():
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
            for host in ports
            if host.edge in others
        ]
        self._south.transact(operations)

    def finish(self) -> None:
        def all_up() -> bool:
            return all(row["up"] is True for row in self.north.select("Logical_Switch_Port", "up"))

        wait_for(all_up, "OVN's ports to be up", PATIENCE, pause=1)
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
        folders = dict.fromkeys(("OVN_RUNDIR", "OVN_SYSCONFDIR"), str(self.sandbox.folder / node))
        self.sandbox.start(node, process, [*argv, *_QUIET_LOGS], self.machines.environment(node) | folders)


@contextlib.contextmanager
def running_ovn(spec: Spec) -> Iterator[Ovn]:
    check_tools(spec)
    with contextlib.ExitStack() as stack:
        sandbox = Sandbox.create(f"ovn-{os.urandom(4).hex()}")
        stack.callback(sandbox.destroy)
        yield Ovn(spec, sandbox, stack)
