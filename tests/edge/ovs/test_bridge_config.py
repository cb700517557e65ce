import pytest
from hypothesis import given
from hypothesis import strategies as st

from lazyctrl.edge.hosts.ports import Port
from lazyctrl.edge.ovs.bridge_config import LIVE_KEY, BridgeConfig, Plan, backoff_for
from lazyctrl.edge.ovs.rows import (
    BridgeRow,
    ControllerRow,
    FlowTableRow,
    InterfaceRow,
    PortRow,
    Tables,
    as_map,
)
from support.overlay_parts import mac

PLAN = Plan("e1", "br-int", "192.0.2.1", ("192.0.2.9",), "netdev")


def add_port(tables, name, number, ids=(), tag=None, **columns):
    request = number if number and number > 0 else None
    row = InterfaceRow(name, "", number, request, ifindex=9, options={}, external_ids=dict(ids), error=None)
    tables.interfaces[name] = row._replace(**columns)
    tables.ports[name] = PortRow([name], tag)
    tables.bridges["b"].ports.append(name)


def no_bridge():
    return Tables(*({} for _ in Tables._fields))


def bare_bridge():
    tables = no_bridge()
    tables.bridges["b"] = BridgeRow("br-int", [], [], "", None, None, [], other_config={}, flow_tables={})
    return tables


def wired_bridge():
    """A bare bridge after ovsdb-server and the switch have done what the agent asked."""
    tables = bare_bridge()
    config, bridge = BridgeConfig(tables, PLAN), tables.bridges["b"]
    for operation in config.operations:
        match operation:
            case {"op": "insert", "table": "Interface", "row": row}:
                add_port(tables, number=row["ofport_request"], **row | {"options": dict(row["options"][1])})
            case {"op": "insert", "table": "Controller", "row": row, "uuid-name": handle}:
                tables.controllers[handle] = ControllerRow(row["target"], row["max_backoff"])
            case {"op": "insert", "table": "Flow_Table", "row": row, "uuid-name": handle}:
                tables.flow_tables[handle] = FlowTableRow(**row | {"groups": row["groups"][1]})
            case {
                "table": "Bridge",
                "mutations": [_, ["flow_tables", "insert", [_, [[table, [_, handle]]]]]],
            }:
                bridge.flow_tables[table] = handle
            case {"op": "update", "table": "Bridge", "row": row}:
                bridge = bridge._replace(**row | {"controller": [one for _, one in row["controller"][1]]})
            case {"table": "Bridge", "mutations": [_, ["other_config", "insert", [_, pairs]]]}:
                bridge.other_config.update(pairs)
    tables.bridges["b"] = bridge._replace(datapath_id=config.datapath_id.hex())
    return tables


def reading(ids=(), tag=None, number=5):
    tables = wired_bridge()
    add_port(tables, "p", number, ids, tag)
    return BridgeConfig(tables, PLAN)


def test_a_missing_bridge_is_created_closed():
    (row,) = [one["row"] for one in BridgeConfig(no_bridge(), PLAN).operations if one["table"] == "Bridge"]
    assert (row["name"], row["fail_mode"], row["datapath_type"]) == ("br-int", "secure", "netdev")


def test_an_adopted_bridge_is_ready_after_one_transaction():
    assert not BridgeConfig(bare_bridge(), PLAN).ready
    tables = wired_bridge()
    config = BridgeConfig(tables, PLAN)
    assert (config.ready, config.operations, config.ports, config.problems) == (True, [], [], [])
    assert config.tunnels == tuple(tables.interfaces[f"br-int-{kind}"].ofport for kind in ("vxlan", "detour"))


def test_controllers_are_replaced_in_one_step_that_keeps_those_that_stay():
    insert, update = BridgeConfig(
        wired_bridge(), PLAN._replace(controllers=("192.0.2.8", "192.0.2.9"))
    ).operations
    assert insert["row"]["target"] == "tcp:192.0.2.8:6653"
    assert update["row"] == {"controller": ["set", [["named-uuid", insert["uuid-name"]], ["uuid", "c0"]]]}


