"""`lazyctrl status`."""

import argparse
from typing import Any

from ..output import print_json, print_table, printable
from .asking import add_api_arguments, ask


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_api_arguments(parser)
    parser.add_argument("--hosts", action="store_true", help="list central's C-LIB")


def run(args: argparse.Namespace) -> int:
    document = ask(args, "/hosts" if args.hosts else "/status")
    if args.json:
        print_json(document)
    elif args.hosts:
        rows = ((one["tenant"], one["mac"], one["edge"], " ".join(one["ips"])) for one in document["hosts"])
        print_table(("tenant", "mac", "edge", "addresses"), sorted(rows))
    elif "edges" in document:
        print_central(document)
    else:
        _print_agent(document)
    return 0


def print_central(status: dict[str, Any]) -> None:
    edges = {edge["name"]: edge for edge in status["edges"]}
    print(
        f"{printable(status['name'])}: {status['mode']} mode, "
        f"{sum(edge['up'] for edge in edges.values())} of {len(edges)} edges up, "
        f"{len(status['groups'])} groups, {status['hosts']} hosts, "
        f"{status['requests']['total']} requests ({status['requests']['per_second']:g} a second)\n"
    )
    rows = []
    for number, group in enumerate(status["groups"], 1):
        for edge in (edges[name] for name in group["members"]):
            role = (
                "designated"
                if edge["name"] == group["designated"]
                else "backup" * (edge["name"] in group["backups"])
            )
            state = "up" if edge["up"] else "down"
            rows.append(
                (
                    edge["name"],
                    edge["address"],
                    state,
                    number,
                    role,
                    edge["gfib"],
                    edge["hosts"],
                    edge["requests"],
                )
            )
    print_table(("edge", "address", "state", "group", "role", "G-FIB", "hosts", "requests"), rows)
    for number, group in enumerate(status["groups"], 1):
        if group.get("limit", status["group_size"]) < status["group_size"]:
            tightest = " ".join(name for name in group["members"] if edges[name]["limit"] == group["limit"])
            print(f"group {number} has an agreed limit of {group['limit']} edges, for {tightest}")
    if fabric := status.get("fabric"):
        asleep = " ".join(one["name"] for one in fabric["switches"] if one["state"] == "off") or "none"
        print(f"\nfabric: {fabric['watts']:,.0f} of {fabric['full_watts']:,.0f} W; asleep: {asleep}")
    if "controllers" in status:
        _print_cluster(status)
    for failure in status["failures"]:
        ends = " to ".join(filter(None, (failure["edge"], failure["other"])))
        print(printable(f"failed: {failure['fault']} of {ends}"))
    for one in status.get("controllers", ()):
        if one.get("unfit"):
            print(printable(f"unfit: {one['name']}: {one['unfit']}"))
    for warning in status.get("warnings", ()):
        print(printable(f"warning: {warning}"))
    for edge in status["edges"]:
        for warning in edge.get("warnings", ()):
            print(printable(f"warning: {edge['name']}: {warning}"))


def _print_cluster(status: dict[str, Any]) -> None:
    rows = []
    for one in status["controllers"]:
        state = (
            "down"
            if not one["up"]
            else "unfit"
            if one.get("unfit")
            else "draining"
            if one["draining"]
            else "up"
        )
        load = (
            (f"{one['cpu']:.0%}", f"{one['load']:,.0f} of {one['capacity']:,.0f}") if one["up"] else ("", "")
        )
        edges = " ".join(edge["name"] for edge in status["edges"] if edge["master"] == one["name"])
        rows.append(
            (
                one["name"],
                one["address"],
                state + ", leader" * (one["name"] == status["leader"]),
                *load,
                edges,
            )
        )
    print()
    print_table(("controller", "address", "state", "CPU", "load", "master of"), rows)
    print(
        f"policy: {status['policy']}; {status['store']['url']} is {'up' if status['store']['up'] else 'DOWN'}"
    )


def _print_agent(status: dict[str, Any]) -> None:
    central = "relayed" if status["relayed"] else "connected" if status["central"] else "not heard"
    facts = [
        ("central", central + ", and forwarding without it" * bool(status.get("headless"))),
        ("switch", f"{status['rules']} rules" if status["switch"] else "not answering"),
        ("group", " ".join(status["group"])),
        ("designated", status["designated"] or "none"),
        ("G-FIB", f"{status['gfib']}, {len(status['filters'])} filters in {status['filter_bytes']} bytes"),
        ("L-FIB", f"{len(status['hosts'])} hosts on {len(status['ports'])} ports"),
        *(("detour", f"to {peer} through {via}") for peer, via in status["detours"].items()),
        *(("warning", warning) for warning in status["warnings"]),
    ]
    print_table(("edge", f"{status['name']} at {status['address']}"), facts)
