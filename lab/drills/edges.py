"""Drills for failures of links, switches, agents and a lone central. docs/runbook.md describes them."""

import contextlib
import os
import subprocess
import time
from collections.abc import Iterator

from ..spec import AGENT, CENTRAL, DATABASE, SWITCH, Host
from ..streams import Streams
from .frame import Drill, Run, Unsuited

_OFCTL = ("ovs-ofctl", "-O", "OpenFlow13")
_UNKNOWN_MAC = "02:4c:43:ff:ff:fe"
_SEND_RARP = """
import socket, sys
sender = socket.socket(socket.AF_PACKET, socket.SOCK_RAW)
sender.bind(("eth0", 0))
mac = bytes.fromhex(sys.argv[1].replace(":", "")) if sys.argv[1:] else sender.getsockname()[4]
print(flush=True)
input()
sender.send(b"\\xff" * 6 + mac + bytes.fromhex("8035 0001 0800 0604 0003") + (mac + bytes(4)) * 2)
"""


def _send_rarp(run: Run, host: Host, *mac: str) -> float:
    """Returns when it was told to, by this machine's clock, since a virtual machine has its own."""
    command = run.lab.sandbox.command(host.name, [run.lab.python, "-c", _SEND_RARP, *mac])
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as sender:
        assert sender.stdout
        sender.stdout.readline()
        told = time.time()
        sender.communicate(b"\n")
    if sender.returncode:
        raise OSError(f"{host.name} cannot send a frame")
    return told


def _leader(run: Run) -> str:
    return str(run.before.get("leader") or run.lab.spec.controllers[0])


def _handed_over(run: Run, old: str, members: list[str]) -> float:
    def done() -> bool:
        chosen = {run.lab.status(member)["designated"] for member in members}
        return len(chosen) == 1 and old not in chosen

    return run.until(done, "a new designated switch")


def _lose_designated(run: Run) -> None:
    """Timed until the group has the filter of a host that joins just then, and the host may send."""
    lab, old = run.lab, run.group["designated"]
    others = [member for member in run.group["members"] if member != old]
    if not others:
        raise Unsuited("this drill needs a group of two or more")
    edge, mac = others[-1], "02:4c:43:" + os.urandom(3).hex(":")
    (host, *_) = run.hosts(edge)
    version = lab.status(edge)["advert_version"]

    def is_known() -> bool:
        own = lab.status(edge)
        held = (lab.status(other)["filters"].get(edge, 0) for other in others[:-1])
        is_admitted = any(one["mac"] == mac and one["admitted"] for one in own["hosts"])
        return is_admitted and all(one > version for one in held)

    run.started = _send_rarp(run, host, mac)
    run.result.recover = run.until(is_known, "the group to know a new host")
    run.result.notes.append(f"the backup was designated after {1000 * _handed_over(run, old, others):.0f} ms")


def designated(run: Run) -> None:
    old = run.group["designated"]
    with run.traffic(run.pairs(), lossless=True), run.lab.freeze(old, AGENT), run.expecting(("agent", old)):
        _lose_designated(run)


def designated_without_central(run: Run) -> None:
    lab = run.lab
    with (
        run.traffic(run.pairs(), lossless=True),
        lab.freeze(_leader(run), CENTRAL),
        lab.freeze(run.group["designated"], AGENT),
    ):
        _lose_designated(run)


def peer_link(run: Run) -> None:
    old = run.group["designated"]
    member = run.ring(old)[:2][-1]
    up, down = "peer link (up)", "peer link (down)"
    if len(run.group["members"]) == 2 and run.lab.spec.edges.index(member) < run.lab.spec.edges.index(old):
        up, down = down, up
    with run.traffic(run.pairs(), lossless=True), run.lab.cut(old, member, "peer-links"):
        run.start_clock()
        with run.expecting((down, old), (up, member)):
            run.result.recover = _handed_over(run, old, [member])


@contextlib.contextmanager
def _unknown(run: Run, host: Host, sender: Host) -> Iterator[None]:
    """The host listens at an address that it never sends from, so no filter or rule can lead there."""
    lab = run.lab
    lab.run(host.name, "ip", "link", "set", "eth0", "address", _UNKNOWN_MAC)
    lab.run(sender.name, "ip", "neigh", "replace", host.ip, "lladdr", _UNKNOWN_MAC, "dev", "eth0")
    try:
        yield
    finally:
        lab.run(host.name, "ip", "link", "set", "eth0", "address", host.mac)
        lab.run(sender.name, "ip", "neigh", "del", host.ip, "dev", "eth0")


def control_link(run: Run) -> None:
    """Timed as the longest pause in a stream of which each packet needs central."""
    lab, edge = run.lab, run.ordinary_member()
    sender, listener = run.hosts(edge)[0], next(host for host in run.hosts()[::-1] if host.edge != edge)
    pairs = [pair for pair in run.pairs(touching=edge) if listener not in pair]
    if not pairs:
        raise Unsuited("this drill needs three hosts of one tenant")

    def requests() -> int:
        return next(int(one["requests"]) for one in lab.status()["edges"] if one["name"] == edge)

    with (
        _unknown(run, listener, sender),
        run.traffic(pairs, lossless=True) as streams,
        Streams(lab, [(sender, listener)], 100) as asking,
        lab.cut(edge, lab.spec.controllers),
    ):
        run.start_clock()
        # Streams that no filter covers now need a way round too.
        lab.run(edge, *_OFCTL, "del-flows", "br-int", "table=40")
        with run.expecting(("control link", edge)):
            before = requests()
            relayed = run.until(lambda: requests() > before, "a request at central")
            streams.await_flow(packets=10)
        tally = asking.finish()
        run.result.recover = tally.pause
    run.result.notes.append(f"central had that edge's requests again after {1000 * relayed:.0f} ms")
    if tally.lost:
        run.result.faults.append(f"{tally.lost} packets that needed central were lost")


