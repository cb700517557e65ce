"""What was learned, or is old, never beats what is true or what the operator has declared."""

import pytest
from scapy.layers.l2 import ARP, Dot1Q, Ether

from lazyctrl.lab.waiting import slowdown, wait_for
from support.flows import Stream, meanwhile, pass_through, raw
from support.labs import BROADCAST, PATIENT, Tap, answers, counter, located, new_hosts, running, tidy, who_has

PLACES = {"on one edge": "e1", "inside a group": "e2", "across groups": "e4"}
VIRTUAL = "00:00:5e:00:01:01"


@pytest.fixture(scope="module")
def forgetful_lab(gfib):
    flags = ["--host-timeout", str(round(2 * slowdown()))]
    with running([["e1", "e2"], ["e4"]], gfib, PATIENT, edge_flags=flags) as lab:
        yield lab


@pytest.fixture
def forgetful(forgetful_lab):
    yield forgetful_lab
    tidy(forgetful_lab)


def entry(lab, edge, tenant, mac):
    return next(
        (one for one in lab.status(edge)["hosts"] if (one["tenant"], one["mac"]) == (tenant, mac)), None
    )


def announce(lab, host, ips):
    """Gratuitous ARP, within the port's budget."""
    tap = Tap(lab, host)
    for first in range(0, len(ips), 100):
        part = ips[first : first + 100]
        tap.send(
            *(Ether(src=host.mac, dst=BROADCAST) / ARP(op=2, hwsrc=host.mac, psrc=ip, pdst=ip) for ip in part)
        )
        wait_for(
            lambda part=part: part[-1] in entry(lab, host.edge, host.tenant, host.mac)["ips"], "the addresses"
        )


def test_a_host_that_only_receives_is_kept_and_one_that_does_neither_is_forgotten(forgetful):
    lab = forgetful
    senders = new_hosts(lab, *PLACES.values())
    sink, idle = new_hosts(lab, "e1", "e1", tenant=senders[0].tenant, announced=False)
    lab.settle()
    Tap(lab, sink).send(raw(sink.mac, BROADCAST))
    wait_for(lambda: located(lab, sink), "the host")
    streams = [Stream(lab, sender, [sink]) for sender in senders]
    with meanwhile(*(stream.step for stream in streams)), lab.freeze("central"):
        for _ in range(2):  # the idle host is the clock: each time it is forgotten, a timeout has passed
            Tap(lab, idle).send(raw(idle.mac, BROADCAST))
            wait_for(lambda: entry(lab, "e1", idle.tenant, idle.mac), "the idle host")
            wait_for(lambda: not entry(lab, "e1", idle.tenant, idle.mac), "its timeout")
        assert entry(lab, "e1", sink.tenant, sink.mac)
    wait_for(lambda: not entry(lab, "e1", sink.tenant, sink.mac), "the timeout of the host that was sent to")


def test_ip_addresses_age_but_for_the_latest(forgetful):
    (host,) = new_hosts(forgetful, "e1")
    announce(forgetful, host, [f"10.7.0.{number}" for number in range(1, 9)])
    wait_for(
        lambda: entry(forgetful, "e1", host.tenant, host.mac)["ips"] == ["10.7.0.8"], "the others to go", 15
    )


def test_a_new_mac_address_wins_over_old_ip_addresses_and_a_full_budget_is_shown(lab):
    guest, peer = new_hosts(lab, "e1", "e2")
    lab.settle()
    announce(lab, guest, [f"10.7.{number // 200}.{number % 200 + 1}" for number in range(520)])
    tap, frame = Tap(lab, peer), raw("02:77:00:00:00:01", peer.mac)
    Tap(lab, guest).send(frame)
    tap.expect(frame)
    warning = f"port {guest.name!r} has used its budget of 512 addresses"
    wait_for(lambda: warning in str(lab.status("e1")["warnings"]), "the agent's warning")
    wait_for(
        lambda: (
            warning in lab.run("central", *lab.commands.central("central")[:4], "status", "--api", lab.api())
        ),
        "central's",
    )


@pytest.mark.parametrize("stale_at", ["e1", "e2", "e4"])
def test_a_stale_binding_does_not_cost_even_a_single_request_its_answer(lab, stale_at):
    asker, former, holder = new_hosts(lab, "e1", stale_at, "e5")
    announce(lab, former, [holder.ip])
    wait_for(lambda: holder.ip in str(lab.status(route="/hosts")), "the C-LIB")
    lab.settle()
    tap, listener = Tap(lab, asker), Tap(lab, holder)
    tap.send(request := who_has(asker, holder.ip))
    wait_for(
        lambda: any(ARP in (one := Ether(data)) and one[ARP].psrc == holder.ip for data in tap.frames()),
        "the answer",
        10,
    )
    assert listener.count(request) == 1


