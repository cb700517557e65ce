"""The C-LIB: every edge's L-FIB, as the edges report them."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field

from ...wire.addresses import is_routed
from ...wire.links.messages import Advert, Host, Report
from ...wire.notifier import Notifier


def key_of(tenant: int, address: bytes) -> bytes:
    return tenant.to_bytes(4) + address


@dataclass(slots=True)
class Replica:
    """One edge's L-FIB."""

    advert: Advert
    version: int
    hosts: dict[bytes, Host] = field(default_factory=dict)


@dataclass(slots=True)
class Changes:
    """What follows from reports. Whoever acts on it takes it from the C-LIB."""

    edges: set[int] = field(default_factory=set)  # whose replicas changed
    adverts: set[int] = field(default_factory=set)  # whose adverts changed
    tenants: set[int] = field(default_factory=set)  # that gained or lost an edge
    routing: set[int] = field(default_factory=set)  # the edges that route to more tenants than before
    # Edges, and the tenant and address of what they have lost: a host, or an IP address that is routed to.
    left: list[tuple[int, int, bytes]] = field(default_factory=list)
    # Each edge that holds a host which a rival has a claim to, the rival's record of it, and the rival.
    losers: list[tuple[int, Host, int]] = field(default_factory=list)


def _outranks(held: Host, rival: Host) -> bool:
    declared_and_used = held.active and not held.standing.learned
    return held.standing.bars(rival.standing) or (declared_and_used and rival.standing.learned)


