import pytest
from msgspec.structs import replace

from lazyctrl.bloom import BloomFilter, mac_key
from lazyctrl.edge.group.filters import Filters
from lazyctrl.edge.hosts.lfib import LocalFib
from lazyctrl.edge.hosts.ports import Limits, Port
from lazyctrl.edge.hosts.publisher import Publisher
from lazyctrl.edge.outbox import Outbox
from lazyctrl.edge.signals import Holds
from lazyctrl.wire.links.messages import Exclusion, Host, Settings, Standing
from support.overlay_parts import advert, mac

PORT = Port("p", 1, 1)
LEARNED = Standing(learned=True)


def publishing(*hosts, version=100):
    lfib = LocalFib(Limits())
    lfib.set_ports([PORT])
    for host in hosts:
        lfib.learn(PORT, mac(host), 0)
    publisher = Publisher(5, lfib, version)
    publisher.publish(Settings())
    return lfib, publisher


def test_a_report_has_only_what_changed_since_the_last():
    lfib, publisher = publishing(1, 2)
    assert publisher.publish(Settings()) is None
    lfib.forget((1, mac(1)))
    lfib.learn(PORT, mac(3), 0)
    report = publisher.publish(Settings())
    assert (report.since, report.version) == (101, 102)
    assert (report.hosts, report.gone) == ((Host(1, mac(3), standing=LEARNED),), ((1, mac(1)),))
    assert report.advert == replace(advert(5, 102, hosts=(2, 3)), endings=bytes((0, 2, 0, 3)))
    publisher.mark_stale()
    assert publisher.publish(Settings(filters=9)).advert == advert(5, 103, hosts=(2, 3))


def test_an_excluded_host_is_reported_and_left_out_of_the_filter():
    lfib, publisher = publishing()
    lfib.learn(PORT, mac(1), 0)
    report = publisher.publish(Settings(excluded=frozenset({Exclusion(1)})))
    assert report.hosts == (Host(1, mac(1), standing=LEARNED),)
    assert mac_key(1, mac(1)) not in BloomFilter.decode(report.advert.filter)


@pytest.mark.parametrize(
    "earlier", [advert(5, 9000, hosts=(9,)), advert(5, 101, hosts=(9,))], ids=["later", "equal"]
)
def test_an_advert_that_a_peer_holds_from_an_earlier_run_is_outdone(earlier):
    _, publisher = publishing(1)
    filters, outbox = Filters(), Outbox()
    filters.follow([5], (), 0)
    filters.take([earlier], 0)
    assert filters.take([publisher.advert], 0) == []
    for now in (0, 1):
        filters.remind(outbox, now)
    ((reminder, to, _),) = outbox.datagrams
    assert to == (5,) and publisher.supersede(reminder)
    assert filters.take([publisher.advert], 0) == [5]
    assert filters.gfib.lookup(mac_key(1, mac(1))) == (5,)


def test_a_peer_that_is_in_step_or_behind_changes_nothing():
    _, publisher = publishing(1)
    assert not publisher.supersede(Holds.of(publisher.advert))
    assert not publisher.supersede(Holds.of(advert(5, 100)))
    assert publisher.version == 101


def test_two_runs_that_go_past_one_version_do_not_meet_it_or_each_other():
    runs = [publishing(version=version)[1] for version in (100, 5000)]
    for publisher in runs:
        publisher.raise_version_above(70_000)
    assert 80_000 < runs[0].version < runs[1].version - 1000
