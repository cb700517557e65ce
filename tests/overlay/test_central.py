"""Central's modes, policies and grouping, on real bridges."""

import itertools

import pytest
from scapy.layers.inet import TCP

from lazyctrl.lab.spec import spread_hosts
from lazyctrl.lab.streams import Streams, all_pairs
from lazyctrl.lab.waiting import wait_for
from support.labs import (
    PATIENT,
    PLAIN,
    Tap,
    answers,
    datagram,
    new_hosts,
    rarp,
    requests,
    rules,
    running,
    tidy,
)

NOBODY = "10.254.0.1"  # a host that gets a packet for this address sends nothing back


def connections(source, target, ports):
    frames = [datagram(source, target, b"connection", port) for port in ports]
    for frame in frames:
        frame.payload.dst = NOBODY
    return frames


def cost(lab, source, target, ports):
    """The requests at central for some new connections, each of which must arrive."""
    before, sender, receiver = requests(lab), Tap(lab, source), Tap(lab, target)
    for frame in connections(source, target, ports):
        sender.send(frame)
        receiver.expect(frame)
        lab.run(source.edge, "ovs-appctl", "revalidator/wait")
    return requests(lab) - before


def restart_central(lab, *flags):
    lab.sandbox.stop("central", "central", 15)
    lab.spec.central_flags = [*PLAIN, "--static-groups", *flags]
    lab.start("central")
    lab.settle()


@pytest.fixture(scope="module")
def two_groups(gfib):
    with running([["e1", "e2"], ["e3", "e4"]], gfib, PLAIN, guests={"e1": ["e3"]}) as lab:
        yield lab


@pytest.fixture
def lab(two_groups):
    """Hosts go with their test: seconds after a ping they probe their neighbours, which would count."""
    yield two_groups
    tidy(two_groups)


@pytest.mark.parametrize(
    ("mode", "kind", "costs"),
    [
        ("lazy", "host", [0, 0, 1]),
        ("lazy", "flow", [0, 0, 3]),
        ("normal", "host", [0, 1, 1]),
        ("normal", "flow", [0, 3, 3]),
    ],
)
def test_each_mode_sends_central_what_it_should(lab, mode, kind, costs):
    restart_central(lab, "--mode", mode, "--rules", kind)
    one, *others = new_hosts(lab, "e1", "e1", "e2", "e4")
    lab.settle()
    assert [cost(lab, one, other, range(3)) for other in others] == costs
    assert all(answers(lab, other, one.ip) for other in others)


def test_a_guest_filter_spares_central_one_way_and_follows_the_hosts(lab):
    restart_central(lab, "--rules", "flow")
    one, guest, mover = new_hosts(lab, "e1", "e3", "e4")
    lab.settle()
    assert sorted(lab.status("e1")["filters"]) == ["e2", "e3"]
    assert (cost(lab, one, guest, [1]), cost(lab, guest, one, [2]), cost(lab, one, mover, [3])) == (0, 1, 1)
    for port, (edge, expected) in enumerate((("e3", 0), ("e4", 1)), 10):
        mover = lab.move_host(mover, edge, announced=True)
        Tap(lab, mover).send(rarp(mover))
        lab.settle()
        assert cost(lab, one, mover, [port]) == expected


def test_the_policy_list_denies_or_inspects_inside_a_group_and_excluded_hosts_are_centrals(lab, tmp_path):
    one, local, peer, excluded = new_hosts(lab, "e1", "e1", "e2", "e2")
    policy = tmp_path / "policy.toml"
    policy.write_text(f"""
        rule = [
            {{action = "allow", tenant = {one.tenant}, src = "{local.ip}", protocol = "tcp"}},
            {{action = "deny", tenant = {one.tenant}, protocol = "tcp", port = 23}},
            {{action = "central", src = "{one.ip}/32", dst = "{NOBODY}", protocol = "udp", port = 9}},
        ]
        exclude = [{{tenant = {one.tenant}, mac = "{excluded.mac}"}}]
    """)
    restart_central(lab, "--policy", str(policy))
    assert [cost(lab, one, other, range(3)) for other in (local, peer)] == [3, 3]
    assert cost(lab, one, peer, range(3)) == 0
    assert (
        cost(lab, local, peer, [1]),
        cost(lab, local, excluded, [1]),
        cost(lab, excluded, local, [1]),
    ) == (0, 1, 1)
    receiver = Tap(lab, peer)
    frames = [datagram(source, peer, b"") for source in (one, one, local)]
    for frame, port in zip(frames, (23, 22, 23), strict=True):
        frame.payload.payload = TCP(dport=port)
    Tap(lab, one).send(*frames[:2])
    Tap(lab, local).send(frames[2])
    receiver.expect(*frames[1:])
    assert receiver.count(frames[0]) == 0


