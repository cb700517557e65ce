import asyncio
import struct

import pytest
from hypothesis import given
from hypothesis import strategies as st

from lazyctrl.wire.layout import Context
from lazyctrl.wire.openflow import messages as openflow
from lazyctrl.wire.openflow.messages import Type, message
from lazyctrl.wire.openflow.switch import Rejected, Switch
from support.damage import any_bytes
from support.overlay_parts import packet_in
from support.transport import Transport

HANDSHAKE = message(Type.HELLO) + message(Type.FEATURES_REPLY, (77).to_bytes(8) + bytes(16))
FIRST, SECOND = (packet_in(Context(port, 1, 3), bytes(20)) for port in (1, 2))
REMOVAL = message(Type.FLOW_REMOVED, bytes(48))
STREAM = HANDSHAKE + FIRST + message(Type.ECHO_REQUEST, b"hi", 9) + REMOVAL + SECOND


class Recorder(Switch):
    def __init__(self):
        super().__init__()
        self.seen = []

    def packets(self, packet_ins):
        self.seen += packet_ins

    def event(self, kind, data):
        self.seen.append(data)


@given(st.lists(st.integers(0, len(STREAM))))
def test_events_come_in_order_wherever_the_stream_is_split(cuts):
    transport = Transport(switch := Recorder())
    transport.feed(STREAM, cuts)
    assert (switch.datapath_id, switch.seen) == (77, [FIRST, REMOVAL, SECOND])
    assert transport.written.endswith(message(Type.ECHO_REPLY, b"hi", 9))


@given(any_bytes(STREAM))
def test_any_bytes_give_only_whole_messages(data):
    Transport(switch := Recorder()).feed(data)
    assert all(len(one) == int.from_bytes(one[2:4]) >= 8 for one in switch.seen)


@pytest.mark.parametrize("data", [b"\x01\x00\x00\x08\0\0\0\0", b"\x04\x00\x00\x00\0\0\0\0"])
def test_an_older_version_or_an_impossible_length_ends_the_connection(data):
    transport = Transport(Recorder())
    transport.feed(data)
    assert transport.closed


def test_each_request_gets_its_own_reply_or_error():
    async def talk():
        transport = Transport(switch := Recorder())
        transport.feed(HANDSHAKE)
        dump, refused, unanswered = (switch.request(openflow.flows_request()) for _ in range(3))
        transport.feed(message(Type.MULTIPART_REPLY, struct.pack("!HH4x", 1, 1) + b"one ", 1))
        transport.feed(message(Type.ERROR, struct.pack("!HH", 4, 9), 2))
        transport.feed(message(Type.MULTIPART_REPLY, struct.pack("!HH4x", 1, 0) + b"two", 1))
        transport.close()
        assert await dump == b"one two"
        with pytest.raises(Rejected, match="bad match, code 9"):
            await refused
        with pytest.raises(ConnectionError):
            await unanswered

    asyncio.run(talk())
