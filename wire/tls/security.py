"""A daemon's side of mutual TLS: whom it trusts on each kind of link, and who is at the other end."""

import asyncio
import contextlib
import logging
import ssl
import time
from collections.abc import Container, Iterable
from pathlib import Path
from typing import Protocol

from ..errors import ProtocolError
from .certificates import CERTIFICATE, EDGE, KEY, RENEWAL, ROLES, Certified, authority_file, fingerprint
from .signer import Signer

log = logging.getLogger(__name__)

RENEW_EVERY = 1.0  # seconds between two looks at the folder
_FILES = KEY, CERTIFICATE, *map(authority_file, ROLES)


def certified(transport: asyncio.BaseTransport | None) -> Certified | None:
    """The other end of a connection, or None without TLS."""
    session = transport.get_extra_info("ssl_object") if transport else None
    if session is None:
        return None
    from .signatures import read_certificate

    return read_certificate(session.getpeercert(binary_form=True))


class _Closable(Protocol):
    def certified(self) -> Certified | None: ...

    def close(self) -> None: ...


class Security:
    """Without a folder, every context is None and nothing is signed."""

    def __init__(self, folder: Path | None = None, role: str = EDGE) -> None:
        self.folder = folder
        self.own: Certified | None = None
        self.signer = Signer()
        self.revoked: Container[bytes] = ()  # fingerprints; its daemon points this at its own list
        self.pair = b"", b""  # the key and the certificate in use, in PEM form
        self._role = role
        self._contexts: dict[tuple[str, bool], ssl.SSLContext] = {}
        self._seen: list[tuple[int, ...]] = []
        self._trouble: str | None = None
        self._logged: list[str] = []
        if folder is None:
            return
        from .signatures import KeySigner, check_bundle  # costs memory that a plain daemon need not pay

        self._seen = _stamps(folder)
        self.own, self.pair = check_bundle(folder, role), _pair(folder)
        self.signer = KeySigner(folder / KEY)
        self._contexts = {
            (other, server): make_context(folder, other, server)
            for other in ROLES
            for server in (False, True)
        }

    def renew(self, name: str | None = None, address: str | None = None) -> bool:
        """Call now and then. Takes a new key and certificate, for this name and address, once both are there.

        New connections use them. Returns whether it has just done so.
        """
        if self.folder is None or self._seen == (stamps := _stamps(self.folder)):
            return False
        from .signatures import check_bundle

        self._seen = stamps  # so if a file changes while it is read, the next call reads all again
        try:
            own, pair = check_bundle(self.folder, self._role), _pair(self.folder)
            if misfit := own.misfit(name, address):
                raise ValueError(misfit)
            if stamps != _stamps(self.folder):
                return False
            if self._role == EDGE:  # a controller hands out its own signing key, whatever its certificate's
                self.signer.use_key(self.folder / KEY)
            for (other, _), context in self._contexts.items():
                _load(context, self.folder, other)
        except (ValueError, OSError) as error:
            self._trouble = f"it keeps its old certificate, since {error}"
            return False
        is_new, self.own, self.pair, self._trouble = own != self.own, own, pair, None
        if is_new:
            log.info("took the new certificate in %s", self.folder)
        return is_new

    def warnings(self) -> list[str]:
        return [one for one in (self.own and self.own.warning(time.time()), self._trouble) if one]

    def log_warnings(self) -> list[str]:
        """Logs those that are new, and returns all."""
        before, self._logged = self._logged, self.warnings()
        for warning in set(self._logged).difference(before):
            log.warning("%s", warning)
        return self._logged

    def admit(self, other: Certified | None) -> None:
        """Raises ProtocolError for a revoked key."""
        if other is not None and fingerprint(other.key) in self.revoked:
            raise ProtocolError(f"the certificate of {other.name!r} is revoked: {RENEWAL}")

    def close_revoked(self, connections: Iterable[_Closable]) -> None:
        for connection in list(connections):
            if (other := connection.certified()) and fingerprint(other.key) in self.revoked:
                connection.close()

    def dialling(self, role: str) -> ssl.SSLContext | None:
        return self._contexts.get((role, False))

    def accepting(self, role: str) -> ssl.SSLContext | None:
        return self._contexts.get((role, True))


def make_context(folder: Path, trusted: str, server: bool) -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER if server else ssl.PROTOCOL_TLS_CLIENT)
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    if server:
        context.num_tickets = 0  # no session is ever resumed, and they cost a fifth of a handshake
    context.check_hostname = False  # a link may be relayed, so the caller checks who answered
    context.verify_mode = ssl.CERT_REQUIRED
    _load(context, folder, trusted)
    return context


def _load(context: ssl.SSLContext, folder: Path, trusted: str) -> None:
    context.load_verify_locations(folder / authority_file(trusted))
    context.load_cert_chain(folder / CERTIFICATE, folder / KEY)


def _pair(folder: Path) -> tuple[bytes, bytes]:
    return (folder / KEY).read_bytes(), (folder / CERTIFICATE).read_bytes()


def _stamps(folder: Path) -> list[tuple[int, ...]]:
    stamps: list[tuple[int, ...]] = []
    for name in _FILES:
        with contextlib.suppress(OSError):  # it is being replaced
            found = (folder / name).stat()
            stamps.append((found.st_ino, found.st_size, found.st_ctime_ns))
    return stamps
