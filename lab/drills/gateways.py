"""Drills in which a router's active gateway fails while central is dead, and the other takes over."""

import contextlib
import math
import select
import socket
import time
from collections.abc import Callable, Iterator

from .. import outside
from ..instruments.packets import Packets
from ..links import Fault
from ..network import Lab
from ..spec import AGENT, CENTRAL, OUTSIDE, SWITCH, Host, Spec
from ..waiting import slowdown
from .frame import PATIENCE, Drill, Run, Unsuited, standard_spec

EVERY = 0.01  # seconds between new connections
STEADY = 1.5  # seconds for which all must work, before the recovery counts
FLOATING = "203.0.113.20"
_LATE = 0.5  # seconds, after which a connection has failed. TCP repeats its SYN after 1
_ROUTER = "drill"


def gateway_spec() -> Spec:
    spec = standard_spec(4, size=2)
    spec.gateways = spec.edges[1:3]
    spec.hosts = [Host("h1", spec.edges[0], 11), Host("h2", spec.edges[3], 12)]
    return spec


@contextlib.contextmanager
def _declared(run: Run) -> Iterator[None]:
    """The first tenant gets a router, and its last host a floating IP."""
    lab, hosts = run.lab, run.hosts()
    if len(lab.spec.gateways) < 2 or any(host.edge in lab.spec.gateways for host in (hosts[0], hosts[-1])):
        raise Unsuited("this drill needs two gateways, and its first and last host on other edges")
    if lab.status(route="/export")["network"] or "10.0.0.1" in (host.ip for host in hosts):
        raise Unsuited("this drill needs a lab with nothing declared, and no host at 10.0.0.1")
    declarations = {
        "network": [
            {"name": outside.NETWORK, "subnets": outside.SUBNETS, "external": True},
            {"name": _ROUTER, "subnets": ["10.0.0.0/8"], "tenant": hosts[0].tenant},
        ],
        "port": [{"name": _ROUTER, "network": _ROUTER, "mac": hosts[-1].mac, "ips": [hosts[-1].ip]}],
        "router": [
            {
                "name": _ROUTER,
                "networks": [_ROUTER],
                "external": outside.NETWORK,
                "gateways": lab.spec.gateways[:2],
            }
        ],
        "floating_ip": [{"name": _ROUTER, "network": outside.NETWORK, "ip": FLOATING, "port": _ROUTER}],
    }
    lab.apply(declarations)
    for host in hosts:
        lab.machines.shell(host.name, "ip route replace default via 10.0.0.1")
    try:
        yield
    finally:
        lab.settle()
        lab.ask("/apply", declarations={}, prune=True, force=True)


class _Callers:
    """Opens connections out through NAT, and in through the floating IP. Each has only its first SYN."""

    def __init__(self, run: Run, stack: contextlib.ExitStack) -> None:
        self._lab, hosts = run.lab, run.hosts()
        self._ways = []
        for source, target, address in (
            (hosts[0].name, OUTSIDE, outside.BEYOND[0]),
            (OUTSIDE, hosts[-1].name, FLOATING),
        ):
            server = stack.enter_context(self._socket(target))
            server.bind(("", 0))
            server.listen(4096)
            self._ways.append((source, server, (address, server.getsockname()[1])))

    def until_steady(self) -> tuple[float, int, int]:
        """Since when all have worked, how many were opened, and how many failed."""
        begun = since = time.time()
        opened = failed = 0
        pending: dict[socket.socket, float] = {}
        while not pending or min(pending.values()) < since + STEADY * slowdown():
            if (now := time.time()) > begun + PATIENCE * slowdown():
                raise TimeoutError(f"new connections still fail after {PATIENCE:g} s")
            for source, server, address in self._ways:
                pending[client := self._socket(source)] = now
                client.connect_ex(address)
                opened += 1
                with contextlib.suppress(BlockingIOError):
                    while True:
                        server.accept()[0].close()
            time.sleep(EVERY * slowdown())
            done = [
                one
                for one in select.select([], list(pending), [], 0)[1]
                if not one.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR)
            ]
            late = [
                one
                for one, started in pending.items()
                if one not in done and now - started > _LATE * slowdown()
            ]
            failed, since = failed + len(late), max([since, *(pending[one] + EVERY for one in late)])
            # How long a connection took is known only to within one turn.
            taken = [time.time() - pending[one] for one in done] + [math.nan] * len(late)
            self._lab.measured.notify(Packets([pending[one] for one in (*done, *late)], taken))
            for one in (*done, *late):
                one.close()
                del pending[one]
            if not pending and now >= since + STEADY * slowdown():
                break
        for one in pending:
            one.close()
        return since, opened, failed

    def _socket(self, node: str) -> socket.socket:
        with self._lab.sandbox.inside(node):
            return socket.socket(socket.AF_INET, socket.SOCK_STREAM | socket.SOCK_NONBLOCK)


def _failing(fault: Callable[[Lab, str], Fault]) -> Callable[[Run], None]:
    def play(run: Run) -> None:
        lab, result = run.lab, run.result
        with _declared(run), contextlib.ExitStack() as stack:
            callers, (first, second) = _Callers(run, stack), lab.spec.gateways[:2]
            callers.until_steady()
            with lab.stop(CENTRAL):
                run.start_clock()
                with fault(lab, first):
                    since, result.sent, result.lost = callers.until_steady()
                    result.recover = max(since - run.started, 0.0)
                    result.faults += [f"{second} has not taken over"] * (not lab.status(second)["serves"])
                run.until(lambda: lab.status(first)["gateways"] == {_ROUTER: second}, f"{first} to stand by")
                if failed := callers.until_steady()[2]:
                    result.faults.append(f"{failed} connections failed when {first} was back")
        result.notes.append(
            "the packets counted are new connections, out through NAT and in to a floating IP"
        )

    return play


def _dead(lab: Lab, edge: str) -> Fault:
    return lab.stop(edge, SWITCH, AGENT)


def _unplugged(lab: Lab, edge: str) -> Fault:
    return lab.cut(edge, OUTSIDE)


DRILLS = {
    "gateway": Drill("kill a router's active gateway, with central dead", _failing(_dead), 1.0, gateway_spec),
    "gateway-uplink": Drill(
        "take away its link to the outside instead", _failing(_unplugged), 1.0, gateway_spec
    ),
    "gateway-underlay": Drill(
        "or its underlay, while it still answers outside", _failing(Lab.cut), 1.0, gateway_spec
    ),
}
