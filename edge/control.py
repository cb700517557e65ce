"""The agent's end of the control link: to central, or through a ring neighbour when that path is cut."""

import asyncio
import contextlib
import logging
from collections.abc import Callable, Sequence
from pathlib import Path

from ..wire import link as framing
from ..wire import messages as m
from ..wire.addresses import dotted
from ..wire.layout import CONTROL_PORT, OPENFLOW_PORT, PEER_PORT
from ..wire.link import Link
from ..wire.streams import Pipe, dial, dial_unix
from .core import Edge

log = logging.getLogger(__name__)

_WELCOME_TIMEOUT = 2.0
_RETRY = 0.25
_PATIENCE = 3.0  # with a silent direct link, and with a bridge that may be reconnecting by itself


class Control:
    def __init__(
        self,
        edge: Edge,
        identity: Callable[[], m.Identity],
        centrals: Sequence[str],
        management: Path,
        flush: Callable[[], None],
    ) -> None:
        self.central: str | None = None  # the address, while the link is direct
        self.relay: int | None = None
        self._edge = edge
        self._identity = identity
        self._centrals = list(centrals)
        self._management = management
        self._flush = flush
        self._link: Link | None = None
        self._wake = asyncio.Event()
        self._trouble: str | None = None
        self._direct_due = 0.0
        self._openflow_missing = False
        self._openflow_due = 0.0
        self._openflow: Pipe | None = None

    def send(self, message: m.Message) -> None:
        if self._link is not None:
            self._link.send(message)

    def tick(self, now: float) -> None:
        if not self._edge.switch_up:
            self._openflow_due = now + _PATIENCE
        if self._edge.hears_central and self.relay is None:
            self._direct_due = now + _PATIENCE
        if not self._edge.hears_central or self.relay is not None or self._openflow_missing:
            self._wake.set()

    def reconnect(self) -> None:
        """This edge's identity has changed."""
        if self._link is not None:
            self._link.close()

    async def run(self) -> None:
        loop = asyncio.get_running_loop()
        while True:
            self._wake.clear()
            if self._link is not None and not self._edge.hears_central:
                await self._try_neighbors()
            if self._link is None or loop.time() >= self._direct_due:
                await self._try_direct()
            if self._link is None:
                await self._try_neighbors()
            if self._link is None:
                await asyncio.sleep(_RETRY)
                continue
            if self._openflow_missing and loop.time() >= self._openflow_due:
                await self._splice_openflow()
            await self._wake.wait()

    async def _try_direct(self) -> None:
        for _ in self._centrals:
            if await self._attempt(self._centrals[0], None):
                return
            self._centrals.append(self._centrals.pop(0))
        self._direct_due = asyncio.get_running_loop().time() + _RETRY

    async def _try_neighbors(self) -> None:
        for neighbor in self._edge.member.ways_to_central():
            if await self._attempt(dotted(neighbor), neighbor):
                log.warning("the control link now runs through %s", dotted(neighbor))
                return

    async def _attempt(self, host: str, relay: int | None) -> bool:
        loop = asyncio.get_running_loop()
        answer: asyncio.Future[m.Message] = loop.create_future()

        def received(link: Link, message: m.Message) -> None:
            if not answer.done():
                answer.set_result(message)
                if isinstance(message, m.Welcome):
                    self._adopt(link, host, relay)
            if link is self._link:
                self._received(message, loop.time())

        def lost(link: Link) -> None:
            if not answer.done():
                answer.set_result(m.Refusal("the connection was closed"))
            if link is self._link:
                log.warning("lost the control link")
                self._link = self.central = self.relay = None
                self._edge.central_lost()
                self._wake.set()

        link = Link(received, lost)
        try:
            await dial(lambda: link, host, CONTROL_PORT if relay is None else PEER_PORT, self._source(relay))
            if relay is not None:
                link.send(m.Splice(CONTROL_PORT))
            link.send(m.Hello(self._identity(), relay))
            reply = await asyncio.wait_for(answer, _WELCOME_TIMEOUT)
        except OSError as error:
            reply = m.Refusal(error.strerror or "no answer in time")
        if isinstance(reply, m.Refusal):
            answer.cancel()
            link.close()
            if reply.final and self._trouble == reply.reason:  # once may be a race with our own last link
                raise ValueError(f"central refuses this edge: {reply.reason}")
            if reply.final or (self._link is None and relay is None and self._trouble is None):
                self._trouble = reply.reason
                log.warning("no control link to %s (%s); trying on", host, reply.reason)
        return link is self._link

    def _source(self, relay: int | None) -> str | None:
        return None if relay is None else dotted(self._edge.address)

    def _adopt(self, link: Link, host: str, relay: int | None) -> None:
        old, self._link = self._link, link
        if old is not None:
            old.close()
        self.central, self.relay, self._trouble = host if relay is None else None, relay, None
        self._edge.relayed = relay is not None
        now = asyncio.get_running_loop().time()
        self._direct_due = now + (_PATIENCE if relay is None else _RETRY)
        self._openflow_missing = relay is not None
        self._openflow_due = now + (_PATIENCE if relay is None else 0)
        if relay is None:
            log.info("connected to central at %s", host)

    def _received(self, message: m.Message, now: float) -> None:
        if isinstance(message, m.Refusal):
            log.warning("central closed the control link: %s", message.reason)
        elif isinstance(message, m.Pulse):
            self._openflow_missing = not message.openflow
            if self._openflow_missing:
                self._wake.set()
        self._edge.from_central(message, now)
        self._flush()

    async def _splice_openflow(self) -> None:
        """Lends the bridge a way to central. Central drops it when the bridge's own connection is back."""
        self._openflow_due = asyncio.get_running_loop().time() + 1.0
        if self._openflow is not None:
            self._openflow.close()
        for neighbor in self._edge.member.ways_to_central():
            with contextlib.suppress(OSError):
                self._openflow = await dial(Pipe, dotted(neighbor), PEER_PORT, self._source(neighbor))
                self._openflow.write(framing.encode(m.Splice(OPENFLOW_PORT)))
                self._openflow.join(await dial_unix(Pipe, self._management))
                return
