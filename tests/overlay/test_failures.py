"""Failures and restarts on real bridges. `lazyctrl drill` times them; these check the outcomes."""

import contextlib
import re
import signal

import pytest
from scapy.layers.l2 import Ether

from lazyctrl.edge.pipeline.tables import Tunnel
from lazyctrl.lab.drills.chaos import chaos_spec, run_chaos
from lazyctrl.lab.drills.edges import DRILLS
from lazyctrl.lab.drills.frame import perform
from lazyctrl.lab.spec import spread_hosts
from lazyctrl.lab.streams import Streams, all_pairs
from lazyctrl.lab.waiting import wait_for
from lazyctrl.wire.layout import Table
from support.labs import BROADCAST, Tap, answers, counter, datagram, new_hosts, rules, running, tidy, who_has

GROUPS = [["e1", "e2", "e3", "e4"], ["e5", "e6"], ["e7"]]
HOOK = "echo $LAZYCTRL_EDGE $LAZYCTRL_FAILURE >> $0"


@pytest.fixture(scope="module")
def hook_log(tmp_path_factory):
    return tmp_path_factory.mktemp("hook") / "calls"


@pytest.fixture(scope="module")
def faulty_lab(hook_log):
    """Both kinds of G-FIB, in groups of four, two and one."""
    hosts = spread_hosts([edge for group in GROUPS for edge in group], 1)
    flags = ["--restart-hook", f"sh -c '{HOOK}' {hook_log}", "--restart-after", "0.5"]
    with running(GROUPS, "auto", flags, hosts=hosts, stock_edges=["e1", "e3", "e5"]) as lab:
        yield lab


@pytest.fixture
def lab(faulty_lab):
    faulty_lab.settle()
    yield faulty_lab
    tidy(faulty_lab, keep=7)


def await_verdicts(lab, *expected):
    def failures():
        found = sorted((one["fault"], one["edge"]) for one in lab.status()["failures"])
        if found != sorted(expected):
            raise OSError(f"central says {found}")
        return True

    wait_for(failures, f"the verdicts {expected}")


def test_an_agents_own_signals_do_not_make_it_probe_as_if_tenants_were_sending(lab):
    def signals():
        dump = lab.run("e1", "ovs-ofctl", "-O", "OpenFlow13", "dump-flows", "br-int", "table=70,reg0=0")
        return int(re.search(rf"n_packets=(\d+).*priority={Tunnel.SIGNAL:d},", dump)[1])

    wait_for(lambda: not lab.status("e1")["busy"], "the hosts' first frames to pass")
    before, busy = signals(), []
    wait_for(lambda: busy.append(lab.status("e1")["busy"]) or signals() > before + 1, "two signals")
    assert not any(busy)


@pytest.mark.parametrize("name", DRILLS)
def test_the_drill_ends_as_it_should(lab, name):
    result = perform(name, DRILLS[name], lab)
    assert result.faults == []
    assert result.sent > 0


@pytest.mark.parametrize("edge", ["e6", "e7"], ids=["of two", "of one"])
def test_the_wheel_tells_faults_apart_in_a_small_group(lab, hook_log, edge):
    hosts = {host.edge: host for host in lab.spec.hosts}
    with lab.cut(edge, "central"):
        await_verdicts(lab, ("control link", edge))
        (new,) = new_hosts(lab, edge, tenant=1)
        assert answers(lab, new, hosts["e1"].ip)
    lab.settle()
    with lab.freeze(edge, "agent"):
        await_verdicts(lab, ("agent", edge))
    lab.settle()
    with lab.stop(edge, "ovs-vswitchd", "agent"):
        await_verdicts(lab, ("switch", edge))
        wait_for(lambda: f"{edge} switch\n" in hook_log.read_text(), "the restart hook")
    lab.settle()
    assert answers(lab, hosts["e1"], hosts[edge].ip)


def test_a_cut_peer_link_in_a_group_of_two_leaves_its_traffic_to_central(lab):
    with lab.cut("e5", "e6", "peer-links"):
        await_verdicts(lab, ("peer link (down)", "e5"), ("peer link (up)", "e6"))
        one, two = new_hosts(lab, "e5", "e6", announced=False)
        wait_for(lambda: answers(lab, one, two.ip, wait=2), "an answer")


