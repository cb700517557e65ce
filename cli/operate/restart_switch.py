"""`lazyctrl restart-switch`."""

import argparse
import asyncio
import contextlib
import signal
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

from ...edge.ovs.ovsdb import switch_rundir
from ...edge.ovs.restart import Carrier
from ..output import print_json
from ..values import number

DEFAULT_COMMAND = ("systemctl", "restart", "ovs-vswitchd")
_LAST_GASP = 2.0  # for a switch that the command has only told to stop


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("argv", nargs="*", metavar="COMMAND", help=f"after --; default: {' '.join(DEFAULT_COMMAND)}")
    add("--bridge", default="br-int", metavar="NAME", help="default: br-int")
    add(
        "--timeout",
        type=number(1, 3600),
        default=60.0,
        metavar="SECONDS",
        help="how long the switch may take to answer, and to come back; default: 60",
    )
    add("--json", action="store_true")


def run(args: argparse.Namespace) -> int:
    signal.signal(signal.SIGHUP, signal.SIG_IGN)  # the operator's own session may run through this switch
    signal.signal(signal.SIGTERM, lambda number, _: signal.raise_signal(signal.SIGINT))
    management = switch_rundir() / f"{args.bridge}.mgmt"
    report = asyncio.run(_restart(management, args.argv or DEFAULT_COMMAND, args.timeout))
    if args.json:
        print_json(report)
    else:
        print("{rules:,} rules and {meters:,} meters were back after {seconds:.2f} s".format(**report))
        if report["refused"]:
            print(f"this switch refused {report['refused']:,} more, which the agent replaces when it runs")
    return 0


async def _restart(management: Path, argv: Sequence[str], timeout: float) -> dict[str, float]:
    carrier = Carrier(management)
    try:
        await asyncio.wait_for(carrier.save(), timeout)
    except OSError as error:
        cause = error.strerror or "no answer in time"
        raise OSError(f"cannot read the rules from {management}, so nothing was restarted: {cause}") from None
    with _cached_flows_kept():
        process = await asyncio.create_subprocess_exec(*argv, stdout=sys.stderr)
        stopped, ended = asyncio.create_task(carrier.until_stopped()), asyncio.create_task(process.wait())
        await asyncio.wait([stopped, ended], return_when=asyncio.FIRST_COMPLETED)
        await asyncio.wait([stopped], timeout=_LAST_GASP)
        if not stopped.done():
            raise OSError(f"{argv[0]} ended with status {ended.result()}, and has not stopped the switch")
        started = time.monotonic()
        try:
            await asyncio.wait_for(carrier.until_back(), timeout)
        except TimeoutError:
            raise OSError(
                f"the switch is not back after {timeout:g} s: start it, and the agent, which makes the rules"
            ) from None
    refused = await asyncio.wait_for(carrier.restore(), timeout)
    seconds = round(time.monotonic() - started, 3)
    if await ended:
        raise OSError(f"the switch has its rules again, but {argv[0]} ended with status {ended.result()}")
    rules, meters = len(carrier.saved.flows) - refused, len(carrier.saved.meters)
    return {"rules": rules, "meters": meters, "refused": refused, "seconds": seconds}


@contextlib.contextmanager
def _cached_flows_kept() -> Iterator[None]:
    """Only a switch that starts meanwhile heeds this. A block that succeeds ends once it has been wiped."""
    lift = "remove", "Open_vSwitch", ".", "other_config", "flow-restore-wait"
    _configure("--no-wait", "set", "Open_vSwitch", ".", "other_config:flow-restore-wait=true")
    try:
        yield
    except BaseException:
        _configure("--no-wait", *lift)
        raise
    _configure(*lift)


def _configure(*words: str) -> None:
    command = ["ovs-vsctl", "--retry", "--timeout=60", *words]
    if (done := subprocess.run(command, capture_output=True, text=True)).returncode:
        raise OSError(f"`{' '.join(command)}` failed: {done.stderr.strip()}")
