"""A daemon's side of mutual TLS: whom it trusts on each kind of link, and who is at the other end."""

import asyncio
import ssl
from pathlib import Path

from .certificates import CERTIFICATE, EDGE, KEY, ROLES, Certified, authority_file
from .signer import Signer


def certified(transport: asyncio.BaseTransport | None) -> Certified | None:
    """The other end of a connection, or None without TLS."""
    session = transport.get_extra_info("ssl_object") if transport else None
    if session is None:
        return None
    from .signatures import read_certificate

    return read_certificate(session.getpeercert(binary_form=True))


class Security:
    """Without a folder, every context is None and nothing is signed."""

    def __init__(self, folder: Path | None = None, role: str = EDGE) -> None:
        self.folder = folder
        self.own: Certified | None = None
        self.signer = Signer()
        self._contexts: dict[tuple[str, bool], ssl.SSLContext] = {}
        if folder is None:
            return
        from .signatures import KeySigner, check_bundle  # costs memory that a plain daemon need not pay

        self.own = check_bundle(folder, role)
        self.signer = KeySigner(folder / KEY)
        self._contexts = {
            (other, server): make_context(folder, other, server)
            for other in ROLES
            for server in (False, True)
        }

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
    context.load_verify_locations(folder / authority_file(trusted))
    context.load_cert_chain(folder / CERTIFICATE, folder / KEY)
    return context
