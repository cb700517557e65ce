"""Keeps this machine's own network stack away from tenants' devices.

The userspace datapath only gets a copy of each frame. With Linux's defaults the stack also takes it: it
answers a guest's ARP and pings, follows its router advertisements, and may route its packets to the underlay.
"""

from collections.abc import Mapping
from pathlib import Path

_SETTINGS = (
    ("ipv4", "rp_filter", "1"),  # on a device with no address, this refuses every source
    ("ipv4", "arp_ignore", "8"),
    ("ipv4", "forwarding", "0"),
    ("ipv6", "disable_ipv6", "1"),
)


class Seals:
    def __init__(self, root: Path = Path("/proc/sys/net")) -> None:
        self._root = root
        self._sealed: set[tuple[str, int]] = set()

    def keep(self, devices: Mapping[str, int]) -> list[str]:
        """Seals those that are new, by name and interface index. Returns what is wrong."""
        self._sealed &= devices.items()
        problems = []
        for name, index in sorted(devices.items() - self._sealed):
            try:
                self._seal(name)
                self._sealed.add((name, index))
            except OSError as error:
                problems.append(
                    f"the guest on port {name!r} can reach this machine's own network stack: "
                    f"cannot write {error.filename} ({error.strerror})"
                )
        return problems

    def _seal(self, name: str) -> None:
        for family, key, value in _SETTINGS:
            path = self._root / family / "conf" / name / key
            try:
                if path.read_text().strip() != value:
                    path.write_text(value)
            except FileNotFoundError:
                continue  # the device has just gone, or the kernel has no IPv6
