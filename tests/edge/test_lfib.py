from collections import Counter

from hypothesis import given
from hypothesis import strategies as st

from lazyctrl.edge.lfib import Limits, LocalFib, Port
from support.overlay_parts import ip, mac

ONE, TWO, OTHER = Port("a", 1, 7), Port("b", 2, 7), Port("c", 3, 8)
ANNOUNCING = Port("d", 4, 7, mac(1))


def lfib_with(*ports, **limits):
    lfib = LocalFib(Limits(**limits))
    lfib.set_ports(ports)
    return lfib


def test_a_full_port_refuses_new_hosts_and_spares_other_ports():
    lfib = lfib_with(ONE, TWO, port_addresses=3)
    assert [bool(lfib.learn(ONE, mac(number), 0)) for number in range(5)] == [True] * 3 + [False] * 2
    assert lfib.refused == 2
    assert lfib.learn(TWO, mac(9), 0)


def test_a_full_tenant_refuses_new_hosts_and_spares_other_tenants():
    lfib = lfib_with(ONE, TWO, OTHER, tenant_addresses=1)
    assert lfib.learn(ONE, mac(1), 0)
    assert not lfib.learn(TWO, mac(2), 0)
    assert lfib.learn(OTHER, mac(2), 0)


def test_a_host_of_a_full_tenant_can_move_and_keeps_its_addresses():
    lfib = lfib_with(ONE, TWO, tenant_addresses=2)
    lfib.learn(ONE, mac(1), 0)
    lfib.bind((7, mac(1)), ip(1))
    entry = lfib.learn(TWO, mac(1), 0)
    assert (entry.port, entry.ips) == (TWO, [ip(1)])


def test_at_a_limit_a_new_address_replaces_the_oldest():
    lfib = lfib_with(ONE, port_addresses=3)
    entry = lfib.learn(ONE, mac(1), 0)
    for number in range(4):
        lfib.bind((7, mac(1)), ip(number))
    assert entry.ips == [ip(2), ip(3)]


def test_two_hosts_with_one_mac_trade_it_only_slowly():
    lfib = lfib_with(ONE, TWO)
    lfib.learn(ONE, mac(1), 0)
    moves = 0
    for step in range(1000):
        elsewhere = TWO if lfib.hosts[7, mac(1)].port == ONE else ONE
        moves += bool(lfib.learn(elsewhere, mac(1), step / 100))
    assert 10 <= moves <= 21


def test_an_evicted_host_is_not_announced_again_until_it_speaks_here():
    lfib = lfib_with(ANNOUNCING)
    lfib.evict((7, mac(1)))
    assert lfib.set_ports([ANNOUNCING, ONE]) == []
    assert not lfib.hosts
    assert lfib.learn(ANNOUNCING, mac(1), 0).active
    assert not lfib.standby


def test_a_port_that_changes_tenant_loses_its_hosts():
    lfib = lfib_with(ONE)
    lfib.learn(ONE, mac(1), 0)
    lfib.set_ports([ONE._replace(tenant=8)])
    assert not lfib.hosts


PORTS = st.lists(
    st.sampled_from([ONE, TWO, OTHER, ANNOUNCING, ONE._replace(tenant=8), TWO._replace(mac=mac(2))]),
    unique_by=lambda port: port.number,
)
ACTIONS = ["learn", "bind"] * 4 + ["unbind", "forget", "evict", "ports"]
STEP = st.tuples(st.sampled_from(ACTIONS), st.integers(0, 11), st.integers(0, 3), PORTS)


def change(lfib, now, action, pick, number, ports):
    port = [*lfib.ports.values(), None][pick % max(len(lfib.ports), 1)]
    key = [*lfib.hosts, (7, mac(9))][pick % max(len(lfib.hosts), 1)]
    {
        "learn": lambda: port and lfib.learn(port, mac(number), now),
        "bind": lambda: lfib.bind(key, ip(number)),
        "unbind": lambda: lfib.unbind(7, ip(number)),
        "forget": lambda: lfib.forget(key),
        "evict": lambda: lfib.evict(key),
        "ports": lambda: lfib.set_ports(ports),
    }[action]()


@given(st.lists(STEP, min_size=10, max_size=30))
def test_limits_and_bookkeeping_hold_under_any_changes(steps):
    lfib = lfib_with(ONE, TWO, OTHER, port_addresses=3, tenant_addresses=5)
    published = {}
    for now, step in enumerate(steps):
        change(lfib, now, *step)
        used, held = Counter(), Counter()
        for (tenant, address), entry in lfib.hosts.items():
            assert lfib.ports[entry.port.number] == entry.port and entry.port.tenant == tenant
            cost = len(entry.ips) + (address != entry.port.mac)
            used.update({entry.port: cost, tenant: cost})
            held.update((tenant, one) for one in entry.ips)
        assert all(count <= (5 if isinstance(who, int) else 3) for who, count in used.items())
        assert held == Counter(one for t in (7, 8) for n in range(4) if lfib.holds_ip(*(one := (t, ip(n)))))
        records = {key: lfib.record(key) for key in lfib.hosts}
        assert {key for key, _ in records.items() ^ published.items()} <= lfib.changed
        published = records
        lfib.changed.clear()
    lfib.set_ports([])
    lfib.set_ports([ONE, TWO])
    assert (
        sum(bool(lfib.learn(port, mac(9 * port.number + n), 0)) for port in (ONE, TWO) for n in range(4)) == 5
    )
