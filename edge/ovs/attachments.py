"""The interfaces that the agent itself adds to the bridge, for `lazyctrl attach` and the plug-ins.

Such an interface is marked in the database, and lasts for as long as its device does. A port that the edge
has created lasts for as long as its interface. So whatever ends a device, even a restart of the machine or
a plug-in that is killed, also frees its addresses.
"""

import socket
from collections.abc import Iterator

from .bridge_config import BridgeConfig
from .rows import Operation


class Attachments:
    def __init__(self) -> None:
        self._adding: dict[str, dict[str, str]] = {}  # the external ids, by device
        self._removing: set[str] = set()

    def add(self, device: str, ids: dict[str, str]) -> None:
        self._adding[device] = ids

    def remove(self, device: str) -> None:
        self._adding.pop(device, None)
        self._removing.add(device)

    def operations(self, config: BridgeConfig) -> Iterator[Operation]:
        """What is left to do. A wish is forgotten once the database shows it."""
        self._removing &= config.attached
        for device in sorted(config.attached):
            if device in self._removing or not has_device(device):
                yield config.removal(device)
        for device, ids in list(self._adding.items()):
            if not has_device(device) or (device in config.attached and device not in self._removing):
                del self._adding[device]
            elif device not in config.attached:
                yield from config.addition(device, ids)


def has_device(name: str) -> bool:
    try:
        return bool(socket.if_nametoindex(name))
    except (OSError, ValueError):
        return False
