"""Against a server that the test plays itself, so that it decides where the stream is split."""

import asyncio
import contextlib
import errno
import json
import socket

import pytest
from hypothesis import given
from hypothesis import strategies as st

from lazyctrl.edge.ovs.connection import Connection
from lazyctrl.wire.streams import short_path
from support.damage import any_bytes

VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.text('é{}"\\ 𝄞\n', max_size=5),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=2), inner, max_size=3),
    max_leaves=6,
)
UPDATE = b'{"method": "update", "params": [1], "id": null}'


@pytest.fixture(scope="module")
def connect(tmp_path_factory):
    path = tmp_path_factory.mktemp("run") / "server.sock"

    @contextlib.contextmanager
    def connect():
        with Connection(path) as connection, listener.accept()[0] as server:
            yield connection, server

    with socket.socket(socket.AF_UNIX) as listener, short_path(path) as name:
        listener.bind(name)
        listener.listen()
        yield connect


def feed(connection, server, data, step=4096):
    """The parameters of each message that arrives."""
    seen = []
    for start in range(0, len(data), step):
        if not connection.status:
            server.sendall(data[start : start + step])
        while (message := connection.recv()[1]) is not None:
            seen.append(message.params)
    return seen


@given(
    st.lists(st.lists(VALUES, max_size=2), max_size=4), st.sampled_from(["", "\n", " \r\n"]), st.booleans()
)
def test_notifications_arrive_whole_wherever_the_stream_is_split(connect, values, gap, escaped):
    messages = (json.dumps({"method": "update", "params": value}, ensure_ascii=escaped) for value in values)
    data = gap.join(messages).encode()
    for step in (4096, 1, 7):
        with connect() as ends:
            assert feed(*ends, data, step) == values


def test_each_call_gets_its_own_result_or_error(connect):
    async def call(connection, server, answer):
        waiting = asyncio.ensure_future(connection.call("version"))
        request = json.loads(await asyncio.to_thread(server.recv, 4096))
        if answer:
            server.sendall(b'{"id": -1, "result": "other"}' + UPDATE)
            server.sendall(json.dumps({"id": request["id"], **answer}).encode())
        else:
            server.close()
        return await waiting

    with connect() as ends:
        assert asyncio.run(call(*ends, {"result": "3.1", "error": None})) == "3.1"
        with pytest.raises(OSError, match=r"^no such command\Z"):
            asyncio.run(call(*ends, {"error": "no such command\n"}))
        with pytest.raises(ConnectionError):
            asyncio.run(call(*ends, None))


def test_a_server_that_reads_nothing_does_not_hold_the_event_loop_up(connect):
    async def give_up(connection):
        call = asyncio.ensure_future(connection.call("echo", "x" * 4_000_000))
        while not connection.get_backlog():
            await asyncio.sleep(0)
        call.cancel()
        await asyncio.wait([call])
        loop, descriptor = asyncio.get_running_loop(), connection.stream.socket.fileno()
        assert not loop.remove_reader(descriptor) and not loop.remove_writer(descriptor)

    with connect() as (connection, _):
        asyncio.run(give_up(connection))


@pytest.mark.parametrize(
    "data",
    [b"[1]", b"12 ", b"SSH-2.0", b'{"a":' * 100_000, b'{"a": 1}'],
    ids=["list", "number", "other protocol", "deep", "other object"],
)
def test_what_is_no_message_ends_the_connection(connect, data):
    with connect() as (connection, server):
        assert (feed(connection, server, data + UPDATE), connection.status) == ([], errno.EPROTO)


@given(
    any_bytes(UPDATE)
    | st.dictionaries(st.sampled_from(["id", "method", "params", "error"]), VALUES | st.just("echo"))
    .map(json.dumps)
    .map(str.encode)
)
def test_any_bytes_leave_what_came_before_them_intact(connect, data):
    with connect() as ends:
        assert feed(*ends, UPDATE + data)[0] == [1]
