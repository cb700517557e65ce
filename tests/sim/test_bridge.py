import asyncio
from unittest.mock import Mock

import pytest

from lazyctrl.sim.bridge import BridgeConnection
from lazyctrl.wire.openflow import messages as openflow
from lazyctrl.wire.openflow.messages import Type


@pytest.mark.parametrize(
    ("request_kind", "body", "reply_kind"),
    [
        (Type.ECHO_REQUEST, b"", Type.ECHO_REPLY),
        (Type.FEATURES_REQUEST, b"", Type.FEATURES_REPLY),
        (Type.BARRIER_REQUEST, b"", Type.BARRIER_REPLY),
        (Type.ROLE_REQUEST, bytes(16), Type.ROLE_REPLY),
    ],
)
def test_a_stand_in_answers_what_a_controller_waits_for(request_kind, body, reply_kind):
    transport = Mock(is_closing=lambda: False)

    async def ask():
        bridge = BridgeConnection(1)
        bridge.connection_made(transport)
        bridge.data_received(openflow.message(request_kind, body, 7))

    asyncio.run(ask())
    (reply,) = transport.write.call_args.args
    assert (reply[1], int.from_bytes(reply[4:8])) == (reply_kind, 7)
