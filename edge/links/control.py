"""The agent's end of the control link: to central, or through a ring neighbour when that path is cut.

The agent dials all controllers at once, and keeps the link that says `Welcome`. When it stops hearing central
while a ring neighbour still does, it dials through that neighbour, and lends its bridge the same way for
OpenFlow. It keeps trying the direct path meanwhile, and central always takes an edge's newest link.
"""

import asyncio
import contextlib
import logging
import ssl
import time
from collections.abc import Callable, Sequence
from pathlib import Path

from ...wire.addresses import dotted
from ...wire.errors import ProtocolError
from ...wire.layout import CONTROL_PORT, OPENFLOW_PORT, RELAY_PORTS
from ...wire.links import messages as m
from ...wire.links.link import Link
from ...wire.streams import Pipe
from ...wire.system import System
from ...wire.tls.certificates import CONTROLLER
from ...wire.tls.security import Security
from ..core import Edge

log = logging.getLogger(__name__)

_WELCOME_TIMEOUT = 15.0
_RETRY = 0.25
_OUT_OF_DATE = 9, 10  # OpenSSL's codes
_PATIENCE = 3.0  # with a silent direct link, and with a bridge that may be reconnecting by itself


def _explained(error: ssl.SSLError) -> str:
    if isinstance(error, ssl.SSLCertVerificationError) and error.verify_code in _OUT_OF_DATE:
        return f"central's {error.verify_message}: renew it, or check the clocks"
    return f"TLS failed: {error.reason}; were both certificates issued from one folder?"


