"""Central's state as its API shows it."""

import time

from ...wire.addresses import dotted, ip_text
from ..core import Central
from ..failover.incidents import Incident
from ..failover.wheel import Failure
from ..hosts.clib import key_of
from ..networks.catalog import KINDS


def describe(central: Central, name: str, now: float) -> dict[str, object]:
    memberships, router, measured = central.groups.memberships, central.router, central.measurements
    offset, catalog = time.time() - now, central.binder.catalog
    return {
        "name": name,
        "mode": central.settings.mode,
        "rules": central.settings.rules,
        "idle_timeout": central.settings.idle_timeout,
        "keepalive": central.settings.keepalive,
        "misses": central.settings.misses,
        "time": round(now + offset, 3),
        "group_size": central.assigner.limit,
        "edges": [_edge(central, address, name) for address in sorted(central.edges, key=central.edges.name)],
        "groups": [
            _group(central, group)
            for group in dict.fromkeys(membership.group for membership in memberships.values())
        ],
        "hosts": len(central.clib.macs),
        "tenants": len(central.clib.tenants),
        "declared": None if catalog is None else {f"{kind}s": len(catalog.of(kind)) for kind in KINDS},
        "requests": {
            "total": router.requests.total(),
            **{
                kind: router.counts[kind]
                for kind in ("resolved", "unknown", "inspected", "excluded", "refused")
            },
            "per_second": round(measured.load(), 2),
        },
        "flows": {"local": measured.local_flows, "central": measured.central_flows},
        "regroupings": central.assigner.regroupings,
        "failures": [
            _failure(central, failure)
            for failure in sorted(central.wheel.failures, key=central.monitor.describe)
        ],
        "incidents": [_incident(central, one, offset) for one in central.monitor.incidents.recent],
        "events": [
            {"time": round(event.time + offset, 3), "text": event.text} for event in central.events.recent
        ],
    }


def list_hosts(central: Central) -> dict[str, object]:
    hosts = [
        {
            "tenant": host.tenant,
            "mac": host.mac.hex(":"),
            "ips": list(map(ip_text, host.ips)),
            "edge": central.edges.name(at),
        }
        for at, replica in central.clib.replicas.items()
        for host in replica.hosts.values()
        if central.clib.macs[key_of(host.tenant, host.mac)] == at
    ]
    return {"hosts": hosts}


def list_flows(central: Central) -> dict[str, object]:
    pairs = sorted(central.measurements.matrix().items())
    return {
        "pairs": [
            {"src": central.edges.name(one), "dst": central.edges.name(two), "flows": n}
            for (one, two), n in pairs
        ]
    }


def _name(central: Central, edge: int | None) -> str | None:
    return central.edges.name(edge) if edge else None


def _failure(central: Central, failure: Failure) -> dict[str, object]:
    ends = {"edge": _name(central, failure.edge), "other": _name(central, failure.other)}
    return {"fault": failure.fault.value, **ends}


def _incident(central: Central, incident: Incident, offset: float) -> dict[str, object]:
    return _failure(central, incident.failure) | {
        "began": round(incident.began + offset, 3),
        "ended": None if incident.ended is None else round(incident.ended + offset, 3),
        "via": _name(central, incident.via),
        "successor": _name(central, incident.successor),
    }


def _edge(central: Central, address: int, master: str) -> dict[str, object]:
    identity, membership = central.edges[address], central.groups.memberships.get(address)
    replica = central.clib.replicas.get(address)
    return {
        "name": identity.name,
        "address": dotted(address),
        "up": central.wheel.is_up(address),
        "master": master if central.wheel.hears_bridge(address) else None,
        "gfib": identity.gfib,
        "hosts": len(replica.hosts) if replica else 0,
        "version": central.clib.version(address),
        "requests": central.router.requests[address],
        "ring": list(map(central.edges.name, membership.ring)) if membership else [],
        "guests": list(map(central.edges.name, membership.guests)) if membership else [],
        "guests_on_demand": list(map(central.edges.name, central.guests.on_demand(address))),
        "limit": central.assigner.limit_of(identity.name),
        "warnings": list(central.wheel.liveness[address].health.warnings),
    }


def _group(central: Central, group: tuple[int, ...]) -> dict[str, object]:
    names = list(map(central.edges.name, group))
    return {
        "members": sorted(names),
        "designated": names[0],
        "limit": min(map(central.assigner.limit_of, names)),
        "backups": names[1 : 1 + central.settings.backups],
    }
