import random

from lazyctrl.central.hosts.clib import Clib, key_of
from lazyctrl.wire.links.messages import Host, Report, Standing
from support.overlay_parts import advert, drain, ip, mac

HEARD, ANNOUNCED = Host(1, mac(1), (ip(1),)), Host(1, mac(1), active=False)
KEY = key_of(1, mac(1))


def whole(edge, version, *hosts):
    return Report(advert(edge), version, None, hosts)


def holding(*reports):
    clib = Clib()
    assert all(map(clib.apply, reports))
    return clib


def test_a_gap_changes_nothing_and_an_old_report_is_no_gap():
    clib = holding(whole(1, 5, HEARD))
    assert not clib.apply(Report(advert(1), 7, 6, gone=((1, mac(1)),)))
    assert not clib.apply(Report(advert(2), 1, 0))
    assert clib.apply(whole(1, 4))
    assert (clib.version(1), clib.macs) == (5, {KEY: 1})


def test_the_edge_that_last_heard_a_host_wins_and_the_other_is_told():
    clib = holding(whole(1, 1, HEARD), whole(2, 1, HEARD))
    assert (clib.macs, clib.changes.left) == ({KEY: 2}, [(1, HEARD.tenant, HEARD.mac)])
    assert set(drain(clib.changes.losers)) == {(1, HEARD, 2)}


def test_an_announcement_does_not_take_a_host_from_where_it_speaks():
    assert holding(whole(1, 1, HEARD), whole(2, 1, ANNOUNCED)).macs == {KEY: 1}


def test_the_edge_that_a_host_has_left_does_not_win_it_back_by_overhearing_it():
    clib = holding(whole(1, 1, HEARD), whole(2, 1, HEARD))
    clib.changes.losers.clear()
    clib.apply(Report(advert(1), 2, 1, (Host(1, mac(1)),)))
    assert clib.macs == {KEY: 2}
    assert [edge for edge, *_ in clib.changes.losers] == [1]


LEARNED = Host(1, mac(1), standing=Standing(learned=True))


def test_a_declared_host_in_use_stays_where_it_is_and_its_edge_is_told_of_the_rival():
    clib = holding(whole(1, 1, HEARD), whole(2, 1, LEARNED))
    assert (clib.macs, clib.changes.left, set(clib.changes.losers)) == ({KEY: 1}, [], {(1, LEARNED, 2)})


def test_a_locked_port_wins_over_one_that_has_learned_its_address_in_either_order():
    locked = Host(1, mac(1), active=False, standing=Standing(locked=True))
    for step in (1, -1):
        clib = holding(*[whole(1, 1, locked), whole(2, 1, LEARNED)][::step])
        assert (clib.macs, set(clib.changes.losers)) == ({KEY: 1}, {(2, locked, 1)})


def test_a_locked_ip_address_wins_over_a_later_claim_for_as_long_as_it_is_locked():
    clib = holding(
        whole(1, 1, Host(1, mac(2), (ip(1),), standing=Standing(locked=True), locked_ips=1)),
        whole(2, 1, HEARD),
    )
    assert list(clib.ips.values()) == [1]
    clib.apply(whole(1, 2))
    assert list(clib.ips.values()) == [2]


def test_an_address_stays_known_when_one_of_two_claims_is_withdrawn():
    clib = holding(whole(1, 1, HEARD), whole(2, 1, HEARD), whole(2, 2))
    assert clib.ips == {key_of(1, ip(1)): 1}


def next_report(rng, edge, version, hosts):
    """Changes an edge's hosts at random."""
    changed = {(rng.randint(1, 2), mac(rng.randint(1, 3))) for _ in range(2)}
    for key in sorted(changed):
        hosts.pop(key, None)
        if rng.random() < 0.7:
            hosts[key] = Host(
                *key, tuple(map(ip, rng.sample(range(3), rng.randint(0, 2)))), rng.random() < 0.6
            )
    told = advert(edge, version, tenants=tuple(sorted({tenant for tenant, _ in hosts})))
    if rng.random() < 0.3:
        return Report(told, version, None, tuple(hosts.values()))
    kept = tuple(hosts[key] for key in sorted(changed & hosts.keys()))
    return Report(told, version, version - 1, kept, tuple(sorted(changed - hosts.keys())))


def check(clib, model):
    """The model is just each edge's hosts at the version that was last taken."""
    assert {edge: (one.version, set(one.hosts.values())) for edge, one in clib.replicas.items()} == model
    macs, ips, tenants = {}, {}, {}
    for edge, (_, hosts) in model.items():
        for host in hosts:
            macs.setdefault(key_of(host.tenant, host.mac), {})[edge] = host.active
            tenants.setdefault(host.tenant, set()).add(edge)
            for address in host.ips:
                ips.setdefault(key_of(host.tenant, address), set()).add(edge)
    assert (clib.macs.keys(), clib.ips.keys(), clib.tenants) == (macs.keys(), ips.keys(), tenants)
    assert all(claims[clib.macs[key]] == max(claims.values()) for key, claims in macs.items())
    assert all(clib.ips[key] in edges for key, edges in ips.items())


def test_it_equals_a_naive_model_under_loss_reordering_and_rival_claims():
    for seed in range(100):
        rng, clib, model, under_way = random.Random(seed), Clib(), {}, []
        truth = {edge: {} for edge in (1, 2, 3)}
        versions = dict.fromkeys(truth, 0)
        for _ in range(60):
            edge = rng.choice(list(truth))
            versions[edge] += 1
            report = next_report(rng, edge, versions[edge], truth[edge])
            under_way += [(report, set(truth[edge].values()))] * rng.choice((0, 1, 1, 1, 1, 2))
            before = dict(clib.macs)
            if rng.random() < 0.03:
                clib.withdraw(edge)
                model.pop(edge, None)
            elif under_way:
                report, hosts = under_way.pop(rng.choice((0, 0, 0, -1)))
                known = model.get(report.advert.edge, (0,))[0]
                fits = report.version >= known if report.since is None else report.since == known > 0
                assert clib.apply(report) == (fits or report.version <= known), seed
                if fits:
                    model[report.advert.edge] = report.version, hosts
            check(clib, model)
            moved = {key for key, edge in before.items() if clib.macs.get(key) != edge}
            assert moved <= {key_of(*host) for _, *host in clib.take_departures()}, seed
