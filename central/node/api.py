"""What operators ask of a cluster. Any controller takes the request, and the leader answers it."""

import asyncio
import functools
import json
import time
import zlib
from collections.abc import Callable
from typing import Any

from ...balancing import POLICIES
from ...wire.addresses import dotted
from ...wire.http.server import Handler, Response
from ..api.networks import Route
from ..cluster.placement import View
from ..daemon import Daemon
from .links import ControllerLinks
from .membership import Membership
from .registry import Registry
from .steering import Steering

TIMEOUT = 60.0
_STATUS_TIMEOUT = 2.0


class ClusterApi:
    def __init__(
        self,
        node: Daemon,
        view: Callable[[], View],
        registry: Registry,
        membership: Membership,
        links: ControllerLinks,
        steering: Steering,
    ) -> None:
        self._node = node
        self._view = view
        self._registry = registry
        self._membership = membership
        self._links = links
        self._steering = steering
        self._status = node.gets["/status"]
        node.gets["/status"] = self._describe
        node.posts |= {"/migrate": self._migrate, "/drain": self._drain, "/policy": self._choose}
        self._handlers = {"/status": self._describe, "/matrix": node.gets["/matrix"], **node.posts}
        self._bulky: dict[str, Route] = {}
        links.methods |= {"ask": self._answer, "ask in bulk": self._answer_in_bulk}
        for routes in (node.gets, node.posts):
            for path in routes.keys() & self._handlers.keys():
                routes[path] = functools.partial(self._ask, path, routes is node.gets)

    def add_reading(self, path: str, handler: Handler) -> None:
        self._handlers[path] = handler
        self._node.gets[path] = functools.partial(self._ask, path, True)

    def add_bulky(self, path: str, route: Route) -> Handler:
        """For a route that only the leader can answer, whose JSON may be more than a link's frame holds."""

        async def ask(arguments: dict[str, Any]) -> Response:
            if (leader := self._registry.leader) is None:
                raise OSError("the cluster has no leader yet")
            if leader.controller == self._registry.name:
                return Response(await route(arguments))
            packed = await asyncio.to_thread(zlib.compress, json.dumps(arguments).encode(), 1)
            answer = await self._links.call(
                leader.controller, "ask in bulk", TIMEOUT, path=path, packed=packed
            )
            return Response(await asyncio.to_thread(zlib.decompress, answer))

        self._bulky[path] = route
        return ask

    async def _answer_in_bulk(self, path: str, packed: bytes) -> bytes:
        answer = await self._bulky[path](json.loads(zlib.decompress(packed)))
        return await asyncio.to_thread(zlib.compress, answer, 6)

    async def _ask(self, path: str, reading: bool, arguments: dict[str, Any]) -> object:
        leader = self._registry.leader
        try:
            if leader is None:
                raise OSError("the cluster has no leader yet")
            timeout = _STATUS_TIMEOUT if reading else TIMEOUT
            return await self._links.call(leader.controller, "ask", timeout, path=path, arguments=arguments)
        except OSError:
            if not reading:
                raise
            return await self._answer(path, arguments)  # as far as this controller knows

    async def _answer(self, path: str, arguments: dict[str, Any]) -> object:
        result = self._handlers[path](arguments)
        return await result if asyncio.iscoroutine(result) else result

    def _describe(self, arguments: dict[str, Any]) -> dict[str, Any]:
        status: Any = self._status(arguments)
        central, registry, view = self._node.central, self._registry, self._view()
        for edge in status["edges"]:
            address = central.edges.by_name[edge["name"]].address
            master = view.master(address)
            edge["master"] = master if master and address in view.controllers[master].served else None
            edge["up"] = edge["up"] and edge["master"] is not None
            record = registry.masters.get(address)
            edge["epoch"], edge["placed_by"] = (record.epoch, record.by) if record else (None, "")
        addresses = {name: one.address for name, one in self._links.known.items()}
        addresses |= {name: one.address for name, one in registry.members.items()}
        status["controllers"] = []
        for name, address in sorted(addresses.items()):
            one = view.controllers.get(name)
            entry = {"name": name, "address": dotted(address), "up": one is not None}
            if one is not None:
                rtt = sorted(one.load.rtt.values())
                entry |= {
                    "draining": one.draining and not one.unfit,
                    "unfit": one.unfit or None,
                    "bridges": len(one.heard),
                    "edges": len(one.served),
                    "cpu": round(one.load.cpu, 3),
                    "load": round(sum(one.load.loads.values()), 1),
                    "capacity": one.load.capacity,
                    "rtt_ms": round(rtt[len(rtt) // 2], 3) if rtt else None,
                }
            status["controllers"].append(entry)
        offset = time.time() - asyncio.get_running_loop().time()
        recent = [
            {
                "time": round(at + offset, 3),
                "edge": central.edges.name(edge),
                "from": old,
                "to": new,
                "seconds": round(took, 6),
                "by": by,
            }
            for at, edge, old, new, took, by in self._steering.recent
        ]
        return {
            **status,
            "leader": registry.leader.controller if registry.leader else None,
            "store": {
                "url": str(registry.store),
                "up": not self._membership.trouble,
                "unrecorded": len(registry.ahead_of_store()),
            },
            "warnings": status["warnings"]
            + [
                f"{name}: {one}"
                for name, keepalive in self._links.live().items()
                for one in keepalive.warnings
            ],
            "policy": self._steering.policy,
            "migrations": {
                "total": self._steering.migrations,
                "under_way": len(self._steering.moving),
                "recent": recent,
            },
        }

    def _controller(self, arguments: dict[str, Any]) -> str:
        name, live = str(arguments.get("controller")), self._view().controllers
        if name not in live:
            raise ValueError(f"no controller named {name!r} is up; these are: {', '.join(sorted(live))}")
        return name

    async def _migrate(self, arguments: dict[str, Any]) -> dict[str, object]:
        edge = self._node.edge_named(arguments)
        target, alone, view = self._controller(arguments), arguments.get("alone") is True, self._view()
        if unfit := view.controllers[target].unfit:
            raise OSError(f"{target} is unfit: {unfit}")
        if view.controllers[target].draining:
            raise ValueError(f"{target} is being drained: undo that first")
        group = next((unit for unit in view.groups if edge in unit), (edge,))
        edges = [other for other in group if other == edge or (not alone and view.master(other))]
        await self._steering.until_still(edges)  # an operator's move follows the balancer's
        seconds = await self._steering.move(edges, target, alone, "an operator")
        async with asyncio.timeout(_STATUS_TIMEOUT):  # so that the status which follows shows it
            while not set(edges).issubset(
                self._view().controllers.get(target, view.controllers[target]).served
            ):
                await asyncio.sleep(0.002)
        return {"controller": target, "seconds": seconds}

    async def _drain(self, arguments: dict[str, Any]) -> dict[str, object]:
        name, on = self._controller(arguments), arguments.get("undo") is not True
        if on and all(one.draining or other == name for other, one in self._view().controllers.items()):
            raise ValueError(f"no other controller could take the edges of {name}")
        await self._links.call(name, "drain", TIMEOUT, on=on)
        return {"controller": name, "draining": on}

    async def _choose(self, arguments: dict[str, Any]) -> dict[str, object]:
        policy = arguments.get("policy")
        if not isinstance(policy, str) or policy not in POLICIES:
            raise ValueError(f"the policies are {', '.join(POLICIES)}")
        await self._registry.choose(policy)
        return {"policy": policy}
