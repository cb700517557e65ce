import asyncio
import time

import pytest
from hypothesis import given
from hypothesis import strategies as st

from lazyctrl.wire import service
from lazyctrl.wire.system import System


@given(st.floats(0, 2e9), st.floats(0.01, 60))
def test_a_tick_falls_on_a_multiple_and_never_hurries_to_make_up_for_a_stall(now, period):
    slept = []

    async def sleep(seconds):
        slept.append(seconds)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(time, "time", lambda: now)
        patch.setattr(asyncio, "sleep", sleep)
        asyncio.run(System().next_tick(period))
    assert 0.499 * period <= slept[0] <= 1.501 * period
    assert (ticks := (now + slept[0]) / period) == pytest.approx(round(ticks), abs=1e-3)


@pytest.mark.parametrize(
    ("cause", "logged"), [("<TCPTransport>; the handler is closed", False), ("a bug", True)]
)
def test_only_tls_writing_to_a_closed_connection_is_kept_out_of_the_log(caplog, cause, logged):
    async def daemon(_):
        context = {"message": "Fatal error on SSL protocol", "exception": RuntimeError(cause)}
        asyncio.get_running_loop().call_exception_handler(context)

    service.run_until_stopped(daemon)
    assert ("Fatal error" in caplog.text) == logged
