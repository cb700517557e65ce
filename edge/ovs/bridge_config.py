"""Reads the bridge's ports from OVSDB's rows, and works out what the bridge still lacks."""

import hashlib
import ipaddress
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import NamedTuple
from uuid import UUID

import msgspec

from ...wire.addresses import mac_of
from ...wire.layout import (
    CENTRALS_TABLES,
    DETOUR_PORT,
    MAX_CENTRAL_RULES,
    MAX_TENANT,
    OPENFLOW_PORT,
    VXLAN_PORT,
)
from ...wire.links.networks import Request
from ...wire.tls.certificates import CERTIFICATE, CONTROLLER, KEY, authority_file
from ..hosts.ports import Plug, Port, Uplink
from ..pipeline.rules import Tunnels
from .numbering import Numbering
from .patches import Patches
from .rows import (
    BridgeRow,
    FlowTableRow,
    InterfaceRow,
    Operation,
    SslRow,
    Tables,
    as_map,
    change_ports,
    new_port,
    set_keys,
    where,
)

ID_KEY, LIVE_KEY = "iface-id", "lazyctrl-live"
RECORD_KEY = "lazyctrl-record"  # a declared port's, for the agent's next run
ATTACHED_KEY = "lazyctrl-attached"  # the agent has added the interface. It holds the `Request`, or null
MAX_PORTS = 4000  # what one rule can replicate a broadcast to
MAX_LOCKED_IPS = 16
RESTING_PROBE = 60  # seconds; central pings the bridge about twice as often
_PROTOCOLS = frozenset({"OpenFlow13", "OpenFlow15"})
_REQUESTS: msgspec.json.Decoder[Request | None] = msgspec.json.Decoder(Request | None)


def backoff_for(edges: int) -> int:
    """A bridge gives a connection up after its backoff. If that were shorter than central takes over all
    bridges' TLS handshakes, then after a restart it would work only on handshakes that have been given up."""
    return 1 + edges // 100


class Plan(NamedTuple):
    name: str
    bridge: str
    tunnel_ip: str
    controllers: tuple[str, ...]
    datapath: str | None = None  # for a bridge that must be created; None chooses
    pki: Path | None = None
    keys: Path | None = None  # where the switch finds the key and the certificate, if not in `pki`
    backoff: int | None = None  # the longest, in seconds, once the size of the network is known
    rests: bool = False  # the bridge need not probe central every 5 s, since the agent does
    externals: Mapping[str, str] = {}  # the bridge to each external network