def test_exact_rules_and_learned_hosts_age_out(gfib):
    flags = [*PATIENT, "--idle-timeout", "1"]
    with running([["e1", "e2"], ["e3"]], gfib, flags, edge_flags=["--host-timeout", "3"]) as lab:
        learned = new_hosts(lab, "e2", "e3", announced=False)
        (kept,) = new_hosts(lab, "e1", tenant=learned[0].tenant)
        lab.settle()
        assert all(answers(lab, kept, host.ip) for host in learned)
        for host in (kept, *learned):  # or the kernel would keep confirming its neighbours
            lab.run(host.name, "ip", "neigh", "flush", "all")
        wait_for(lambda: lab.status()["hosts"] == 1, "the learned hosts to be forgotten")
        wait_for(
            lambda: not any(rules(lab, "e1", f"dl_dst={host.mac}") for host in learned), "the rules to go"
        )
        lab.settle()
        lab.check_tables()
        assert all(answers(lab, kept, host.ip) for host in learned)


def test_edges_that_join_later_fill_groups_up_to_the_limit_and_the_groups_survive_a_restart():
    with running(None, flags=[*PATIENT, "--group-size", "2"], edges=["e1", "e2", "e3"]) as lab:
        lab.add_edge("e4")
        hosts = new_hosts(lab, *lab.spec.edges)
        lab.settle()
        groups = lab.status()["groups"]
        assert [len(group["members"]) for group in groups] == [2, 2]
        assert all(answers(lab, hosts[3], host.ip) for host in hosts[:3])
        lab.settle()
        lab.sandbox.stop("central", "central", 15)
        with lab.freeze("e1", "agent"):
            lab.start("central")
            status = wait_for(lab.status, "central")
            assert (status["groups"], status["hosts"]) == (groups, 4)


@pytest.mark.parametrize("guests", [False, True], ids=["plain groups", "guests on demand"])
def test_central_regroups_by_itself_when_traffic_shifts_and_no_stream_suffers(gfib, guests):
    edges = [f"e{number}" for number in range(1, 7)]
    hosts = spread_hosts(edges, 1)
    flags = [
        *(PATIENT if guests else PLAIN),
        "--rules",
        "flow",
        "--group-size",
        "2",
        "--regroup-interval",
        "2",
        "--idle-timeout",
        "5",
    ]
    with running([edges[:2], edges[2:4], edges[4:]], gfib, flags, static=False, hosts=hosts) as lab:
        taps, ports = [Tap(lab, host) for host in hosts], itertools.count(10_000)
        for host in hosts:  # or the streams' hosts renew their ARP entries while requests are being counted
            lab.run(host.name, "sysctl", "net.ipv4.neigh.eth0.base_reachable_time_ms=3600000")
        with Streams(lab, all_pairs(hosts), rate=20) as streams:
            for partners in ([(0, 3), (1, 4), (2, 5)], [(0, 5), (1, 2), (3, 4)]):  # each changes every group
                wanted = sorted([edges[one], edges[two]] for one, two in partners)

                def regrouped(partners=partners, wanted=wanted):
                    for one, two in partners:
                        taps[one].send(*connections(hosts[one], hosts[two], itertools.islice(ports, 5)))
                    return sorted(group["members"] for group in lab.status()["groups"]) == wanted

                one, two = partners[0]
                assert guests or cost(lab, hosts[one], hosts[two], [next(ports)])
                wait_for(regrouped, "the new groups", timeout=60, pause=0.05)
                lab.settle()
                streams.await_flow()
                # Preloaded rules cover whole hosts, and so hide new connections until they expire.
                for edge in edges:
                    wait_for(
                        lambda edge=edge: "priority=50" not in "".join(rules(lab, edge, "table=40")), "expiry"
                    )
                streams.await_flow(packets=10)
                for one, two in partners:
                    assert cost(lab, hosts[one], hosts[two], [next(ports)]) == 0
            tally = streams.finish()
        assert (tally.lost, tally.duplicated, tally.strays) == (0, 0, 0)
        lab.check_tables()
