"""The agent's peer links: it dials its relays and ring neighbours, and accepts whoever dials it."""

import asyncio
import functools
import logging
from collections.abc import Callable

from ...wire.addresses import dotted
from ...wire.errors import ProtocolError
from ...wire.layout import PEER_PORT
from ...wire.links import messages as m
from ...wire.links.link import Link
from ...wire.system import System
from ...wire.tls.certificates import EDGE
from ...wire.tls.security import Security
from ..core import Edge

log = logging.getLogger(__name__)

_REDIAL = 0.1
MAX_ACCEPTED = 4096
_DIALLER_PATIENCE = 2  # times the keep-alives that may go missing
_CALLER_PATIENCE = 8  # the same for a caller, which may be resting


class Mesh:
    def __init__(self, edge: Edge, security: Security, system: System, flush: Callable[[], None]) -> None:
        self._edge = edge
        self._security = security
        self._system = system
        self._flush = flush
        self._dialling: dict[int, asyncio.Task[None]] = {}
        self._up: dict[int, Link] = {}
        self._down: dict[int, Link] = {}
        self._callers: dict[Link, int | None] = {}  # None until it has greeted
        self._silence: dict[Link, int] = {}  # of the dialled links, in ticks
        self._heard: set[Link] = set()  # callers, since the last sweep
        self._sweep_due = 0.0

    async def listen(self) -> object:
        accept = functools.partial(Link, self._received, self._lost, made=self._accepted)
        return await self._system.listen(
            accept, dotted(self._edge.address), PEER_PORT, self._security.accepting(EDGE)
        )

    def carry_out(self) -> None:
        outbox = self._edge.outbox
        for queue, links in ((outbox.up, self._up), (outbox.down, self._down)):
            for address, message in queue:
                if address in links:
                    links[address].send(message)
        wanted = self._edge.member.silence.keys()
        if wanted != self._dialling.keys():
            for address in sorted(self._dialling.keys() - wanted):
                self._dialling.pop(address).cancel()
            for address in sorted(wanted - self._dialling.keys()):
                self._dialling[address] = asyncio.create_task(self._keep(address))

    def close_revoked(self) -> None:
        self._security.close_revoked([*self._up.values(), *self._down.values()])

    def tick(self, now: float) -> None:
        """Closes silent links. A new connection finds a healed path sooner than an old one does."""
        settings = self._edge.config.settings
        for link in list(self._silence):
            self._silence[link] += 1
            if self._silence[link] > _DIALLER_PATIENCE * settings.misses:
                link.close()
        if now >= self._sweep_due:
            self._sweep_due = now + _CALLER_PATIENCE * settings.misses * max(settings.keepalive, 0.5)
            for link in [link for link in self._callers if link not in self._heard]:
                link.close()
            self._heard.clear()

    async def _keep(self, address: int) -> None:
        loop = asyncio.get_running_loop()
        ended = asyncio.Event()

        def received(link: Link, message: m.Message) -> None:
            if link in self._silence:
                self._silence[link] = 0
            if isinstance(message, m.Refusal):
                log.warning("%s closed the peer link: %s", dotted(address), message.reason)
            relays = self._edge.member.relays
            self._edge.peering.from_relay(address, message, loop.time())
            if (
                not isinstance(message, m.PeerKeepAlive)
                or relays != self._edge.member.relays
                or not message.central
            ):
                self._flush()

        while True:
            link = None
            try:
                source = dotted(self._edge.address)
                link = await self._system.dial(
                    lambda: Link(received, lambda _: ended.set()),
                    dotted(address),
                    PEER_PORT,
                    source,
                    self._security.dialling(EDGE),
                )
                self._up[address], self._silence[link] = link, 0
                self._check_certificate(link, address)
                link.send(m.Greeting(self._edge.address, m.REVISION))
                self._edge.member.linked(address)
                self._flush()
                await ended.wait()
            except (OSError, ProtocolError) as error:
                log.debug("no peer link to %s: %s", dotted(address), error)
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

    def _accepted(self, link: Link) -> None:
        self._callers[link] = None
        self._heard.add(link)
        if len(self._callers) > MAX_ACCEPTED:
            link.refuse(f"this edge has {MAX_ACCEPTED} peer links already")

    def _received(self, link: Link, message: m.Message) -> None:
        self._heard.add(link)
        caller = self._callers[link]
        if caller is not None and isinstance(message, m.PeerKeepAlive):
            link.send(self._edge.peering.keepalive())
            return
        if caller is not None:
            self._edge.peering.from_member(caller, message)
        elif isinstance(message, m.Greeting):
            self._greeted(link, message.edge, message.revision)
        else:
            raise ProtocolError("a peer link opens with a greeting")
        self._flush()

    def _greeted(self, link: Link, caller: int, revision: int) -> None:
        if link.remote() != dotted(caller) or caller == self._edge.address:
            raise ProtocolError(f"a link from {link.remote()} cannot speak for {dotted(caller)}")
        self._check_certificate(link, caller)
        if caller in self._down:
            self._down[caller].close()
        self._callers[link], self._down[caller] = caller, link
        self._edge.peering.member_connected(caller, revision)

    def _lost(self, link: Link) -> None:
        self._heard.discard(link)
        caller = self._callers.pop(link, None)
        if caller is not None and self._down.get(caller) is link:
            del self._down[caller]
            self._edge.peering.member_lost(caller)
            self._flush()

    def _check_certificate(self, link: Link, address: int) -> None:
        self._security.admit(certified := link.certified())
        if certified and (misfit := certified.misfit(None, dotted(address))):
            raise ProtocolError(misfit)
