"""The roles and files of a certificate folder, and what a certificate vouches for."""

from typing import NamedTuple

CONTROLLER, EDGE = ROLES = ("controller", "edge")
CERTIFICATE, KEY = "cert.pem", "key.pem"


def authority_file(role: str) -> str:
    return f"{role}-ca.pem"


class Certified(NamedTuple):
    """What a certificate vouches for."""

    name: str
    addresses: frozenset[str]
    key: bytes

    def misfit(self, name: str | None, address: str | None) -> str | None:
        """Why it cannot speak for this edge, if so."""
        if name is not None and name != self.name:
            return f"the certificate is for {self.name!r}, not for {name!r}"
        if address is not None and address not in self.addresses:
            return f"the certificate of {self.name!r} is not for the address {address}"
        return None
