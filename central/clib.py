"""The C-LIB: every edge's L-FIB, as the edges report them."""

from collections import defaultdict
from dataclasses import dataclass, field

from ..wire.messages import Advert, Host, Report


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
    """What follows from reports. Whoever acts on it empties it."""

    edges: set[int] = field(default_factory=set)  # whose replicas changed
    adverts: set[int] = field(default_factory=set)  # whose adverts changed
    tenants: set[int] = field(default_factory=set)  # that gained or lost an edge
    left: list[Host] = field(default_factory=list)  # no longer where they were
    losers: list[tuple[int, Host]] = field(
        default_factory=list
    )  # edges that hold a host which speaks elsewhere


class Clib:
    """Where two edges report one host, the one that has last heard it wins."""

    def __init__(self) -> None:
        self.replicas: dict[int, Replica] = {}
        self.macs: dict[bytes, int] = {}  # from `key_of` to the edge
        self.ips: dict[bytes, int] = {}
        self.tenants: defaultdict[int, set[int]] = defaultdict(set)
        self.changes = Changes()
        self._rivals: dict[bytes, set[int]] = {}
        self._ip_rivals: dict[bytes, list[int]] = {}  # an edge for each earlier holder that still claims it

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
                self._evict_rivals(key)
        self.changes.edges.add(edge)
        return True

    def withdraw(self, edge: int) -> None:
        if edge in self.replicas:
            replica = self.replicas[edge]
            for key in list(replica.hosts):
                self._release(edge, key)
            self._set_advert(replica, Advert(edge, 0, replica.advert.filter))
            del self.replicas[edge]

    def complete_report(self, edge: int) -> Report:
        replica = self.replicas[edge]
        return Report(replica.advert, replica.version, None, tuple(replica.hosts.values()))

    def _set_advert(self, replica: Replica, advert: Advert) -> None:
        if advert == replica.advert:
            return
        old, new = set(replica.advert.tenants), set(advert.tenants)
        for tenant in new - old:
            self.tenants[tenant].add(advert.edge)
        for tenant in old - new:
            self.tenants[tenant].remove(advert.edge)
            if not self.tenants[tenant]:
                del self.tenants[tenant]
        replica.advert = advert
        self.changes.tenants |= old ^ new
        self.changes.adverts.add(advert.edge)

    def _claim(self, edge: int, host: Host) -> None:
        key = key_of(host.tenant, host.mac)
        hosts = self.replicas[edge].hosts
        old = hosts.get(key)
        hosts[key] = host
        self._bind(edge, host.tenant, old.ips if old else (), host.ips)
        holder = self.macs.setdefault(key, edge)
        if holder != edge:
            self._rivals.setdefault(key, set()).update((holder, edge))
            # The edge that a host has left reports it again when it overhears the host's address elsewhere.
            heard = host.active and not (old and old.active and set(host.ips) <= set(old.ips))
            if heard or not self.replicas[holder].hosts[key].active:
                self.macs[key] = edge
        elif key in self._rivals and not host.active:
            self.macs[key] = self._heir(key, self._rivals[key])
        if self.macs[key] != holder:
            self.changes.left.append(host)
        self._evict_rivals(key)

    def _evict_rivals(self, key: bytes) -> None:
        if key in self._rivals and (host := self.replicas[self.macs[key]].hosts[key]).active:
            self.changes.losers += [(edge, host) for edge in sorted(self._rivals[key] - {self.macs[key]})]

    def _release(self, edge: int, key: bytes) -> None:
        host = self.replicas[edge].hosts.pop(key, None)
        if host is None:
            return
        self._bind(edge, host.tenant, host.ips, ())
        rivals = self._rivals.pop(key, set()) - {edge}
        if len(rivals) > 1:
            self._rivals[key] = rivals
        if self.macs[key] == edge:
            del self.macs[key]
            self.changes.left.append(host)
            if rivals:
                self.macs[key] = self._heir(key, rivals)

    def _heir(self, key: bytes, rivals: set[int]) -> int:
        return max(rivals, key=lambda rival: (self.replicas[rival].hosts[key].active, rival))

    def _bind(self, edge: int, tenant: int, old: tuple[bytes, ...], new: tuple[bytes, ...]) -> None:
        """The latest claim on an address wins, for as long as it stands."""
        for key in (key_of(tenant, ip) for ip in set(old) - set(new)):
            claims = [*self._ip_rivals.pop(key, ()), self.ips.pop(key)]
            claims.remove(edge)
            if claims:
                self.ips[key] = claims.pop()
            if claims:
                self._ip_rivals[key] = claims
        for key in (key_of(tenant, ip) for ip in set(new) - set(old)):
            if key in self.ips:
                self._ip_rivals.setdefault(key, []).append(self.ips[key])
            self.ips[key] = edge
