from collections import Counter

from hypothesis import given, settings
from hypothesis import strategies as st

from lazyctrl.edge.hosts.lfib import LocalFib
from lazyctrl.edge.hosts.ports import Limits, Port
from support.overlay_parts import ip, mac

ONE, TWO, OTHER = Port("a", 1, 7), Port("b", 2, 7), Port("c", 3, 8)
ANNOUNCING = Port("d", 4, 7, mac(1))
LOCKED = ANNOUNCING._replace(lock=(ip(3),))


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


def test_two_hosts_with_one_mac_soon_stop_trading_it_and_share_it():
    lfib = lfib_with(ONE, TWO)
    changes = 0
    for step in range(1000):
        assert lfib.learn((ONE, TWO)[step % 2], mac(1), step / 100)
        changes += len(lfib.take_changes())
    entry = lfib.hosts[7, mac(1)]
    assert ({entry.port.number, *entry.others}, changes) == ({1, 2}, 4)
    lfib.fall_silent((7, mac(1)), entry.port.number)
    assert (len(lfib.hosts), entry.others) == (1, {})


def test_a_host_that_moves_now_and_then_is_never_shared():
    lfib = lfib_with(ONE, TWO)
    for step, port in enumerate((ONE, TWO) * 5):
        entry = lfib.learn(port, mac(1), 60 * step)
        assert (entry.port, entry.others) == (port, {})


def test_a_learned_address_is_shared_with_a_port_that_declares_it_and_given_up_to_a_locked_one():
    lfib = lfib_with(ONE)
    lfib.learn(ONE, mac(1), 0)
    assert lfib.set_ports([ONE, ANNOUNCING]) == [(7, mac(1))]
    entry = lfib.hosts[7, mac(1)]
    assert (entry.port, set(entry.others)) == (ANNOUNCING, {1})
    lfib.set_ports([ONE, LOCKED])
    assert (entry.port, entry.others, entry.ips) == (LOCKED, {}, [ip(3)])
    assert not lfib.learn(ONE, mac(1), 1)


def test_a_locked_ip_address_needs_no_room_and_goes_to_nobody_else():
    lfib = lfib_with(ONE, tenant_addresses=2)
    lfib.learn(ONE, mac(2), 0)
    lfib.bind((7, mac(2)), ip(3))
    lfib.set_ports([ONE, LOCKED])
    lfib.bind((7, mac(2)), ip(3))
    lfib.unbind(7, ip(3))
    lfib.age(10_000)
    assert [entry.ips for entry in lfib.hosts.values()] == [[], [ip(3)]]


def test_a_new_host_takes_the_place_of_the_ip_address_that_was_heard_longest_ago():
    lfib = lfib_with(ONE, TWO, tenant_addresses=4)
    entry = lfib.learn(ONE, mac(1), 0)
    for now, number in enumerate((1, 2, 3, 1)):
        lfib.bind((7, mac(1)), ip(number), now)
    assert lfib.learn(TWO, mac(2), 9)
    assert entry.ips == [ip(1), ip(3)]
    assert list(lfib.full_budgets()) == ["tenant 7 has used its budget of 4 addresses (--tenant-addresses)"]


def test_ip_addresses_age_but_for_the_latest_of_each_kind():
    lfib = lfib_with(ONE, host_timeout=10)
    entry = lfib.learn(ONE, mac(1), 0)
    sixes = [prefix + bytes(14) for prefix in (b"\xfe\x80", b"\xfd\x00", b"\xfd\x01")]
    for now, address in enumerate((ip(1), *sixes, ip(2), ip(3))):
        lfib.bind((7, mac(1)), address, now)
    lfib.age(13)
    assert entry.ips == [sixes[0], sixes[2], ip(2), ip(3)]
    lfib.age(1000)
    assert entry.ips == [sixes[0], sixes[2], ip(3)]


def test_a_tenant_that_has_filled_the_edge_leaves_another_its_share(monkeypatch):
    monkeypatch.setattr("lazyctrl.edge.hosts.lfib.MAX_ADDRESSES", 6)
    lfib = lfib_with(ONE, OTHER)
    assert [sum(bool(lfib.learn(port, mac(n), 0)) for n in range(9)) for port in (ONE, OTHER)] == [6, 3]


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
    st.sampled_from(
        [
            ONE,
            TWO,
            OTHER,
            ANNOUNCING,
            LOCKED,
            TWO._replace(mac=mac(1)),
            ONE._replace(tenant=8),
            TWO._replace(mac=mac(2)),
        ]
    ),
    unique_by=lambda port: port.number,
)
ACTIONS = ["learn", "bind"] * 4 + ["unbind", "forget", "evict", "ports", "silence", "age"]
STEP = st.tuples(st.sampled_from(ACTIONS), st.integers(0, 11), st.integers(0, 3), PORTS)


def change(lfib, now, action, pick, number, ports):
    port = [*lfib.ports.values(), None][pick % max(len(lfib.ports), 1)]
    key = [*lfib.hosts, (7, mac(9))][pick % max(len(lfib.hosts), 1)]
    {
        "learn": lambda: port and lfib.learn(port, mac(number), now, vlan=pick // 9),
        "bind": lambda: lfib.bind(key, ip(number)),
        "unbind": lambda: lfib.unbind(7, ip(number)),
        "forget": lambda: lfib.forget(key),
        "evict": lambda: lfib.evict(key),
        "silence": lambda: port and lfib.fall_silent(key, port.number),
        "age": lambda: lfib.age(1000),
        "ports": lambda: lfib.set_ports(ports),
    }[action]()


@settings(max_examples=300)
@given(st.lists(STEP, min_size=10, max_size=30))
def test_limits_and_bookkeeping_hold_under_any_changes(steps):
    lfib = lfib_with(ONE, TWO, OTHER, port_addresses=3, tenant_addresses=5)
    published = {}
    for now, step in enumerate(steps):
        change(lfib, now, *step)
        used, held = Counter(), Counter()
        for (tenant, address), entry in lfib.hosts.items():
            assert lfib.ports[entry.port.number] == entry.port and entry.port.tenant == tenant
            cost = len(set(entry.ips).difference(entry.port.lock or ())) + (address != entry.port.mac)
            used.update({entry.port: cost, tenant: cost})
            for other in (lfib.ports[number] for number in entry.others):
                assert other.tenant == tenant and other != entry.port
                assert other.mac != address or entry.port.mac == address
                assert other.mac == address or entry.port.lock is None or entry.port.mac != address
                used.update(dict.fromkeys((other, tenant), int(address != other.mac)))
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


def test_a_declared_host_keeps_no_address_that_only_a_deleted_port_has_heard():
    lfib = lfib_with(ONE)
    lfib.learn(ONE, mac(1), 0)
    lfib.bind((7, mac(1)), ip(1))
    lfib.set_ports([ONE, ANNOUNCING])
    assert lfib.hosts[7, mac(1)].ips == [ip(1)]
    lfib.set_ports([ANNOUNCING])
    assert lfib.hosts[7, mac(1)].ips == []
