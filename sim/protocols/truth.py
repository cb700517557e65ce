"""Compares each view in a simulated network with the truth: the hosts and ports that are really there."""

from collections import defaultdict
from collections.abc import Iterator, Mapping

from ...bloom import BloomFilter, ip_key, mac_key
from ...central.core import Central
from ...central.hosts.clib import key_of
from ...edge.core import Edge
from .world import World, ip_of


def disagreement(world: World) -> str | None:
    """The first thing that is not as it should be."""
    edges = {address: machine.agent.edge for address, machine in world.machines.items() if machine.agent}
    if world.controller is None or len(edges) < len(world.machines):
        return "a process is not running"
    for what, seen, true in _views(world, world.controller.central, edges):
        if seen != true:
            return f"{what}: {seen!r}, and should be {true!r}"
    return None


def _views(world: World, central: Central, edges: Mapping[int, Edge]) -> Iterator[tuple[str, object, object]]:
    yield "central's failures", central.wheel.failures, set()
    yield "central's memberships", set(central.groups.memberships), set(edges)
    yield "the edges that are down", [edge for edge in edges if not central.wheel.is_up(edge)], []
    tenants = defaultdict(set)
    for address, machine in world.machines.items():
        for port in machine.ports.values():
            tenants[port.tenant].add(address)
    filters, holders = {}, defaultdict(set)
    for address, edge in edges.items():
        hosts = {key: port for key, (at, port) in world.hosts.items() if at == address}
        # A port that declares a host which is only learned elsewhere goes on sharing it, unless it stands by.
        stale = {
            key: entry.port
            for key, entry in edge.lfib.hosts.items()
            if key in world.hosts
            and world.hosts[key][1].mac is None
            and entry.port.mac == key[1]
            and entry.port in world.machines[address].ports.values()
        }
        for key in {*hosts, *stale}:
            holders[key].add(address)
        yield (
            f"e{address}'s L-FIB",
            {
                key: (one.port, set(one.others), one.ips, one.active, one.admitted)
                for key, one in edge.lfib.hosts.items()
            },
            {key: (port, set(), [ip_of(key[1])], True, True) for key, port in hosts.items()}
            | {key: (port, set(), [], False, True) for key, port in stale.items()}
            | {
                key: (stale[key], {hosts[key].number}, [ip_of(key[1])], False, True)
                for key in stale.keys() & hosts
            },
        )
        keys = [mac_key(*key) for key in {*hosts, *stale}] + [
            ip_key(tenant, ip_of(mac)) for tenant, mac in hosts
        ]
        filters[address] = BloomFilter.of(keys, world.settings.filter_bits)
        replica = central.clib.replicas[address]
        yield (
            f"e{address}'s replica",
            set(replica.hosts.values()),
            set(map(edge.lfib.record, {*hosts, *stale})),
        )
        yield f"e{address}'s version at central", replica.version, edge.announcer.version
        yield f"e{address}'s advert at central", replica.advert, edge.announcer.advert
    places = [(tenant, mac, at) for (tenant, mac), (at, _) in world.hosts.items()]
    yield "the C-LIB's MACs", central.clib.macs, {key_of(tenant, mac): at for tenant, mac, at in places}
    yield "the C-LIB's IPs", central.clib.ips, {key_of(tenant, ip_of(mac)): at for tenant, mac, at in places}
    yield "the C-LIB's tenants", central.clib.tenants, tenants
    for address, membership in central.groups.memberships_of(central.edges.by_name).items():
        edge, name = edges[address], f"e{address}'s"
        told = edge.config.assignment
        limit = min(world.limit, world.machines[address].identity.capacity + 1)
        yield f"{name} group's excess", membership.group[limit:], ()
        yield (
            f"{name} membership",
            told and (told.group, told.ring, told.outages),
            (membership.group, membership.ring, ()),
        )
        yield f"{name} relays", edge.member.relays, membership.group[: 1 + world.settings.backups]
        yield (
            f"{name} subscribers",
            set(edge.designated.subscribers),
            (set(membership.group) if address in edge.member.relays else set()),
        )
        peers = (
            {*membership.group, *membership.guests} - {address} if world.settings.mode == "lazy" else set()
        )
        yield f"{name} guests at central", set(central.guests.on_demand(address)), edge.filters.on_demand
        room = max(min(world.settings.filters, edge.limits.filters) - len(peers), 0)
        yield f"{name} guests over its budget", sorted(edge.filters.on_demand)[room:], []
        peers |= edge.filters.on_demand
        yield f"{name} adverts", edge.filters.adverts, {peer: edges[peer].announcer.advert for peer in peers}
        yield f"{name} G-FIB", edge.filters.gfib.filters, {peer: filters[peer] for peer in peers}
        yield f"{name} roster", edge.config.roster, set(edges)
        yield (
            f"{name} troubles",
            (
                edge.control.relayed,
                edge.member.unheard(),
                edge.paths.via,
                edge.requests.headless,
                edge.cache.located,
            ),
            (False, (), {}, False, set()),
        )
        yield f"{name} rules in force", edge.switch.in_force, edge.switch.generation
        yield (
            f"{name} shared addresses",
            {
                key: set(others)
                for key, others in edge.conflicts.sharers.items()
                if key[0] in edge.lfib.tenants()
            },
            {
                key: at - {address}
                for key, at in holders.items()
                if len(at) > 1 and address in tenants[key[0]]
            },
        )
        fellows = {tenant: where - {address} for tenant, where in tenants.items() if address in where}
        yield f"{name} tenants' edges", edge.floods.edges, fellows
