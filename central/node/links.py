"""The links between controllers: each dials every other, speaks on that link, and listens on theirs."""

import asyncio
import contextlib
import functools
import logging
from collections.abc import Awaitable, Callable, Coroutine, Mapping
from dataclasses import dataclass
from typing import Any

from ...wire.addresses import dotted
from ...wire.errors import ProtocolError
from ...wire.layout import CLUSTER_PORT
from ...wire.links.link import Link, Vocabulary
from ...wire.links.messages import Message
from ...wire.streams import dial, listen
from ...wire.tls.certificates import CONTROLLER
from ...wire.tls.security import Security
from ..cluster.messages import KINDS, REVISION, Call, ControllerKeepAlive, Return
from ..links.calls import Calls

log = logging.getLogger(__name__)

TICK = 0.1
LEAST_MISSES = 5
_REDIAL = 0.05
_VOCABULARY = Vocabulary(KINDS)

Method = Callable[..., Awaitable[object]]


@dataclass
class Controller:
    address: int
    calls: Calls[Return]
    keepalive: ControllerKeepAlive | None = None
    silence: int = 0  # in this controller's own ticks
    outgoing: Link | None = None
    incoming: Link | None = None
    dialler: asyncio.Task[None] | None = None

    def heard_within(self, ticks: int) -> bool:
        return self.keepalive is not None and self.silence <= ticks


class Tasks:
    """Background work for which a refusal or no answer is no error: the next tick tries again."""

    def __init__(self) -> None:
        self._running: set[asyncio.Task[None]] = set()

    def spawn(self, work: Coroutine[Any, Any, object]) -> asyncio.Task[None]:
        async def quietly() -> None:
            try:
                await work
            except (OSError, ValueError) as error:
                log.debug("given up for now: %s", error)

        task = asyncio.create_task(quietly())
        self._running.add(task)
        task.add_done_callback(self._running.discard)
        task.add_done_callback(lambda _: work.close())  # it may have been cancelled before it began
        return task


