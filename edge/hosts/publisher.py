"""Turns changes of the L-FIB into versioned adverts for peers and reports for central."""

from msgspec.structs import replace

from ...bloom import BloomFilter, ip_key, mac_key
from ...wire.links.messages import Advert, Report, Settings
from ..signals import Holds
from .lfib import LocalFib
from .ports import HostKey

_LEAP = 1_000_000


class Publisher:
    def __init__(self, address: int, lfib: LocalFib, version: int) -> None:
        """`version` must be above any that an earlier run of this agent used."""
        self.version = version
        self.advert = Advert(address, version, BloomFilter.of(()).encode())
        self.stale = True  # something other than a host changed: the ports, or the settings
        self._lfib = lfib
        self._changed_at: dict[HostKey, int] = {}

    def mark_stale(self) -> None:
        self.stale = True

    def pending(self) -> bool:
        return self.stale or bool(self._lfib.changed)

    def changed_since(self, key: HostKey, version: int) -> bool:
        return key in self._lfib.changed or self._changed_at.get(key, 0) > version

    def publish(self, settings: Settings) -> Report | None:
        """The changes since the last call, if any. `advert` is replaced only if peers need it."""
        if not self.pending():
            return None
        self.stale = False
        changed = self._lfib.take_changes()
        encoded = BloomFilter.of(self._keys(settings), settings.filter_bits).encode()
        tenants = tuple(sorted(self._lfib.tenants()))
        hiding = {port.tenant for port in self._lfib.ports.values() if port.lock is None}
        closed = tuple(tenant for tenant in tenants if tenant not in hiding)
        advert = replace(self.advert, filter=encoded, tenants=tenants, endings=self._endings(settings))
        advert = replace(advert, closed=closed, routed=tuple(sorted(self._lfib.routing.tenants)))
        if advert == self.advert and not changed:
            return None
        self.version += 1
        if not self._is_same_to_peers(advert, changed):
            self.advert = self._stamped(advert)
        gone = tuple(key for key in changed if key not in self._lfib.hosts)
        hosts = tuple(self._lfib.record(key) for key in changed if key in self._lfib.hosts)
        self._changed_at |= dict.fromkeys(changed, self.version)
        for key in gone:
            del self._changed_at[key]
        return Report(self.advert, self.version, self.version - 1, hosts, gone)

    def complete_report(self) -> Report:
        """Call `publish` first."""
        return Report(self.advert, self.version, None, tuple(map(self._lfib.record, self._lfib.hosts)))

    def raise_version_above(self, version: int) -> bool:
        """Replaces `advert`, and says so, if central remembers a later version than ours."""
        if behind := version > self.version:
            self._leap(version)
        return behind

    def supersede(self, held: Holds) -> bool:
        """Replaces `advert`, and says so, if a peer holds one from an earlier run that would hide it."""
        if held.version < self.advert.version or held == Holds.of(self.advert):
            return False
        self._leap(max(held.version, self.version))
        return True

    def _leap(self, version: int) -> None:
        # Far, and by a distance of this run's own: an earlier run's last reports may still be under way.
        self.version = version + _LEAP + self.version % _LEAP
        self.advert = self._stamped(self.advert)

    def _stamped(self, advert: Advert) -> Advert:
        return replace(advert, version=self.version)

    def _is_same_to_peers(self, advert: Advert, changed: list[HostKey]) -> bool:
        # A host that was a false positive before it came leaves the bits as they were, yet peers that
        # hold a correction for it must look again.
        came_or_went = any((key in self._changed_at) != (key in self._lfib.hosts) for key in changed)
        return advert == self.advert and not came_or_went

    def _endings(self, settings: Settings) -> bytes | None:
        """With guests on demand, hardly a miss is for a host that no filter has."""
        if settings.has_guests or settings.mode != "lazy":
            return None
        return b"".join(
            sorted({mac[4:] for tenant, mac in self._lfib.hosts if not settings.excludes(tenant, mac)})
        )

    def _keys(self, settings: Settings) -> list[bytes]:
        keys = []
        for (tenant, mac), entry in self._lfib.hosts.items():
            if not settings.excludes(tenant, mac):
                keys += [mac_key(tenant, mac), *(ip_key(tenant, ip) for ip in entry.ips)]
                keys += [mac_key(tenant, alias) for alias in self._lfib.aliases((tenant, mac))]
        return keys