class BridgeConfig:
    """A reading of the tables. It is `ready` once the bridge has all that the agent needs."""

    def __init__(self, tables: Tables, plan: Plan) -> None:
        self.ports: list[Port] = []
        self.plugs: list[Plug] = []
        self.attached: set[str] = set()  # the interfaces that have ATTACHED_KEY
        # The tenants' devices that the machine's stack hears, with their indexes.
        self.exposed: dict[str, int] = {}
        self.problems: list[str] = []
        self.tunnels = Tunnels(0, 0)
        self.uplinks: dict[str, Uplink] = {}
        self.ready = False
        self.userspace = True
        self.datapath_id = b""
        self._tables = tables
        self._plan = plan
        self._interfaces: dict[str, tuple[UUID, InterfaceRow]] = {}
        self._owners: dict[str, UUID] = {}  # each interface's port
        self._numbering = Numbering({})
        found = [item for item in tables.bridges.items() if item[1].name == plan.bridge]
        if not found:
            self.operations = list(self._create())
            return
        uuid, bridge = found[0]
        self._bridge = uuid
        self.datapath_id = hashlib.sha256(f"{plan.name} {plan.tunnel_ip} {uuid}".encode()).digest()[:8]
        self._read_ports(bridge)
        lacking = [*self._configure_tls(), *self._configure(uuid, bridge), *self._add_tunnels()]
        self.operations = [*lacking, *self._limit_tables(uuid, bridge), *self._numbering.settle_disputes()]
        patches = Patches(tables, uuid, plan.externals, self._numbering)
        self.uplinks = patches.uplinks
        self.problems += patches.problems
        self.operations += patches.operations
        self.tunnels = Tunnels(*map(self._tunnel_number, self._tunnel_options()))
        self.ready = not lacking and all(self.tunnels) and bridge.datapath_id == self.datapath_id.hex()
        for name, (number, holder) in self._numbering.refused.items():
            self.problems.append(f"port {name!r} cannot have the number {number}, which {holder!r} has")

    @property
    def interfaces(self) -> int:
        return len(self._interfaces)

    def has_interface(self, name: str) -> bool:
        return any(row.name == name for row in self._tables.interfaces.values())

    def is_live(self, name: str, record: str) -> bool:
        """Whether a declared port is marked so, with this record."""
        ids = self._interfaces[name][1].external_ids if name in self._interfaces else {}
        return LIVE_KEY in ids and ids.get(RECORD_KEY) == record

    def marks(self, live: Collection[Port], records: Mapping[str, str] = {}) -> list[Operation]:
        """Operations that pin these ports and mark them as live, with their tenants, and unmark others.

        `records` are those of the declared ports, by interface.
        """
        present, plugged = set(self.ports), {plug[:2] for plug in self.plugs if plug.name in records}
        wanted = {port.name: str(port.tenant) for port in live if port in present or port[:2] in plugged}
        operations = [one for name in sorted(wanted) for one in self._numbering.pin(name)]
        for name, (uuid, row) in self._interfaces.items():
            # A record is written with the mark, and stays while its port waits for a number.
            kept = (
                records.get(name)
                if name in wanted or name not in records
                else row.external_ids.get(RECORD_KEY)
            )
            marks = {LIVE_KEY: wanted.get(name), RECORD_KEY: kept}
            if changed := {key: one for key, one in marks.items() if row.external_ids.get(key) != one}:
                operations.append(set_keys("Interface", uuid, "external_ids", changed))
        return operations

    def addition(self, device: str, ids: dict[str, str]) -> Iterator[Operation]:
        handle = f"a{device.encode().hex()}"
        if self.datapath_id and not self.has_interface(device):
            yield from new_port(handle, device, {"external_ids": as_map(ids)})
            yield change_ports(self._bridge, "insert", ["named-uuid", handle])

    def removal(self, name: str) -> Operation:
        return change_ports(self._bridge, "delete", ["uuid", str(self._owners[name])])

    def _tunnel_number(self, name: str) -> int:
        is_tunnel = name in self._interfaces and self._interfaces[name][1].type == "vxlan"
        return self._numbering.number(name) if is_tunnel else 0

    def _read_ports(self, bridge: BridgeRow) -> None:
        self.userspace = bridge.datapath_type == "netdev"
        for owner in bridge.ports:
            for uuid in self._tables.ports[owner].interfaces:
                row = self._tables.interfaces[uuid]
                self._interfaces[row.name], self._owners[row.name] = (uuid, row), owner
        self._numbering = Numbering(self._interfaces)
        tunnels = self._tunnel_options()
        for name, (_, row) in self._interfaces.items():
            if name not in tunnels:
                port = self._tables.ports[self._owners[name]]
                self._read_port(row, port.tag, bonded=len(port.interfaces) > 1)
            elif row.error:
                self.problems.append(f"the tunnel port {name} does not work: {row.error}")
        self.ports.sort(key=lambda port: port.number)
        self.plugs.sort(key=lambda plug: (not plug.number, plug.number, plug.name))
        if (count := len(self.ports) + len(self.plugs)) > MAX_PORTS:
            self.problems.append(f"only the first {MAX_PORTS} of {count} ports carry traffic")
            del self.ports[MAX_PORTS:], self.plugs[MAX_PORTS - len(self.ports) :]

    def _read_port(self, row: InterfaceRow, tag: int | None, bonded: bool) -> None:
        name, ids = row.name, row.external_ids
        is_plain = "tenant" in ids or bool(tag)  # libvirt gives such a port an `iface-id` too
        self.attached.update([name] * (ATTACHED_KEY in ids))
        if not (is_plain or ids.get(ID_KEY)):
            return
        if self.userspace and row.type in ("", "system") and row.ifindex:
            self.exposed[name] = row.ifindex
        if bonded:
            self.problems.append(f"port {name!r} carries nothing: bonds are not supported on this bridge")
            return
        if not is_plain:
            try:
                self.plugs.append(_read_plug(name, self._numbering.number(name), ids))
            except ValueError as error:
                self.problems.append(f"port {name!r} carries nothing: {error}")
            return
        tenant = ids.get("tenant", str(tag)).strip()
        if not (
            tenant.isascii() and tenant.isdecimal() and len(tenant) < 20 and 1 <= int(tenant) <= MAX_TENANT
        ):
            self.problems.append(f"port {name!r} carries nothing: tenant {tenant!r} is not 1 to {MAX_TENANT}")
            return
        try:
            mac = mac_of(ids["attached-mac"]) if "attached-mac" in ids else None
        except ValueError as error:
            mac = None
            self.problems.append(f"port {name!r} announces no host: {error}")
        try:
            lock = _read_lock(ids, mac)
        except ValueError as error:
            self.problems.append(f"port {name!r} carries nothing: {error}")
            return
        if number := self._numbering.number(name):
            self.ports.append(Port(name, number, int(tenant), mac, lock))

    def _configure_tls(self) -> Iterator[Operation]:
        """Open vSwitch has one such setting for all its bridges."""
        if (folder := self._plan.pki) is None:
            return
        keys = self._plan.keys or folder
        row = SslRow(str(keys / KEY), str(keys / CERTIFICATE), str(folder / authority_file(CONTROLLER)))
        if row not in self._tables.ssl.values():
            yield {"op": "insert", "table": "SSL", "row": row._asdict(), "uuid-name": "tls"}
            yield {
                "op": "update",
                "table": "Open_vSwitch",
                "where": [],
                "row": {"ssl": ["named-uuid", "tls"]},
            }

    def _create(self) -> Iterator[Operation]:
        others = {row.datapath_type for row in self._tables.bridges.values()}
        in_kernel = Path("/sys/module/openvswitch").exists() and "netdev" not in others
        name = self._plan.bridge
        yield from new_port("local", name, {"type": "internal"})
        row = {
            "name": name,
            "ports": ["named-uuid", "local"],
            "fail_mode": "secure",
            "datapath_type": self._plan.datapath or ("system" if in_kernel else "netdev"),
        }
        yield {"op": "insert", "table": "Bridge", "row": row, "uuid-name": "bridge"}
        mutation = ["bridges", "insert", ["named-uuid", "bridge"]]
        yield {"op": "mutate", "table": "Open_vSwitch", "where": [], "mutations": [mutation]}

    def _configure(self, uuid: UUID, bridge: BridgeRow) -> Iterator[Operation]:
        config = {
            "datapath-id": self.datapath_id.hex(),
            "disable-in-band": "true",
            "controller-queue-size": "512",
        }
        if not config.items() <= bridge.other_config.items():
            yield set_keys("Bridge", uuid, "other_config", config)
        changes: dict[str, object] = {}
        if bridge.fail_mode != "secure":
            changes["fail_mode"] = "secure"
        if (protocols := bridge.protocols) and not _PROTOCOLS.issubset(protocols):
            changes["protocols"] = ["set", sorted(_PROTOCOLS.union(protocols))]
        # The list is replaced in one step: the switch wipes its tables if it is ever empty.
        present = {self._tables.controllers[one].target: one for one in bridge.controller}
        scheme = "ssl" if self._plan.pki else "tcp"
        targets = [f"{scheme}:{address}:{OPENFLOW_PORT}" for address in self._plan.controllers]
        backoff = {"max_backoff": 1000 * (self._plan.backoff or 1)}
        for one in present.values() if self._plan.backoff else ():
            if self._tables.controllers[one].max_backoff != backoff["max_backoff"]:
                yield {"op": "update", "table": "Controller", "where": where(one), "row": backoff}
        probe = 1000 * RESTING_PROBE if self._plan.rests else None
        for one in present.values():
            if self._tables.controllers[one].inactivity_probe != probe:
                row: dict[str, object] = {"inactivity_probe": ["set", [probe] if probe else []]}
                yield {"op": "update", "table": "Controller", "where": where(one), "row": row}
        if present.keys() != set(targets):
            references = []
            for place, target in enumerate(targets):
                references.append(
                    ["uuid", str(present[target])] if target in present else ["named-uuid", f"c{place}"]
                )
                if target not in present:
                    row = {"target": target, "connection_mode": "out-of-band", **backoff}
                    yield {"op": "insert", "table": "Controller", "row": row, "uuid-name": f"c{place}"}
            changes["controller"] = ["set", references]
        if changes:
            yield {"op": "update", "table": "Bridge", "where": where(uuid), "row": changes}

    def _limit_tables(self, uuid: UUID, bridge: BridgeRow) -> Iterator[Operation]:
        """In a full table of central's, the tenant that has most rules loses the one that would end first."""
        wanted = FlowTableRow(MAX_CENTRAL_RULES, "evict", ["NXM_NX_REG0[]"])
        row = wanted._asdict() | {"groups": ["set", wanted.groups]}
        present = {table: self._tables.flow_tables[one] for table, one in bridge.flow_tables.items()}
        for table in map(int, sorted(CENTRALS_TABLES)):
            if present.get(table) != wanted:
                yield {"op": "insert", "table": "Flow_Table", "row": row, "uuid-name": f"f{table}"}
                mutations = [
                    ["flow_tables", "delete", ["set", [table]]],
                    ["flow_tables", "insert", ["map", [[table, ["named-uuid", f"f{table}"]]]]],
                ]
                yield {"op": "mutate", "table": "Bridge", "where": where(uuid), "mutations": mutations}

    def _tunnel_options(self) -> dict[str, dict[str, str]]:
        # Rules set the source address, since in a fabric an edge receives on one address for each route.
        shared = dict.fromkeys(("remote_ip", "local_ip", "key"), "flow")
        return {
            f"{self._plan.bridge}-{kind}": shared | {"dst_port": str(udp_port)}
            for kind, udp_port in (("vxlan", VXLAN_PORT), ("detour", DETOUR_PORT))
        }

    def _add_tunnels(self) -> Iterator[Operation]:
        free = self._numbering.free_numbers()
        for place, (name, options) in enumerate(self._tunnel_options().items()):
            wanted: dict[str, object] = {"type": "vxlan", "options": as_map(options)}
            if name not in self._interfaces:
                yield from new_port(f"t{place}", name, wanted | {"ofport_request": next(free)})
                yield change_ports(self._bridge, "insert", ["named-uuid", f"t{place}"])
                continue
            yield from self._numbering.pin(name)
            uuid, row = self._interfaces[name]
            if row.type != "vxlan" or not options.items() <= row.options.items():
                yield {"op": "update", "table": "Interface", "where": where(uuid), "row": wanted}


