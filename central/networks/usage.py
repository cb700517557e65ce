"""What the edges report in use, whether it was declared or not."""

from ...wire.addresses import mac_of
from ...wire.links.networks import Network, Port
from ..hosts.clib import Clib, key_of


class Usage:
    """It only looks single keys up, so a draft may ask it from another thread."""

    def __init__(self, clib: Clib) -> None:
        self._clib = clib

    def has_tenant(self, tenant: int) -> bool:
        return tenant in self._clib.tenants

    def has_address(self, tenant: int, address: bytes) -> bool:
        return key_of(tenant, address) in (self._clib.macs if len(address) == 6 else self._clib.ips)

    def edge_of(self, port: Port, network: Network) -> int | None:
        """Where it is bound. During a migration, that is where it last spoke."""
        if not self.has_tenant(network.tenant):
            return None
        key = key_of(network.tenant, mac_of(port.mac))
        replica = self._clib.replicas.get(self._clib.macs.get(key, 0))
        host = replica.hosts.get(key) if replica else None
        return replica.advert.edge if replica and host and not host.standing.learned else None
