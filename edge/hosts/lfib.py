"""The L-FIB: this edge's ports, and the hosts behind them.

What a port declares is always held. MAC addresses that are only learned count against the budgets of their
port and tenant, and so do IP addresses, which are mere hints for steering ARP and ND: they age, and the one
that was heard longest ago makes room for anything new.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from enum import Enum, auto

from ...wire.addresses import alias_of
from ...wire.budgets import Buckets, Quota
from ...wire.links.messages import Host, Standing
from ...wire.notifier import Notifier
from .ports import HostKey, Limits, Port, Routing

MAX_ADDRESSES = 65_536
RESTLESS = 10.0  # an address that comes back twice in this many seconds is taken to be in two places


class Ruling(Enum):
    """What the holder of a MAC address does about a rival that has spoken."""

    REFUSE = auto()
    SHARE = auto()
    YIELD = auto()


@dataclass(slots=True)
class Entry:
    port: Port
    active: bool  # it has been heard on that port
    admitted: bool = True  # its frames pass without the agent
    ips: list[bytes] = field(default_factory=list)
    vlan: int = 0
    restless: bool = False
    others: dict[int, int] = field(default_factory=dict)  # the VLAN, by further port that shares the address

    @property
    def heard(self) -> bool:
        return self.active or bool(self.others)


class LocalFib:
    """`changed` collects the hosts that differ from what was last published."""

    def __init__(self, limits: Limits) -> None:
        self.ports: dict[int, Port] = {}
        self.hosts: dict[HostKey, Entry] = {}
        self.standby: set[Port] = set()  # their announced hosts speak elsewhere
        self.changed: set[HostKey] = set()
        self.changed_tenants: set[int] = set()
        self.refused = 0
        self.routing = Routing()
        self.rerouted: Notifier[[]] = Notifier()
        self.noted: Notifier[[int]] = Notifier()  # a host of this tenant has changed
        self._limits = limits
        self._by_tenant: dict[int, tuple[int, ...]] | None = None
        self._holders: dict[tuple[int, bytes], bytes] = {}
        self._learned_ips: defaultdict[int, dict[bytes, float]] = defaultdict(dict)  # by port, oldest first
        self._per_port: Counter[int] = Counter()
        self._room = Quota(MAX_ADDRESSES)
        self._left: defaultdict[int, dict[bytes, None]] = defaultdict(dict)  # by tenant: the last to move
        self._returns = Buckets(RESTLESS)

    def tenants(self) -> set[int]:
        return set(self.ports_by_tenant())

    def addresses_of(self, tenant: int) -> int:
        return self._room.used(tenant)

    def ports_by_tenant(self) -> dict[int, tuple[int, ...]]:
        """Their numbers, in order."""
        if self._by_tenant is None:
            found = defaultdict(list)
            for number, port in sorted(self.ports.items()):
                found[port.tenant].append(number)
            self._by_tenant = {tenant: tuple(numbers) for tenant, numbers in found.items()}
        return self._by_tenant

    def ports_by_reached_tenant(self) -> dict[int, tuple[int, ...]]:
        """The same, with each other tenant whose frames this edge sends."""
        return (
            dict.fromkeys(sorted(self.routing.tenants | self.routing.external), ()) | self.ports_by_tenant()
        )

    def set_routing(self, routing: Routing) -> None:
        before, self.routing = self.routing, routing
        for (tenant, _), ip in before.next_hops.items() ^ routing.next_hops.items():
            if (tenant, ip) in self._holders:
                self._note((tenant, self._holders[tenant, ip]))
        if routing != before:
            self.rerouted.notify()

    def find(self, key: HostKey) -> HostKey | None:
        """The local host that a frame for this address goes to, routed or not."""
        tenant, address = key[0], self.routing.next_hops.get(key, key[1])
        if len(address) == 6:
            return key if key in self.hosts else None
        mac = self._holders.get((tenant, address)) if tenant in self.routing.tenants else None
        return None if mac is None else (tenant, mac)

    def aliases(self, key: HostKey) -> tuple[bytes, ...]:
        """Of those of a host's addresses that are next hops."""
        next_hops = self.routing.next_hops
        ips = self.hosts[key].ips if next_hops else ()
        return tuple(alias_of(ip) for ip in ips if next_hops.get((key[0], alias_of(ip))) == ip)

    def record(self, key: HostKey) -> Host:
        entry = self.hosts[key]
        locked = sum(self._is_locked(key[0], ip) for ip in entry.ips) if entry.port.declared_ips else 0
        return Host(*key, tuple(entry.ips), entry.heard, self.standing(key), locked, self.aliases(key))

    def standing(self, key: HostKey) -> Standing:
        entry = self.hosts[key]
        return entry.port.standing(key[1], entry.vlan)

    def holds_ip(self, tenant: int, ip: bytes) -> bool:
        return (tenant, ip) in self._holders

    def ips(self) -> frozenset[tuple[int, bytes]]:
        """Each with its tenant."""
        return frozenset(self._holders)

    def is_full(self, port: Port) -> bool:
        """Whether a new MAC address would be refused."""
        return self._donors(port) == []

    def take_changes(self) -> list[HostKey]:
        changed = sorted(self.changed)
        self.changed.clear()
        self.changed_tenants.clear()
        return changed

    def full_budgets(self) -> Iterator[str]:
        of_port, of_tenant = self._limits.port_addresses, self._limits.tenant_addresses
        for name in (self.ports[number].name for number, count in self._per_port.items() if count >= of_port):
            yield f"port {name!r} has used its budget of {of_port} addresses (--port-addresses)"
        for tenant in sorted(self.tenants()):
            if self._room.used(tenant) >= of_tenant:
                yield f"tenant {tenant} has used its budget of {of_tenant} addresses (--tenant-addresses)"
            elif not self._room.has_room(tenant):
                yield f"tenant {tenant} has used its share of the edge's budget of {MAX_ADDRESSES} addresses"

    def set_ports(self, ports: Iterable[Port]) -> list[HostKey]:
        """Returns the hosts that are newly declared, or locked."""
        old, new = self.ports, {port.number: port for port in ports}
        for key, entry in list(self.hosts.items()):
            for number in (*entry.others, entry.port.number):
                before, after = old[number], new.get(number)
                if after is None or after[:3] != before[:3] or not _is_still_welcome(key[1], before, after):
                    self.leave(key, number)
        self.ports, self._by_tenant = new, None
        places = {port[:4] for port in self.standby}
        self.standby = {port for port in new.values() if port[:4] in places}
        declared = []
        for key, entry in self.hosts.items():
            if entry.port != (port := new[entry.port.number]):
                self._rehome(key, port)
                declared += [key] * (port.mac == key[1])
        for port in new.values():
            if port.mac and port not in self.standby and self._declare(port, port.mac):
                declared.append((port.tenant, port.mac))
        tenants = self.tenants()
        for tenant in self._left.keys() - tenants:
            del self._left[tenant]
        return declared

    def ruling(self, key: HostKey, rival: Standing) -> Ruling:
        entry, own = self.hosts[key], self.standing(key)
        if own.bars(rival):
            return Ruling.REFUSE
        if rival.bars(own):
            return Ruling.YIELD
        in_use = entry.active and (entry.restless or own.vlan != rival.vlan)
        return Ruling.SHARE if in_use or (rival.learned and not own.learned) else Ruling.YIELD

    def learn(self, port: Port, mac: bytes, now: float, vlan: int = 0, beside: bool = False) -> Entry | None:
        """Takes a host as heard on this port, unless a limit or a lock forbids it.

        With `beside` it does not take the place of another port that has the address.
        """
        key = port.tenant, mac
        entry = self.hosts.get(key)
        if entry is not None and (entry.port == port or port.number in entry.others):
            if entry.port == port and not entry.active:
                entry.active, entry.vlan = True, vlan
                self._note(key)
            return entry
        ruling = self.ruling(key, port.standing(mac, vlan)) if entry else Ruling.YIELD
        restless = mac in self._left[port.tenant] and not self._returns.take(key, 1 / RESTLESS, now)
        shares = entry is not None and (ruling is Ruling.SHARE or restless or beside)
        # A move between two ports adds nothing to the tenant's count, nor to the edge's.
        moves = entry is not None and not shares
        if ruling is Ruling.REFUSE or not (mac == port.mac or self._make_room(port, moves)):
            self.refused += 1
            return None
        if mac == port.mac:
            self.standby.discard(port)
        if entry is None:
            entry = self._add(key, port)
            entry.active, entry.vlan = True, vlan
        else:
            former = entry.port.number
            self._join(key, port, vlan)
            if moves:
                self._note_move(key)
                self.leave(key, former)
        entry.restless |= restless
        return entry

    def bind(self, key: HostKey, ip: bytes, now: float = 0.0) -> None:
        """Gives a host an IP address that it was heard to use."""
        tenant, mac = key
        entry, holder = self.hosts.get(key), self._holders.get((tenant, ip))
        if entry is None or self._is_locked(tenant, ip):
            return
        if holder != mac:
            self.unbind(tenant, ip)
            if not self._make_room(entry.port):
                self.refused += 1
                return
            self._hold(key, ip)
            self._count(entry.port, 1)
        heard = self._learned_ips[entry.port.number]
        heard.pop(ip, None)
        heard[ip] = now

    def unbind(self, tenant: int, ip: bytes) -> None:
        """Forgets an IP address, unless a port is locked to it."""
        if (tenant, ip) in self._holders and not self._is_locked(tenant, ip):
            self._release(tenant, ip)

    def age(self, now: float) -> None:
        """A host keeps its latest IP address of each kind, since a busy host may seldom send ARP or ND."""
        for number, heard in list(self._learned_ips.items()):
            tenant = self.ports[number].tenant
            for ip in [ip for ip, when in heard.items() if now - when >= self._limits.host_timeout]:
                others = self.hosts[tenant, self._holders[tenant, ip]].ips
                if any(other != ip and _kind(other) == _kind(ip) for other in others):
                    self._release(tenant, ip)

    def fall_silent(self, key: HostKey, number: int) -> None:
        """The host has not been heard on this port for the host timeout."""
        entry = self.hosts.get(key)
        if entry is None:
            return
        if entry.port.number != number or entry.port.mac != key[1] or self._declaring_other(key):
            self.leave(key, number)
        elif entry.active:
            entry.active = entry.restless = False
            self._note(key)
        self._drop_unheard_ips(key, entry)

    def leave(self, key: HostKey, number: int) -> None:
        """Takes one port from a host, and with its last the host itself."""
        entry = self.hosts[key]
        if number == entry.port.number and entry.others:
            self._count(entry.port, -1)
            self._promote(key, self._declaring_other(key) or self.ports[next(iter(entry.others))])
        elif number == entry.port.number:
            self.forget(key)
        elif entry.others.pop(number, None) is not None:
            self._count(self.ports[number], -1)
            self._note(key)
            self._drop_unheard_ips(key, entry)

    def forget(self, key: HostKey) -> None:
        if (entry := self.hosts.get(key)) is not None:
            for ip in entry.ips.copy():
                self._release(key[0], ip)
            for port in (entry.port, *(self.ports[number] for number in entry.others)):
                self._count(port, -1)
            del self.hosts[key]
            self._note(key)

    def evict(self, key: HostKey) -> None:
        """The host speaks on another edge. A port that announces it is ignored until it speaks here."""
        if key in self.hosts:
            self.forget(key)
            self._note_move(key)
            self.standby |= {port for port in self.ports.values() if (port.tenant, port.mac) == key}

    def _drop_unheard_ips(self, key: HostKey, entry: Entry) -> None:
        """A host that no port hears may be elsewhere, and its learned addresses with it."""
        for ip in () if entry.heard else entry.ips.copy():
            self.unbind(key[0], ip)

    def _declare(self, port: Port, mac: bytes) -> bool:
        """A port that declares a learned address gets its frames too, and if locked gets them alone."""
        key = port.tenant, mac
        entry = self.hosts.get(key)
        if entry is None:
            self._add(key, port)
        elif entry.port.mac == mac:
            return False
        else:
            spoke = port.number in entry.others
            self._join(key, port, entry.others.get(port.number, 0))
            entry.active = spoke
            self._bar_learned(key)
        return True

    def _add(self, key: HostKey, port: Port) -> Entry:
        entry = self.hosts[key] = Entry(port, active=False)
        self._count(port, 1)
        self._rehome(key, port)
        return entry

    def _join(self, key: HostKey, port: Port, vlan: int) -> None:
        """Adds a port to a host's. One that declares the host comes first."""
        entry = self.hosts[key]
        if port.number not in entry.others:
            self._count(port, 1)
        entry.others[port.number] = vlan
        self._note(key)
        if port.mac == key[1] and entry.port.mac != key[1]:
            entry.others[entry.port.number] = entry.vlan
            self._promote(key, port)

    def _promote(self, key: HostKey, port: Port) -> None:
        entry = self.hosts[key]
        entry.active, entry.vlan = True, entry.others.pop(port.number)
        self._rehome(key, port)

    def _rehome(self, key: HostKey, port: Port) -> None:
        """Makes a port the host's first, and carries its IP addresses over as far as the port allows."""
        entry, tenant = self.hosts[key], key[0]
        heard = self._learned_ips.get(entry.port.number, {})
        carried = {ip: heard[ip] for ip in entry.ips if ip in heard}
        for ip in entry.ips.copy():
            self._release(tenant, ip)
        entry.port = port
        self._note(key)
        for ip in dict.fromkeys(port.declared_ips) if port.mac == key[1] else ():
            if (tenant, ip) in self._holders:
                self._release(tenant, ip)
            self._hold(key, ip)
        for ip, when in carried.items():
            self.bind(key, ip, when)
        self._bar_learned(key)

    def _bar_learned(self, key: HostKey) -> None:
        entry = self.hosts[key]
        for number in list(entry.others):
            if self.standing(key).bars(self.ports[number].standing(key[1])):
                self.leave(key, number)

    def _declaring_other(self, key: HostKey) -> Port | None:
        others = (self.ports[number] for number in self.hosts[key].others)
        return next((port for port in others if port.mac == key[1]), None)

    def _is_locked(self, tenant: int, ip: bytes) -> bool:
        mac = self._holders.get((tenant, ip))
        port = self.hosts[tenant, mac].port if mac else None
        return port is not None and port.mac == mac and ip in port.declared_ips

    def _hold(self, key: HostKey, ip: bytes) -> None:
        self.hosts[key].ips.append(ip)
        self._holders[key[0], ip] = key[1]
        self._note(key)

    def _release(self, tenant: int, ip: bytes) -> None:
        key = tenant, self._holders.pop((tenant, ip))
        entry = self.hosts[key]
        entry.ips.remove(ip)
        self._note(key)
        if ip in self._learned_ips.get(entry.port.number, ()):
            heard = self._learned_ips[entry.port.number]
            del heard[ip]
            if not heard:
                del self._learned_ips[entry.port.number]
            self._count(entry.port, -1)

    def _make_room(self, port: Port, moves: bool = False) -> bool:
        """For one more address, at the cost of an IP address of the port, or of its tenant's richest port."""
        while donors := self._donors(port, moves):
            donor = max(donors, key=lambda number: len(self._learned_ips[number]))
            self._release(port.tenant, next(iter(self._learned_ips[donor])))
        return donors is None

    def _donors(self, port: Port, moves: bool = False) -> list[int] | None:
        """The ports that could give up an IP address, or None if there is room without."""
        if self._per_port[port.number] >= self._limits.port_addresses:
            return [port.number] if port.number in self._learned_ips else []
        has_room = self._room.used(port.tenant) < self._limits.tenant_addresses
        if moves or (has_room and self._room.has_room(port.tenant)):
            return None
        return [number for number in self._learned_ips if self.ports[number].tenant == port.tenant]

    def _count(self, port: Port, step: int) -> None:
        self._room.add(port.tenant, step)
        self._per_port[port.number] += step
        if not self._per_port[port.number]:
            del self._per_port[port.number]

    def _note(self, key: HostKey) -> None:
        self.changed.add(key)
        self.changed_tenants.add(key[0])
        self.noted.notify(key[0])

    def _note_move(self, key: HostKey) -> None:
        left = self._left[key[0]]
        left.pop(key[1], None)
        left[key[1]] = None
        if len(left) > self._limits.tenant_addresses:
            del left[next(iter(left))]


def _is_still_welcome(mac: bytes, before: Port, after: Port) -> bool:
    return mac == after.mac or (mac != before.mac and after.lock is None)


def _kind(ip: bytes) -> tuple[int, bool]:
    return len(ip), ip.startswith(b"\xfe\x80") and len(ip) == 16