def _read_plug(name: str, number: int, ids: dict[str, str]) -> Plug:
    if len(ids[ID_KEY]) > 512:
        raise ValueError(f"its {ID_KEY} is longer than any port's name")
    mac = mac_of(ids["attached-mac"]) if "attached-mac" in ids else None
    request = _REQUESTS.decode(ids[ATTACHED_KEY]) if ATTACHED_KEY in ids else None
    return Plug(name, number, ids[ID_KEY], mac, request, ids.get(RECORD_KEY, ""), ATTACHED_KEY in ids)


def _read_lock(ids: dict[str, str], mac: bytes | None) -> tuple[bytes, ...] | None:
    """A lock that cannot be read must not leave the port open."""
    word = ids.get("locked", "false").strip().lower()
    if word not in ("true", "false"):
        raise ValueError(f"locked is true or false, not {ids['locked']!r}")
    if word == "false" and "locked-ips" not in ids:
        return None
    if mac is None:
        raise ValueError("a locked port needs attached-mac")
    ips = tuple(
        ipaddress.ip_address(text).packed for text in ids.get("locked-ips", "").replace(",", " ").split()
    )
    if "locked-ips" in ids and not 1 <= len(ips) <= MAX_LOCKED_IPS:
        raise ValueError(f"locked-ips has 1 to {MAX_LOCKED_IPS} addresses")
    return ips
