"""What a declared port's guest is to be told: by DHCP, or by the plug-in that sets its device up."""

import ipaddress
import re
from typing import NamedTuple

from ...wire.addresses import mac_of
from ...wire.links.networks import MAX_IPS, Binding, Ip, Subnet


class Address(NamedTuple):
    ip: Ip
    subnet: Subnet
    gateway: Ip | None


class Addressing(NamedTuple):
    mac: bytes
    addresses: tuple[Address, ...]
    mtu: int
    dns: tuple[Ip, ...]
    hostname: str
    domain: str
    lease: int

    @classmethod
    def of(cls, binding: Binding, most_mtu: int) -> "Addressing":
        """Raises ValueError for a record that central cannot have made."""
        port, network, addresses = binding.port, binding.network, []
        for ip in map(ipaddress.ip_address, port.ips[:MAX_IPS]):
            if (subnet := network.subnet_of(ip)) is None or subnet.num_addresses < 4:
                raise ValueError(f"{ip} is in none of its network's subnets")
            addresses.append(Address(ip, subnet, network.gateway_in(subnet)))
        return cls(
            mac_of(port.mac),
            tuple(addresses),
            min(network.mtu or most_mtu, most_mtu),
            tuple(map(ipaddress.ip_address, network.dns[:8])),
            host_name(port.hostname or port.name),
            host_name(network.domain),
            network.lease,
        )

    def of_version(self, version: int) -> tuple[Address, ...]:
        return tuple(one for one in self.addresses if one.ip.version == version)

    def servers(self, version: int) -> bytes:
        return b"".join(ip.packed for ip in self.dns if ip.version == version)

    def document(self) -> dict[str, object]:
        addresses = [
            {"address": f"{ip}/{subnet.prefixlen}", "gateway": gateway and str(gateway)}
            for ip, subnet, gateway in self.addresses
        ]
        names = {"dns": list(map(str, self.dns)), "hostname": self.hostname, "domain": self.domain}
        return {"mac": self.mac.hex(":"), "addresses": addresses, "mtu": self.mtu, **names}


def host_name(text: str) -> str:
    """Clients hand these names to shell scripts, so nothing but letters, digits, dashes and dots is left."""
    labels = (re.sub(r"[^A-Za-z0-9-]+", "-", label).strip("-")[:63].rstrip("-") for label in text.split("."))
    return ".".join(filter(None, labels))[:120].rstrip(".-")
