"""`lazyctrl doctor`'s checks of certificates, and of the addresses that it was given."""

import argparse
import asyncio
import datetime
import socket
import ssl
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

from ...central.store.etcd import EtcdStore, Refused
from ...wire.layout import CONTROL_PORT, OPENFLOW_PORT, PEER_PORT, VXLAN_OVERHEAD
from ...wire.tls.certificates import (
    CERTIFICATE,
    CONTROLLER,
    EDGE,
    KEY,
    RENEWAL,
    ROLES,
    WARNING_DAYS,
    authority_file,
)
from ...wire.tls.security import make_context
from ...wire.tls.signatures import check_bundle, load_certificate
from .finding import Finding

_TIMEOUT = 3.0
_REFUSAL_WAIT = 0.5
_IP_MTU = 14
_SAME_SECURITY = "give both ends --pki, with certificates issued from one folder, or both --insecure"


class Target(NamedTuple):
    what: str
    address: str
    port: int
    role: str  # whose authority must have signed its certificate


def check_address(address: str) -> Finding:
    try:
        with socket.socket(type=socket.SOCK_DGRAM) as probe:
            probe.bind((address, 0))
    except OSError:
        return Finding("address", "fault", f"{address} is not this machine's", "correct --listen")
    return Finding("address", "ok", f"{address} is this machine's")


def check_certificates(folder: Path | None, role: str | None, args: argparse.Namespace) -> Iterator[Finding]:
    if folder is None:
        if args.insecure:
            remedy = "make certificates with `lazyctrl pki`, and give --pki"
            yield Finding("certificates", "warning", "all links are in plain text", remedy)
        else:
            yield Finding("certificates", "skipped", "no --pki was given")
        return
    remedy = RENEWAL
    try:
        own = check_bundle(folder, role or _role_of(folder))
    except (ValueError, OSError) as error:
        yield Finding("certificates", "fault", str(error), remedy)
        return
    if role == EDGE and (misfit := own.misfit(args.name, args.tunnel_ip)):
        yield Finding("certificates", "fault", misfit, remedy)
    if (folder / KEY).stat().st_mode & 0o004:
        yield Finding("certificates", "warning", "every user may read the key", f"chmod o-r {folder / KEY}")
    for name in (CERTIFICATE, *map(authority_file, ROLES)):
        end = load_certificate(folder / name).not_valid_after_utc
        days = (end - datetime.datetime.now(datetime.UTC)).days
        detail = f"{name} is valid until {end:%F}"
        if days >= WARNING_DAYS:
            yield Finding("certificates", "ok", detail)
        else:
            renewal = remedy if name == CERTIFICATE else "make new authorities, and all certificates anew"
            yield Finding("certificates", "fault" if days < 0 else "warning", detail, renewal)


def _role_of(folder: Path) -> str:
    issuer = load_certificate(folder / CERTIFICATE).issuer
    return EDGE if issuer == load_certificate(folder / authority_file(EDGE)).subject else CONTROLLER


def check_reach(
    args: argparse.Namespace, etcd: Sequence[tuple[str, int]], folder: Path | None
) -> Iterator[Finding]:
    ports = (OPENFLOW_PORT, CONTROL_PORT)
    targets = [
        *(Target("central", address, port, CONTROLLER) for address in args.central for port in ports),
        *(Target("the peer", address, PEER_PORT, EDGE) for address in args.peer),
        *(Target("etcd", address, port, CONTROLLER) for address, port in etcd),
    ]
    if not targets:
        yield Finding("reachability", "skipped", "no --central, --peer or --store was given")
    with ThreadPoolExecutor(16) as pool:
        yield from pool.map(lambda target: _try(target, folder, args), targets)


def _try(target: Target, folder: Path | None, args: argparse.Namespace) -> Finding:
    where = f"{target.what} at {target.address}:{target.port}"
    try:
        connection = socket.create_connection((target.address, target.port), _TIMEOUT)
    except OSError as error:
        remedy = f"start it, check the address and the route, and open TCP port {target.port} in firewalls"
        return Finding("reachability", "fault", f"{where}: {error.strerror or error}", remedy)
    with connection:
        needed = args.tenant_mtu + VXLAN_OVERHEAD
        if target.role == EDGE and (mtu := connection.getsockopt(socket.IPPROTO_IP, _IP_MTU)) < needed:
            detail = f"the route to {target.address} has an MTU of {mtu}"
            return Finding("MTU", "fault", detail, f"raise it to {needed}, or lower --tenant-mtu")
        try:
            if folder is not None:
                _shake_hands(connection, make_context(folder, target.role, server=False))
            elif args.insecure and target.port == OPENFLOW_PORT:
                connection.recv(1)  # a plain OpenFlow server speaks first, and one under TLS does not
        except OSError as error:
            cause = getattr(error, "verify_message", None) or error.strerror or error
            return Finding("reachability", "fault", f"{where} fails the handshake: {cause}", _SAME_SECURITY)
    if target.what == "etcd" and (trouble := asyncio.run(_trouble_of_etcd(target, folder))):
        detail, _, remedy = trouble.partition(": ")
        return Finding("store", "fault", f"{where}: {detail}", remedy)
    return Finding("reachability", "ok", f"{where} answers" + " under TLS" * (folder is not None))


async def _trouble_of_etcd(target: Target, folder: Path | None) -> str | None:
    """A cause, a colon and the remedy. It asks as a controller would."""
    store = EtcdStore(
        [(target.address, target.port)], make_context(folder, CONTROLLER, server=False) if folder else None
    )
    try:
        await store.load("state/format")
        await store.check_space()
    except Refused as error:
        return str(error)
    except OSError as error:
        return f"{str(error).replace(': ', ', ')}: check that it is etcd, with a leader, and {_SAME_SECURITY}"
    finally:
        await store.close()
    return store.full


def _shake_hands(connection: socket.socket, context: ssl.SSLContext) -> None:
    """In TLS 1.3 the server judges the client's certificate after the client has finished."""
    with context.wrap_socket(connection) as session:
        session.settimeout(_REFUSAL_WAIT)
        try:
            if not session.recv(1):
                raise ConnectionError("it refuses this certificate")
        except TimeoutError:
            return