def data_path(run: Run) -> None:
    lab, edge = run.lab, run.ordinary_member()
    others = sorted(set(run.group["members"]) - {edge})
    if not others or len(lab.spec.edges) < 3:
        raise Unsuited("this drill needs a group of two or more, and a third edge")
    other = next((name for name in others if name not in run.ring(edge)), others[0])
    with run.traffic(run.pairs(touching=edge)) as streams, lab.cut(edge, other, "tunnels"):
        run.start_clock()
        with run.expecting(("data path", min(edge, other, key=lab.spec.edges.index))):
            streams.await_flow(packets=10)


def switch(run: Run) -> None:
    lab, edge = run.lab, run.group["designated"]
    others = [member for member in run.group["members"] if member != edge]
    with run.traffic(run.pairs(sparing=edge), lossless=True), lab.stop(edge, SWITCH, AGENT):
        run.start_clock()
        with run.expecting(("switch", edge)):
            run.result.recover = _handed_over(run, edge, others) if others else 0.0
            run.until(
                lambda: all(edge in lab.status(other)["outages"] for other in others), "the announcement"
            )


def _restart(run: Run, node: str, process: str, lossless: bool) -> None:
    with run.traffic(run.pairs(touching=None if process == CENTRAL else node), lossless):
        with run.lab.stop(node, process):
            run.start_clock()
        run.lab.settle()


def agent_restart(run: Run) -> None:
    _restart(run, run.group["designated"], AGENT, lossless=True)


def central_restart(run: Run) -> None:
    _restart(run, _leader(run), CENTRAL, lossless=True)


def database_restart(run: Run) -> None:
    # Without its database ovs-vswitchd stops its main loop, and with it the userspace datapath.
    _restart(run, run.ordinary_member(), DATABASE, lossless=False)


def switch_restart(run: Run) -> None:
    _restart(run, run.ordinary_member(), SWITCH, lossless=False)


def planned_restart(run: Run) -> None:
    lab, edge = run.lab, run.ordinary_member()
    with run.traffic(run.pairs(touching=edge)) as streams, lab.stop(edge, AGENT):
        run.start_clock()
        lab.acted.notify(f"restart-switch on {edge}")
        lab.exec(edge, "lazyctrl", "restart-switch", "--", *lab.machines.restart_command(edge))
        streams.await_flow()


def wipe(run: Run) -> None:
    edge = run.ordinary_member()
    with run.traffic(run.pairs(touching=edge)):
        run.start_clock()
        run.lab.exec(edge, *_OFCTL, "del-flows", "br-int")
        run.lab.acted.notify(f"wipe the rules of {edge}")
        run.lab.check_tables()


def move(run: Run) -> None:
    lab = run.lab
    (host, *_) = run.hosts(run.ordinary_member())
    outside = [edge for edge in lab.spec.edges if edge not in run.group["members"]]
    target = next(edge for edge in (*outside, *lab.spec.edges) if edge != host.edge)
    senders = [other for other in run.hosts()[:8] if other != host]
    for sender in senders:  # or a sender's ARP could find the host before it has sent anything
        lab.run(sender.name, "ip", "neigh", "replace", host.ip, "lladdr", host.mac, "dev", "eth0")
    # The old edge keeps a port that announces the host, so only the host's own frame can draw traffic away.
    ids = f"external_ids:tenant={host.tenant}", f'external_ids:attached-mac="{host.mac}"'
    _send_rarp(run, host)
    lab.machines.plug(host.edge, "stale", "type=internal", *ids)
    try:
        with run.traffic([(sender, host) for sender in senders]):
            moved = lab.move_host(host, target, announced=False)
            run.started = _send_rarp(run, host)
        lab.move_host(moved, host.edge, host.announced)
        _send_rarp(run, host)
    finally:
        lab.run(host.edge, "ovs-vsctl", "--if-exists", "del-port", "stale")
        for sender in senders:
            lab.run(sender.name, "ip", "neigh", "del", host.ip, "dev", "eth0")


DRILLS = {
    "designated": Drill("the designated switch's agent hangs", designated, 0.25),
    "designated-alone": Drill("the same, while central hangs too", designated_without_central, 0.25),
    "peer-link": Drill("a peer link to the designated switch is cut", peer_link, 1.0),
    "control-link": Drill("an edge is cut off from central", control_link, 0.25),
    "data-path": Drill("the tunnel between two edges is cut", data_path, 0.25),
    "switch": Drill("the designated switch dies, and comes back", switch, 1.0),
    "agent-restart": Drill("an agent is killed and started", agent_restart),
    "central-restart": Drill("central is killed and started", central_restart),
    "ovsdb-restart": Drill("ovsdb-server is killed and started", database_restart, 5.0),
    "vswitchd-restart": Drill("ovs-vswitchd is killed and started", switch_restart, 5.0),
    "restart-switch": Drill("that command restarts ovs-vswitchd, with the agent down", planned_restart, 5.0),
    "wipe": Drill("all of a bridge's rules are deleted", wipe, 5.0),
    "move": Drill("a host moves to another group, and sends one RARP", move, 0.1),
}
