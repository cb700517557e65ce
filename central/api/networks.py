"""The routes for declared networks and ports. In a cluster the leader answers them all."""

import functools
from collections.abc import Awaitable, Callable
from typing import Any

import msgspec

from ...wire.links.networks import Network, Port
from ..core import Central
from ..jobs.declaring import Declarer, worked_out
from ..networks import views
from ..networks.catalog import Catalog
from ..networks.draft import Draft
from ..networks.entries import Entry, read_document, read_entry

Arguments = dict[str, Any]
Route = Callable[[Arguments], Awaitable[bytes]]  # gives JSON, which may be megabytes

LARGE_BODIES = frozenset({"/apply"})


class NetworkRoutes:
    def __init__(self, central: Central, declarer: Declarer) -> None:
        self._central = central
        self._declarer = declarer
        self.gets: dict[str, Route] = {
            "/networks": self._networks,
            "/ports": self._ports,
            "/export": self._export,
        }
        self.posts: dict[str, Route] = {"/apply": self._apply}
        for kind in ("network", "port"):
            self.posts |= {
                f"/{kind}s/create": functools.partial(self._put, kind, True),
                f"/{kind}s/set": functools.partial(self._put, kind, False),
                f"/{kind}s/delete": functools.partial(self._delete, kind),
            }

    async def _networks(self, query: Arguments) -> bytes:
        catalog = await self._declarer.catalog()
        names = [_find(catalog, "network", query).name] if "name" in query else sorted(catalog.networks)
        return _json({"networks": [self._view(catalog.networks[name], catalog) for name in names]})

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
            raise ValueError("`declarations` must hold the networks and ports, as `/export` gives them")
        size = sum(len(entries) for entries in document.values() if isinstance(entries, list))
        networks, ports = await worked_out(lambda: read_document(document), size)

        if prune and not (networks or ports or force):  # as a failed export leaves its file
            raise ValueError("it declares nothing, so pruning would delete everything: --force does that")

        def fill(draft: Draft) -> list[dict[str, Any]]:
            catalog = draft.catalog
            if prune:
                unlisted = catalog.ports.keys() - {entry["name"] for entry in ports}
                draft.delete_ports(sorted(name for name in unlisted if not catalog.ports[name].owner))
                draft.delete_networks(sorted(catalog.networks.keys() - {entry["name"] for entry in networks}))
            draft.put_networks(networks)
            draft.put_ports(ports)
            return views.listed(draft.change(), catalog)

        size += len(await self._declarer.catalog()) * bool(prune or networks)
        return _json({"changes": await self._declarer.change(fill, size, force, check), "stored": not check})

    async def _put(self, kind: str, is_new: bool, arguments: Arguments) -> bytes:
        """In a `set`, a key that is left out stays as it is, and one that is null gets its default."""
        force = _option(arguments, "force")
        given = {key: value for key, value in arguments.items() if key != "force"}

        def fill(draft: Draft) -> Network | Port:
            old: Entry = {} if is_new else views.entry_of(_find(draft.catalog, kind, given))
            for key in ("owner", "ips") if "network" in given else ("owner",):
                old.pop(key, None)
            merged = given | {"name": old["name"]} if old else given
            entry = read_entry(kind, {key: one for key, one in (old | merged).items() if one is not None})
            records = draft.catalog.networks if kind == "network" else draft.catalog.ports
            if is_new and entry["name"] in records:
                raise ValueError(f"there is already a {kind} {entry['name']!r}")
            (draft.put_networks if kind == "network" else draft.put_ports)([entry])
            change = draft.change()
            return next(iter(change.networks + change.ports), None) or records[entry["name"]]

        size = len(await self._declarer.catalog()) if kind == "network" and not is_new else 1
        record = await self._declarer.change(fill, size, force)
        return _json(self._view(record, await self._declarer.catalog()))

    async def _delete(self, kind: str, arguments: Arguments) -> bytes:
        def fill(draft: Draft) -> str:
            record = _find(draft.catalog, kind, arguments)
            if isinstance(record, Port) and self._central.binder.is_wanted(record):
                raise ValueError(f"port {record.name!r} belongs to the edge {record.owner}: detach it there")
            (draft.delete_networks if kind == "network" else draft.delete_ports)([record.name])
            return record.name

        return _json({"deleted": await self._declarer.change(fill, force=_option(arguments, "force"))})

    def _view(self, record: Network | Port, catalog: Catalog) -> dict[str, Any]:
        if isinstance(record, Network):
            return views.network_view(record, catalog)
        network = _find(catalog, "network", {"name": record.network})
        assert isinstance(network, Network)
        return views.port_view(record, network, self._declarer.usage, self._central.edges.name)


def _find(catalog: Catalog, kind: str, arguments: Arguments) -> Network | Port:
    if not isinstance(name := arguments.get("name"), str):
        raise ValueError(f"give the {kind}'s `name`")
    if (record := catalog.networks.get(name) if kind == "network" else catalog.find(name)) is None:
        raise ValueError(f"there is no {kind} {name[:140]!r}; `lazyctrl {kind} list` shows them")
    return record


def _option(arguments: Arguments, key: str) -> bool:
    if not isinstance(value := arguments.get(key, False), bool):
        raise ValueError(f"{key} is true or false")
    return value


def _json(document: object) -> bytes:
    return msgspec.json.encode(document)