class Router:
    """One of two that use the same virtual MAC address."""

    def __init__(self, lab, host, vlan):
        self.host, self._lab, self._vlan = host, lab, vlan

    def frame(self, source, target, payload):
        head = Ether(src=source, dst=target)
        return (
            bytes(head / Dot1Q(vlan=self._vlan, type=0x88B6) / payload.ljust(46))
            if self._vlan
            else raw(source, target, payload)
        )

    def advertise(self):
        Tap(self._lab, self.host).send(self.frame(VIRTUAL, "01:00:5e:00:00:12", b"I am master"))

    def streams(self, client):
        return [
            Stream(self._lab, client, [self.host], lambda payload: self.frame(client.mac, VIRTUAL, payload)),
            Stream(self._lab, self.host, [client], lambda payload: self.frame(VIRTUAL, client.mac, payload)),
        ]


@pytest.mark.parametrize("vlans", [(10, 20), (0, 0)], ids=["each in its VLAN", "untagged"])
@pytest.mark.parametrize("place", PLACES)
def test_two_routers_with_one_virtual_mac_address_both_work(lab, place, vlans):
    one, two, *clients = new_hosts(lab, "e1", PLACES[place], "e1", "e3", "e5")
    routers = [Router(lab, host, vlan) for host, vlan in zip((one, two), vlans, strict=True)]
    lab.settle()
    for router in routers * (1 if vlans[0] else 3):
        router.advertise()
        pass_through(lab, router.host, clients[0])
        lab.settle()
    streams = [stream for client in clients for router in routers for stream in router.streams(client)]
    for stream in streams * 3:
        stream.step()
    with lab.stop("e1", "agent"):
        pass
    lab.settle()
    for stream in streams:
        stream.step()
    lab.remove_host(two)
    wait_for(lambda: entry(lab, "e1", one.tenant, VIRTUAL)["shared_with"] == [], "one holder to be left")
    for stream in routers[0].streams(clients[-1]):
        stream.step()


@pytest.mark.parametrize("lock", [False, True], ids=["declared", "locked"])
@pytest.mark.parametrize("place", PLACES)
def test_a_port_that_sends_as_a_declared_host_takes_none_of_its_frames_away(lab, place, lock):
    owner, impostor, *clients = new_hosts(lab, "e1", PLACES[place], "e1", "e3", "e5", PLACES[place])
    if lock:
        lab.run("e1", "ovs-vsctl", "set", "Interface", owner.name, "external_ids:locked=true")
    pass_through(lab, owner, clients[0])
    lab.settle()
    spy, streams = Tap(lab, impostor), [Stream(lab, client, [owner]) for client in clients]

    def pose():
        spy.send(raw(owner.mac, clients[0].mac, b"as the owner"))
        pass_through(lab, impostor, clients[0])
        lab.settle()

    def may_be_misled(edge):
        """By the impostor's filter, until it hears that the address is shared."""
        is_elsewhere = owner.edge not in (edge, impostor.edge)
        return is_elsewhere and impostor.edge in (edge, *lab.status(edge)["filters"])

    steps = [stream.step for stream, one in zip(streams, clients, strict=True) if not may_be_misled(one.edge)]
    with meanwhile(*steps):
        pose()
    overheard = len(spy.frames())
    with meanwhile(*(stream.step for stream in streams)):
        for _ in range(3):
            pose()
    assert located(lab, owner) == ["e1"]
    if lock:
        assert [frame for frame in spy.frames()[overheard:] if b"stream of" in frame] == []
        assert counter(lab, impostor.edge, "refused_addresses")


@pytest.mark.parametrize("place", PLACES)
def test_a_locked_ip_address_is_steered_to_its_port_whoever_else_claims_it(lab, place):
    owner, impostor, client = new_hosts(lab, "e1", PLACES[place], "e5")
    lab.run("e1", "ovs-vsctl", "set", "Interface", owner.name, f"external_ids:locked-ips={owner.ip}")
    wait_for(lambda: entry(lab, "e1", owner.tenant, owner.mac)["ips"] == [owner.ip], "the locked address", 10)
    Tap(lab, impostor).send(
        Ether(src=impostor.mac, dst=BROADCAST) / ARP(op=2, hwsrc=impostor.mac, psrc=owner.ip)
    )
    pass_through(lab, impostor, client)
    lab.settle()
    assert entry(lab, "e1", owner.tenant, owner.mac)["ips"] == [owner.ip]
    explained = lab.status(route=f"/explain?src={client.mac}&dst={owner.ip}&tenant={owner.tenant}")
    assert explained["edges"][-1] == "e1"
    assert answers(lab, client, owner.ip)
