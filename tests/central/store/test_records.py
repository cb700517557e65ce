import asyncio

import pytest
from hypothesis import given
from hypothesis import strategies as st

from lazyctrl.central.changes import Unsaved
from lazyctrl.central.core import Central
from lazyctrl.central.group.groups import GroupsRecord
from lazyctrl.central.hosts.clib import key_of
from lazyctrl.central.store.records import Records
from lazyctrl.central.store.store import FILE_NAME, SqliteStore
from lazyctrl.wire.links import messages as m
from support.damage import any_bytes
from support.overlay_parts import ip, mac

# Later releases must go on reading these bytes, so they are never written anew.
VERSION_1 = {
    "format": b"1",
    "groups": b'{"groups":[["e2","e1"]],"guests":{"e1":["e3"]},"origin":"abc"}',
    "edge/e1": b'{"identity":{"name":"e1","address":1,"mac":"AgAAAAAB","datapath_id":"AAAAAAAAAAE="},'
    b'"report":{"type":"Report","advert":{"edge":1,"version":5,"filter":"AQH/","tenants":[7]},'
    b'"version":6,"since":null,"hosts":[{"tenant":7,"mac":"AgAAAAAJ","ips":["CgAACQ=="]}]}}',
}


def started(stored):
    records = Records(stored, "the store")
    central = Central(m.Settings(), 5, records.starting_groups(None, static=False))
    for record in records.edges:
        central.recall(record.identity, record.report)
    central.settle(0)
    return records, central


def test_records_of_version_1_are_read_and_written_back_the_same():
    records, central = started(VERSION_1)
    assert (central.clib.macs, central.clib.ips) == ({key_of(7, mac(9)): 1}, {key_of(7, ip(9)): 1})
    assert central.groups.members == [["e2", "e1"]]
    assert records.changes(central, Unsaved({"e1"}, groups=True)) == VERSION_1


def test_a_forgotten_edge_is_deleted():
    records, central = started(VERSION_1)
    central.forget(1)
    assert records.changes(central, central.changes.take_unsaved())["edge/e1"] is None


@pytest.mark.parametrize(
    ("origin", "static", "first"), [("abc", False, "e2"), ("abc", True, "given"), ("new", False, "given")]
)
def test_stored_groups_give_way_to_new_or_static_starting_groups(origin, static, first):
    groups = Records(VERSION_1, "").starting_groups(GroupsRecord([["given"]], {}, origin), static)
    assert groups.members[0][0] == first


def test_records_of_a_later_release_are_refused():
    with pytest.raises(ValueError, match="the store has format 2"):
        started(VERSION_1 | {"format": b"2", "groups": b"anything"})


@pytest.mark.parametrize(
    ("key", "old", "new"),
    [
        ("edge/e1", b'"since":null', b'"since":5'),
        ("edge/e1", b'"edge":1', b'"edge":2'),
        ("groups", b'"e2"', b'"e1"'),
        ("groups", b'"abc"', b'"","x":' + b"[" * 100_000),
    ],
    ids=["partial report", "another's report", "two memberships", "deep"],
)
def test_a_record_that_makes_no_sense_is_called_damaged(key, old, new):
    with pytest.raises(ValueError, match="the store is damaged"):
        started(VERSION_1 | {key: VERSION_1[key].replace(old, new)})


@pytest.mark.parametrize("key", VERSION_1)
@given(data=st.data())
def test_any_bytes_give_a_working_central_or_an_error_that_names_the_store(key, data):
    try:
        _, central = started(VERSION_1 | {key: data.draw(any_bytes(VERSION_1[key]))})
    except ValueError as error:
        assert str(error).startswith("the store")
    else:
        assert central.groups.memberships.keys() == central.edges.keys()


def test_the_store_keeps_what_was_written_and_not_what_was_deleted(tmp_path):
    async def reopen(changes):
        store = SqliteStore(tmp_path)
        found = await store.load("")
        await store.commit(changes)
        await store.close()
        return {key: entry.value for key, entry in found.items()}

    assert asyncio.run(reopen(VERSION_1 | {"old": b""})) == {}
    asyncio.run(reopen({"old": None}))
    assert asyncio.run(reopen({})) == VERSION_1


def test_a_file_that_is_no_database_is_refused_and_kept(tmp_path):
    (tmp_path / FILE_NAME).write_bytes(b"not a database" * 100)
    with pytest.raises(ValueError, match="is damaged"):
        SqliteStore(tmp_path)
    assert (tmp_path / FILE_NAME).read_bytes() == b"not a database" * 100
