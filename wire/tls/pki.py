"""Makes certificate authorities and certificates.

Controllers and edges have an authority each, because Open vSwitch checks only who signed a certificate:
under one authority, any edge could pose as a controller.
"""

import datetime
import ipaddress
import os
from collections.abc import Sequence
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from .certificates import CERTIFICATE, KEY, ROLES, authority_file

AUTHORITY_DAYS, DAYS = 7300, 825
MAX_NAME_BYTES = 64  # of an X.509 common name
_CLOCK_SLACK = datetime.timedelta(hours=1)


def init(folder: Path) -> None:
    if any((folder / authority_file(role)).exists() or _key_file(folder, role).exists() for role in ROLES):
        raise ValueError(f"{folder} already has authorities, and replacing them would void every certificate")
    folder.mkdir(parents=True, exist_ok=True, mode=0o700)
    for role in ROLES:
        key = ec.generate_private_key(ec.SECP256R1())
        name = _name(f"LazyCtrl {role} authority {os.urandom(4).hex()}")
        signs = x509.KeyUsage(False, False, False, False, False, True, True, False, False)
        draft = _draft(name, name, key, AUTHORITY_DAYS).add_extension(x509.BasicConstraints(True, 0), True)
        _write_key(_key_file(folder, role), key)
        _write_certificate(folder / authority_file(role), draft.add_extension(signs, True), key)


def issue(folder: Path, name: str, role: str, addresses: Sequence[str], out: Path, days: int = DAYS) -> None:
    """Writes all that one daemon needs, and no authority's key, to `out`."""
    if len(name.encode()) > MAX_NAME_BYTES:
        raise ValueError(f"a certificate's name has at most {MAX_NAME_BYTES} bytes")
    if not _key_file(folder, role).exists():
        raise ValueError(f"{folder} has no authority's key: make one with `lazyctrl pki init`")
    signer = serialization.load_pem_private_key(_key_file(folder, role).read_bytes(), None)
    if not isinstance(signer, ec.EllipticCurvePrivateKey):
        raise ValueError(f"{_key_file(folder, role)} was not made by `lazyctrl pki init`")
    issuer = x509.load_pem_x509_certificate((folder / authority_file(role)).read_bytes())
    key = ec.generate_private_key(ec.SECP256R1())
    uses = x509.ExtendedKeyUsage([ExtendedKeyUsageOID.SERVER_AUTH, ExtendedKeyUsageOID.CLIENT_AUTH])
    draft = (
        _draft(_name(name), issuer.subject, key, days)
        .add_extension(x509.BasicConstraints(False, None), True)
        .add_extension(uses, False)
        .add_extension(x509.AuthorityKeyIdentifier.from_issuer_public_key(signer.public_key()), False)
    )
    if addresses:
        names = [x509.IPAddress(ipaddress.ip_address(address)) for address in addresses]
        draft = draft.add_extension(x509.SubjectAlternativeName(names), False)
    out.mkdir(parents=True, exist_ok=True, mode=0o700)
    for each in ROLES:
        (out / authority_file(each)).write_bytes((folder / authority_file(each)).read_bytes())
    _write_key(out / KEY, key)
    _write_certificate(out / CERTIFICATE, draft, signer)


def _key_file(folder: Path, role: str) -> Path:
    return folder / f"{role}-ca.key"


def _name(common_name: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, common_name)])


def _draft(
    subject: x509.Name, issuer: x509.Name, key: ec.EllipticCurvePrivateKey, days: int
) -> x509.CertificateBuilder:
    now = datetime.datetime.now(datetime.UTC)
    return x509.CertificateBuilder(
        issuer,
        subject,
        key.public_key(),
        x509.random_serial_number(),
        now - _CLOCK_SLACK,
        now + datetime.timedelta(days),
    ).add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), False)


def _write_key(path: Path, key: ec.EllipticCurvePrivateKey) -> None:
    data = key.private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
    with open(path, "wb", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
        file.write(data)


def _write_certificate(
    path: Path, draft: x509.CertificateBuilder, signer: ec.EllipticCurvePrivateKey
) -> None:
    path.write_bytes(draft.sign(signer, hashes.SHA256()).public_bytes(serialization.Encoding.PEM))