class Control:
    def __init__(
        self,
        edge: Edge,
        identity: Callable[[], m.Identity],
        centrals: Sequence[str],
        management: Path,
        security: Security,
        system: System,
        flush: Callable[[], None],
    ) -> None:
        self.central: str | None = None  # the address, while the link is direct
        self.relay: int | None = None
        self._edge = edge
        self._identity = identity
        self._centrals = list(centrals)
        self._management = management
        self._security = security
        self._tls = security.dialling(CONTROLLER)
        self._system = system
        self._flush = flush
        self._link: Link | None = None
        self._attempts: dict[tuple[str, int | None], asyncio.Task[None]] = {}
        self._wake = asyncio.Event()
        self._named_leader: str | None = None
        self._trouble: str | None = None
        self._direct_due = 0.0
        self._openflow_missing = False
        self._openflow_due = 0.0
        self._openflow: Pipe | None = None
        self._is_gathering = False

    @property
    def is_well(self) -> bool:
        """Whether central is heard by the direct path, and hears the bridge."""
        return self._edge.control.hears_central and self.relay is None and not self._openflow_missing

    def send(self, message: m.Message) -> None:
        if self._link is not None:
            self._link.send(message)

    def carry_out(self) -> None:
        for message in self._edge.outbox.central:
            self.send(message)
        self._edge.outbox.central.clear()
        if (
            (leader := self._edge.control.take_leader())
            and dotted(leader) != self.central
            and self.relay is None
        ):
            self._named_leader = dotted(leader)
            self._wake.set()

    def tick(self, now: float) -> None:
        if not self._edge.switch.up or self._edge.switch.lags:
            self._openflow_due = now + _PATIENCE
        if self._edge.control.hears_central and self.relay is None:
            # A large network's central may be slow because of handshakes, which more would not help.
            self._direct_due = now + _PATIENCE + len(self._edge.config.roster) / 100
        if not self.is_well:
            self._wake.set()

    def reconnect(self) -> None:
        """This edge's identity has changed."""
        if self._link is not None:
            self._link.close()

    def set_centrals(self, addresses: Sequence[str]) -> None:
        self._centrals = list(addresses)

    async def run(self) -> None:
        loop = asyncio.get_running_loop()
        while True:
            self._wake.clear()
            named, self._named_leader = self._named_leader, None
            if named in self._centrals and named != self.central:
                await self._try([(named, None)])
            if self._link is not None and not self._edge.control.hears_central:
                await self._try_neighbors()
            if self._link is None or loop.time() >= self._direct_due:
                await self._try_direct(self._centrals)
            elif not self._edge.control.hears_central:
                await self._try_direct([host for host in self._centrals if host != self.central])
            if self._link is None:
                await self._try_neighbors()
            if self._link is None:
                await asyncio.sleep(_RETRY / 2)
                continue
            if self._openflow_missing and loop.time() >= self._openflow_due:
                await self._splice_openflow()
            await self._wake.wait()

    async def _try_direct(self, hosts: Sequence[str]) -> None:
        """Of a cluster only the leader accepts, so all can be tried at once."""
        if not await self._try([(host, None) for host in hosts]) and len(hosts) == len(self._centrals):
            self._direct_due = asyncio.get_running_loop().time() + _RETRY

    async def _try_neighbors(self) -> None:
        for neighbor in self._edge.member.ways_to_central():
            if await self._try([(dotted(neighbor), neighbor)]):
                return

    async def _try(self, ways: list[tuple[str, int | None]]) -> bool:
        """An attempt that is slow goes on meanwhile: giving it up would only add to a busy central's work."""
        before = self._link
        for way in ways:
            if way not in self._attempts:
                self._attempts[way] = asyncio.create_task(self._attempt(*way))
        if ways:
            await asyncio.wait([self._attempts[way] for way in ways], timeout=_RETRY)
        for way in [way for way, attempt in self._attempts.items() if attempt.done()]:
            if not (attempt := self._attempts.pop(way)).cancelled():
                attempt.result()
        return self._link not in (before, None)

    async def _attempt(self, host: str, relay: int | None) -> None:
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
                answer.set_result(
                    m.Refusal("it closed the connection; check that both ends have --pki, or neither")
                )
            if link is self._link:
                log.warning("lost the control link")
                self._link = self.central = self.relay = None
                self._edge.control.lost()
                self._wake.set()

        link, port = Link(received, lost), CONTROL_PORT if relay is None else RELAY_PORTS[CONTROL_PORT]
        try:
            await self._system.dial(lambda: link, host, port, self._source(relay), self._tls)
            self._security.admit(link.certified())
            link.send(m.Hello(self._identity(), relay))
            reply = await asyncio.wait_for(answer, _WELCOME_TIMEOUT)
        except ssl.SSLError as error:
            reply = m.Refusal(_explained(error))
        except ProtocolError as error:
            reply = m.Refusal(str(error))
        except OSError as error:
            reply = m.Refusal(error.strerror or "no answer in time")
        finally:
            if link is not self._link:
                answer.cancel()
                link.close()
        if isinstance(reply, m.Refusal) and reply.leader is not None:
            if dotted(reply.leader) not in self._centrals:
                self._centrals.append(dotted(reply.leader))
        elif isinstance(reply, m.Refusal):
            if reply.final and self._trouble == reply.reason:  # once may be a race with our own last link
                raise ValueError(f"central refuses this edge: {reply.reason}")
            if reply.final or (self._link is None and relay is None and self._trouble is None):
                self._trouble = reply.reason
                own = self._security.own
                cause = own.warning(time.time()) if own and own.expires < time.time() else reply.reason
                log.warning("no control link to %s (%s); trying on", host, cause)

    def _source(self, relay: int | None) -> str | None:
        return None if relay is None else dotted(self._edge.address)

    def _adopt(self, link: Link, host: str, relay: int | None) -> None:
        old, self._link = self._link, link
        if old is not None:
            old.close()
        for way, attempt in self._attempts.items():
            if way != (host, relay):
                attempt.cancel()
        self.central, self.relay, self._trouble = host if relay is None else None, relay, None
        self._edge.control.connected(relayed=relay is not None)
        now = asyncio.get_running_loop().time()
        self._direct_due = now + (_PATIENCE if relay is None else _RETRY)
        self._openflow_missing = relay is not None
        self._openflow_due = now + (_PATIENCE if relay is None else 0)
        if relay is None:
            log.info("connected to central at %s", host)
        else:
            log.warning("the control link now runs through %s", host)

    def _received(self, message: m.Message, now: float) -> None:
        if isinstance(message, m.Refusal):
            log.warning("central closed the control link: %s", message.reason)
        elif isinstance(message, m.CentralKeepAlive):
            self._openflow_missing = not message.openflow
            if self._openflow_missing:
                self._wake.set()
        self._edge.from_central(message, now)
        if isinstance(message, m.CentralKeepAlive) and message.openflow and not message.urgent:
            self.carry_out()  # the most frequent message by far, and it asks only for an answer
        elif not isinstance(message, m.Flood):
            self._flush()
        elif not self._is_gathering:  # they come in batches, and each flush is a write to the switch
            self._is_gathering = True
            asyncio.get_running_loop().call_soon(self._flush_floods)

    def _flush_floods(self) -> None:
        self._is_gathering = False
        self._flush()

    async def _splice_openflow(self) -> None:
        """Lends the bridge a way to central. Central drops it when the bridge's own connection is back."""
        self._openflow_due = asyncio.get_running_loop().time() + 1.0
        if self._openflow is not None:
            self._openflow.close()
        for neighbor in self._edge.member.ways_to_central():
            with contextlib.suppress(OSError):
                port, source = RELAY_PORTS[OPENFLOW_PORT], self._source(neighbor)
                self._openflow = await asyncio.wait_for(
                    self._system.dial(Pipe, dotted(neighbor), port, source, self._tls), _PATIENCE
                )
                self._openflow.join(await self._system.dial_unix(Pipe, self._management))
                return
