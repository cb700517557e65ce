import contextlib

import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgspec.structs import replace

from lazyctrl.central.forwarding.answers import withdrawal
from lazyctrl.central.forwarding.policing import EDGES_WORTH
from lazyctrl.central.forwarding.router import FLOODS_PER_SECOND, Router
from lazyctrl.central.hosts.clib import Clib
from lazyctrl.wire.errors import ProtocolError
from lazyctrl.wire.layout import PEER, THROTTLE, Context, Flag, Reason, Table, destination, to_peer
from lazyctrl.wire.links import messages as m
from lazyctrl.wire.openflow.actions import jumps
from lazyctrl.wire.openflow.messages import Flow, Type
from support.damage import any_bytes
from support.overlay_parts import FlowTable, advert, identity, ip, mac, packet_in, split_messages

ROUTE = Context(3, 1, Reason.ROUTE)
FAR = 2**32 - 2


def router(**settings):
    """Host n of tenants 1 and 2 is at edge n, but for host 4."""
    clib = Clib()
    for number, edge in enumerate((1, 2, 3, FAR), 1):
        hosts = tuple(m.Host(tenant, mac(number), (ip(number),)) for tenant in (1, 2))
        clib.apply(m.Report(advert(edge, tenants=(1, 2)), 1, None, hosts))
    return Router(clib, m.Settings(**settings), lambda edge: (1, 2))


def frame(host, size=20):
    return mac(host) + mac(1) + b"\x88\xb5" + bytes(size)


def test_a_miss_gets_its_frame_back_and_then_a_rule():
    out, rule = split_messages(router().answer(1, [packet_in(ROUTE, frame(3))], 0))
    assert out[1] == Type.PACKET_OUT and out.endswith(to_peer(3) + frame(3))
    switch = FlowTable()
    switch.apply([rule])
    assert switch.dump()[0][:4] == (Table.CENTRAL, 100, 3, destination(1, mac(3)))


def steps_of(answer):
    """The tables that each packet-out goes to, and how many rules there are."""
    messages = list(split_messages(answer))
    outs = [one for one in messages if one[1] == Type.PACKET_OUT]
    sent = [(PEER(3) in one, *jumps(one[24 : 24 + int.from_bytes(one[16:18])])) for one in outs]
    return sent, len(messages) - len(outs)


@pytest.mark.parametrize(
    ("reason", "flags", "host", "expected"),
    [
        (Reason.ROUTE, Flag.AGENT.bit, 3, ([(True, Table.ANSWER)], 1)),
        (Reason.ROUTE, Flag.AGENT.bit | Flag.SENT.bit, 3, ([(False, Table.ANSWER)], 1)),
        (Reason.ROUTE, Flag.SENT.bit, 3, ([], 1)),
        (Reason.ROUTE, Flag.AGENT.bit, 9, ([(False, Table.ANSWER)], 0)),
        (Reason.CHECK, 0, 9, ([(False, Table.ANSWER)], 0)),
    ],
)
def test_an_agent_that_waits_is_told_and_a_frame_that_has_gone_is_not_sent_again(
    reason, flags, host, expected
):
    central, tenant = router(), reason == Reason.ROUTE
    assert (
        steps_of(central.answer(1, [packet_in(Context(3, tenant, reason, flags), frame(host))], 0))
        == expected
    )
    assert central.requests[1] == tenant


PACKETS = st.tuples(
    st.builds(
        Context,
        st.integers(1, 0xFEFF),
        st.integers(1, 3),
        st.just(Reason.ROUTE),
        st.sampled_from([0, 2, Flag.AGENT.bit]),
        st.just(0),
        st.integers(0, 16),
        st.just(0),
        st.just(0),
    ),
    st.builds(frame, st.integers(1, 5), st.sampled_from([0, 1, 46, 1486, 64_986, 64_987])),
)


