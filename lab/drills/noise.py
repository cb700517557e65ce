"""A tenant that sends all that costs the control plane something, faster than its budgets allow."""

import contextlib
import itertools
import socket
import threading
import time
from collections.abc import Callable, Iterator, Sequence

from ...edge.hosts.ports import Limits
from ...wire.addresses import mac_of
from ..network import Lab
from ..spec import Host
from ..waiting import slowdown

_USUAL_MTU = 1450  # a tap takes frames of any size, but a veth must have its MTU raised
_ALL = b"\xff" * 6
_LOCAL_TYPE = b"\x88\xb6"
_NOBODIES = 7  # with a new one for each frame, the userspace datapath itself would be the limit
_ROUND = 0.02
_LONGEST = 120.0

Maker = Callable[[bytes, int], bytes]  # from the sender's address, and a number that is new each time


def _made_up(number: int) -> bytes:
    return b"\x06\x00" + number.to_bytes(4)


def _arp(operation: int, target: bytes, mac: bytes, number: int) -> bytes:
    sender, wanted = ((network << 24 | number % 2**24).to_bytes(4) for network in (11, 12))
    head = target + mac + bytes.fromhex("0806 0001 0800 0604") + operation.to_bytes(2)
    return head + mac + sender + bytes(6) + wanted


def _plan(hosts: Sequence[Host]) -> list[tuple[Sequence[Host], int, Maker]]:
    """Who sends, how many frames a second in all against the default budgets, and which."""
    local = [host for host in hosts if host.edge == hosts[0].edge]
    remote = [host for host in hosts if host not in local]
    far = mac_of(remote[0].mac)

    def to_nobody(size: int) -> Maker:
        return lambda mac, number: _made_up(number % _NOBODIES) + mac + _LOCAL_TYPE + bytes(size)

    def as_a_new_host(_: bytes, number: int) -> bytes:
        return far + _made_up(number) + _LOCAL_TYPE + bytes(46)

    return [
        (local[:1], 1400, to_nobody(46)),
        (local[1:], 1800, to_nobody(46)),
        (local[1:], 600, as_a_new_host),
        (local[1:2], 300, to_nobody(9000)),
        (local[2:6], 500, to_nobody(9000)),
        (local[2:3], 50, to_nobody(65_486)),
        (local[:1], 800, lambda mac, number: _arp(2, far, mac, number)),
        (local[1:], 1000, lambda mac, number: _arp(2, far, mac, number)),
        (local[1:], 100, lambda mac, number: _arp(1, _ALL, mac, number)),
        (remote, 100, lambda mac, number: _arp(2, _ALL, mac, number)),
    ]


@contextlib.contextmanager
def noise(lab: Lab, hosts: Sequence[Host]) -> Iterator[None]:
    """The hosts, of which most are on the first one's edge, send for as long as the block lasts."""
    stop = threading.Event()
    with contextlib.ExitStack() as stack:
        senders = {}
        for host in hosts:
            mtu = max((len(make(_ALL, 0)) for who, _, make in _plan(hosts) if host in who), default=0)
            if mtu > _USUAL_MTU:
                lab.run(host.edge, "ip", "link", "set", host.name, "mtu", mtu)
                lab.run(host.name, "ip", "link", "set", "eth0", "mtu", mtu)
            with lab.sandbox.inside(host.name):
                senders[host] = stack.enter_context(socket.socket(socket.AF_PACKET, socket.SOCK_RAW))
            senders[host].bind(("eth0", 0))
        scale = lab.status(hosts[0].edge)["limits"]["tenant_misses"] / Limits().tenant_misses
        streams = [
            (
                itertools.cycle([(senders[host], mac_of(host.mac)) for host in who]),
                scale * rate * _ROUND,
                make,
            )
            for who, rate, make in _plan(hosts)
        ]

        def send() -> None:
            numbers, due = itertools.count(1), time.monotonic()
            for turn in range(int(_LONGEST * slowdown() / _ROUND)):
                for turns, each, make in streams:
                    for sender, mac in itertools.islice(turns, int(each * (turn + 1)) - int(each * turn)):
                        with contextlib.suppress(OSError):
                            sender.send(make(mac, next(numbers)))
                due = max(due + _ROUND, time.monotonic() - _ROUND)
                if stop.wait(due - time.monotonic()):
                    return

        thread = threading.Thread(target=send, daemon=True)
        thread.start()
        try:
            yield
        finally:
            stop.set()
            thread.join()
