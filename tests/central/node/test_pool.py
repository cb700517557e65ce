import asyncio

from lazyctrl.central.node.pool import CommandHook
from lazyctrl.wire.addresses import address_of


def test_the_hook_is_told_a_free_name_to_start_and_the_address_to_stop(tmp_path):
    log = tmp_path / "calls"
    hook = CommandHook(
        ["sh", "-c", 'echo $LAZYCTRL_ACTION $LAZYCTRL_NAME $LAZYCTRL_ADDRESS >> "$0"', str(log)]
    )
    asyncio.run(hook.start({"c1": 1, "pool-1": 2}))
    asyncio.run(hook.stopped("pool-1", address_of("192.0.2.7")))
    assert log.read_text().splitlines() == ["start pool-2", "stop pool-1 192.0.2.7"]
