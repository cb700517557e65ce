"""Filter keys: four bytes of tenant, then sixteen of address.

One length for every kind of address lets a single switch rule test a peer's filter for all of them.
"""

MAC_PREFIX = b"\xff" + bytes(9)  # in ff00::/8, which no host has as its own IPv6 address
V4_PREFIX = bytes(10) + b"\xff\xff"


def mac_key(tenant: int, mac: bytes) -> bytes:
    return tenant.to_bytes(4) + MAC_PREFIX + mac


def ip_key(tenant: int, ip: bytes) -> bytes:
    return tenant.to_bytes(4) + (V4_PREFIX + ip if len(ip) == 4 else ip)


def address_key(tenant: int, address: bytes) -> bytes:
    """For either kind."""
    return mac_key(tenant, address) if len(address) == 6 else ip_key(tenant, address)