@given(st.lists(PACKETS, max_size=8), st.integers(1, 65_535))
def test_the_fast_path_answers_and_counts_as_the_slow_path_does(packets, timeout):
    # Excluding any host of a tenant turns the fast path off for it.
    nobody = frozenset(m.Exclusion(tenant, mac(99)) for tenant in (1, 2, 3))
    fast, slow = router(idle_timeout=timeout), router(idle_timeout=timeout, excluded=nobody)
    batch = [packet_in(*packet) for packet in packets for _ in range(2)]
    assert fast.answer(1, batch, 0) == slow.answer(1, batch, 0)
    assert (fast.floods, fast.counts, fast.requests) == (slow.floods, slow.counts, slow.requests)
    if all(len(data) <= 65_000 for _, data in packets):
        assert fast.flows == slow.flows


def connection(host, kind, first, fragment, protocol, rest):
    head = bytes((first, 0, 0, 46, 0, 0)) + fragment.to_bytes(2) + bytes((64, protocol, 0, 0))
    return mac(host) + mac(1) + kind.to_bytes(2) + head + rest


CONNECTIONS = st.builds(
    connection,
    st.integers(1, 5),
    st.sampled_from([0x0800, 0x0800, 0x0800, 0x86DD, 0x8100]),
    st.sampled_from([0x45, 0x45, 0x45, 0x46]),
    st.sampled_from([0, 0x4000, 0x2000, 0x2001, 0x0100, 0x6000]),
    st.sampled_from([6, 17, 132, 1]),
    st.binary(min_size=7, max_size=40),
)


@given(st.lists(CONNECTIONS, max_size=8))
def test_with_flow_rules_too_the_fast_path_answers_and_counts_as_the_slow_path_does(frames):
    nobody = frozenset({m.Exclusion(1, mac(99))})
    fast, slow = router(rules="flow", filters=9), router(rules="flow", filters=9, excluded=nobody)
    batch = [packet_in(ROUTE, one) for one in frames for _ in range(2)]
    assert fast.answer(1, batch, 0) == slow.answer(1, batch, 0)
    assert (fast.flows, fast.wishes) == (slow.flows, slow.wishes)


def test_the_usual_miss_takes_the_fast_path(monkeypatch):
    monkeypatch.delattr(Router, "_answer_other")
    assert router().answer(1, [packet_in(ROUTE, frame(3))], 0)
    assert router(rules="flow").answer(1, [packet_in(ROUTE, connection(3, 0x0800, 0x45, 0, 6, bytes(32)))], 0)


def test_an_unknown_host_is_flooded_within_its_tenants_budget():
    central = router()
    assert central.answer(1, [packet_in(ROUTE, frame(9))] * 3 * FLOODS_PER_SECOND, 0) == b""
    assert {(edge, flood.in_port) for edge, flood in central.floods} == {(1, 3), (2, 0), (3, 0), (FAR, 0)}
    assert len(central.floods) == 4 * 2 * FLOODS_PER_SECOND


def test_a_frame_whose_host_turns_up_before_its_flood_leaves_goes_to_that_edge_alone():
    clib = Clib()
    for edge in (1, 2, 3):
        clib.apply(m.Report(advert(edge, tenants=(1,)), 1, None))
    central = Router(clib, m.Settings(), lambda edge: ())
    central.answer(1, [packet_in(ROUTE, frame(8)), packet_in(ROUTE, frame(9))], 0)
    clib.apply(m.Report(advert(3, tenants=(1,)), 2, 1, (m.Host(1, mac(9)),)))
    sent = sorted((flood.frame, edge) for edge, flood in central.take_floods())
    assert sent == [(frame(8), 1), (frame(8), 2), (frame(8), 3), (frame(9), 3)]


def test_an_unknown_host_is_not_sought_behind_locked_ports_but_one_that_has_moved_is():
    clib = Clib()
    for edge in (1, 2, 3):
        own = replace(advert(edge, tenants=(1,)), closed=(1,) * (edge != 2))
        clib.apply(m.Report(own, 1, None, (m.Host(1, mac(edge)),)))
    central = Router(clib, m.Settings(), lambda edge: ())
    central.answer(1, [packet_in(ROUTE, frame(9)), packet_in(ROUTE._replace(origin=2), frame(2))], 0)
    sent = sorted((flood.frame, edge) for edge, flood in central.take_floods())
    assert sent == [(frame(2), 1), (frame(2), 2), (frame(2), 3), (frame(9), 2)]


