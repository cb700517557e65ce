"""Control calls to ovs-vswitchd, as `ovs-appctl` makes them."""

from pathlib import Path

from ...wire.jsonrpc import Rpc
from ...wire.streams import dial_unix


async def appctl(rundir: Path, command: str, *arguments: str) -> str:
    """Raises OSError if the switch is away or refuses, and ValueError if its pid file is damaged."""
    pid = int((rundir / "ovs-vswitchd.pid").read_text())
    rpc = await dial_unix(Rpc, rundir / f"ovs-vswitchd.{pid}.ctl")
    try:
        return str(await rpc.call(command, *arguments))
    finally:
        rpc.close()
