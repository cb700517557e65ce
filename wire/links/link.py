"""A link: messages in size-limited frames over a stream.

A frame is one byte of protocol version, three of length, and the message.
"""

import asyncio
import contextlib
import functools
import logging
import operator
from collections.abc import Callable, Sequence
from typing import Any, cast

import msgspec

from ..errors import ProtocolError
from ..tls.certificates import Certified
from ..tls.security import certified
from . import facts, networks
from .messages import KINDS, VERSION, Message, Refusal

log = logging.getLogger(__name__)

MAX_FRAME = 8 << 20
MAX_UNSENT = 32 << 20


class _Kind(msgspec.Struct):
    type: str


class Vocabulary:
    """The kinds of message that a link carries."""

    def __init__(self, kinds: Sequence[type[Message]]) -> None:
        any_kind: Any = functools.reduce(operator.or_, kinds)
        self._decoder: msgspec.msgpack.Decoder[Message] = msgspec.msgpack.Decoder(any_kind)
        self._names = {kind.__struct_config__.tag for kind in kinds}

    def decode(self, body: bytearray) -> Message | None:
        """None for a kind of a later release."""
        try:
            return self._decoder.decode(body)
        except (ValueError, RecursionError, OverflowError) as error:
            with contextlib.suppress(ValueError, RecursionError):
                if msgspec.msgpack.decode(body, type=_Kind).type not in self._names:
                    return None
            raise ProtocolError(f"malformed message: {error}") from None


_OVERLAY = Vocabulary(KINDS + networks.KINDS + facts.KINDS)
_encoder = msgspec.msgpack.Encoder()


def encode(message: Message) -> bytes:
    body = _encoder.encode(message)
    if len(body) > MAX_FRAME:
        raise ValueError(f"a {type(message).__name__} of {len(body)} bytes is over the limit of {MAX_FRAME}")
    return (VERSION << 24 | len(body)).to_bytes(4) + body


class Framer:
    """Bytes in, messages out."""

    def __init__(self, vocabulary: Vocabulary = _OVERLAY) -> None:
        self.unread = bytearray()
        self._vocabulary = vocabulary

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
            if (message := self._vocabulary.decode(body)) is not None:
                return message
        return None


class Link(asyncio.Protocol):
    """Calls back at the start, for each message, and at the end. A ProtocolError refuses the other end."""

    def __init__(
        self,
        received: Callable[["Link", Message], None],
        lost: Callable[["Link"], None],
        vocabulary: Vocabulary = _OVERLAY,
        made: Callable[["Link"], None] = lambda link: None,
    ) -> None:
        self._made = made
        self._received = received
        self._lost = lost
        self._framer = Framer(vocabulary)
        self._transport: asyncio.Transport | None = None

    def send(self, *messages: Message) -> None:
        if self._transport is None or self._transport.is_closing():
            return
        self._transport.write(b"".join(map(encode, messages)))
        if self._transport.get_write_buffer_size() > MAX_UNSENT:
            log.warning("closing the link to %s, which does not read", self.remote())
            self.close()

    def unsent(self) -> int:
        """Bytes that wait for the other end to read."""
        return self._transport.get_write_buffer_size() if self._transport else 0

    def refuse(self, reason: str, final: bool = False) -> None:
        log.warning("refusing %s: %s", self.remote(), reason)
        self.send_last(Refusal(reason, final))

    def send_last(self, message: Message) -> None:
        self.send(message)
        if self._transport is not None:
            self._transport.close()

    def close(self) -> None:
        if self._transport is not None:
            self._transport.abort()

    def certified(self) -> Certified | None:
        return certified(self._transport)

    def remote(self) -> str:
        peer = self._transport.get_extra_info("peername") if self._transport else None
        return str(peer[0]) if peer else "a closed connection"

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._made(self)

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
