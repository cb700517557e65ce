"""Reads certificates, and signs and verifies with their keys."""

import datetime
import time
from functools import lru_cache
from pathlib import Path

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import NameOID

from .certificates import CERTIFICATE, KEY, ROLES, Certified, authority_file
from .signer import Signer

_ECDSA = ec.ECDSA(hashes.SHA256())
_SPKI = serialization.Encoding.DER, serialization.PublicFormat.SubjectPublicKeyInfo


def read_certificate(der: bytes) -> Certified:
    certificate = x509.load_der_x509_certificate(der)
    names = certificate.subject.get_attributes_for_oid(NameOID.COMMON_NAME)
    addresses = [
        str(address)
        for extension in certificate.extensions
        if isinstance(extension.value, x509.SubjectAlternativeName)
        for address in extension.value.get_values_for_type(x509.IPAddress)
    ]
    key = certificate.public_key().public_bytes(*_SPKI)
    expires = certificate.not_valid_after_utc.timestamp()
    return Certified(str(names[0].value) if names else "", frozenset(addresses), key, expires)


def load_certificate(path: Path) -> x509.Certificate:
    try:
        return x509.load_pem_x509_certificate(path.read_bytes())
    except ValueError:
        raise ValueError(f"{path} is not a certificate in PEM form") from None


def certified_in(path: Path) -> Certified:
    return read_certificate(load_certificate(path).public_bytes(serialization.Encoding.DER))


def _load_key(path: Path) -> ec.EllipticCurvePrivateKey:
    try:
        key = serialization.load_pem_private_key(path.read_bytes(), None)
    except (ValueError, TypeError, UnsupportedAlgorithm):
        key = None
    if not isinstance(key, ec.EllipticCurvePrivateKey):
        raise ValueError(f"{path} is not an elliptic-curve key in PEM form, without a passphrase")
    return key


def check_bundle(folder: Path, role: str) -> Certified:
    """Raises ValueError, with the remedy, for anything that would make every handshake fail."""
    remedy = f"make one with `lazyctrl pki issue --role {role}`"
    for name in (CERTIFICATE, KEY, *map(authority_file, ROLES)):
        if not (folder / name).is_file():
            raise ValueError(f"{folder} is no certificate folder, since it lacks {name}: {remedy}")
    certificate = load_certificate(folder / CERTIFICATE)
    authorities = {each: load_certificate(folder / authority_file(each)) for each in ROLES}
    try:
        certificate.verify_directly_issued_by(authorities[role])
    except (ValueError, TypeError, InvalidSignature):
        raise ValueError(f"{folder / CERTIFICATE} is not signed by the {role} authority: {remedy}") from None
    start, end = certificate.not_valid_before_utc, certificate.not_valid_after_utc
    if not start <= datetime.datetime.now(datetime.UTC) <= end:
        raise ValueError(
            f"{folder / CERTIFICATE} is valid from {start:%F} to {end:%F}: check the clock, or {remedy}"
        )
    own = certified_in(folder / CERTIFICATE)
    if _load_key(folder / KEY).public_key().public_bytes(*_SPKI) != own.key:
        raise ValueError(f"{folder / KEY} does not belong to {CERTIFICATE}: {remedy}")
    return own


_public_key = lru_cache(maxsize=8192)(serialization.load_der_public_key)


class KeySigner(Signer):
    signs = True

    def __init__(self, key_file: Path) -> None:
        self.use_key(key_file)
        self._serial = 0

    def use_key(self, key_file: Path) -> None:
        self._key = _load_key(key_file)
        self.public_key = self._key.public_key().public_bytes(*_SPKI)

    def sign(self, text: bytes) -> bytes:
        return self._key.sign(text, _ECDSA)

    def verify(self, key: bytes, text: bytes, signature: bytes) -> bool:
        try:
            public = _public_key(key)
            if isinstance(public, ec.EllipticCurvePublicKey):
                public.verify(signature, text, _ECDSA)
                return True
        except (ValueError, InvalidSignature, UnsupportedAlgorithm):
            pass
        return False

    def next_serial(self) -> int:
        self._serial = max(self._serial + 1, time.time_ns() // 1000)
        return self._serial
