"""The routes for what is declared. In a cluster the leader answers them all."""

import functools
from collections.abc import Awaitable, Callable
from typing import Any

import msgspec
from msgspec.structs import asdict

from ...wire.links.networks import Network, Port
from ...wire.links.routers import Router
from ...wire.links.security_groups import SecurityGroup
from ..core import Central
from ..jobs.declaring import Declarer, worked_out
from ..networks import views
from ..networks.catalog import KINDS, Catalog, Declared, spoken
from ..networks.draft import Draft
from ..networks.entries import Entry, read_document, read_entry

Arguments = dict[str, Any]
Route = Callable[[Arguments], Awaitable[bytes]]  # gives JSON, which may be megabytes

LARGE_BODIES = frozenset({"/apply"})
# In a `set`, the keys that are allocated anew when another is given.
_FOLLOWING = {"network": ("ips", "ip"), "external": ("ips", "mac"), "port": ("port_ip",)}


class NetworkRoutes:
    def __init__(self, central: Central, declarer: Declarer) -> None:
        self._central = central
        self._declarer = declarer
        self.gets: dict[str, Route] = {"/export": self._export}
        self.posts: dict[str, Route] = {"/apply": self._apply}
        for kind in KINDS:
            path = f"/{kind.replace('_', '-')}s"
            self.gets[path] = self._ports if kind == "port" else functools.partial(self._list, kind)
            self.posts |= {
                f"{path}/create": functools.partial(self._put, kind, True),
                f"{path}/set": functools.partial(self._put, kind, False),
                f"{path}/delete": functools.partial(self._delete, kind),
            }

    async def _list(self, kind: str, query: Arguments) -> bytes:
        catalog = await self._declarer.catalog()
        names = [_find(catalog, kind, query).name] if "name" in query else sorted(catalog.of(kind))
        return _json({f"{kind}s": [self._view(catalog.of(kind)[name], catalog) for name in names]})

    async def _ports(self, query: Arguments) -> bytes:
        catalog, limit = await self._declarer.catalog(), query.get("limit", "")
        if limit and not (limit.isascii() and limit.isdecimal() and len(limit) < 10):
            raise ValueError("limit is a whole number")
        if "name" in query:
            names = [_find(catalog, "port", query).name]
        elif "network" in query:
            names = sorted(
                catalog.members.get(_find(catalog, "network", {"name": query["network"]}).name, ())
            )
        else:
            names = sorted(catalog.ports)
        ports = [catalog.ports[name] for name in names[: int(limit) if limit else None]]
        networks, usage, edge_name = dict(catalog.networks), self._declarer.usage, self._central.edges.name
        shown = await worked_out(
            lambda: [views.port_view(port, networks[port.network], usage, edge_name) for port in ports],
            len(ports),
        )
        return _json({"ports": shown, "total": len(names)})

    async def _export(self, _: Arguments) -> bytes:
        whole = (await self._declarer.catalog()).whole()
        return _json(await worked_out(lambda: views.exported(whole), len(whole)))

    async def _apply(self, arguments: Arguments) -> bytes:
        check, prune, force = (_option(arguments, key) for key in ("check", "prune", "force"))
        document = arguments.get("declarations")
        if not isinstance(document, dict):
            raise ValueError("`declarations` must hold the entries, as `/export` gives them")
        size = sum(len(given) for given in document.values() if isinstance(given, list))
        entries = await worked_out(lambda: read_document(document), size)

        if prune and not (force or any(entries.values())):  # as a failed export leaves its file
            raise ValueError("it declares nothing, so pruning would delete everything: --force does that")

        def fill(draft: Draft) -> list[dict[str, Any]]:
            catalog = draft.catalog
            for kind in KINDS if prune else ():
                unlisted = catalog.of(kind).keys() - {entry["name"] for entry in entries[kind]}
                draft.delete(
                    kind, sorted(one for one in unlisted if kind != "port" or not catalog.ports[one].owner)
                )
            for kind in KINDS:
                draft.put(kind, entries[kind])
            return views.listed(draft.change(), catalog)

        size += len(await self._declarer.catalog()) * bool(prune or entries["network"])
        return _json({"changes": await self._declarer.change(fill, size, force, check), "stored": not check})

    async def _put(self, kind: str, is_new: bool, arguments: Arguments) -> bytes:
        """In a `set`, a key that is left out stays as it is, and one that is null gets its default."""
        force = _option(arguments, "force")
        given = {key: value for key, value in arguments.items() if key != "force"}

        def fill(draft: Draft) -> Declared:
            old: Entry = {} if is_new else views.entry_of(_find(draft.catalog, kind, given))
            dropped = ["owner", *(one for key in _FOLLOWING.keys() & given.keys() for one in _FOLLOWING[key])]
            dropped += ["gateways"] * (not given.get("external", True))
            kept = {key: one for key, one in old.items() if key not in dropped}
            merged = kept | given | ({"name": old["name"]} if old else {})
            entry = read_entry(kind, {key: one for key, one in merged.items() if one is not None})
            if is_new and entry["name"] in draft.catalog.of(kind):
                raise ValueError(f"there is already a {spoken(kind)} {entry['name']!r}")
            draft.put(kind, [entry])
            draft.change()  # which allocates
            record: Declared = draft.record(kind, entry["name"])
            return record

        size = len(await self._declarer.catalog()) if kind == "network" and not is_new else 1
        record = await self._declarer.change(fill, size, force)
        return _json(self._view(record, await self._declarer.catalog()))

    async def _delete(self, kind: str, arguments: Arguments) -> bytes:
        def fill(draft: Draft) -> str:
            record = _find(draft.catalog, kind, arguments)
            if isinstance(record, Port) and self._central.binder.is_wanted(record):
                raise ValueError(f"port {record.name!r} belongs to the edge {record.owner}: detach it there")
            draft.delete(kind, [record.name])
            return str(record.name)

        return _json({"deleted": await self._declarer.change(fill, force=_option(arguments, "force"))})

    def _view(self, record: Declared, catalog: Catalog) -> dict[str, Any]:
        central, name = self._central, self._central.edges.name
        match record:
            case Network():
                return views.network_view(record, catalog)
            case SecurityGroup():
                return views.group_view(record, catalog)
            case Port():
                network = _find(catalog, "network", {"name": record.network})
                return views.port_view(record, network, self._declarer.usage, name)
            case Router():
                gateways = central.binder.plans(catalog).gateways.get(record.name, ())
                active = [name(edge) for edge in gateways if central.wheel.serves(edge, record.number)]
                return views.router_view(record, list(map(name, gateways)), active)
        return asdict(record)


def _find(catalog: Catalog, kind: str, arguments: Arguments) -> Any:
    if not isinstance(name := arguments.get("name"), str):
        raise ValueError(f"give the {spoken(kind)}'s `name`")
    if (record := catalog.find(name) if kind == "port" else catalog.of(kind).get(name)) is None:
        command = f"lazyctrl {kind.replace('_', '-')} list"
        raise ValueError(f"there is no {spoken(kind)} {name[:140]!r}; `{command}` shows them")
    return record


def _option(arguments: Arguments, key: str) -> bool:
    if not isinstance(value := arguments.get(key, False), bool):
        raise ValueError(f"{key} is true or false")
    return value


def _json(document: object) -> bytes:
    return msgspec.json.encode(document)
