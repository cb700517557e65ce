"""The agent's exact rules: G-FIB lookups that it has made, and corrections.

A correction names a host's edge after a false positive, or for a host that was *located* without central.
"""

import itertools
from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from ...bloom import GroupFib, address_key
from ...wire.budgets import Quota
from ..hosts.ports import HostKey

MAX_LOOKUPS, MAX_CORRECTIONS = 50_000, 4096
REFRESHED_AT_ONCE = 512  # destinations of each tenant
OUTSIDE = 0  # as a correction: no peer has the host, so central must be asked


class CacheKey(NamedTuple):
    tenant: int
    mac: bytes  # or the IP address of routed frames
    connection: bytes | None  # a match, empty for all connections; None names the correction


@dataclass(slots=True)
class _Destination:
    peers: tuple[int, ...]
    connections: set[bytes] = field(default_factory=set)


class Cache:
    """`changed` collects the keys whose rules are out of date, and `flows` the new flows by peer."""

    def __init__(self) -> None:
        self.corrections: dict[HostKey, int] = {}
        self.located: set[HostKey] = set()  # those of them that owe nothing to a filter
        self.changed: set[CacheKey] = set()
        self.flows: Counter[int] = Counter()
        self._destinations: dict[HostKey, _Destination] = {}
        self._lookups = Quota(MAX_LOOKUPS)
        self._corrections = Quota(MAX_CORRECTIONS)
        self._unrefreshed: defaultdict[int, dict[bytes, None]] = defaultdict(dict)  # MACs, by tenant

    @property
    def lookups(self) -> int:
        return self._lookups.total

    @property
    def is_behind(self) -> bool:
        """Whether `catch_up` has work left."""
        return bool(self._unrefreshed)

    def peers_in_use(self) -> set[int]:
        """Those that its rules send to."""
        return {peer for to in self._destinations.values() for peer in to.peers}.union(
            self.corrections.values()
        )

    def __len__(self) -> int:
        return self.lookups + len(self.corrections)

    def keys(self) -> list[CacheKey]:
        looked_up = [
            CacheKey(*host, one) for host, to in self._destinations.items() for one in to.connections
        ]
        return looked_up + [CacheKey(*host, None) for host in self.corrections]

    def take_changed(self) -> set[CacheKey]:
        taken, self.changed = self.changed, set()
        return taken

    def mark_all_changed(self) -> None:
        self.changed.update(self.keys())

    def add_flows(self, counts: Mapping[int, int]) -> None:
        """New flows by peer, which the native G-FIB has counted."""
        self.flows.update(counts)

    def take_flows(self) -> dict[int, int]:
        taken = dict(self.flows)
        self.flows.clear()
        return taken

    def peers(self, key: CacheKey) -> tuple[int, ...] | None:
        """Where the rule for this key sends, with () for central, or None if there is no such rule."""
        host = key.tenant, key.mac
        if key.connection is None:
            return self._corrected(host) if host in self.corrections else None
        destination = self._destinations.get(host)
        return destination.peers if destination and key.connection in destination.connections else None

    def miss(self, gfib: GroupFib[int], host: HostKey, connection: bytes) -> tuple[int, ...]:
        """The peers that get a frame which matched no rule. With none it goes to central."""
        if host in self.corrections:
            return self._corrected(host)
        destination = self._destinations.get(host)
        peers = destination.peers if destination else gfib.receivers(gfib.lookup(address_key(*host)))
        if peers and (destination is None or connection not in destination.connections):
            self.flows.update(peers)
            self.keep(host, connection, peers)
        return peers

    def keep(self, host: HostKey, connection: bytes, peers: tuple[int, ...]) -> None:
        if self.peers(CacheKey(*host, connection)) is None and self._lookups.take(host[0]):
            self._destinations.setdefault(host, _Destination(peers)).connections.add(connection)
            self.changed.add(CacheKey(*host, connection))

    def correct(self, host: HostKey, owner: int, located: bool = False) -> None:
        if host in self.corrections or self._corrections.take(host[0]):
            if located or owner != self.corrections.get(host):
                (self.located.add if located else self.located.discard)(host)
            self.corrections[host] = owner
            self.changed.add(CacheKey(*host, None))

    def drop(self, key: CacheKey) -> None:
        host = key.tenant, key.mac
        self.changed.add(key)
        if key.connection is None:
            self.located.discard(host)
            if self.corrections.pop(host, None) is not None:
                self._corrections.add(key.tenant, -1)
        elif (destination := self._destinations.get(host)) and key.connection in destination.connections:
            destination.connections.remove(key.connection)
            self._lookups.add(key.tenant, -1)
            if not destination.connections:
                del self._destinations[host]

    def drop_lookups(self) -> None:
        for key in self.keys():
            if key.connection is not None:
                self.drop(key)

    def refresh(self, gfib: GroupFib[int]) -> None:
        """Brings the rules in line with a changed G-FIB, and leaves to `catch_up` what would take too long.

        A rule that leads astray meanwhile is mended by its bounces.
        """
        for tenant, mac in itertools.chain(self._destinations, self.corrections):
            self._unrefreshed[tenant][mac] = None
        self.catch_up(gfib)

    def catch_up(self, gfib: GroupFib[int]) -> None:
        for tenant, macs in list(self._unrefreshed.items()):
            for mac in list(itertools.islice(macs, REFRESHED_AT_ONCE)):
                del macs[mac]
                self._refresh((tenant, mac), gfib)
            if not macs:
                del self._unrefreshed[tenant]

    def _refresh(self, host: HostKey, gfib: GroupFib[int]) -> None:
        matching = gfib.lookup(address_key(*host))
        peers, destination = gfib.receivers(matching), self._destinations.get(host)
        if destination is not None and (peers != destination.peers or not peers):
            destination.peers = peers
            for key in [CacheKey(*host, connection) for connection in destination.connections]:
                self.changed.add(key)
                if not peers:
                    self.drop(key)
        owner = None if host in self.located else self.corrections.get(host)
        if owner is not None and (not peers or (owner != OUTSIDE and owner not in matching)):
            self.drop(CacheKey(*host, None))

    def _corrected(self, host: HostKey) -> tuple[int, ...]:
        return () if self.corrections[host] == OUTSIDE else (self.corrections[host],)
