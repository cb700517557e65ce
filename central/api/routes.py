"""The routes for watching central: dashboard, metrics, health and the API's description."""

import asyncio
import functools
import inspect
import json
import time
from collections import deque
from importlib.resources import files
from typing import Any, Protocol

from ...wire.http.metrics import certificate_families, exposition, gauge, process_families
from ...wire.http.server import Handler, Response
from ...wire.tls.security import Security
from ..core import Central
from .explain import explain
from .metrics import network_families

SAMPLE_INTERVAL, SAMPLES = 2.0, 450
_SCRIPT = "text/javascript; charset=utf-8"
_MODULES = (
    "main",
    "elements",
    "groups",
    "matrix",
    "load",
    "fabric",
    "lists",
    "networks",
    "incidents",
    "explain",
)
ASSETS = {
    "/": ("index.html", "text/html; charset=utf-8"),
    "/dashboard/style.css": ("style.css", "text/css; charset=utf-8"),
    "/dashboard/icon.svg": ("icon.svg", "image/svg+xml"),
    **{f"/dashboard/{name}.js": (f"{name}.js", _SCRIPT) for name in _MODULES},
}


class Controller(Protocol):
    """What these routes need of central's daemon."""

    name: str
    central: Central
    leading: bool
    stopping: asyncio.Event
    security: Security
    gets: dict[str, Handler]
    posts: dict[str, Handler]

    @property
    def unfit(self) -> str: ...

    def add_leaders_route(self, path: str, handler: Handler) -> None: ...

    def add_network_routes(self) -> None: ...

    def edge_named(self, arguments: dict[str, Any]) -> int: ...

    async def ask_agent(self, edge: int, route: str, query: dict[str, str]) -> Any: ...


def add_routes(daemon: Controller) -> None:
    """Adds to `daemon.gets`, after all other routes are there."""
    daemon.add_network_routes()
    history = History(daemon)
    history.sample()
    daemon.add_leaders_route("/history", lambda _: {"samples": list(history.samples)})
    daemon.add_leaders_route("/edge", lambda query: daemon.ask_agent(daemon.edge_named(query), "/status", {}))
    daemon.add_leaders_route("/explain", functools.partial(explain, daemon.central, daemon.ask_agent))
    daemon.gets |= {
        "/metrics": lambda _: _metrics(daemon),
        "/healthz": lambda _: {"ok": True},
        "/readyz": lambda _: _readiness(daemon),
        "/openapi.json": lambda _: _description(daemon),
        **{path: functools.partial(_asset, *asset) for path, asset in ASSETS.items()},
    }


class History:
    """Central's recent load, so that a dashboard has a curve to show as soon as it is opened."""

    def __init__(self, daemon: Controller) -> None:
        self.samples: deque[dict[str, float]] = deque(maxlen=SAMPLES)
        self._daemon = daemon

    def sample(self) -> None:
        if self._daemon.leading:
            measured = self._daemon.central.measurements
            self.samples.append(
                {
                    "time": round(time.time(), 3),
                    "per_second": round(measured.load(), 2),
                    "local": measured.local_flows,
                    "central": measured.central_flows,
                }
            )
        asyncio.get_running_loop().call_later(SAMPLE_INTERVAL, self.sample)


def _read(name: str) -> bytes:
    return (files(__package__) / "dashboard" / name).read_bytes()


def _asset(name: str, content_type: str, _: object) -> Response:
    return Response(_read(name), content_type)


async def _status(daemon: Controller) -> Any:
    status = daemon.gets["/status"]({})
    return await status if inspect.isawaitable(status) else status


async def _metrics(daemon: Controller) -> Response:
    """Only the leader tells of the network, so that a sum over a cluster counts nothing twice."""
    families = [
        gauge("leader", "Whether this controller leads. A lone one always does.", daemon.leading),
        gauge("fit", "Whether this controller is fit to serve. /readyz says why not.", not daemon.unfit),
        *process_families(),
        *certificate_families(daemon.security.own),
    ]
    if daemon.leading:
        families += network_families(await _status(daemon))
    return exposition(families)


async def _readiness(daemon: Controller) -> dict[str, bool]:
    if daemon.stopping.is_set():
        raise OSError("this controller is stopping")
    if daemon.unfit:
        raise OSError(f"this controller is unfit: {daemon.unfit}")
    if not daemon.leading:
        status = await _status(daemon)
        if status["name"] != status.get("leader") or status["name"] == daemon.name:
            raise OSError("this controller reaches no leader")
    return {"ok": True}


def _description(daemon: Controller) -> object:
    """The file describes a cluster's routes too, which a lone central does not serve."""
    document = json.loads(_read("openapi.json"))
    for path, (name, content_type) in ASSETS.items():
        found = {"description": "OK", "content": {content_type.partition(";")[0]: {}}}
        document["paths"][path] = {"get": {"summary": f"The dashboard's {name}", "responses": {"200": found}}}
    served = daemon.gets.keys() | daemon.posts.keys()
    document["paths"] = {path: item for path, item in document["paths"].items() if path in served}
    return document