class ControllerLinks:
    """`methods` are what others may `call`. `linked` is told of each new outgoing link."""

    def __init__(
        self,
        name: str,
        misses: int,
        security: Security,
        keepalive: Callable[[], ControllerKeepAlive],
        received: Callable[[str, Message], None],
        linked: Callable[[str], None],
    ) -> None:
        self.name = name
        self.misses = max(misses, LEAST_MISSES)
        self.known: dict[str, Controller] = {}
        self.methods: dict[str, Method] = {}
        self.tasks = Tasks()
        self._security = security
        self._keepalive = keepalive
        self._received = received
        self._linked = linked
        self._callers: dict[Link, str] = {}
        self._host = ""

    def live(self) -> dict[str, ControllerKeepAlive]:
        return {
            name: one.keepalive
            for name, one in self.known.items()
            if one.keepalive and one.heard_within(self.misses)
        }

    def revision_of(self, name: str) -> int:
        if name == self.name:
            return REVISION
        return one.keepalive.revision if (one := self.known.get(name)) and one.keepalive else 0

    def fresh(self) -> tuple[str, ...]:
        """Those to vouch for. Doubt is told early, so that others have it by the time they judge."""
        return tuple(name for name, one in self.known.items() if one.heard_within(self.misses - 3))

    async def listen(self, host: str) -> asyncio.Server:
        self._host = host
        accept = functools.partial(Link, self._from_caller, self._caller_lost, _VOCABULARY)
        return await listen(accept, host, CLUSTER_PORT, self._security.accepting(CONTROLLER))

    def set_members(self, addresses: Mapping[str, int]) -> None:
        """One that is still heard stays, since a lapsed lease may only mean that it has lost etcd."""
        for name, one in list(self.known.items()):
            if addresses.get(name, one.address if one.heard_within(self.misses) else None) != one.address:
                del self.known[name]
                assert one.dialler is not None
                one.dialler.cancel()
                if one.incoming is not None:
                    one.incoming.close()
        for name in addresses.keys() - self.known.keys() - {self.name}:
            self.known[name] = one = Controller(addresses[name], Calls(f"the controller {name}"))
            one.dialler = self.tasks.spawn(self._keep(name, one))

    def tick(self) -> None:
        self.broadcast(self._keepalive())
        for one in self.known.values():
            one.silence += 1
            if one.outgoing is not None and one.silence % (4 * self.misses) == 0:
                one.outgoing.close()  # a new connection finds a healed path sooner

    def close_revoked(self) -> None:
        for one in self.known.values():
            self._security.close_revoked(link for link in (one.incoming, one.outgoing) if link is not None)

    def send(self, name: str, message: Message) -> None:
        if (one := self.known.get(name)) and one.outgoing is not None:
            one.outgoing.send(message)

    def broadcast(self, message: Message) -> None:
        for name in self.known:
            self.send(name, message)

    async def call(self, name: str, method: str, timeout: float, **arguments: object) -> Any:
        """Raises what the method raised, as ValueError or OSError."""
        if name == self.name:
            return await asyncio.wait_for(self.methods[method](**arguments), timeout)
        one = self.known.get(name)
        if one is None or one.outgoing is None:
            raise ConnectionError(f"there is no link to the controller {name}")
        answer = await one.calls.make(
            lambda number: self.send(name, Call(number, method, arguments)), timeout
        )
        if answer.refused == repr(method):
            raise OSError(f"the controller {name} is of an earlier release, which cannot do this")
        if answer.refused is not None:
            raise ValueError(answer.refused)
        if answer.failed is not None:
            raise OSError(answer.failed)
        return answer.result

    async def _keep(self, name: str, one: Controller) -> None:
        while True:
            with contextlib.suppress(OSError, ProtocolError):
                await self._speak(name, one)
            await asyncio.sleep(_REDIAL)

    async def _speak(self, name: str, one: Controller) -> None:
        ended = asyncio.Event()

        def returned(_: Link, message: Message) -> None:
            if isinstance(message, Return):
                one.calls.answer(message.id, message)

        make = functools.partial(Link, returned, lambda _: ended.set(), _VOCABULARY)
        link = await dial(
            make, dotted(one.address), CLUSTER_PORT, self._host, self._security.dialling(CONTROLLER)
        )
        try:
            self._security.admit(link.certified())
            one.outgoing = link
            link.send(self._keepalive())
            self._linked(name)
            await ended.wait()
        finally:
            one.outgoing = None
            one.calls.abandon()
            link.close()

    def _from_caller(self, link: Link, message: Message) -> None:
        if link not in self._callers:
            if not isinstance(message, ControllerKeepAlive):
                raise ProtocolError("a link between controllers opens with a keep-alive")
            self._security.admit(link.certified())
            if message.name not in self.known:  # its registration has yet to reach us, and it will dial again
                link.close()
                return
            self._callers[link] = message.name
            if old := self.known[message.name].incoming:
                old.close()
            self.known[message.name].incoming = link
        name = self._callers[link]
        one = self.known[name]
        one.silence = 0
        if isinstance(message, ControllerKeepAlive):
            one.keepalive = message
        if isinstance(message, Call):
            self.tasks.spawn(self._answer(link, message))
        else:
            self._received(name, message)

    def _caller_lost(self, link: Link) -> None:
        one = self.known.get(self._callers.pop(link, ""))
        if one is not None and one.incoming is link:
            one.incoming = None
            one.silence = max(one.silence, self.misses)  # dead, unless it dials again at once

    async def _answer(self, link: Link, call: Call) -> None:
        try:
            link.send(Return(call.id, await self.methods[call.method](**call.arguments)))
        except (KeyError, TypeError, ValueError) as error:
            link.send(Return(call.id, refused=str(error)))
        except OSError as error:
            link.send(Return(call.id, failed=str(error) or "no answer in time"))