class Clib:
    """Where two edges report one host, the one that has last heard it wins, unless it has only learned
    an address that the other's port is locked to, or declares and uses."""

    def __init__(self) -> None:
        self.replicas: dict[int, Replica] = {}
        self.macs: dict[bytes, int] = {}  # from `key_of` to the edge
        self.ips: dict[bytes, int] = {}  # with the aliases of next hops
        self.tenants: defaultdict[int, set[int]] = defaultdict(set)
        self.closed: defaultdict[int, set[int]] = defaultdict(set)  # those of them that can hide no host
        self.routing: defaultdict[int, set[int]] = defaultdict(set)  # the edges that route to each tenant
        self.changes = Changes()
        self.tenants_changed: Notifier[[int, set[int]]] = Notifier()  # an edge has gained or lost these
        self._rivals: dict[bytes, set[int]] = {}
        self._ip_rivals: dict[bytes, list[int]] = {}  # an edge for each earlier holder that still claims it
        self._locked_ips: Counter[tuple[bytes, int]] = (
            Counter()
        )  # the claims, by address and edge, that are locks

    def version(self, edge: int) -> int:
        return self.replicas[edge].version if edge in self.replicas else 0

    def apply(self, report: Report) -> bool:
        """Returns False at a gap, which only a complete report can close."""
        edge = report.advert.edge
        known = self.version(edge)
        if report.since is None and report.version >= known:
            replica = self.replicas.setdefault(edge, Replica(Advert(edge, 0, report.advert.filter), 0))
            listed = {key_of(host.tenant, host.mac): host for host in report.hosts}
            gone = [key for key in replica.hosts if key not in listed]
            hosts = [host for key, host in listed.items() if replica.hosts.get(key) != host]
        elif report.version <= known:
            return True
        elif report.since != known or edge not in self.replicas:
            return False
        else:
            replica = self.replicas[edge]
            gone, hosts = [key_of(*pair) for pair in report.gone], list(report.hosts)
        replica.version = report.version
        self._set_advert(replica, report.advert)
        for key in gone:
            self._release(edge, key)
        for host in hosts:
            self._claim(edge, host)
        if report.since is None:  # an eviction may have been lost with the edge's last link
            for key in self._rivals.keys() & replica.hosts.keys():
                self._evict_rivals(key, speaker=None)
        self.changes.edges.add(edge)
        return True

    def withdraw(self, edge: int) -> None:
        if edge in self.replicas:
            replica = self.replicas[edge]
            for key in list(replica.hosts):
                self._release(edge, key)
            self._set_advert(replica, Advert(edge, 0, replica.advert.filter))
            del self.replicas[edge]

    def locate(self, tenant: int, address: bytes) -> int | None:
        """The edge of a MAC address, or of the address of a routed frame."""
        is_ip = len(address) != 6 or (tenant in self.routing and is_routed(address))
        return (self.ips if is_ip else self.macs).get(key_of(tenant, address))

    def take_departures(self) -> list[tuple[int, int, bytes]]:
        taken, self.changes.left = self.changes.left, []
        return taken

    def take_losers(self) -> list[tuple[int, Host, int]]:
        taken, self.changes.losers = self.changes.losers, []
        return taken

    def take_changed_edges(self) -> set[int]:
        taken, self.changes.edges = self.changes.edges, set()
        return taken

    def take_changed_adverts(self) -> set[int]:
        taken, self.changes.adverts = self.changes.adverts, set()
        return taken

    def take_changed_tenants(self) -> set[int]:
        taken, self.changes.tenants = self.changes.tenants, set()
        return taken

    def take_routing_edges(self) -> set[int]:
        taken, self.changes.routing = self.changes.routing, set()
        return taken

    def complete_report(self, edge: int) -> Report:
        replica = self.replicas[edge]
        return Report(replica.advert, replica.version, None, tuple(replica.hosts.values()))

    def _set_advert(self, replica: Replica, advert: Advert) -> None:
        if advert == replica.advert:
            return
        if changed := _relist(self.tenants, advert.edge, replica.advert.tenants, advert.tenants):
            self.changes.tenants |= changed
            self.tenants_changed.notify(advert.edge, changed)
        if _relist(self.routing, advert.edge, replica.advert.routed, advert.routed).intersection(
            advert.routed
        ):
            self.changes.routing.add(advert.edge)
        _relist(self.closed, advert.edge, replica.advert.closed, advert.closed)
        replica.advert = advert
        self.changes.adverts.add(advert.edge)

    def _claim(self, edge: int, host: Host) -> None:
        key = key_of(host.tenant, host.mac)
        hosts = self.replicas[edge].hosts
        old = hosts.get(key)
        hosts[key] = host
        self._bind(edge, host.tenant, old, host)
        # The edge that a host has left reports it again when it overhears the host's address elsewhere.
        heard = host.active and not (old and old.active and set(host.ips) <= set(old.ips))
        holder = self.macs.setdefault(key, edge)
        if holder != edge:
            self._rivals.setdefault(key, set()).update((holder, edge))
            held = self.replicas[holder].hosts[key]
            if host.standing.bars(held.standing) or (
                (heard or not held.active) and not _outranks(held, host)
            ):
                self.macs[key] = edge
        elif key in self._rivals and not host.active:
            self.macs[key] = self._heir(key, self._rivals[key])
        if self.macs[key] != holder:
            self.changes.left.append((holder, host.tenant, host.mac))
        self._evict_rivals(key, edge if heard else None)

    def _evict_rivals(self, key: bytes, speaker: int | None) -> None:
        if key not in self._rivals:
            return
        winner = self.macs[key]
        won = self.replicas[winner].hosts[key]
        for edge in sorted(self._rivals[key] - {winner}):
            lost = self.replicas[edge].hosts[key]
            if won.standing.bars(lost.standing):
                self.changes.losers.append((edge, won, winner))
            elif _outranks(won, lost) and speaker != winner:  # the winner will share the address
                self.changes.losers.append((winner, lost, edge))
            elif won.active:
                self.changes.losers.append((edge, won, winner))

    def _release(self, edge: int, key: bytes) -> None:
        host = self.replicas[edge].hosts.pop(key, None)
        if host is None:
            return
        self._bind(edge, host.tenant, host, None)
        rivals = self._rivals.pop(key, set()) - {edge}
        if len(rivals) > 1:
            self._rivals[key] = rivals
        if self.macs[key] == edge:
            del self.macs[key]
            self.changes.left.append((edge, host.tenant, host.mac))
            if rivals:
                self.macs[key] = self._heir(key, rivals)

    def _heir(self, key: bytes, rivals: set[int]) -> int:
        def rank(rival: int) -> tuple[bool, ...]:
            host = self.replicas[rival].hosts[key]
            barred = any(self.replicas[other].hosts[key].standing.bars(host.standing) for other in rivals)
            return not barred, host.active, not host.standing.learned

        return max(sorted(rivals, reverse=True), key=rank)

    def _bind(self, edge: int, tenant: int, old: Host | None, new: Host | None) -> None:
        """The latest claim on an address wins, for as long as it stands, and a lock before any other."""
        before, after = _ip_claims(old), _ip_claims(new)
        for ip, locked in before ^ after:
            key = key_of(tenant, ip)
            claims = self._ip_rivals.pop(key, [])
            if holder := self.ips.pop(key, 0):
                claims.append(holder)
            if (ip, locked) in after:
                claims.append(edge)
            else:
                claims.remove(edge)
            if locked:
                self._locked_ips[key, edge] += 1 if (ip, locked) in after else -1
                if not self._locked_ips[key, edge]:
                    del self._locked_ips[key, edge]
            if len(claims) > 1:
                claims.sort(key=lambda claimant: (key, claimant) in self._locked_ips)
            if claims:
                self.ips[key] = claims.pop()
            if claims:
                self._ip_rivals[key] = claims
            if holder and holder != self.ips.get(key) and tenant in self.routing:
                self.changes.left.append((holder, tenant, ip))


def _relist(edges: defaultdict[int, set[int]], edge: int, old: Iterable[int], new: Iterable[int]) -> set[int]:
    """Returns the tenants that have gained or lost the edge."""
    changed = set(old).symmetric_difference(new)
    for tenant in changed:
        edges[tenant] ^= {edge}
        if not edges[tenant]:
            del edges[tenant]
    return changed


def _ip_claims(host: Host | None) -> set[tuple[bytes, bool]]:
    addresses = host.ips + host.aliases if host else ()
    locked = host.locked_ips if host else 0
    return {(ip, place < locked) for place, ip in enumerate(addresses)}
