"""Declared networks in both stores, with writers that fail, overlap, or miss their answers."""

import asyncio
import contextlib
import itertools

import pytest

from lazyctrl.central.core import Central
from lazyctrl.central.group.groups import Groups
from lazyctrl.central.jobs.declaring import Declarer
from lazyctrl.central.networks.catalog import Catalog
from lazyctrl.central.networks.entries import read_entry
from lazyctrl.central.store import declared
from lazyctrl.central.store.backup import put_back, take
from lazyctrl.central.store.declared import Log, read_log
from lazyctrl.central.store.etcd import EtcdStore
from lazyctrl.central.store.records import FIRST_KEYS, PREFIX
from lazyctrl.central.store.store import SqliteStore
from lazyctrl.wire.links import messages as m
from lazyctrl.wire.links.networks import Network, Port
from support.etcd import running_etcd

# Later releases must go on reading these bytes, so they are never written anew.
VERSION_1 = {
    "declared/head": b'{"format":1,"first":3,"end":5,"next_tenant":100001,"token":"ab"}',
    "declared/page/000000000003": b'{"networks":[{"name":"web","subnets":["10.1.0.0/24"],"tenant":100000}],'
    b'"ports":[{"name":"a","network":"web","mac":"02:00:00:00:00:01","ips":["10.1.0.2"]}]}',
    "declared/page/000000000004": b'{"ports":[{"name":"e1/c","network":"web","mac":"02:00:00:00:00:02",'
    b'"ips":[],"owner":"e1"}],"gone_ports":["a"]}',
    "declared/page/000000000005": b'{"gone_networks":["web"]}',
}


@pytest.fixture(scope="module")
def etcd(tmp_path_factory):
    with running_etcd(tmp_path_factory.mktemp("etcd")) as etcd:
        yield etcd


@pytest.fixture(params=["sqlite", "etcd"])
def run(request, tmp_path):
    """Runs a coroutine function with an empty store."""
    if request.param == "etcd":
        etcd = request.getfixturevalue("etcd")
        assert etcd.ctl("del", "--prefix", "/")

    async def main(work):
        store = SqliteStore(tmp_path) if request.param == "sqlite" else EtcdStore(etcd.endpoints)
        async with contextlib.aclosing(Faulty(store)) as faulty:
            await work(faulty)

    return lambda work: asyncio.run(main(work))


class Faulty:
    """Each of `faults` befalls one commit: "fails" before it, "unanswered" or "repeated" after it."""

    def __init__(self, store):
        self.faults, self.load, self.aclose, self._store = [], store.load, store.close, store

    async def commit(self, changes, expect={}):  # noqa: B006
        fault = self.faults.pop(0) if self.faults else None
        revision = None if fault == "fails" else await self._store.commit(changes, expect)
        if fault in ("fails", "unanswered"):
            raise OSError("no answer")
        return await self._store.commit(changes, expect) if fault == "repeated" else revision


def leader(store):
    declarer = Declarer(
        Central(m.Settings(), 3, Groups([])), Log(store, PREFIX, FIRST_KEYS), dict, lambda: None
    )
    declarer.set_leading(True)
    return declarer


def declare(declarer, names, **keys):
    def fill(draft):
        draft.put("network", [read_entry("network", {"name": "web", "subnets": "10.0.0.0/15"})])
        draft.put("port", [read_entry("port", {"name": name, "network": "web", **keys}) for name in names])

    return declarer.change(fill, len(names))


async def stored(store):
    return (await leader(store).catalog()).ports


def test_format_1_opens_and_a_page_past_its_end_means_nothing():
    head, changes = read_log(VERSION_1)
    assert Catalog(changes, head.next_tenant).whole().networks == (Network("web", ("10.1.0.0/24",), 100_000),)
    assert list(Catalog(changes).ports.values()) == [Port("e1/c", "web", "02:00:00:00:00:02", (), owner="e1")]
    with pytest.raises(ValueError, match="format 2, and this release reads 1"):
        read_log({"declared/head": b'{"format":2}'})


def test_a_change_of_many_transactions_is_stored_whole_or_not_at_all(run):
    async def work(store):
        declarer, names = leader(store), [f"{number:0120}" for number in range(12_000)]
        await declare(declarer, ["first"])
        store.faults = [None, None, "fails"]
        with pytest.raises(OSError, match="safe to repeat"):
            await declare(declarer, names)
        assert not store.faults and len(await store.load(PREFIX + "declared/page/")) > 1
        assert list(await stored(store)) == ["first"]
        await declare(declarer, ["second"])
        assert list(await stored(store)) == ["first", "second"]
        await declare(declarer, names)
        assert await stored(store) == (await declarer.catalog()).ports and len(await stored(store)) == 12_002

    run(work)


@pytest.mark.parametrize("fault", ["unanswered", "repeated"])
def test_a_change_whose_answer_is_lost_is_made_once_and_its_address_is_not_given_again(run, fault):
    async def work(store):
        declarer, store.faults = leader(store), [fault]
        with pytest.raises(OSError) if fault == "unanswered" else contextlib.nullcontext():
            await declare(declarer, ["a"])
        await declare(declarer, ["b"])
        assert [port.ips for port in (await stored(store)).values()] == [("10.0.0.2",), ("10.0.0.3",)]

    run(work)


def test_two_controllers_that_both_take_themselves_for_the_leader_give_no_address_twice(run, monkeypatch):
    monkeypatch.setattr("lazyctrl.central.jobs.declaring._AGAIN", 0)

    async def work(store):
        calls = zip(itertools.cycle([leader(store), leader(store)]), map(str, range(60)), strict=False)
        outcomes = await asyncio.gather(
            *(declare(one, [name]) for one, name in calls), return_exceptions=True
        )
        ports = await stored(store)
        assert all(outcome is None or "nothing has changed" in str(outcome) for outcome in outcomes)
        assert ports.keys() == {str(number) for number, outcome in enumerate(outcomes) if outcome is None}
        assert len({port.ips for port in ports.values()}) == len(ports) >= 30

    run(work)


def test_pages_of_an_attempt_that_was_given_up_cannot_land_among_the_next_ones(run):
    async def work(store):
        declarer, commit, late = leader(store), store.commit, []
        await declare(declarer, ["first"])

        async def delayed(changes, expect):
            if not late and any("/page/" in key for key in changes):
                late.append((changes, expect))
                raise OSError("no answer")
            revision = await commit(changes, expect)
            if late and any("/page/" in key for key in changes):
                await commit(*late[0])
            return revision

        store.commit = delayed
        with pytest.raises(OSError):
            await declare(declarer, [f"old{number:0120}" for number in range(6000)])
        await declare(declarer, names := [f"new{number:0120}" for number in range(6000)])
        assert (await stored(store)).keys() == {"first", *names}

    run(work)


def test_a_log_that_has_grown_long_is_replaced_and_a_backup_has_all_of_it(run, monkeypatch):
    monkeypatch.setattr(declared, "_SPARE", 5)

    async def work(store):
        declarer = leader(store)
        keeping = asyncio.create_task(declarer.keep())
        for turn in range(40):
            await declare(declarer, ["a", "b"], hostname=f"h{turn}")
        async with declarer._lock:
            keeping.cancel()
        assert len(await store.load(PREFIX + "declared/page/")) <= 7
        backup, before = await take(store), await stored(store)
        await declare(declarer, ["c"])
        await put_back(store, backup, replace=True)
        assert await stored(store) == before and before["a"].hostname == "h39"

    run(work)
