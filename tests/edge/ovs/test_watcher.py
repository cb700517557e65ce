"""Against a real ovsdb-server with no switch, so the tests give out port numbers themselves."""

import asyncio
import contextlib
import json
import os
import subprocess

import pytest
import uvloop

from lazyctrl.edge.hosts.ports import Port
from lazyctrl.edge.ovs.bridge_config import LIVE_KEY, BridgeConfig, Plan
from lazyctrl.edge.ovs.connection import Poller
from lazyctrl.edge.ovs.ovsdb import Database
from lazyctrl.edge.ovs.watcher import Watcher
from lazyctrl.lab.waiting import wait_for
from lazyctrl.wire.streams import unix_socket

PLAN = Plan("e1", "br-int", "192.0.2.1", ("192.0.2.9",), "netdev")


class Server:
    def __init__(self, folder):
        self.folder = folder
        self._environment = os.environ | dict.fromkeys(("OVS_RUNDIR", "OVS_DBDIR", "OVS_LOGDIR"), str(folder))
        self._environment["PATH"] += ":/usr/local/sbin:/usr/sbin"

    def run(self, *words):
        return subprocess.check_output(words, env=self._environment, text=True).strip()

    def vsctl(self, line):
        return self.run("ovs-vsctl", "--no-wait", *line.split())

    def add_port(self, name, number):
        self.vsctl(f"add-port br-int {name} -- set Interface {name} ofport={number} external_ids:tenant=7")

    def start(self):
        command = ["ovsdb-server", "--remote=punix:db.sock", "-vsyslog:off"]
        self._process = subprocess.Popen(command, env=self._environment)
        wait_for(lambda: unix_socket(self.folder / "db.sock"), "ovsdb-server").close()
        self.vsctl("init")

    def stop(self):
        self._process.kill()
        self._process.wait()


@pytest.fixture
def server(tmp_path):
    """Its socket's path is too long for the kernel."""
    server = Server(tmp_path / ("long" * 30))
    server.folder.mkdir()
    server.run("ovsdb-tool", "create")
    try:
        server.start()
        yield server
    finally:
        server.stop()


@contextlib.contextmanager
def watching(server, plan=PLAN):
    """Gives the watcher, and a function that runs it until a condition holds."""

    def until(condition):
        runner.run(asyncio.to_thread(wait_for, lambda: task.done() or condition(), "the watcher"))
        assert not task.done(), task.exception()

    with asyncio.Runner(loop_factory=uvloop.new_event_loop) as runner:
        watcher = Watcher(server.folder, plan, lambda _: None)
        task = runner.get_loop().create_task(watcher.run())
        yield watcher, until


def is_wired(watcher):
    return watcher.bridge_config and not watcher.bridge_config.operations and not watcher.trouble


def test_a_bridge_is_made_and_its_ports_are_followed_pinned_and_marked(server, tmp_path):
    with watching(server, PLAN._replace(pki=tmp_path)) as (watcher, until):
        until(lambda: is_wired(watcher))
        assert server.vsctl("get-controller br-int") == "ssl:192.0.2.9:6653"
        server.add_port("é", 5)
        until(lambda: watcher.bridge_config.ports == [Port("é", 5, 7)])
        watcher.mark_live(watcher.bridge_config.ports)
        until(lambda: server.vsctl("get Interface é ofport_request") == "5")
        assert server.vsctl(f"get Interface é external_ids:{LIVE_KEY}") == '"7"'
        server.vsctl("remove Interface é external_ids tenant -- set Port é tag=9")
        until(lambda: watcher.bridge_config.ports == [Port("é", 5, 9)])
        server.vsctl("clear Port é tag")
        until(lambda: watcher.bridge_config.ports == [])
        watcher.set_controllers(("192.0.2.8", "192.0.2.9"))
        until(lambda: server.vsctl("get-controller br-int") == "ssl:192.0.2.8:6653\nssl:192.0.2.9:6653")


def test_a_row_that_has_only_defaults_is_read_too(server):
    server.vsctl("add-br br-int -- --id=@t create Flow_Table name=t -- set Bridge br-int flow_tables:0=@t")
    with watching(server) as (watcher, until):
        until(lambda: is_wired(watcher))


def test_the_ports_stay_while_the_server_is_away_and_are_followed_when_it_is_back(server):
    server.vsctl("add-br br-int")
    server.add_port("old", 5)
    with watching(server) as (watcher, until):
        until(lambda: is_wired(watcher))
        server.stop()
        until(lambda: "Connection refused" in (watcher.trouble or ""))
        assert watcher.bridge_config.ports == [Port("old", 5, 7)]
        server.start()
        server.vsctl("del-port old")
        server.add_port("new", 6)
        until(lambda: is_wired(watcher) and watcher.bridge_config.ports == [Port("new", 6, 7)])


def test_the_ports_are_followed_across_a_change_of_schema(server):
    server.vsctl("add-br br-int")
    server.add_port("p", 5)
    with watching(server) as (watcher, until):
        until(lambda: is_wired(watcher))
        schema = json.loads(server.run("ovsdb-client", "get-schema"))
        (server.folder / "schema").write_text(json.dumps(schema | {"version": "99.0.0"}))
        server.run("ovsdb-client", "convert", server.folder / "schema")
        server.vsctl("set Interface p ofport=6")
        until(lambda: watcher.bridge_config.ports == [Port("p", 6, 7)])


def test_a_transaction_that_is_refused_is_told_and_tried_again(server):
    server.vsctl("add-br other -- add-port other br-int-vxlan")
    with watching(server) as (watcher, until):
        until(lambda: "constraint violation" in (watcher.trouble or ""))
        server.vsctl("del-br other")
        until(lambda: is_wired(watcher))


@pytest.mark.parametrize(
    ("meanwhile", "request_then"),
    [("external_ids:note=x", "5"), ("ofport=6", "[]"), ("ofport_request=8", "8")],
)
def test_a_port_is_pinned_only_if_its_number_and_request_are_as_they_were_read(
    server, meanwhile, request_then
):
    async def pin():
        async with Database.open(server.folder / "db.sock") as database:
            config = BridgeConfig(database.read(), PLAN)
            server.vsctl(f"set Interface p {meanwhile}")
            await database.transact(config.marks(config.ports))
            assert LIVE_KEY in max(database.read().interfaces.values()).external_ids

    server.vsctl("add-br br-int")
    server.add_port("p", 5)
    uvloop.run(pin())
    assert server.vsctl("get Interface p ofport_request") == request_then


def test_an_idle_connection_sets_no_timer_and_takes_no_notice_of_other_columns(server):
    timers = []

    class Noting(Poller):
        timer_wait = timers.append

    async def idle():
        async with Database.open(server.folder / "db.sock") as database:
            database.read()
            server.vsctl("set Interface br-int statistics:rx_packets=1")
            await database.transact([{"op": "comment", "comment": "a round trip"}])
            woken = asyncio.Event()
            woken.set()
            await Noting(woken).block(database.wait)
            assert (timers, database.has_changed) == ([], False)

    server.vsctl("add-br br-int")
    uvloop.run(idle())