def test_a_tunnel_port_that_was_changed_is_put_right():
    tables = wired_bridge()
    tunnel = tables.interfaces["br-int-vxlan"]
    tables.interfaces["br-int-vxlan"] = tunnel._replace(options={"remote_ip": "192.0.2.7"})
    (update,) = BridgeConfig(tables, PLAN).operations
    assert ["remote_ip", "flow"] in update["row"]["options"][1]


@pytest.mark.parametrize(
    ("ids", "tag", "port"),
    [
        ({"tenant": "7"}, 9, Port("p", 5, 7)),
        ({}, 9, Port("p", 5, 9)),
        (
            {"tenant": " 16777215 ", "attached-mac": "02-00-00-00-00-0A"},
            None,
            Port("p", 5, 2**24 - 1, mac(10)),
        ),
        ({}, None, None),
        ({}, 0, None),
    ],
)
def test_a_port_joins_its_tenant_or_else_that_of_its_tag(ids, tag, port):
    config = reading(ids, tag)
    assert (config.ports, config.problems) == ([port] if port else [], [])


@pytest.mark.parametrize(
    "tenant", ["0", "16777216", "-1", "blue", "", "7.0", "\u0667", "9" * 5000], ids=range(8)
)
def test_a_port_with_a_bad_tenant_carries_nothing_even_with_a_tag(tenant):
    config = reading({"tenant": tenant}, tag=9)
    assert config.ports == []
    assert "is not 1 to 16777215" in config.problems[0]


@pytest.mark.parametrize("number", [None, -1, 65_534])
def test_a_port_without_a_usable_number_is_left_out(number):
    assert reading({"tenant": "7"}, number=number).ports == []


@given(st.text(max_size=9) | st.integers().map(str), st.text("02f:-g ", max_size=18))
def test_any_external_ids_give_a_valid_port_or_a_problem(tenant, address):
    config = reading({"tenant": tenant, "attached-mac": address})
    assert config.problems or config.ports[0].mac
    assert all(1 <= port.tenant < 2**24 for port in config.ports)


def test_the_live_mark_is_set_once_and_taken_off_a_port_that_is_not_live():
    fresh, marked = reading({"tenant": "7"}), reading({"tenant": "7", LIVE_KEY: "7"})
    assert fresh.marks([]) == marked.marks(marked.ports) == []
    assert fresh.marks(fresh.ports)[0]["mutations"][-1] == ["external_ids", "insert", as_map({LIVE_KEY: "7"})]
    assert marked.marks([])[0]["mutations"] == [["external_ids", "delete", ["set", [LIVE_KEY]]]]


def numbered(**ports):
    """Each port with its number and its request. Gives the ports in use, and the pins to be set at once."""
    tables = wired_bridge()
    for name, (number, request) in ports.items():
        add_port(tables, name, number, {"tenant": "7"}, ofport_request=request)
    config = BridgeConfig(tables, PLAN)
    pins = {one["where"][0][2][1]: one["row"]["ofport_request"] for one in config.operations}
    return {port.name: port.number for port in config.ports}, pins


def test_a_port_is_pinned_to_its_number_as_it_goes_live():
    tables = wired_bridge()
    add_port(tables, "p", 5, {"tenant": "7"}, ofport_request=None)
    config = BridgeConfig(tables, PLAN)
    assert config.marks(config.ports)[0]["row"] == {"ofport_request": 5}


def test_a_request_for_a_pinned_number_is_withdrawn():
    assert numbered(a=(1, 1), b=(2, 1)) == ({"a": 1, "b": 2}, {"b": 2})


def test_no_rule_names_a_number_that_may_be_about_to_change_hands():
    assert numbered(a=(1, 2), b=(2, 1), c=(3, 3)) == ({"c": 3}, {})
    assert numbered(a=(1, None), b=(None, 1)) == ({}, {"a": 1})
    assert numbered(a=(1, None), missing=(-1, 1)) == ({"a": 1}, {})


def test_a_bridge_waits_longer_for_a_central_that_has_many_to_greet():
    assert BridgeConfig(wired_bridge(), PLAN._replace(backoff=backoff_for(64))).operations == []
    (update,) = BridgeConfig(wired_bridge(), PLAN._replace(backoff=backoff_for(2713))).operations
    assert (update["table"], update["row"]) == ("Controller", {"max_backoff": 28_000})