def test_a_flood_of_long_frames_spends_the_budget_sooner():
    central = router()
    central.answer(1, [packet_in(ROUTE, frame(9, 4 * 1536 - 14))] * FLOODS_PER_SECOND, 0)
    assert len(central.floods) == 4 * FLOODS_PER_SECOND // 2


def frugal(edge):
    return replace(identity(edge), port_misses=4, tenant_misses=8)


def test_requests_over_a_ports_budget_are_passed_over_and_its_bridge_is_told_once():
    central = router()
    flood, other = [packet_in(ROUTE, frame(3))] * 100, packet_in(ROUTE._replace(in_port=4), frame(3))
    passed, throttles = central.police(frugal(1), [*flood, other], 0)
    assert (passed, central.counts["refused"]) == ([*flood[:10], other], 90)
    assert [one.endswith(THROTTLE) for one in split_messages(throttles)] == [True, True]
    assert central.police(frugal(1), flood, 0) == ([], b"")
    assert len(central.police(frugal(1), flood, 2)[0]) == 10


def test_a_tenant_on_many_edges_has_one_budget_at_a_controller_and_spares_others():
    central = router()
    own, others = ([packet_in(ROUTE._replace(tenant=tenant), frame(3))] * 8 for tenant in (1, 2))
    assert sum(len(central.police(frugal(edge), own, 0)[0]) for edge in range(1, 99)) == 2 * 8 * EDGES_WORTH
    assert central.police(frugal(1), others, 0) == (others, b"")


@pytest.mark.parametrize(("edges", "budget"), [(1, 1.25 * 80), (200, EDGES_WORTH * 160)])
def test_requests_that_come_one_by_one_are_held_to_the_budgets_too(edges, budget):
    central, request = router(), [packet_in(ROUTE, frame(3))]
    senders = [replace(identity(edge), port_misses=80, tenant_misses=160) for edge in range(1, edges + 1)]
    passed = sum(len(central.police(senders[n % edges], request, n / 2000)[0]) for n in range(20_000))
    assert 11 * budget <= passed <= 13 * budget


def test_an_edge_that_names_no_budgets_is_held_to_none():
    flood = [packet_in(ROUTE, frame(3))] * 10_000
    assert router().police(identity(1), flood, 0) == (flood, b"")


def test_a_frame_is_not_sent_again_to_the_edge_that_bounced_it():
    central = router()
    assert central.answer(1, [packet_in(ROUTE._replace(origin=3), frame(3))], 0) == withdrawal(1, mac(3))
    assert central.floods


def test_an_inspected_connection_gets_a_rule_of_its_own_even_on_one_edge():
    _, rule = split_messages(
        router().answer(1, [packet_in(ROUTE._replace(flags=Flag.INSPECT.bit), frame(1))], 0)
    )
    switch = FlowTable()
    switch.apply([rule])
    assert switch.dump()[0].table == Table.INSPECTED and switch.dump()[0].match.endswith(b"\x88\xb5")


@pytest.mark.parametrize(("target", "asked"), [(3, [3]), (9, [3, FAR]), (2, [3, FAR])])
def test_a_request_goes_to_the_holder_or_else_to_all_edges_that_have_not_had_it(target, asked):
    request = b"\xff" * 6 + mac(1) + bytes.fromhex("0806 0001 0800 0604 0001") + bytes(16) + ip(target)
    answer = router().answer(1, [packet_in(Context(3, 1, Reason.RESOLVE), request)], 0)
    assert [edge for edge in (1, 2, 3, FAR) if to_peer(edge) in answer] == asked


def test_only_rules_that_lead_astray_are_deleted_after_a_reconnection():
    flows = [Flow(Table.CENTRAL, 100, 2, destination(1, mac(host))) for host in (2, 3, 9)]
    assert router().corrections(flows) == withdrawal(1, mac(3))


@pytest.mark.parametrize("rules", ["host", "flow"])
@given(any_bytes(packet_in(ROUTE, frame(3)), packet_in(Context(3, 1, Reason.RESOLVE), frame(3, 70))))
def test_any_bytes_get_whole_messages_or_are_a_protocol_error(rules, data):
    with contextlib.suppress(ProtocolError):
        answer = router(rules=rules).answer(1, [data], 0)
        assert all(one[1] in (Type.PACKET_OUT, Type.FLOW_MOD) for one in split_messages(answer))
