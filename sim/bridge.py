"""A bridge's end of an OpenFlow connection, for where there is no Open vSwitch."""

import asyncio
import struct
from typing import cast

from ..wire.openflow import messages as openflow
from ..wire.openflow.messages import Role, Type


def packet_in(match: bytes, frame: bytes) -> bytes:
    """For a table miss, as ovs-testcontroller wants."""
    head = struct.pack("!IHBBQ", openflow.NO_BUFFER, len(frame), 0, 0, 0)
    return openflow.message(Type.PACKET_IN, head + openflow.pack_match(match) + bytes(2) + frame)


class BridgeConnection(asyncio.Protocol):
    """Answers what a controller asks of a switch whose tables are empty."""

    def __init__(self, datapath_id: int) -> None:
        self.greeted, self.closed = asyncio.Event(), asyncio.Event()
        self._role: tuple[int, int] = Role.EQUAL, 0
        self._datapath_id = datapath_id
        self.transport: asyncio.Transport | None = None
        self._unread = b""
        self._heard_at = 0.0

    def received(self, kind: int, message: bytes) -> None:
        """Any message from the controller."""

    def send(self, data: bytes) -> None:
        if self.transport is not None and not self.transport.is_closing():
            self.transport.write(data)

    def silence(self) -> float:
        """Seconds since the controller was heard."""
        return asyncio.get_running_loop().time() - self._heard_at

    def ping(self) -> None:
        self.send(openflow.message(Type.ECHO_REQUEST))

    def close(self) -> None:
        if self.transport is not None:
            self.transport.abort()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport, self._heard_at = (
            cast(asyncio.Transport, transport),
            asyncio.get_running_loop().time(),
        )
        self.send(openflow.message(Type.HELLO))

    def connection_lost(self, exc: Exception | None) -> None:
        self.transport = None
        self.closed.set()

    def data_received(self, data: bytes) -> None:
        self._heard_at = asyncio.get_running_loop().time()
        self._unread += data
        while len(self._unread) >= 8 and len(self._unread) >= (size := int.from_bytes(self._unread[2:4])):
            message, self._unread = self._unread[:size], self._unread[size:]
            self.received(message[1], message)
            if (body := self._answer(message[1], message[8:])) is not None:
                self.send(openflow.message(Type(message[1] + 1), body, int.from_bytes(message[4:8])))

    def _answer(self, kind: int, body: bytes) -> bytes | None:
        match kind:
            case Type.FEATURES_REQUEST:
                self.greeted.set()
                return struct.pack("!QIB11x", self._datapath_id, 0, 254)
            case Type.ROLE_REQUEST:
                if (asked := openflow.parse_role(body))[0] != Role.NO_CHANGE:
                    self._role = asked
                return struct.pack("!I4xQ", *self._role)
            case Type.ECHO_REQUEST:
                return body
            case Type.BARRIER_REQUEST:
                return b""
            case Type.MULTIPART_REQUEST:
                return body[:2] + bytes(6)
        return None
