"""The actions of `lazyctrl lab` that change or watch a lab which is up."""

import argparse
import os
import signal
import sys
from collections.abc import Callable
from pathlib import Path

from ...lab.links import ONLY
from ...lab.lookup import attach
from ...lab.network import Lab
from ...lab.spec import Host
from ...wire.layout import MAX_TENANT
from ..output import print_json, printable, progress
from ..values import number, whole

AddAction = Callable[[str, Callable[[argparse.Namespace], None], str], argparse.ArgumentParser]
Done = tuple[str, dict[str, object]]  # in words, and as JSON

_DAEMONS = "agent, ovs-vswitchd or ovsdb-server on an edge (default: the node's agent, central or etcd)"


def add_actions(add_action: AddAction) -> None:
    def changing(
        name: str, change: Callable[[Lab, argparse.Namespace], Done], summary: str
    ) -> argparse.ArgumentParser:
        return add_action(name, lambda args: _change(change, args), summary)

    parser = changing("add-host", _add_host, "put a new host on an edge")
    parser.add_argument("edge", metavar="EDGE")
    parser.add_argument("host", nargs="?", metavar="HOST", help="its name (default: the first free hN)")
    either = parser.add_mutually_exclusive_group().add_argument
    either("--tenant", type=whole(1, MAX_TENANT), metavar="N", help="default: 1")
    either("--network", metavar="NAME", help="a declared one; it gets the port named HOST, or a new port")
    changing("remove-host", _remove_host, "take a host away").add_argument("host", metavar="HOST")
    parser = changing("move", _move, "move a host to another edge, as a live migration does")
    parser.add_argument("host", metavar="HOST")
    parser.add_argument("edge", metavar="EDGE")
    parser = changing("add-edge", _add_edge, "add an edge, whose group central chooses")
    parser.add_argument("edge", nargs="?", metavar="EDGE", help="its name (default: the first free eN)")
    daemons = [
        changing("stop", _stop, "kill a daemon"),
        changing("freeze", _freeze, "make a daemon hang"),
        changing("start", _start, "start a daemon again, or wake it"),
        log := add_action("log", _log, "show a daemon's log"),
    ]
    for parser in daemons:
        parser.add_argument("node", metavar="NODE")
        parser.add_argument("daemon", nargs="?", metavar="DAEMON", help=_DAEMONS)
    log.add_argument("--follow", "-f", action="store_true", help="and what is added to it")
    links = [
        cut := changing("cut", _cut, "drop all that crosses a link"),
        changing("mend", _mend, "end that"),
        capture := add_action("capture", _capture, "write what crosses a link to a pcap file"),
    ]
    for parser in links:
        parser.add_argument("one", metavar="NODE", help="a machine, a host, or a switch of the fabric")
        parser.add_argument(
            "two", nargs="?", metavar="OTHER", help="default: a host's edge, or all other machines"
        )
    cut.add_argument("--only", choices=list(ONLY), help="between machines, leave the rest alone")
    add = capture.add_argument
    add("--output", "-o", "-w", type=Path, required=True, metavar="FILE")
    add("--count", "-c", type=whole(1, 2**31 - 1), metavar="N", help="end after so many packets")
    add("--seconds", type=number(0.001, 1e6), help="end after so long (default: at Ctrl-C)")


def describe_host(host: Host) -> dict[str, object]:
    keys = {key: getattr(host, key) for key in ("name", "edge", "tenant", "mac", "ip", "ip6")}
    return keys | {"network": host.binding and host.binding.network}


def _change(change: Callable[[Lab, argparse.Namespace], Done], args: argparse.Namespace) -> None:
    with attach(args.name).sandbox.locked("changes"):
        words, document = change(attach(args.name), args)  # as the change before this one has left it
    if args.json:
        print_json(document)
    else:
        print(printable(words))


def _placed(host: Host) -> Done:
    return (
        f"{host.name} is on {host.edge}, with {' '.join(filter(None, (host.ip, host.ip6)))}",
        describe_host(host),
    )


def _add_host(lab: Lab, args: argparse.Namespace) -> Done:
    return _placed(lab.add_host(args.edge, args.host, args.tenant, args.network))


def _remove_host(lab: Lab, args: argparse.Namespace) -> Done:
    lab.remove_host(args.host)
    return f"removed {args.host}", {"removed": args.host}


def _move(lab: Lab, args: argparse.Namespace) -> Done:
    return _placed(lab.move_host(args.host, args.edge))


def _add_edge(lab: Lab, args: argparse.Namespace) -> Done:
    edge = lab.add_edge(args.edge)
    return f"added {edge}, at {lab.spec.address(edge)}", {"name": edge, "address": lab.spec.address(edge)}


def _daemon(lab: Lab, args: argparse.Namespace, state: str) -> Done:
    daemon = lab.spec.daemon(args.node, args.daemon)
    return f"{daemon} on {args.node} is {state}", {"node": args.node, "daemon": daemon, "state": state}


def _stop(lab: Lab, args: argparse.Namespace) -> Done:
    lab.stop(args.node, *filter(None, [args.daemon]))
    return _daemon(lab, args, "stopped")


def _freeze(lab: Lab, args: argparse.Namespace) -> Done:
    lab.freeze(args.node, args.daemon)
    return _daemon(lab, args, "frozen")


def _start(lab: Lab, args: argparse.Namespace) -> Done:
    lab.start(args.node, args.daemon)
    return _daemon(lab, args, "running")


def _link(args: argparse.Namespace, state: str) -> Done:
    ends = [args.one, *filter(None, [args.two])]
    return f"the link {'between' if args.two else 'of'} {' and '.join(ends)} is {state}", {
        "ends": ends,
        "state": state,
    }


def _cut(lab: Lab, args: argparse.Namespace) -> Done:
    lab.cut(args.one, args.two, args.only)
    return _link(args, "cut")


def _mend(lab: Lab, args: argparse.Namespace) -> Done:
    lab.mend(args.one, args.two)
    return _link(args, "mended")


def _log(args: argparse.Namespace) -> None:
    lab = attach(args.name)
    daemon = lab.spec.daemon(args.node, args.daemon)
    if args.follow and args.json:
        raise ValueError("--json gives one document, so it cannot --follow")
    if args.follow:
        command = lab.sandbox.follow_command(args.node, daemon)
        os.execvp(command[0], command)
    lines = lab.log(args.node, daemon).splitlines()
    if args.json:
        print_json({"node": args.node, "daemon": daemon, "lines": lines})
    else:
        sys.stdout.writelines(f"{printable(line)}\n" for line in lines)


def _capture(args: argparse.Namespace) -> None:
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with attach(args.name).capture(args.output, args.one, args.two, args.count) as capture:
        try:
            progress("capturing" + "; end it with Ctrl-C" * (not args.count and not args.seconds))
            capture.wait(args.seconds)
        except KeyboardInterrupt:
            pass
    if args.json:
        print_json({"file": str(args.output), "packets": capture.packets, "dropped": capture.dropped})
    else:
        missed = f", and missed {capture.dropped:,}" * bool(capture.dropped)
        print(printable(f"wrote {capture.packets:,} packets to {args.output}{missed}"))
