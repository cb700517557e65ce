"""The programs in examples/, as a user runs them."""

import re
import subprocess
import sys

from scapy.layers.inet import ICMP
from scapy.layers.vxlan import VXLAN
from scapy.utils import rdpcap

from support.labs import require_lab
from support.manual import ROOT


def output_of(example, folder):
    require_lab()
    done = subprocess.run(
        [sys.executable, ROOT / "examples" / example], cwd=folder, capture_output=True, text=True
    )
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout


def test_only_lazy_mode_keeps_a_groups_ping_from_central(tmp_path):
    printed = output_of("first_packets.py", tmp_path)
    asked = [int(count) > 0 for count in re.findall(r": (\d+) requests", printed)]
    assert asked == [True, True, False, True], printed


def test_a_cut_tunnel_is_gone_round_and_a_moved_host_is_followed(tmp_path):
    printed = output_of("failover.py", tmp_path)
    assert "the way is now e1 > e3 > e2\n" in printed and "the move paused" in printed
    lost, sent = map(int, re.search(r"lost (\d+) of (\d+)", printed).groups())
    assert 0 < lost < sent


def test_a_routed_ping_is_captured_and_a_dropped_port_explained(tmp_path):
    printed = output_of("routed_networks.py", tmp_path)
    assert "bytes from 10.2.0.2" in printed and "ttl=63" in printed and "pings" in printed.splitlines()[-1]
    packets = rdpcap(str(tmp_path / "tunnel.pcap"))
    assert f"captured {len(packets)} packets" in printed
    assert {packet[ICMP].type for packet in packets if VXLAN in packet and ICMP in packet} == {8, 0}


def test_each_example_has_a_test():
    own = (ROOT / "tests/lab/test_examples.py").read_text()
    assert [path.name for path in (ROOT / "examples").glob("*.py") if f'"{path.name}"' not in own] == []
