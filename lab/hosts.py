"""Chooses the names and addresses of a lab's new hosts."""

import ipaddress
import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from .spec import Binding, Host, Spec, is_host_name

MOST_DECLARED = 1000  # ports that get a host when a lab comes up


def free_numbers(spec: Spec) -> Iterator[int]:
    """Those that give a name and addresses which no host has."""
    numbers, names = {host.number for host in spec.hosts}, set(spec.nodes())
    return (n for n in itertools.count(1) if n not in numbers and f"h{n}" not in names)


def on_port(host: Host, port: Mapping[str, Any], network: Mapping[str, Any], own: bool = False) -> Host:
    """The host with the addresses of a declared port. Both records are as central lists them."""
    subnets = [ipaddress.ip_network(subnet) for subnet in network["subnets"]]
    addresses = tuple(
        f"{ip}/{subnet.prefixlen}"
        for ip in port["ips"]
        for subnet in subnets
        if ipaddress.ip_address(ip) in subnet
    )
    binding = Binding(port["name"], network["name"], port["mac"], addresses, network["mtu"], own)
    return Host(host.name, host.edge, host.number, network["tenant"], ipv6=True, binding=binding)


def for_ports(
    spec: Spec, ports: Sequence[Mapping[str, Any]], networks: Sequence[Mapping[str, Any]]
) -> list[Host]:
    """A host for each, on the edges in turn. It has the port's name, if a device and a node can have that."""
    if len(ports) > MOST_DECLARED:
        raise ValueError(f"a lab makes a host for each port, up to {MOST_DECLARED:,}, not {len(ports):,}")
    by_name, taken = {network["name"]: network for network in networks}, set(spec.nodes())
    wanted = {port["name"] for port in ports}
    numbers = (number for number in free_numbers(spec) if f"h{number}" not in wanted)
    hosts = []
    for port, edge, number in zip(ports, itertools.cycle(spec.edges), numbers):
        name = port["name"] if is_host_name(port["name"]) and port["name"] not in taken else f"h{number}"
        hosts.append(on_port(Host(name, edge, number), port, by_name[port["network"]]))
    return hosts
