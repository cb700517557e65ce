"""Central's state as its API shows it."""

import time

from ...wire.addresses import dotted, ip_text
from ..core import Central
from ..hosts.clib import key_of


def describe(central: Central, name: str, now: float) -> dict[str, object]:
    seats, router, measured = central.briefing.seats, central.router, central.measurements
    offset = time.time() - now
    return {
        "name": name,
        "mode": central.settings.mode,
        "rules": central.settings.rules,
        "group_size": central.limit,
        "edges": [_edge(central, address, name) for address in sorted(central.edges, key=central.name)],
        "groups": [_group(central, group) for group in dict.fromkeys(seat.group for seat in seats.values())],
        "hosts": len(central.clib.macs),
        "tenants": len(central.clib.tenants),
        "requests": {
            "total": router.requests.total(),
            **{
                kind: router.counts[kind]
                for kind in ("resolved", "unknown", "inspected", "excluded", "refused")
            },
            "per_second": round(measured.load(), 2),
        },
        "flows": {"local": measured.local_flows, "central": measured.central_flows},
        "regroupings": central.regroupings,
        "failures": [
            {
                "fault": failure.fault.value,
                "edge": central.name(failure.edge),
                "other": central.name(failure.other) if failure.other else None,
            }
            for failure in sorted(central.wheel.failures, key=central.describe)
        ],
        "events": [{"time": round(event.time + offset, 3), "text": event.text} for event in central.events],
    }


def list_hosts(central: Central) -> dict[str, object]:
    hosts = [
        {
            "tenant": host.tenant,
            "mac": host.mac.hex(":"),
            "ips": list(map(ip_text, host.ips)),
            "edge": central.name(at),
        }
        for at, replica in central.clib.replicas.items()
        for host in replica.hosts.values()
        if central.clib.macs[key_of(host.tenant, host.mac)] == at
    ]
    return {"hosts": hosts}


def list_flows(central: Central) -> dict[str, object]:
    pairs = sorted(central.measurements.matrix().items())
    return {
        "pairs": [{"src": central.name(one), "dst": central.name(two), "flows": n} for (one, two), n in pairs]
    }


def _edge(central: Central, address: int, master: str) -> dict[str, object]:
    identity, seat = central.edges[address], central.briefing.seats.get(address)
    replica = central.clib.replicas.get(address)
    return {
        "name": identity.name,
        "address": dotted(address),
        "up": central.is_up(address),
        "master": master if central.wheel.hears_bridge(address) else None,
        "gfib": identity.gfib,
        "hosts": len(replica.hosts) if replica else 0,
        "version": central.clib.version(address),
        "requests": central.router.requests[address],
        "ring": list(map(central.name, seat.ring)) if seat else [],
        "guests": list(map(central.name, seat.guests)) if seat else [],
        "warnings": list(central.wheel.vitals[address].health.warnings),
    }


def _group(central: Central, group: tuple[int, ...]) -> dict[str, object]:
    names = list(map(central.name, group))
    return {
        "members": sorted(names),
        "designated": names[0],
        "backups": names[1 : 1 + central.settings.backups],
    }
