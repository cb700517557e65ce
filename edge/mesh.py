"""The agent's peer links: it dials its relays and ring neighbours, and accepts whoever dials it."""

import asyncio
import logging
from collections.abc import Callable

from ..wire import messages as m
from ..wire.addresses import dotted
from ..wire.layout import CONTROL_PORT, OPENFLOW_PORT, PEER_PORT
from ..wire.link import Link
from ..wire.openflow import ProtocolError
from ..wire.streams import Pipe, dial, listen
from .core import Edge
from .member import QUIET_TICKS

log = logging.getLogger(__name__)

_REDIAL = 0.1
MAX_ACCEPTED = 4096
MAX_SPLICES = 32


class Mesh:
    def __init__(self, edge: Edge, central: Callable[[], str | None], flush: Callable[[], None]) -> None:
        self._edge = edge
        self._central = central
        self._flush = flush
        self._dialling: dict[int, asyncio.Task[None]] = {}
        self._up: dict[int, Link] = {}
        self._down: dict[int, Link] = {}
        self._callers: dict[Link, int | None] = {}  # None until it has greeted
        self._silence: dict[Link, int] = {}
        self._splices: set[asyncio.Task[None]] = set()

    async def listen(self) -> asyncio.Server:
        return await listen(self._accept, dotted(self._edge.address), PEER_PORT)

    def carry_out(self) -> None:
        outbox = self._edge.outbox
        for queue, links in ((outbox.up, self._up), (outbox.down, self._down)):
            for address, message in queue:
                if address in links:
                    links[address].send(message)
        wanted = self._edge.member.silence.keys()
        if wanted != self._dialling.keys():
            for address in self._dialling.keys() - wanted:
                self._dialling.pop(address).cancel()
            for address in wanted - self._dialling.keys():
                self._dialling[address] = asyncio.create_task(self._keep(address))

    def tick(self) -> None:
        """Closes silent links. A new connection finds a healed path sooner than an old one does."""
        limit = self._edge.settings.misses * QUIET_TICKS
        for link in list(self._silence):
            self._silence[link] += 1
            if self._silence[link] > limit * (2 if link in self._callers else 0.5):
                link.close()

    async def _keep(self, address: int) -> None:
        loop = asyncio.get_running_loop()
        ended = asyncio.Event()

        def received(link: Link, message: m.Message) -> None:
            self._silence[link] = 0
            if isinstance(message, m.Refusal):
                log.warning("%s closed the peer link: %s", dotted(address), message.reason)
            self._edge.from_above(address, message, loop.time())
            self._flush()

        while True:
            link = None
            try:
                source = dotted(self._edge.address)
                link = await dial(
                    lambda: Link(received, lambda _: ended.set()), dotted(address), PEER_PORT, source
                )
                self._up[address], self._silence[link] = link, 0
                link.send(m.Greeting(self._edge.address))
                self._edge.member.linked(address)
                self._flush()
                await ended.wait()
            except OSError:
                pass
            finally:
                if link is not None:
                    link.close()
                    del self._silence[link]
                    if self._up.get(address) is link:
                        del self._up[address]
                self._edge.member.unlinked(address)
            self._flush()
            await asyncio.sleep(_REDIAL)
            ended.clear()

    def _accept(self) -> Link:
        link = Link(self._received, self._lost)
        self._callers[link], self._silence[link] = None, 0
        if len(self._callers) > MAX_ACCEPTED:
            asyncio.get_running_loop().call_soon(
                link.refuse, f"this edge has {MAX_ACCEPTED} peer links already"
            )
        return link

    def _received(self, link: Link, message: m.Message) -> None:
        self._silence[link] = 0
        caller = self._callers[link]
        if caller is not None:
            self._edge.from_below(caller, message)
        elif isinstance(message, m.Greeting):
            self._greeted(link, message.edge)
        elif isinstance(message, m.Splice):
            self._splice(link, message.port)
        else:
            raise ProtocolError("a peer link opens with a greeting")
        self._flush()

    def _greeted(self, link: Link, caller: int) -> None:
        if link.remote() != dotted(caller) or caller == self._edge.address:
            raise ProtocolError(f"a link from {link.remote()} cannot speak for {dotted(caller)}")
        if caller in self._down:
            self._down[caller].close()
        self._callers[link], self._down[caller] = caller, link
        self._edge.accepted(caller)

    def _lost(self, link: Link) -> None:
        del self._silence[link]
        caller = self._callers.pop(link)
        if caller is not None and self._down.get(caller) is link:
            del self._down[caller]
            self._edge.abandoned(caller)
            self._flush()

    def _splice(self, link: Link, port: int) -> None:
        central = self._central()
        if port not in (CONTROL_PORT, OPENFLOW_PORT) or link.remote() not in map(
            dotted, self._edge.reach.roster
        ):
            raise ProtocolError("only an edge's links to central are relayed")
        if central is None or len(self._splices) >= MAX_SPLICES:
            raise ProtocolError("this edge cannot relay now")
        near = Pipe.taking_over(*link.detach())
        self._lost(link)

        async def relay() -> None:
            try:
                near.join(await dial(Pipe, central, port))
                await near.closed.wait()
            except OSError:
                near.close()

        task = asyncio.create_task(relay())
        self._splices.add(task)
        task.add_done_callback(self._splices.discard)
