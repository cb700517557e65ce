"""Which egress edges share a route table, given what has failed."""

from collections.abc import Mapping, Set
from typing import NamedTuple

from .destinations import Destinations
from .fabric import Fabric, Faults
from .tables import CORE, POD


class Kind(NamedTuple):
    towards: str  # the first edge of a block, or else POD or CORE
    broken: frozenset[str]


Classes = tuple[dict[str, Kind], dict[str, str]]


def classify(
    fabric: Fabric,
    edge: str,
    blocks: Destinations | None,
    faults: Faults,
    failed: Mapping[str | None, Set[str]],
) -> Classes:
    """An edge's tables, and the detour table of each egress edge that needs one.

    `faults` are what central has located. `failed` has the routes that the edge itself has found dead, by
    egress edge or under None for all.
    """
    own = fabric.cut_off(edge, faults).union(failed.get(None, ()))
    if blocks is None:
        return _by_scope(fabric, edge, own, faults, failed)
    tables = {name: Kind(edges[0], own) for name, edges in blocks.blocks.items() if edges != (edge,)}
    detours = {}
    for name in list(tables) if faults or failed else ():
        lost = {egress: fabric.cut_off(egress, faults) for egress in blocks.blocks[name] if egress != edge}
        # One edge's probe stands for its block, until central has laid the fault on that edge's own link.
        probed = (route for egress in lost for route in failed.get(egress, ()) if route not in lost[egress])
        shared = own.union(frozenset.intersection(*lost.values()), probed)
        tables[name] = kind = tables[name]._replace(broken=shared)
        names: dict[Kind, str] = {}
        for egress, its in lost.items():
            if not its <= shared:
                detour = kind._replace(broken=shared | its)
                detours[egress] = names.setdefault(detour, f"{name}:{egress}")
                tables[detours[egress]] = detour
    return tables, detours


def _by_scope(
    fabric: Fabric, edge: str, own: frozenset[str], faults: Faults, failed: Mapping[str | None, Set[str]]
) -> Classes:
    tables = {scope: Kind(scope, own) for scope in ((POD, CORE) if fabric.cores else (POD,))}
    names = {kind: name for name, kind in tables.items()}
    detours = {}
    for egress in fabric.edges if faults or failed else ():
        lost = fabric.cut_off(egress, faults).union(failed.get(egress, ()))
        if extra := {route for route in lost - own if fabric.has_route(edge, egress, route)}:
            kind = Kind(POD if fabric.pod_of(egress) is fabric.pod_of(edge) else CORE, own | extra)
            detours[egress] = name = names.setdefault(kind, f"{kind.towards}:{egress}")
            tables[name] = kind
    return tables, detours