def test_filters_spread_past_a_cut_peer_link_and_two_dead_relays_while_central_is_down(lab):
    group = next(group for group in lab.status()["groups"] if len(group["members"]) == 4)
    relays = [group["designated"], *group["backups"]]
    one, two = sorted(set(group["members"]) - set(relays))

    def spreads():
        (host,) = new_hosts(lab, one)
        wait_for(lambda: lab.status(two)["filters"][one] == lab.status(one)["advert_version"], "the filter")
        assert host.mac in str(lab.status(one)["hosts"])

    with lab.stop("central"):
        with lab.cut(one, relays[0], "peer-links"):
            spreads()
        with lab.stop(relays[0], "agent"), lab.freeze(relays[1], "agent"):
            spreads()


def test_an_agent_restarts_without_central_and_changes_no_rule_but_its_lease(lab):
    def lasting_rules():
        """Those that earlier tests' traffic has left may time out at any moment."""
        own = f"reg0={hosts[0].tenant:#x},"
        found = [rule for rule in rules(lab, "e3") if "idle_timeout" not in rule or own in rule]
        # These two differ once the agent has given central up.
        return [rule for rule in found if not re.search(f"table=({Table.PUNT:d}|{Table.ANSWER:d}),", rule)]

    hosts = new_hosts(lab, "e3", "e2", "e5", announced=False)
    lab.settle()
    with Streams(lab, all_pairs(hosts), rate=100) as streams:
        lab.settle()
        saved = lab.sandbox.folder / "e3/state/edge.json"
        wait_for(
            lambda: f'"version":{lab.status("e3")["version"]},"assignment"' in saved.read_text(),
            "the state file",
        )
        with lab.freeze("central"):
            before, searches = lasting_rules(), counter(lab, "e2", "searches")
            with lab.stop("e3", "agent"):
                wait_for(lambda: not rules(lab, "e3", f"table={Table.LEASE:d}"), "the lease to lapse")
            status = wait_for(lambda: (now := lab.status("e3"))["settled"] and now, "the agent")
            assert lasting_rules() == before
            # The lease, and two rules each time that the edge goes headless or starts without being so.
            assert status["counters"]["flow_mods"] in (1, 3, 5)
            streams.await_flow()
            assert streams.finish()[1:4] == (0, 0, 0)
            assert counter(lab, "e2", "searches") == searches  # its peer has known the way throughout


def test_a_damaged_state_file_is_rebuilt_without_loss(lab):
    hosts = new_hosts(lab, "e3", "e2", "e5", announced=False)
    lab.settle()
    with Streams(lab, all_pairs(hosts), rate=100) as streams:
        lab.settle()  # a first packet that the agent holds would die with it
        with lab.stop("e3", "agent"):
            (lab.sandbox.folder / "e3/state/edge.json").write_bytes(b'{"format": 1, "vers')
            wait_for(lambda: not rules(lab, "e3", f"table={Table.LEASE:d}"), "the lease to lapse")
        lab.settle()
        streams.await_flow()
        assert streams.finish()[1:4] == (0, 0, 0)
    assert "edge.json is damaged" in lab.sandbox.log("e3", "agent").read_text()


def test_a_damaged_store_is_named_and_an_empty_one_is_rebuilt(lab):
    hosts = lab.status()["hosts"]
    lab.sandbox.stop("central", "central", signal.SIGTERM)
    store = lab.sandbox.folder / "central/state/central.db"
    store.write_bytes(b"\xff" * 100 + store.read_bytes()[100:])
    with pytest.raises(OSError, match=r"central.db is damaged .* move it away"):
        lab.run("central", *lab.commands.central("central"))
    store.unlink()
    lab.start("central")
    lab.settle()
    assert lab.status()["hosts"] == hosts


def test_a_port_that_goes_while_the_agent_is_down_leaves_no_rule(lab):
    gone, peer = new_hosts(lab, "e2", "e3", announced=False)
    lab.settle()
    assert answers(lab, gone, peer.ip)
    with lab.stop("e2", "agent"):
        lab.remove_host(gone)
    lab.settle()
    lab.check_tables()
    assert not any(gone.mac in rule or f"{gone.tenant:#x}->reg0" in rule for rule in rules(lab, "e2"))


def test_rules_and_meters_that_are_changed_by_hand_are_put_right(lab):
    wanted = rules(lab, "e1", "table=10")
    for change in (
        ("add-flow", "table=10,priority=9,actions=drop"),
        ("mod-flows", "table=10,actions=drop"),
        ("del-meters",),
    ):
        lab.run("e1", "ovs-ofctl", "-O", "OpenFlow13", change[0], "br-int", *change[1:])
        wait_for(lambda: rules(lab, "e1", "table=10") == wanted, "the repair")
        lab.check_tables()
    lab.run("e1", "ovs-vsctl", "del-port", "br-int-vxlan", "--", "del-controller", "br-int")
    wait_for(
        lambda: answers(lab, lab.spec.hosts[0], lab.spec.hosts[6].ip, wait=1), "the bridge to be wired again"
    )


