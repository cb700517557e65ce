import asyncio
import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from lazyctrl.wire.jsonrpc import Rpc, RpcError
from support.damage import any_bytes
from support.transport import Transport

VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.text('é{}"\\ 𝄞\n', max_size=5),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=2), inner, max_size=3),
    max_leaves=6,
)
UPDATE = b'{"method": "update", "params": [1], "id": null}'


def connect():
    seen = []
    rpc = Rpc(lambda method, params: seen.append(params))
    return rpc, Transport(rpc), seen


@given(st.lists(VALUES, max_size=4), st.sampled_from(["", "\n", " \r\n"]), st.booleans())
def test_notifications_arrive_whole_wherever_the_stream_is_split(values, gap, escaped):
    messages = (json.dumps({"method": "update", "params": value}, ensure_ascii=escaped) for value in values)
    data = gap.join(messages).encode()
    for cuts in ((), range(len(data)), range(0, len(data), 7)):
        _, transport, seen = connect()
        transport.feed(data, cuts)
        assert seen == values


def test_an_echo_is_answered():
    _, transport, seen = connect()
    transport.feed(b'{"method": "echo", "params": [3], "id": "echo"}')
    assert (json.loads(transport.written), seen) == ({"result": [3], "error": None, "id": "echo"}, [])


def test_each_call_gets_its_own_result_or_error():
    async def talk():
        rpc, transport, seen = connect()
        calls = [asyncio.ensure_future(rpc.call("monitor", first=seen.append)) for _ in range(3)]
        await asyncio.sleep(0)
        transport.feed(
            b'{"id": 2, "error": "no such table\\n"}{"id": 1, "result": "rows", "error": null}' + UPDATE
        )
        transport.close()
        _, refused, unanswered = await asyncio.gather(*calls, return_exceptions=True)
        assert seen == ["rows", [1]]
        assert (type(refused), str(refused), type(unanswered)) == (RpcError, "no such table", ConnectionError)

    asyncio.run(talk())


def test_a_call_whose_result_cannot_be_used_does_not_wait_for_ever():
    async def talk():
        rpc, transport, _ = connect()
        call = asyncio.ensure_future(rpc.call("monitor", first=lambda result: result["Bridge"]))
        await asyncio.sleep(0)
        with pytest.raises(KeyError):
            transport.feed(b'{"id": 1, "result": {}}')
        transport.close()  # as the event loop does after an error in a protocol
        with pytest.raises(ConnectionError):
            await asyncio.wait_for(call, 5)

    asyncio.run(talk())


@pytest.mark.parametrize(
    "data", [b"[1]", b"12 ", b"SSH-2.0", b'{"a":' * 100_000], ids=["list", "number", "other protocol", "deep"]
)
def test_what_is_no_message_ends_the_connection(data):
    _, transport, seen = connect()
    transport.feed(data + UPDATE)
    assert (transport.closed, seen) == (True, [])


@given(
    any_bytes(UPDATE)
    | st.dictionaries(st.sampled_from(["id", "method", "params", "error"]), VALUES | st.just("echo"))
    .map(json.dumps)
    .map(str.encode)
)
def test_any_bytes_leave_what_came_before_them_intact(data):
    _, transport, seen = connect()
    transport.feed(UPDATE + data)
    assert seen[0] == [1]
