"""The table of endpoint names that flows point into."""

import ipaddress
import re
import socket
import unicodedata
from collections.abc import Collection
from contextlib import suppress

import numpy as np

from .flows import Indexes

_MAC = re.compile(r"[0-9a-f]{2}([:-])[0-9a-f]{2}(\1[0-9a-f]{2}){4}", re.IGNORECASE)
_PADDED_IPV4 = re.compile(r"\d{3}(\.\d{3}){3}", re.ASCII)
_NOT_A_HOST = re.compile(
    r"(22[4-9]|23\d)(\.\d+){3}|255\.255\.255\.255|0\.0\.0\.0"
    r"|ff[0-9a-f]{2}:[0-9a-f:]*|::"
    r"|(01:00:5e|01:80:c2|33:33:..)(:..){3}"
)
_UNSEEN = str.maketrans(dict.fromkeys("\u00a0\u2007\u202f", " ") | dict.fromkeys("\ufeff\u200b\u2060", ""))


def as_seen(name: str) -> str:
    """One spelling for names that look the same: a no-break space is a space."""
    return (name if name.isascii() else unicodedata.normalize("NFC", name.translate(_UNSEEN))).strip()


def canonical(name: str) -> str:
    """One spelling for each address. Any other name keeps its letter case."""
    name = name.strip() if name.isascii() else as_seen(name)
    if len(name) == 17 and _MAC.fullmatch(name):
        return name.lower().replace("-", ":")
    if len(name) == 15 and _PADDED_IPV4.fullmatch(name):
        return ".".join(str(int(part)) for part in name.split("."))
    if name.count(":") >= 2:
        with suppress(OSError, ValueError):  # ten times as fast, but it differs where IPv4 is embedded
            if "." not in (
                text := socket.inet_ntop(socket.AF_INET6, socket.inet_pton(socket.AF_INET6, name))
            ):
                return text
        try:
            address = ipaddress.IPv6Address(name)
        except ValueError:
            return name
        return str(address.ipv4_mapped or address)
    return name


def is_host(name: str) -> bool:
    """False for a broadcast, multicast or unset address, in its canonical spelling."""
    return not _NOT_A_HOST.fullmatch(name)


class Endpoints(dict[str, int]):
    """Maps each spelling of a name to its index in `names`, adding the names it has not met.

    Unless `multicast` is set, an address that no host can own gets a negative number instead: the
    complement of its index in `not_hosts`.
    """

    def __init__(self, multicast: bool = False) -> None:
        self.names: list[str] = []
        self.not_hosts: list[str] = []
        # The switch and the tenant of each host that the file itself places.
        self.sites: dict[str, tuple[str, int]] = {}
        self._multicast = multicast

    def __missing__(self, spelling: str) -> int:
        name = canonical(spelling)
        if name in self:
            index = self[name]
        elif not self._multicast and not is_host(name):
            index = ~len(self.not_hosts)
            self.not_hosts.append(name)
        else:
            index = len(self.names)
            self.names.append(name)
        self[name] = self[spelling] = index
        return index

    def indexes(self, spellings: Collection[str]) -> Indexes:
        return np.fromiter(map(self.__getitem__, spellings), np.int32, len(spellings))
