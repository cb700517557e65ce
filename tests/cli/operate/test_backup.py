import asyncio
import json

import pytest

from lazyctrl.central.store.etcd import EtcdStore
from lazyctrl.central.store.store import FILE_NAME, SqliteStore
from lazyctrl.cli.main import main
from lazyctrl.lab.spec import CENTRAL
from lazyctrl.lab.waiting import wait_for
from support.etcd import running_etcd
from support.labs import running

RECORDS = {
    "state/format": b"1",
    "state/groups": b'{"groups":[["e2","e1"],["e3"]]}',
    "state/edge/e1": b'{"identity":{"name":"e1","address":1,"mac":"AgAAAAAB","datapath_id":"AAAAAAAAAAE="},'
    b'"report":{"type":"Report","advert":{"edge":1,"version":5,"filter":"AQH/"},"version":6,"since":null}}',
}


@pytest.fixture(scope="module")
def etcd(tmp_path_factory):
    with running_etcd(tmp_path_factory.mktemp("etcd")) as etcd:
        yield etcd


class Place:
    def __init__(self, flags, open_store):
        self.flags, self._open = list(map(str, flags)), open_store

    def holds(self, changes=None):
        async def run():
            store = self._open()
            try:
                if changes:
                    await store.commit(changes)
                return {key: one.value for key, one in (await store.load("state/")).items()}
            finally:
                await store.close()

        return asyncio.run(run())


@pytest.fixture
def place(request, tmp_path):
    def make(kind, name="state"):
        if kind == "sqlite":
            (folder := tmp_path / name).mkdir()
            return Place(["--state-dir", folder], lambda: SqliteStore(folder))
        etcd = request.getfixturevalue("etcd")
        assert etcd.ctl("del", "--prefix", "/")
        return Place(["--store", etcd.url], lambda: EtcdStore(etcd.endpoints))

    return make


@pytest.fixture
def backup(place, tmp_path):
    source = place("sqlite", "source")
    source.holds(RECORDS)
    assert main(["backup", str(tmp_path / "backup.json"), *source.flags]) == 0
    return str(tmp_path / "backup.json")


@pytest.mark.parametrize("source", ["sqlite", "etcd"])
@pytest.mark.parametrize("target", ["sqlite", "etcd"])
def test_either_store_takes_back_the_backup_of_either(place, tmp_path, capsys, source, target):
    first, path = place(source, "first"), str(tmp_path / "backup.json")
    first.holds(RECORDS)
    assert main(["backup", path, *first.flags, "--json"]) == 0
    assert json.loads(capsys.readouterr().out) == {"edges": 1, "groups": 2, "revoked": 0}
    second = place(target, "second")
    assert main(["restore", path, *second.flags]) == 0
    assert second.holds() == RECORDS


@pytest.mark.parametrize("kind", ["sqlite", "etcd"])
def test_a_state_is_replaced_only_on_request_and_what_it_has_revoked_stays_so(place, backup, capsys, kind):
    revoked = {"state/revoked": b'["AAAAAAAAAAAAAAAAAAAAAA=="]'}
    target, later = place(kind), RECORDS | revoked | {"state/groups": b'{"groups":[]}', "state/edge/x": b"{}"}
    target.holds(later)
    assert main(["restore", backup, *target.flags]) == 1
    assert "--replace" in capsys.readouterr().err and target.holds() == later
    assert main(["restore", backup, *target.flags, "--replace"]) == 0
    assert target.holds() == RECORDS | revoked


def test_a_store_that_controllers_use_is_not_restored(place, backup, capsys):
    target = place("etcd")
    target.holds({"cluster/controller/c1": b"{}"})
    assert main(["restore", backup, *target.flags]) == 1
    assert "stop the controllers first" in capsys.readouterr().err


def test_a_damaged_database_is_set_aside(place, backup, tmp_path):
    target = place("sqlite")
    (tmp_path / "state" / FILE_NAME).write_bytes(b"damaged" * 1000)
    assert main(["restore", backup, *target.flags]) == 1
    assert main(["restore", backup, *target.flags, "--replace"]) == 0
    assert target.holds() == RECORDS
    assert (tmp_path / "state" / f"damaged-{FILE_NAME}").read_bytes() == b"damaged" * 1000


@pytest.mark.parametrize(
    ("document", "cause"),
    [
        ([], "is not what `lazyctrl backup` writes"),
        ({"lazyctrl_backup": 2, "records": {}}, "has format 2"),
        ({"lazyctrl_backup": 1, "records": {}}, "holds no network's state"),
        ({"lazyctrl_backup": 1, "records": {"state/format": 1, "cluster/leader": {}}}, "which no backup has"),
        ({"lazyctrl_backup": 1, "records": {"state/format": 1, "state/groups": 5}}, "damaged"),
    ],
)
def test_a_file_that_is_no_backup_changes_nothing(place, tmp_path, capsys, document, cause):
    target = place("sqlite")
    target.holds(RECORDS)
    (tmp_path / "file").write_text(json.dumps(document))
    assert main(["restore", str(tmp_path / "file"), *target.flags, "--replace"]) == 1
    assert cause in capsys.readouterr().err and target.holds() == RECORDS


def test_a_backup_that_fails_leaves_the_last_one_whole(place, backup, capsys, tmp_path):
    before = (tmp_path / "backup.json").read_bytes()
    assert main(["backup", backup, *place("sqlite").flags]) == 1
    assert f"has no {FILE_NAME}" in capsys.readouterr().err
    assert (tmp_path / "backup.json").read_bytes() == before


def test_a_running_central_is_backed_up_and_comes_back_from_that(tmp_path, capsys):
    def groups():
        return [sorted(group["members"]) for group in lab.status()["groups"]]

    def take():
        capsys.readouterr()
        return main(["backup", *words, "--json"]) == 0 and json.loads(capsys.readouterr().out)["edges"] == 3

    with running([["e1", "e3"], ["e2"]]) as lab:
        state, before = lab.sandbox.folder / CENTRAL / "state", groups()
        words = str(tmp_path / "backup.json"), "--state-dir", str(state)
        wait_for(take, "a backup of all edges")
        assert main(["restore", *words, "--replace"]) == 1  # while central has the folder
        for edge in lab.spec.edges:
            lab.sandbox.stop(edge, "agent")
        with lab.stop(CENTRAL):
            for path in state.glob(f"{FILE_NAME}*"):
                path.unlink()
            assert main(["restore", *words]) == 0
        assert wait_for(groups, "central") == before
        assert [edge["name"] for edge in lab.status()["edges"]] == lab.spec.edges
