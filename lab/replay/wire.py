"""Builds a replay's frames, and has the worker send them on a lab node."""

import contextlib
import json
import subprocess
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...sim.control.traffic import host_ip, host_mac
from ...wire.addresses import ip_text
from ..network import Lab
from . import worker as replay_worker

Frames = NDArray[np.uint8]
Numbers = NDArray[np.int64]

FRAME_SIZE = 64
_PORTS = slice(34, 38)
_FIRST_PORT, _PORT_RANGE = 10_000, 50_000


class Log(NamedTuple):
    """Times are nanoseconds."""

    sent: Numbers  # by frame; 0 if it never left
    arrivals: Numbers  # rows of frame, device and time, earliest first
    lag: float = 0.0  # seconds by which the latest frame missed its time
    overflows: int = 0  # frames that arrived, and that the worker's own socket dropped


def flow_frames(src: Numbers, dst: Numbers) -> Frames:
    """One UDP frame for each flow, with ports of its own.

    Scapy builds a few thousand frames a second, so it builds one for each pair of hosts, and the ports and
    the flow's number are stamped on copies.
    """
    from scapy.layers.inet import IP, UDP
    from scapy.layers.l2 import Ether

    pairs, pair_of = np.unique(src << 32 | dst, return_inverse=True)
    packet = Ether() / IP() / UDP(chksum=0) / bytes(FRAME_SIZE - 42)
    built = []
    for one, other in (divmod(pair, 1 << 32) for pair in pairs.tolist()):
        packet.src, packet.dst = host_mac(one).hex(":"), host_mac(other).hex(":")
        packet.payload.src, packet.payload.dst = ip_text(host_ip(one)), ip_text(host_ip(other))
        built.append(bytes(packet))
    frames = _stacked(built)[pair_of]
    numbers = np.arange(len(frames))
    ports = _FIRST_PORT + np.column_stack(np.divmod(numbers, _PORT_RANGE)[::-1])
    frames[:, _PORTS] = np.ascontiguousarray(ports, ">u2").view(np.uint8)
    frames[:, -4:] = numbers.astype(">u4")[:, None].view(np.uint8)
    return frames


def introductions(hosts: Sequence[int]) -> Frames:
    """An ARP reply from each host to itself: its edge learns both addresses, and forwards nothing."""
    from scapy.layers.l2 import ARP, Ether

    addresses = ((host_mac(host).hex(":"), ip_text(host_ip(host))) for host in hosts)
    return _stacked(
        [
            bytes(Ether(src=mac, dst=mac) / ARP(op=2, hwsrc=mac, psrc=ip, hwdst=mac, pdst=ip))
            for mac, ip in addresses
        ]
    )


def _stacked(frames: Sequence[bytes]) -> Frames:
    joined = b"".join(frame.ljust(FRAME_SIZE, b"\0") for frame in frames)
    return np.frombuffer(joined, np.uint8).reshape(-1, FRAME_SIZE)


def transmit(
    lab: Lab,
    node: str,
    devices: Sequence[str],
    frames: Frames,
    sources: Numbers,
    times: NDArray[np.float64],
    window: int = 0,
    patience: float = 0.0,
    progress: Callable[[int], None] = lambda _: None,
) -> Log:
    """Frame i leaves `devices[sources[i]]` after `times[i]` seconds. Stragglers get `patience` seconds."""
    job = {"devices": devices, "count": len(frames), "size": FRAME_SIZE}
    header = json.dumps(job | {"window": window, "patience": patience}).encode()
    command = lab.sandbox.command(node, [lab.python, "-P", "-m", replay_worker.__name__])
    pipes: dict[str, Any] = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen(command, **pipes, process_group=0) as worker:
        assert worker.stdin and worker.stdout and worker.stderr
        try:
            with contextlib.suppress(BrokenPipeError), worker.stdin as feed:
                columns = times.astype(np.float64), sources.astype(np.int64), frames
                feed.writelines([header, b"\n", *(column.tobytes() for column in columns)])
            while (line := worker.stdout.readline()).strip().isdigit():
                progress(int(line))
            log = worker.stdout.read()
        except BaseException:
            worker.stdout.close()  # the worker ends at its next line of progress
            raise
        trouble = worker.stderr.read().decode(errors="replace").strip().rpartition("\n")[2]
    if worker.returncode:
        raise OSError(f"the sender failed on {node}: {trouble or 'it was killed'}")
    summary, numbers = json.loads(line), np.frombuffer(log, np.int64)
    count = summary["sent"]
    progress(count)
    sent = np.pad(numbers[:count], (0, len(frames) - count))
    return Log(sent, numbers[count:].reshape(-1, 3), summary["lag"], summary["overflows"])
