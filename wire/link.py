"""A link: messages in size-limited frames over a stream.

A frame is one byte of protocol version, three of length, and the message.
"""

import asyncio
import functools
import logging
import operator
from collections.abc import Callable
from typing import Any, cast

import msgspec

from .messages import KINDS, VERSION, Message, Refusal
from .openflow import ProtocolError

log = logging.getLogger(__name__)

MAX_FRAME = 8 << 20
MAX_UNSENT = 32 << 20


class _Kind(msgspec.Struct):
    type: str


_ANY_KIND: Any = functools.reduce(operator.or_, KINDS)
_KNOWN = {kind.__name__ for kind in KINDS}
_encoder = msgspec.msgpack.Encoder()
_decoder: msgspec.msgpack.Decoder[Message] = msgspec.msgpack.Decoder(_ANY_KIND)


def encode(message: Message) -> bytes:
    body = _encoder.encode(message)
    if len(body) > MAX_FRAME:
        raise ValueError(f"a {type(message).__name__} of {len(body)} bytes is over the limit of {MAX_FRAME}")
    return (VERSION << 24 | len(body)).to_bytes(4) + body


class Framer:
    """Bytes in, messages out."""

    def __init__(self) -> None:
        self.unread = bytearray()

    def next(self) -> Message | None:
        while len(self.unread) >= 4:
            version, length = self.unread[0], int.from_bytes(self.unread[1:4])
            if version != VERSION:
                raise ProtocolError(f"link protocol {version} is unknown: this release speaks {VERSION}")
            if length > MAX_FRAME:
                raise ProtocolError(f"a message of {length} bytes is over the limit of {MAX_FRAME}")
            if len(self.unread) < 4 + length:
                break
            body = self.unread[4 : 4 + length]
            del self.unread[: 4 + length]
            try:
                return _decoder.decode(body)
            except (ValueError, RecursionError, OverflowError) as error:
                if not _is_from_a_later_release(body):
                    raise ProtocolError(f"malformed message: {error}") from None
        return None


def _is_from_a_later_release(body: bytearray) -> bool:
    try:
        return msgspec.msgpack.decode(body, type=_Kind).type not in _KNOWN
    except (ValueError, RecursionError):
        return False


class Link(asyncio.Protocol):
    """Calls back for each message and once at the end. A ProtocolError refuses the other end."""

    def __init__(self, received: Callable[["Link", Message], None], lost: Callable[["Link"], None]) -> None:
        self._received = received
        self._lost = lost
        self._framer = Framer()
        self._transport: asyncio.Transport | None = None

    def send(self, message: Message) -> None:
        if self._transport is None or self._transport.is_closing():
            return
        self._transport.write(encode(message))
        if self._transport.get_write_buffer_size() > MAX_UNSENT:
            log.warning("closing the link to %s, which does not read", self.remote())
            self.close()

    def refuse(self, reason: str, final: bool = False) -> None:
        log.warning("refusing %s: %s", self.remote(), reason)
        self.send(Refusal(reason, final))
        if self._transport is not None:
            self._transport.close()

    def close(self) -> None:
        if self._transport is not None:
            self._transport.abort()

    def detach(self) -> tuple[asyncio.Transport, bytes]:
        """Gives up the connection, with what was read past the last message."""
        assert self._transport is not None
        transport, self._transport = self._transport, None
        return transport, bytes(self._framer.unread)

    def remote(self) -> str:
        peer = self._transport.get_extra_info("peername") if self._transport else None
        return str(peer[0]) if peer else "a closed connection"

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)

    def connection_lost(self, exc: Exception | None) -> None:
        self._transport = None
        self._lost(self)

    def data_received(self, data: bytes) -> None:
        self._framer.unread += data
        try:
            while self._transport and not self._transport.is_closing():
                message = self._framer.next()
                if message is None:
                    break
                self._received(self, message)
        except ProtocolError as error:
            self.refuse(str(error))
