"""What a lab's options and declared ports come to, before anything is started."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from lazyctrl.lab import Lab
from lazyctrl.lab.drills.frame import pace
from lazyctrl.lab.hosts import for_ports
from lazyctrl.lab.options import Options
from lazyctrl.lab.spec import STAGE, is_host_name


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"egdes": 2}, "egdes"),
        ({"edges": 0}, "edges"),
        ({"mode": "eager"}, "mode"),
        ({"central_flags": "--filters 4"}, "central_flags"),
        ({"edges": 2, "groups": [["e1", "e3"]]}, "'e3'"),
        ({"edges": 2, "guests": {"e1": ["e7"]}}, "'e7'"),
        ({"fat_tree": 4, "spines": 2}, "one fabric"),
    ],
)
def test_a_wrong_option_is_named(options, cause):
    with pytest.raises(ValueError, match=cause):
        Lab.up(**options)


@given(st.integers(1, 300), st.integers(1, 60))
def test_each_edge_starts_in_one_stage_and_only_a_large_lab_has_slow_timers(edges, size):
    spec = Options(edges, hosts=0, group_size=size, central_flags=["--misses", "5"]).spec()
    assert sorted(edge for stage in spec.stages() for edge in stage) == sorted(spec.edges)
    assert max(map(len, spec.stages())) <= STAGE
    assert ("--keepalive" in spec.central_flags) == spec.is_large and spec.central_flags[-1] == "5"


@given(
    st.sets(st.sampled_from(["h1", "h2", "h3", "h9", "e1", "eth0", "web"]) | st.text(min_size=1), max_size=9)
)
def test_every_port_gets_a_host_with_a_name_that_will_do(names):
    spec = Options(edges=2, hosts=1).spec()
    ports = [{"name": name, "network": "n", "mac": "", "ips": ["fd00::5"]} for name in sorted(names)]
    hosts = for_ports(
        spec, ports, [{"name": "n", "subnets": ["10.1.0.0/24", "fd00::/64"], "mtu": None, "tenant": 7}]
    )
    assert [host.binding.port for host in hosts] == sorted(names)
    assert all(
        is_host_name(host.name) and (host.ip, host.ip6, host.tenant) == ("", "fd00::5", 7) for host in hosts
    )
    assert all(host.name == "web" for host in hosts if host.binding.port == "web")
    spec.hosts += hosts
    spec.check()


@pytest.mark.parametrize(
    ("status", "slowdown", "factor"),
    [
        ({}, "", 1),
        ({"keepalive": 0.1}, "", 1),
        ({"keepalive": 2}, "", 10),
        ({"keepalive": 2}, "10", 10),
        ({}, "4", 4),
    ],
)
def test_a_drills_target_grows_with_the_timers(status, slowdown, factor, monkeypatch):
    monkeypatch.setenv("LAZYCTRL_SLOWDOWN", slowdown)
    assert pace(status) == factor
