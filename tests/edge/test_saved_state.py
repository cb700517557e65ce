import pytest
from hypothesis import given, settings

from lazyctrl.bloom import BloomFilter, mac_key
from lazyctrl.edge import saved_state
from lazyctrl.edge.core import Edge
from lazyctrl.edge.hosts.ports import Limits, Port
from lazyctrl.edge.pipeline.rules import Tunnels
from lazyctrl.wire.links import messages as m
from lazyctrl.wire.openflow.messages import Flow
from support.damage import any_bytes
from support.overlay_parts import ip, mac

PORTS = [Port("a", 1, 1), Port("b", 2, 1, mac(2))]
# Later releases must go on reading these bytes, so they are never written anew.
VERSION_1 = (
    b'{"format":1,"datapath_id":"AAAAAAAAAAE=","version":77,"assignment":{"type":"Assignment",'
    b'"settings":{"policy":[{"action":"deny","src":"10.0.0.0/8","protocol":6,"port":22}]},"group":[2,1],'
    b'"ring":[2],"adverts":[{"edge":2,"version":5,"filter":"AQH/","tenants":[1]}]},'
    b'"roster":{"type":"Roster","addresses":"AAAAAQAAAAIAAAAD","complete":true},'
    b'"tenants":{"type":"Tenants","edges":{"1":"AAAAAQAAAAM="}},"ports":{"1":"a","2":"b"},'
    b'"hosts":[[1,{"tenant":1,"mac":"AgAAAAAB","ips":["CgAAAQ=="]}]],"standby":[2]}'
)


def read(folder, data):
    (folder / saved_state.FILE_NAME).write_bytes(data)
    return saved_state.read(folder)


def started(saved, ports=PORTS, rules=()):
    edge = Edge(1, Limits(), 77)
    edge.set_ports(ports, 0)
    flows = [Flow(rule.table, rule.priority, 0, rule.match, rule.instructions) for rule in rules]
    saved_state.restore(edge, saved, flows, 0)
    return edge


def rules_of(edge):
    edge.switch.set_tunnels(Tunnels(8, 9))
    return {*edge.rules(), *edge.forwarder.cached_rules()}


def test_a_file_of_version_1_gives_back_hosts_peers_and_tenants(tmp_path):
    edge = started(read(tmp_path, VERSION_1))
    assert list(map(edge.lfib.record, edge.lfib.hosts)) == [
        m.Host(1, mac(1), (ip(1),), standing=m.Standing(learned=True))
    ]
    assert edge.lfib.standby == {PORTS[1]}
    assert (edge.member.designated, edge.filters.adverts[2].version) == (2, 5)
    assert (edge.config.roster, edge.floods.edges) == ({1, 2, 3}, {1: {2, 3}})


def test_a_restart_changes_no_rule(tmp_path):
    edge = started(read(tmp_path, VERSION_1))
    edge.cache.miss(edge.filters.gfib, (1, mac(7)), b"")
    edge.cache.correct((1, mac(8)), 2)
    edge.cache.correct((1, mac(9)), 0)
    saved_state.write(tmp_path, saved_state.snapshot(edge, edge.config.assignment, bytes(8)))
    edge.lfib.learn(PORTS[0], mac(3), 0)  # too late for the file, but the switch has it
    assert rules_of(started(saved_state.read(tmp_path), rules=rules_of(edge))) == rules_of(edge)


@pytest.mark.parametrize("port", [Port("another", 1, 1), Port("a", 1, 2)])
def test_hosts_are_not_recalled_on_a_port_that_has_changed_hands(tmp_path, port):
    assert not started(read(tmp_path, VERSION_1), [port]).lfib.hosts


def test_a_file_of_a_later_release_is_refused_and_kept(tmp_path):
    with pytest.raises(ValueError, match="has format 2, and this release reads 1"):
        read(tmp_path, b'{"format": 2}')
    assert (tmp_path / saved_state.FILE_NAME).exists()


@pytest.mark.parametrize(
    "data",
    [
        b"",
        VERSION_1[:200],
        bytes(len(VERSION_1)),
        b'{"format":1,"x":' + b"[" * 100_000,
        VERSION_1.replace(b"10.0.0.0/8", b"10.0.0.1/8"),
        VERSION_1.replace(b'"protocol":6', b'"protocol":7'),
        VERSION_1.replace(b":77", b":" + b"7" * 30),
    ],
    ids=["empty", "cut short", "zeroed", "deep", "bad network", "bad protocol", "huge version"],
)
def test_a_damaged_file_is_set_aside(tmp_path, data):
    assert read(tmp_path, data) is None
    assert (tmp_path / "edge.damaged").read_bytes() == data


@settings(max_examples=200)
@given(data=any_bytes(VERSION_1))
def test_any_bytes_give_a_working_edge_or_name_their_format(tmp_path_factory, data):
    try:
        saved = read(tmp_path_factory.getbasetemp(), data)
    except ValueError as error:
        assert "has format" in str(error)
    else:
        assert rules_of(started(saved))


def test_a_restart_shows_the_group_no_filter_that_lacks_the_hosts(tmp_path):
    edge = started(read(tmp_path, VERSION_1))
    edge.member.linked(2)
    edge.settle(0)  # the switch has confirmed nothing yet
    (advert,) = [one.advert for _, one in edge.outbox.up if isinstance(one, m.Subscribe | m.Update)]
    assert mac_key(1, mac(1)) in BloomFilter.decode(advert.filter)
