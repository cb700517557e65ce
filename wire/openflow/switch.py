"""An OpenFlow connection to a bridge, from the controlling side."""

import asyncio
import logging
from collections.abc import Callable, Iterable
from typing import Any, cast

from ..errors import ProtocolError
from . import messages as openflow
from .messages import Type

log = logging.getLogger(__name__)

MAX_UNSENT = 64 << 20
_PACKET_IN = int(Type.PACKET_IN)


class Rejected(OSError):
    """The switch answered with an OpenFlow error."""


class Switch(asyncio.Protocol):
    """Shakes hands, answers echoes and pairs replies with requests. A subclass handles the events."""

    def __init__(self) -> None:
        self.datapath_id: int | None = None
        self.heard = False  # set on any input, and cleared by whoever watches for silence
        self.closed = asyncio.Event()
        self._transport: asyncio.Transport | None = None
        self._buffer = b""
        self._xid = 0
        self._waiting: dict[int, tuple[asyncio.Future[bytes], list[bytes]]] = {}
        self._callbacks: dict[int, Callable[[bytes | None], None]] = {}

    def ready(self) -> None:
        """The handshake is over, and `datapath_id` is known."""

    def packets(self, packet_ins: list[bytes]) -> None:
        """Packet-ins that arrived together, in order."""

    def event(self, kind: int, data: bytes) -> None:
        """A message that is neither a packet-in nor a reply."""
        if kind == Type.ERROR:
            log.error("the switch refused a message: %s", openflow.describe_error(data))

    def send(self, data: bytes) -> None:
        if self._transport is None or self._transport.is_closing():
            return
        self._transport.write(data)
        if self._transport.get_write_buffer_size() > MAX_UNSENT:
            log.warning("closing the connection to a switch that does not read")
            self.close()

    def request(self, data: bytes) -> asyncio.Future[bytes]:
        """Sends at once. The result is the reply's body, with all parts of a multipart reply joined."""
        future: asyncio.Future[bytes] = asyncio.get_running_loop().create_future()
        if self.closed.is_set():
            future.set_exception(ConnectionError("the switch closed its OpenFlow connection"))
            return future
        self._xid = self._xid % 0xFFFFFFFF + 1
        self._waiting[self._xid] = future, []
        self.send(openflow.with_xid(data, self._xid))
        return future

    def ask(self, requests: Iterable[tuple[bytes, Callable[[bytes | None], None]]]) -> None:
        """Sends them in one write. Each is called back in its reply's place among the packet-ins, which a
        future cannot be: with the body, or None for a refusal. After a close nothing is called."""
        messages = []
        for data, callback in requests:
            self._xid = self._xid % 0xFFFFFFFF + 1
            self._callbacks[self._xid] = callback
            messages.append(openflow.with_xid(data, self._xid))
        self.send(b"".join(messages))

    def barrier(self) -> asyncio.Future[bytes]:
        return self.request(openflow.message(Type.BARRIER_REQUEST))

    def unsent(self) -> int:
        """Bytes that wait for the switch to read."""
        return self._transport.get_write_buffer_size() if self._transport else 0

    def socket(self) -> Any:
        return self._transport.get_extra_info("socket") if self._transport else None

    def ping(self) -> None:
        self.send(openflow.message(Type.ECHO_REQUEST))

    def close(self) -> None:
        if self._transport is not None:
            self._transport.abort()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self.send(openflow.message(Type.HELLO))

    def connection_lost(self, exc: Exception | None) -> None:
        self._transport = None
        self.closed.set()
        for future, _ in self._waiting.values():
            if not future.done():
                future.set_exception(ConnectionError("the switch closed its OpenFlow connection"))
        self._waiting.clear()

    def data_received(self, data: bytes) -> None:
        self.heard = True
        if self._buffer:
            data = self._buffer + data
        offset, size = 0, len(data)
        packet_ins: list[bytes] = []
        try:
            while size - offset >= 8:
                end = offset + (data[offset + 2] << 8 | data[offset + 3])
                if end < offset + 8:
                    raise ProtocolError("a message is shorter than its header")
                if end > size:
                    break
                if data[offset + 1] == _PACKET_IN and self.datapath_id is not None:
                    packet_ins.append(data[offset:end])
                else:
                    if packet_ins:
                        self.packets(packet_ins)
                        packet_ins = []
                    self._dispatch(data[offset:end])
                offset = end
            if packet_ins:
                self.packets(packet_ins)
        except ProtocolError as error:
            log.warning("closing an OpenFlow connection: %s", error)
            self.close()
        self._buffer = data[offset:]

    def _dispatch(self, data: bytes) -> None:
        version, kind, _, xid = openflow.HEADER.unpack_from(data)
        if version < openflow.VERSION or (version > openflow.VERSION and kind != Type.HELLO):
            raise ProtocolError(f"the other end speaks wire version {version}, not OpenFlow 1.3")
        if kind == Type.HELLO:
            self.send(openflow.message(Type.FEATURES_REQUEST))
        elif kind == Type.ECHO_REQUEST:
            self.send(openflow.message(Type.ECHO_REPLY, data[8:], xid))
        elif kind == Type.FEATURES_REPLY and self.datapath_id is None:
            self.datapath_id = int.from_bytes(data[8:16])
            self.ready()
        elif xid in self._callbacks:
            self._callbacks.pop(xid)(None if kind == Type.ERROR else data[8:])
        elif xid in self._waiting:
            self._reply(kind, xid, data)
        elif self.datapath_id is not None:
            self.event(kind, data)

    def _reply(self, kind: int, xid: int, data: bytes) -> None:
        future, parts = self._waiting[xid]
        multipart = kind == Type.MULTIPART_REPLY
        parts.append(data[16 if multipart else 8 :])
        if multipart and int.from_bytes(data[10:12]) & 1:
            return
        del self._waiting[xid]
        if future.done():
            return
        if kind == Type.ERROR:
            future.set_exception(Rejected(openflow.describe_error(data)))
        else:
            future.set_result(b"".join(parts))
