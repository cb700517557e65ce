"""Central's end of the control and state links."""

import asyncio
import json
from collections import defaultdict
from collections.abc import Callable
from typing import Any

from msgspec.structs import replace

from ...wire.addresses import dotted
from ...wire.errors import ProtocolError
from ...wire.links import messages as m
from ...wire.links.link import Link
from ...wire.tls.security import Security
from ..core import Central
from .calls import Calls

_SILENT_TICKS, _SWEEP_TICKS = 200, 50
_ANSWER_TIMEOUT = 6.0
_FLOOD_BACKLOG = 1 << 20  # bytes


class Agents:
    """An edge's newest link replaces its older one."""

    def __init__(
        self, central: Central, security: Security, named: Callable[[int], None], flush: Callable[[], None]
    ) -> None:
        self._central = central
        self._security = security
        self._named = named
        self._flush = flush
        self._refusal: m.Refusal | None = None
        self._ticks = 0
        self._links: dict[int, Link] = {}
        self._edges: dict[Link, int] = {}
        self._strangers: dict[Link, int] = {}  # ticks since they connected, while they have not said hello
        self._calls: dict[Link, Calls[m.Answer]] = {}

    def accept(self) -> Link:
        return Link(self._received, self._lost, made=lambda link: self._strangers.update({link: 0}))

    def broadcast(self, message: m.Message) -> None:
        for link in self._links.values():
            link.send(message)

    async def ask(self, edge: int, route: str, query: dict[str, str]) -> Any:
        name, link = self._central.edges.name(edge), self._links.get(edge)
        if link is None:
            raise OSError(f"the agent of {name} has no link to this controller")
        calls = self._calls.setdefault(link, Calls(f"the agent of {name}"))
        answer = await calls.make(lambda number: link.send(m.Question(number, route, query)), _ANSWER_TIMEOUT)
        if answer.error:
            raise OSError(f"{name} cannot tell: {answer.error}")
        return json.loads(answer.document)

    def turn_away(self, refusal: m.Refusal | None) -> None:
        """Closes all links and gives new ones this answer, until called with None."""
        self._refusal = refusal
        for link in list(self._edges) if refusal else ():
            link.close()

    def close_revoked(self) -> None:
        self._security.close_revoked(self._edges)

    def carry_out(self) -> None:
        """With one write for each link, since a write costs far more than a message."""
        queues = defaultdict(list)
        for edge, message in self._central.outbox.agents:
            queues[edge].append(message)
        for edge, messages in queues.items():
            if (link := self._links.get(edge)) is None:
                continue
            if link.unsent() > _FLOOD_BACKLOG:  # tenants' frames must never be what closes a link
                messages = [message for message in messages if not isinstance(message, m.Flood)]
            link.send(*messages)

    def tick(self) -> None:
        """Now and then it closes the links that stay silent."""
        self._ticks += 1
        if self._ticks % _SWEEP_TICKS:
            return
        liveness = self._central.wheel.liveness
        for link in self._strangers:
            self._strangers[link] += _SWEEP_TICKS
        silent = [link for link, ticks in self._strangers.items() if ticks > _SILENT_TICKS]
        silent += [
            link
            for edge, link in self._links.items()
            if edge not in liveness or liveness[edge].silence > _SILENT_TICKS
        ]
        for link in silent:
            link.close()

    def _received(self, link: Link, message: m.Message) -> None:
        edge = self._edges.get(link)
        if edge is not None and isinstance(message, m.Answer):
            if link in self._calls:
                self._calls[link].answer(message.number, message)
        elif edge is not None and edge in self._central.edges:
            self._central.from_agent(edge, message)
        elif isinstance(message, m.Hello) and link in self._strangers:
            self._hello(link, message)
        else:
            raise ProtocolError("a control link opens with a hello")
        if not isinstance(message, m.EdgeKeepAlive) or self._central.outbox.agents:
            self._flush()

    def _hello(self, link: Link, hello: m.Hello) -> None:
        if self._refusal is not None:
            link.send_last(self._refusal)
            return
        certified, identity = link.certified(), hello.identity
        self._security.admit(certified)
        if certified and (misfit := certified.misfit(identity.name, dotted(identity.address))):
            link.refuse(misfit, final=True)
            return
        hello = replace(hello, identity=replace(identity, key=certified.key if certified else b""))
        answer = self._central.hello(hello, asyncio.get_running_loop().time())
        if isinstance(answer, m.Refusal):
            link.refuse(answer.reason, answer.final)
            return
        edge = hello.identity.address
        if edge in self._links:
            del self._edges[self._links[edge]]
            self._links[edge].close()
        del self._strangers[link]
        self._links[edge], self._edges[link] = link, edge
        link.send(answer)
        self._named(edge)

    def _lost(self, link: Link) -> None:
        self._strangers.pop(link, None)
        if link in self._calls:
            self._calls.pop(link).abandon()
        edge = self._edges.pop(link, None)
        if edge is not None:
            del self._links[edge]
            self._central.lost(edge)
