"""A real central and its API on loopback, whose edges are only entries in its state."""

import asyncio
import contextlib
import threading

from lazyctrl.bloom import BloomFilter
from lazyctrl.central.api import routes
from lazyctrl.central.api.networks import LARGE_BODIES
from lazyctrl.central.daemon import Config, Daemon
from lazyctrl.central.fabric.power import FabricConfig, Order, Power
from lazyctrl.central.group.groups import GroupsRecord
from lazyctrl.central.store.records import Records
from lazyctrl.central.store.store import SqliteStore
from lazyctrl.wire.addresses import address_of
from lazyctrl.wire.http.client import fetch
from lazyctrl.wire.http.server import Api
from lazyctrl.wire.links import messages as m
from lazyctrl.wire.tls.security import Security


class StandIns:
    def __init__(self, loop):
        self._loop = loop

    def ask(self, route, **body):
        return fetch(self.url, route, body, timeout=120)

    def do(self, action):
        """Runs in central's own thread."""

        async def act():
            result = action()
            return await result if asyncio.iscoroutine(result) else result

        return asyncio.run_coroutine_threadsafe(act(), self._loop).result()

    async def start(self, folder, groups):
        config = Config("127.0.0.1", "central", folder, max(map(len, groups)), groups=GroupsRecord(groups))
        self.store = SqliteStore(folder)
        self.daemon = Daemon(config, Security(), self.store, Records({}, None))
        self.daemon.leading, self.central = True, self.daemon.central
        self.daemon._declarer.set_leading(True)
        routes.add_routes(self.daemon)
        api = Api(folder, self.daemon.gets, self.daemon.posts, LARGE_BODIES)
        self.server = await api.serve("127.0.0.1", 0)
        self._local = await api.serve_locally()
        self.port = self.server.sockets[0].getsockname()[1]
        self.url = f"http://127.0.0.1:{self.port}"

    def join(self, name, hosts=2):
        central, number = self.central, len(self.central.edges) + 1
        address, now = address_of("198.18.1.0") + number, self._loop.time()
        central.hello(m.Hello(m.Identity(name, address, number.to_bytes(6), number.to_bytes(8))), now)
        serials = [256 * number + place for place in range(hosts)]
        listed = [m.Host(1 + n % 256, b"\2" + n.to_bytes(5), (b"\x0a" + n.to_bytes(3),)) for n in serials]
        advert = m.Advert(address, 1, BloomFilter.of([]).encode(), tuple(host.tenant for host in listed))
        central.from_agent(address, m.Report(advert, 1, None, tuple(listed)))
        central.from_agent(address, m.EdgeKeepAlive(1, ready=True))
        central.wheel.liveness[address].bridge_silence = 0
        central.settle(now + number)  # past the pause between briefings

    def count_flows(self, source, target, flows):
        """Central gets to see those between groups."""
        one, other = (self.central.edges.by_name[name].address for name in (source, target))
        local = other in self.central.groups.memberships[one].group
        self.central.measurements.add({one: {other: flows}}, local)
        self.central.router.requests[one] += 0 if local else flows

    def add_sleeping_fabric(self, fabric):
        self.daemon.power = Power(FabricConfig(fabric, "10.0.0.0/8"), 0)
        self.daemon.power.done(Order(False, frozenset(fabric.turning_points)), worked=True)


@contextlib.contextmanager
def central_with(folder, groups, hosts=2):
    loop = asyncio.new_event_loop()
    thread = threading.Thread(target=loop.run_forever, daemon=True)
    thread.start()
    network = StandIns(loop)
    try:
        network.do(lambda: network.start(folder, groups))
        network.do(lambda: [network.join(name, hosts) for members in groups for name in members])
        yield network
    finally:
        network.do(network.server.close)
        network.do(network.store.close)
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.close()
