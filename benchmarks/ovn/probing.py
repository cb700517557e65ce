"""What both comparisons with OVN read from a system."""

import select
import shutil
import socket
import struct
import time

from benchmarks.ovn.site import REAL
from benchmarks.ovn.systems import Requests, System, await_rest
from lazyctrl.lab.spec import Host

POLL = 0.001
_ECHO_REPLY, _ECHO_REQUEST = 0, 8
_PING_TIMEOUT = 60


def require_ovn() -> None:
    if not (shutil.which("ovn-northd") and shutil.which("ovn-controller")):
        raise SystemExit("this benchmark needs the packages ovn-central and ovn-host")


def time_to_answer(
    system: System, source: Host, target: Host, poll: float, requests: Requests = (), silence: float = 0
) -> float:
    """Milliseconds from sending the `requests` to the first echo reply, with a ping every `poll` seconds.

    With `silence` it is to the last reply that is followed by so many seconds without one.
    """
    with system.sandbox.inside(source.name):
        pinger = socket.socket(socket.AF_INET, socket.SOCK_RAW, socket.IPPROTO_ICMP)
    with pinger:
        pinger.connect((target.ip, 0))
        started = answered = time.perf_counter()
        for database, operations in requests:
            database.send(operations)
        for number in range(round(_PING_TIMEOUT / poll)):
            checksum = 0xFFFF - ((_ECHO_REQUEST << 8) + number) % 0xFFFF
            pinger.send(struct.pack("!BxH2xH", _ECHO_REQUEST, checksum, number))
            if (
                is_answered := select.select([pinger], [], [], poll)[0]
                and pinger.recv(100)[20] == _ECHO_REPLY
            ):
                answered = time.perf_counter()
            if time.perf_counter() - answered > silence if silence else is_answered:
                for database, _ in requests:
                    database.results()
                return 1000 * (answered - started)
            if is_answered:
                time.sleep(poll)
    raise SystemExit(
        f"{target.name} on {target.edge} {'still answers' if silence else 'does not answer'} {source.name}"
    )


def rules_at_rest(system: System) -> list[int]:
    """Of each real edge."""
    for proc in system.central + system.agents + [system.sandbox.proc(edge, "ovs-vswitchd") for edge in REAL]:
        await_rest([proc])
    summaries = (
        system.machines.shell(edge, "ovs-ofctl -O OpenFlow13 dump-aggregate br-int") for edge in REAL
    )
    return [int(summary.rpartition("flow_count=")[2]) for summary in summaries]
