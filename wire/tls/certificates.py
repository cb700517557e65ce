"""The roles and files of a certificate folder, and what a certificate vouches for."""

import hashlib
from datetime import UTC, datetime
from typing import NamedTuple

CONTROLLER, EDGE = ROLES = ("controller", "edge")
CERTIFICATE, KEY = "cert.pem", "key.pem"
WARNING_DAYS = 30
RENEWAL = "issue it anew with `lazyctrl pki issue --renew`, and copy it over the old one"


def authority_file(role: str) -> str:
    return f"{role}-ca.pem"


def fingerprint(key: bytes) -> bytes:
    """By which a key is revoked."""
    return hashlib.sha256(key).digest()[:16]


class Certified(NamedTuple):
    """What a certificate vouches for."""

    name: str
    addresses: frozenset[str]
    key: bytes
    expires: float = float("inf")  # the time of day

    def warning(self, now: float) -> str | None:
        """If it ends soon, or has ended."""
        if self.expires - now > WARNING_DAYS * 86_400:
            return None
        end = f"{datetime.fromtimestamp(self.expires, UTC):%F %R} UTC"
        return f"its certificate {'expired' if now > self.expires else 'expires'} on {end}: {RENEWAL}"

    def misfit(self, name: str | None, address: str | None) -> str | None:
        """Why it cannot speak for this edge, if so."""
        if name is not None and name != self.name:
            return f"the certificate is for {self.name!r}, not for {name!r}"
        if address is not None and address not in self.addresses:
            return f"the certificate of {self.name!r} is not for the address {address}"
        return None
