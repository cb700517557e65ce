"""What central tells an edge of routers and security groups."""

import contextlib

from hypothesis import given, settings
from hypothesis import strategies as st

from lazyctrl.central.networks.catalog import Catalog
from lazyctrl.edge.hosts.ports import Plug
from lazyctrl.wire.links.security_groups import Members
from support.networks.records import catalog_of
from support.networks.world import World

NETWORKS = [{"name": name, "subnets": [f"10.{n}.0.0/24"], "tenant": 10 + n} for n, name in enumerate("xyz")]
GROUPS = [{"name": "g", "rules": [{"direction": "in", "remote": "h"}]}, {"name": "h"}]


def port(name, network, *groups):
    return {"name": name, "network": network, "security_groups": groups}


def plugs(names):
    return [Plug(name, 1 + "abcd".index(name), name) for name in sorted(names)]


def held(edge):
    return sorted(map(repr, (*edge.routers.held(), *edge.firewall.held()[0]))), {
        (one.group, one.tenant): one.rows for one in edge.firewall.held()[1]
    }


def test_an_edge_gets_only_what_its_ports_need_and_a_new_member_is_one_row():
    ports = [port("a", "x", "g"), port("b", "y", "h"), port("c", "z", "h")]
    world = World(
        catalog_of(NETWORKS, ports, security_group=GROUPS, router=[{"name": "r", "networks": ["x", "y"]}])
    )
    world.plug(1, *plugs("a"))
    world.plug(2, *plugs("c"))
    world.settle()
    assert [len(held(edge)[0]) for edge in world.edges.values()] == [2, 1]
    assert [sorted(held(edge)[1]) for edge in world.edges.values()] == [[("h", 10), ("h", 11)], []]
    world.declare(ports=[port("d", "y", "h") | {"ips": ["10.1.0.200"]}])
    world.tell()
    assert world.down == {1: [Members("h", 11, {bytes((10, 1, 0, 128)): (1 << 72).to_bytes(16)})], 2: []}
    world.plug(1)
    world.settle()
    assert held(world.edges[1]) == ([], {})


NAMES, SOME = st.sampled_from("abcd"), st.sets(st.sampled_from("gh")).map(sorted)
CHANGES = st.one_of(
    st.builds(
        lambda name, net, groups: {"ports": [port(name, net, *groups)]}, NAMES, st.sampled_from("xyz"), SOME
    ),
    st.builds(lambda name: {"delete": [name]}, st.sampled_from("abcdrs")),
    st.builds(
        lambda name, nets: {"router": [{"name": name, "networks": sorted(nets)}]},
        st.sampled_from("rs"),
        st.sets(st.sampled_from("xyz"), min_size=1),
    ),
    st.builds(
        lambda name, remotes: {
            "security_group": [{"name": name, "rules": [{"direction": "in", "remote": r} for r in remotes]}]
        },
        st.sampled_from("gh"),
        SOME,
    ),
    st.builds(
        lambda n, tenant: {"networks": [NETWORKS[n] | {"tenant": tenant}]},
        st.integers(0, 2),
        st.integers(10, 13),
    ),
)
STEPS = (
    CHANGES
    | st.sets(NAMES)
    | st.sampled_from(["send", "hear", "take", "tell", "reconnect", "reload", "settle"])
)


@settings(max_examples=150)
@given(st.lists(STEPS, max_size=25))
def test_after_any_changes_and_lost_links_an_edge_has_the_facts_and_rules_of_a_new_one(steps):
    ports = [port("a", "x", "g"), port("b", "y", "h", "g"), port("c", "x", "h")]
    world, plugged = World(catalog_of(NETWORKS, ports, security_group=GROUPS)), "ab"
    world.plug(1, *plugs(plugged))
    world.settle()
    for step in steps:
        if isinstance(step, dict):
            with contextlib.suppress(ValueError):
                world.declare(**step)
        elif isinstance(step, set):
            world.plug(1, *plugs(plugged := step))
        elif step == "reload":
            world.catalog = Catalog([world.catalog.whole()])
            world.binder.set_catalog(world.catalog)
        else:
            getattr(world, step)(*[1] * (step not in ("tell", "settle")))
    world.plug(2, *plugs(plugged))
    world.settle()
    old, new = world.edges.values()
    assert held(old) == held(new)
    assert [set(one.rules()) for one in (old.firewall, old.routers)] == [
        set(one.rules()) for one in (new.firewall, new.routers)
    ]
