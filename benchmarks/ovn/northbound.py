"""LazyCtrl's declarations as rows of OVN's northbound database, in the way of OpenStack Neutron's driver."""

import ipaddress
from collections import defaultdict
from collections.abc import Iterator, Mapping

from benchmarks.ovn.database import insert

_DROP, _ALLOW = 1001, 1002


def logical_port(port: dict, label: str, locked: bool) -> dict:
    addresses = " ".join((port["mac"], *port["ips"]))
    security = ["set", [addresses] * (locked and port.get("locked", True))]
    return insert(
        "Logical_Switch_Port", label, name=port["name"], addresses=addresses, port_security=security
    )


def translated(declarations: Mapping[str, list[dict]], locked: bool) -> list[dict]:
    """One transaction. Names must be identifiers."""
    routers = declarations.get("router", ())
    routed = {name for router in routers for name in router["networks"]}
    subnets = {one["name"]: one["subnets"] for one in declarations["network"]}
    operations, ports = [], defaultdict(list)
    for port in declarations["port"]:
        operations.append(logical_port(port, port["name"], locked))
        ports[port["network"]].append(port["name"])
    for place, name in enumerate(subnets):
        if name in routed:
            own = [f"{one[1]}/{one.prefixlen}" for one in map(ipaddress.ip_network, subnets[name])]
            mac, options = (0x0A << 40 | place).to_bytes(6).hex(":"), ["map", [["router-port", f"to_{name}"]]]
            operations += [
                insert(
                    "Logical_Router_Port", f"to_{name}", name=f"to_{name}", mac=mac, networks=["set", own]
                ),
                insert(
                    "Logical_Switch_Port",
                    f"from_{name}",
                    name=f"from_{name}",
                    type="router",
                    addresses="router",
                    options=options,
                ),
            ]
            ports[name].append(f"from_{name}")
        operations.append(insert("Logical_Switch", name, name=name, ports=_named(ports[name])))
    for router in routers:
        its = _named(f"to_{name}" for name in router["networks"])
        operations.append(insert("Logical_Router", router["name"], name=router["name"], ports=its))
    return operations + list(_groups(declarations))


def _named(labels) -> list:
    return ["set", [["named-uuid", label] for label in labels]]


def _groups(declarations: Mapping[str, list[dict]]) -> Iterator[dict]:
    rules = {group["name"]: group.get("rules", ()) for group in declarations.get("security_group", ())}
    members = defaultdict(list)
    for port in declarations["port"]:
        if groups := port.get("security_groups"):
            is_closed = any(rule["direction"] == "out" for name in groups for rule in rules[name])
            for name in (*groups, "filtered", *["may_send"] * (not is_closed)):
                members[name].append(port["name"])
    acls = {name: [(_ALLOW, one) for one in its] for name, its in rules.items()}
    if rules:
        acls["filtered"] = [(_DROP, {"direction": direction}) for direction in ("in", "out")]
        acls["may_send"] = [(_ALLOW, {"direction": "out"})]
    for name, its in acls.items():
        for place, (priority, rule) in enumerate(its):
            yield insert(
                "ACL",
                f"{name}_{place}",
                priority=priority,
                direction="to-lport" if rule["direction"] == "in" else "from-lport",
                match=_match(name, rule),
                action="drop" if priority == _DROP else "allow-related",
            )
        own = _named(f"{name}_{place}" for place in range(len(its)))
        yield insert("Port_Group", name, name=name, ports=_named(members[name]), acls=own)


def _match(group: str, rule: dict) -> str:
    port, side = ("outport", "src") if rule["direction"] == "in" else ("inport", "dst")
    terms = [f"{port} == @{group}", rule.get("protocol", "ip")]
    if "port" in rule:
        first, _, last = str(rule["port"]).partition("-")
        terms.append(f"{first} <= {rule['protocol']}.dst <= {last or first}")
    if "/" in (remote := rule.get("remote", "")):
        terms.append(f"ip{6 if ':' in remote else 4}.{side} == {remote}")
    elif remote:
        terms.append(f"(ip4.{side} == ${remote}_ip4 || ip6.{side} == ${remote}_ip6)")
    return " && ".join(terms)