def test_with_all_agents_down_a_broadcast_still_arrives_once(lab):
    sender, *taps = (Tap(lab, host) for host in lab.spec.hosts)
    first = lab.spec.hosts[0]
    frames = [datagram(first, first, b"%d" % number, dst=BROADCAST) for number in range(20)]
    with contextlib.ExitStack() as stack:
        for edge in lab.spec.edges:
            stack.enter_context(lab.stop(edge, "agent"))
        for frame in frames:
            sender.send(frame)
            for tap in taps:
                tap.expect(frame)
        assert {tap.count(frame) for tap in taps for frame in frames} == {1}
        assert not any(map(sender.count, frames))


@pytest.mark.parametrize(("flag", "what"), [("--name", "name"), ("--tunnel-ip", "tunnel address")])
def test_a_second_edge_with_the_same_name_or_address_is_refused_and_told_why(flag, what):
    with running([["e1"], ["e2"]], tls=False) as lab:  # or its own certificate would stop it first
        lab.sandbox.stop("e2", "agent")
        value = "e1" if flag == "--name" else lab.spec.address("e1")
        if flag == "--tunnel-ip":
            lab.run("e2", "sysctl", "net.ipv4.conf.all.arp_ignore=1")
            lab.run("e2", "ip", "address", "add", f"{value}/32", "dev", "lo")
        with pytest.raises(
            OSError, match=f"central refuses this edge: its {what} is in use by the edge e1 at"
        ):
            lab.run("e2", *lab.commands.agent("e2"), flag, value)
        assert lab.status()["edges"][0]["up"]


def test_an_underlay_mtu_that_is_too_small_is_named_at_the_start():
    with running([["e1"]], mtu=1400, edge_flags=["--tenant-mtu", "1450"]) as lab:
        assert (
            "has 1400, and tenants' packets of 1450 bytes need 1500"
            in lab.sandbox.log("e1", "agent").read_text()
        )
        assert "MTU is too small" in lab.status("e1")["warnings"][0]


@pytest.mark.parametrize("flood", ["destinations", "sources"])
def test_a_flooding_host_starves_neither_other_tenants_nor_arp_nor_keepalives(lab, flood):
    flooder, its_peer = new_hosts(lab, "e1", "e2")
    lab.settle()
    events, memory = lab.status()["events"], lab.memory("e1", "agent")
    tap = Tap(lab, flooder)
    frame = bytes(datagram(flooder, its_peer, b"flood"))
    at = 3 if flood == "destinations" else 9
    numbers = iter(range(0x10_0000, 0x20_0000))

    def pour():
        for _ in range(30):
            tap.send(*(frame[:at] + next(numbers).to_bytes(3) + frame[at + 3 :] for _ in range(100)))
            lab.run("e1", "ovs-appctl", "version")  # lets the switch empty the port's queue

    for edge in ("e2", "e5"):
        one, two = new_hosts(lab, "e1", edge, announced=False)
        lab.settle()
        pour()
        assert answers(lab, one, two.ip)
        pour()
        tap.send(who_has(flooder, its_peer.ip))
        wait_for(
            lambda: any(Ether(data).src == its_peer.mac for data in tap.frames()), "the flooder's own ARP"
        )
    assert len([one for one in lab.status("e1")["hosts"] if one["port"] == flooder.name]) <= 512
    assert lab.memory("e1", "agent") - memory < 16 << 20
    assert lab.status()["events"][-1]["text"] == events[-1]["text"]


def test_a_short_chaos_heals(gfib):
    spec = chaos_spec(6)
    with running(spec.groups, gfib, spec.central_flags, static=False, hosts=spec.hosts) as lab:
        result = run_chaos(lab, seed=1, seconds=15, tell=print)
        assert [fault for fault in result.faults if " MB" not in fault] == []


def test_misses_beyond_a_ports_budget_never_leave_the_switch():
    with running([["e1"], ["e2"]], edge_flags=["--port-misses", "10"]) as lab:
        flooder, calm, target = new_hosts(lab, "e1", "e1", "e2")
        lab.settle()
        frames = [datagram(flooder, target, b"", dst=f"02:55:00:00:00:{number:02x}") for number in range(150)]
        Tap(lab, flooder).send(*[bytes(frame) for frame in frames])
        assert answers(lab, calm, target.ip)
        assert 0 < lab.status()["requests"]["unknown"] < 50
