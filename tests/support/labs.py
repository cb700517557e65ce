"""Labs for tests, and ways to send and watch frames in them."""

import contextlib
import itertools
import os
import signal
import socket
import struct
from collections import Counter

import pytest
from scapy.layers.inet import IP, UDP
from scapy.layers.l2 import ARP, Ether

from lazyctrl.lab.machines import check_tools
from lazyctrl.lab.network import Lab
from lazyctrl.lab.spec import Host, Spec
from lazyctrl.lab.waiting import slowdown, wait_for
from lazyctrl.wire.layout import Table
from support.needs import needs
from support.patched_ovs import best_prefix, patched_prefix

BROADCAST = "ff:ff:ff:ff:ff:ff"
KINDS = ("agent", "native")
DATAPATH = os.environ.get("LAZYCTRL_TEST_DATAPATH", "netdev")
# A test that is not about failures should not see one because the machine is busy.
PATIENT = ["--misses", "20", "--arp-wait", str(min(0.5 * slowdown(), 1))]
PATIENT += ["--keepalive", str(min(0.5 * slowdown(), 60))]
PLAIN = [*PATIENT, "--no-guests"]  # every new flow across groups then asks central

_numbers = itertools.count(1000)


@needs("root")
def require_lab(spec=None):
    """Skips where no lab can run, except in CI, where it fails."""
    try:
        if os.geteuid():
            raise OSError("a lab needs root")
        check_tools(spec or Spec(["e1"]))
    except OSError as error:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(str(error))


@contextlib.contextmanager
def running(groups, gfib="agent", flags=PATIENT, static=True, **spec):
    """The agent's G-FIB runs on the system's Open vSwitch, and the native one on the patched."""
    require_lab()
    if gfib != "agent":
        spec.setdefault("ovs", best_prefix() if gfib == "auto" else str(patched_prefix()))
    spec.setdefault("datapath", DATAPATH)
    edges = spec.pop("edges", sorted(edge for group in groups or () for edge in group))
    flags = [*flags, *(["--static-groups"] if static else [])]
    with running_spec(Spec(edges, groups, central_flags=flags, gfib=gfib, **spec)) as lab:
        yield lab


@contextlib.contextmanager
def running_spec(spec):
    require_lab(spec)
    with Lab.up(spec) as lab:
        try:
            yield lab
            assert lab.crashed() == []
        except BaseException:
            print(logs(lab))
            raise


def tidy(lab, keep=0):
    """Removes all hosts but the first `keep`, and checks all views and tables from scratch."""
    for host in lab.spec.hosts[keep:]:
        lab.remove_host(host)
    lab.settle()
    lab.check_tables()


def logs(lab):
    found = [*lab.sandbox.folder.glob("*/central.log"), *sorted(lab.sandbox.folder.glob("*/agent.log"))]
    return "".join(f"--- {path.parent.name}\n{path.read_text()}" for path in found)


def fresh_number():
    return next(_numbers)


def new_hosts(lab, *edges, tenant=None, **options):
    """One host on each edge named, by default in a tenant of their own."""
    tenant = tenant or fresh_number()
    hosts = []
    for edge in edges:
        serial = fresh_number()
        hosts.append(Host(f"h{serial}", edge, tenant=tenant, **{"number": serial, **options}))
    lab.add_hosts(hosts)
    return hosts


def answers(lab, source, address, *options, wait=5):
    """Whether one single ping is answered."""
    try:
        lab.run(source.name, "ping", "-n", "-c", 1, "-W", wait * slowdown(), *options, address)
    except OSError:
        return False
    return True


def heed_interrupts():
    """A `preexec_fn`. A test run in a script's background ignores SIGINT, and so would its children."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)


def all_answer(lab):
    first, *others = lab.hosts.values()
    return all(answers(lab, first, other.ip) for other in others)


def located(lab, host):
    listed = lab.status(route="/hosts")["hosts"]
    return [one["edge"] for one in listed if (one["tenant"], one["mac"]) == (host.tenant, host.mac)]


def requests(lab):
    return lab.status()["requests"]["total"]


def counter(lab, edge, name):
    return lab.status(edge)["counters"][name]


def rules(lab, edge, *match):
    dump = lab.run(edge, "ovs-ofctl", "-O", "OpenFlow13", "--no-stats", "dump-flows", "br-int", *match)
    return sorted(line.strip() for line in dump.splitlines() if f" table={Table.RECENT:d}, " not in line)


def datagram(source, target, payload, port=9, **ethernet):
    ethernet = {"src": source.mac, "dst": target.mac, **ethernet}
    return Ether(**ethernet) / IP(src=source.ip, dst=target.ip) / UDP(sport=port, dport=9) / payload


def who_has(source, ip, **ethernet):
    ethernet = {"src": source.mac, "dst": BROADCAST, **ethernet}
    return Ether(**ethernet) / ARP(hwsrc=ethernet["src"], psrc=source.ip, pdst=ip)


def rarp(host):
    """What QEMU sends after a migration."""
    return Ether(src=host.mac, dst=BROADCAST, type=0x8035) / bytes(
        ARP(op=3, hwsrc=host.mac, hwdst=host.mac, psrc="0.0.0.0", pdst="0.0.0.0")
    )


class Tap:
    """A packet socket on a host's device, or on all devices of a node."""

    def __init__(self, lab, node, device="eth0"):
        with lab.sandbox.inside(getattr(node, "name", node)):
            self._socket = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, socket.htons(3))
            if device:
                self._socket.bind((device, 0))
        self._socket.setsockopt(socket.SOL_SOCKET, 33, 32 << 20)  # SO_RCVBUFFORCE
        self._socket.setsockopt(263, 8, 1)  # PACKET_AUXDATA, for the VLAN tag that the kernel takes off
        self._frames = []
        self.devices = Counter()

    def __del__(self):
        self._socket.close()

    def send(self, *frames):
        for frame in frames:
            self._socket.send(bytes(frame))

    def frames(self):
        with contextlib.suppress(OSError):
            while True:
                data, extra, _, (device, _, direction, *_) = self._socket.recvmsg(
                    65536, 64, socket.MSG_DONTWAIT
                )
                status, tag, kind = struct.unpack("I12xHH", extra[0][2])
                if direction != socket.PACKET_OUTGOING:
                    self._frames.append(
                        data[:12] + struct.pack("!HH", kind, tag) * bool(status & 16) + data[12:]
                    )
                    self.devices[device] += 1
        return self._frames

    def count(self, frame):
        return self.frames().count(bytes(frame))

    def expect(self, *frames):
        wanted = {bytes(frame) for frame in frames}
        wait_for(lambda: wanted <= set(self.frames()), f"{len(wanted)} frames", timeout=15)
