"""Control calls to ovs-vswitchd, as `ovs-appctl` makes them."""

from pathlib import Path

from .connection import Connection


async def appctl(rundir: Path, command: str, *arguments: str) -> str:
    """Raises OSError if the switch is away or refuses, and ValueError if its pid file is damaged."""
    pid = int((rundir / "ovs-vswitchd.pid").read_text())
    with Connection(rundir / f"ovs-vswitchd.{pid}.ctl") as connection:
        return str(await connection.call(command, *arguments))
