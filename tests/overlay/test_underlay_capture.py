"""What tcpdump sees on a lab's underlay during a replay is the replayed traffic, and nothing else."""

import contextlib
import csv
import signal
from collections import Counter

import numpy as np
import pytest

from lazyctrl.cli.main import main
from lazyctrl.lab.replay.player import Replay
from lazyctrl.lab.replay.script import make_script
from lazyctrl.lab.sandbox import UNDERLAY
from lazyctrl.lab.spec import CENTRAL, Spec, numbered_edges
from lazyctrl.lab.waiting import wait_for
from lazyctrl.sim.control.traffic import host_ip
from lazyctrl.traffic import Placement, Site, open_trace, read_hosts, read_matrix
from lazyctrl.wire.addresses import ip_text
from lazyctrl.wire.layout import DETOUR_PORT, VXLAN_PORT
from support.labs import DATAPATH, running_spec

LAST_WORDS = b"the capture is complete"


@pytest.fixture
def script(tmp_path):
    """Two tenants on four racks. A third of the hosts only receive."""
    random = np.random.default_rng(0)
    tenant = random.integers(2, size=500) * 24
    src, dst = tenant + random.integers(16, size=500), tenant + random.integers(24, size=500)
    flows = tmp_path / "flows.csv"
    flows.write_text("time,src,dst\n" + "".join(f"{n / 250},h{src[n]},h{dst[n]}\n" for n in range(500)))
    sites = {f"h{host}": Site(f"rack{host % 4}", 7 + host // 24) for host in range(48)}
    return make_script(open_trace(flows), Placement(sites), edges=4, most=500)


@contextlib.contextmanager
def tcpdump(lab, path):
    command = ["tcpdump", "-Z", "root", "-n", "-U", "-B", 16384, "-i", "underlay", "-w", "-"]
    inside, log = lab.sandbox.folder / "underlay.pcap", lab.sandbox.log(UNDERLAY, "tcpdump")
    log.parent.mkdir(exist_ok=True)
    lab.sandbox.start(UNDERLAY, "tcpdump", ["sh", "-c", 'exec "$@" >"$0"', inside, *command])
    wait_for(lambda: log.exists() and "listening" in log.read_text(), "tcpdump to listen")
    yield
    # tcpdump drops what it has not yet written when it ends, so it must first have written a last packet.
    send = f"import socket; socket.socket(2, 2).sendto({LAST_WORDS}, ('{lab.spec.address('e1')}', 9))"
    lab.run(CENTRAL, lab.python, "-c", send)
    wait_for(lambda: LAST_WORDS in inside.read_bytes(), "tcpdump to catch up")
    lab.sandbox.stop(UNDERLAY, "tcpdump", signal.SIGTERM)
    assert "\n0 packets dropped by kernel" in log.read_text()
    path.write_bytes(inside.read_bytes())


def force_detour(lab, *edges):
    both = f"{{ {', '.join(map(lab.spec.address, edges))} }}"
    drop = f"ip saddr {both} ip daddr {both} udp dport {VXLAN_PORT} drop"
    rules = f"table bridge detour {{\nchain forward {{\ntype filter hook forward priority 0\n{drop}\n}}\n}}\n"
    lab.run(UNDERLAY, "nft", "-f", "-", feed=rules)
    wait_for(lambda: all(lab.status(edge)["detours"] for edge in edges), "a detour", 60)


def packets(lab, expression):
    inside = lab.sandbox.folder / "underlay.pcap"
    return len(lab.run(UNDERLAY, "tcpdump", "-Z", "root", "-nqr", inside, expression).splitlines())


def test_a_capture_of_the_underlay_converts_to_the_replayed_matrix(script, tmp_path, monkeypatch):
    """Filters of one bit an address cause bounces, and a cut between two edges causes a detour."""
    base = Spec(numbered_edges(1), central_flags=["--filter-bits", "1", "--misses", "10"], datapath=DATAPATH)
    replay = Replay(script, [["rack0", "rack1", "rack2"], ["rack3"]], base=base, rate=500)
    monkeypatch.chdir(tmp_path)
    with running_spec(replay.spec("lazy")) as lab:
        replay.prepare(lab)
        force_detour(lab, "e1", "e2")
        with tcpdump(lab, tmp_path / "underlay.pcap"):
            counts = replay.play(lab)
        assert counts["delivered"] == len(script) > 300 and counts["bounces"] > 0
        carries_ip = "udp[28:2] = 0x0800"
        for expression in (f"udp port {DETOUR_PORT} and {carries_ip}", "udp[28:2] = 0x88b5", "tcp"):
            assert packets(lab, expression) > 0, expression
        address = {switch: str(lab.spec.address(edge)) for switch, edge in replay.edges.items()}

    assert main(["traffic", "convert", "underlay.pcap", "--to", "pairs", "-o", "pairs.csv"]) == 0
    matrix = read_matrix("pairs.csv")
    assert set(matrix.names) == set(address.values())
    assert {frozenset((a, b)): flows for a, b, flows in matrix.pairs()} == {
        frozenset((address[a], address[b])): flows for a, b, flows in script.matrix.pairs()
    }

    assert main(["traffic", "convert", "underlay.pcap", "-o", "seen.csv"]) == 0
    name, sites = {host: ip_text(host_ip(host)) for host in script.hosts.tolist()}, script.sites
    with open("seen.csv") as file:
        seen = Counter((row["src"], row["dst"]) for row in csv.DictReader(file))
    assert seen == Counter((name[src], name[dst]) for src, dst in zip(script.src, script.dst, strict=True))
    assert read_hosts("seen.hosts.csv") == {
        name[host]: Site(address[sites.switches[sites.switch[host]]], sites.tenant[host]) for host in name
    }
