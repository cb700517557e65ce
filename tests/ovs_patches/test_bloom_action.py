"""The patched switch, on its dummy datapath, against the Python filters and hand-packed messages."""

import os
import random
import socket
import struct
import subprocess
import tempfile
from contextlib import ExitStack
from pathlib import Path

import pytest

from lazyctrl.bloom.filter import MAX_BYTES, MAX_HASHES, BloomFilter, hashes_of
from lazyctrl.bloom.keys import ip_key, mac_key
from support.patched_ovs import patched_prefix

REG0, REG1, XXREG1, IP_DST, ETH_TYPE = 0x00010004, 0x00010204, 0x0001E010, 0x00001004, 0x00000602
ERROR, FLOW_MOD, BARRIER_REQUEST, BARRIER_REPLY = 1, 14, 20, 21
BAD_ACTION = 2


class DummySwitch:
    """One bridge, br0, reachable only through sockets in a folder of its own."""

    def __init__(self, prefix, folder):
        self.prefix, self.folder = prefix, folder
        self.env = os.environ | {f"OVS_{name}DIR": str(folder) for name in ("RUN", "DB", "LOG", "SYSCONF")}

    def run(self, program, *args):
        command = [self.prefix / "bin" / program, *args]
        return subprocess.run(
            command, env=self.env, stdout=subprocess.PIPE, text=True, check=True, timeout=60
        ).stdout

    def start(self, stack, program, *args):
        command = [self.prefix / "sbin" / program, "-vconsole:err", "--pidfile", *args]
        daemon = stack.enter_context(subprocess.Popen(command, env=self.env))
        stack.callback(daemon.kill)

    def add_flow(self, actions):
        """Sends an OpenFlow 1.3 flow-mod that matches all, and returns its errors as (type, code)."""
        rule = struct.pack("!QQBBHHHIIIHxx", 0, 0, 0, 0, 0, 0, 1, *[0xFFFFFFFF] * 3, 0)
        rule += struct.pack("!HH4xHH4x", 1, 4, 4, 8 + len(actions)) + actions
        errors = []
        with socket.socket(socket.AF_UNIX) as channel, channel.makefile("rb") as replies:
            channel.settimeout(60)
            channel.connect(str(self.folder / "br0.mgmt"))
            for kind, body in (0, b""), (FLOW_MOD, rule), (BARRIER_REQUEST, b""):
                channel.sendall(struct.pack("!BBHI", 4, kind, 8 + len(body), 1) + body)
            while True:
                _, kind, length, _ = struct.unpack("!BBHI", replies.read(8))
                body = replies.read(length - 8)
                if kind == BARRIER_REPLY:
                    return errors
                if kind == ERROR:
                    errors.append(struct.unpack_from("!HH", body))

    def flows(self):
        return self.run("ovs-ofctl", "-OOpenFlow13", "--no-stats", "dump-flows", "br0").split()


@pytest.fixture(scope="module")
def running_switch():
    prefix = patched_prefix()
    # Not tmp_path, which can be too long for the name of a socket.
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        switch = DummySwitch(prefix, Path(folder))
        switch.run(
            "ovsdb-tool", "create", f"{folder}/conf.db", prefix / "share/openvswitch/vswitch.ovsschema"
        )
        switch.start(stack, "ovsdb-server", f"--remote=punix:{folder}/db.sock", f"{folder}/conf.db")
        switch.run("ovs-vsctl", "--retry", "--no-wait", "init")
        switch.start(
            stack, "ovs-vswitchd", "--enable-dummy=override", "--disable-system", "--disable-system-route"
        )
        switch.run("ovs-vsctl", "add-br", "br0", "--", "set-fail-mode", "br0", "secure")
        yield switch


@pytest.fixture
def switch(running_switch):
    running_switch.run("ovs-ofctl", "del-flows", "br0")
    return running_switch


def action(bits=b"\x80", hashes=1, key=(REG0, XXREG1), dst=REG1, bit=0, counter=0, n_bytes=None, pad=b"\0"):
    n_bytes = len(bits) if n_bytes is None else n_bytes
    body = struct.pack(f"!BBHHII{len(key)}I", hashes, len(key), bit, n_bytes, counter, dst, *key) + bits
    body += pad * (-(10 + len(body)) % 8)
    return struct.pack("!HHIH", 0xFFFF, 10 + len(body), 0x2320, 240) + body


def random_filter(rng, key):
    """Noise that holds the key, or holds it but for one bit, or is left to chance."""
    size = rng.randint(1, MAX_BYTES if rng.random() < 0.002 else 200)
    hashes = rng.randint(1, MAX_HASHES)
    bits = rng.getrandbits(8 * size)
    indexes = [value % (8 * size) for value in hashes_of(key, hashes)]
    kind = rng.random()
    if kind < 0.8:
        for index in indexes:
            bits |= 1 << index
    if kind < 0.3:
        bits &= ~(1 << rng.choice(indexes))
    return BloomFilter(bits.to_bytes(size, "little"), hashes)


def test_c_and_python_agree_on_100_000_random_keys_and_filters():
    driver = patched_prefix() / "libexec" / "test-bloom"
    rng = random.Random(1)
    lines, expected = [], []
    for _ in range(100_000):
        key = rng.randbytes(rng.randint(1, 64))
        # A second filter for the same key is tested with the hashes that the first one left.
        for _ in range(1 + (rng.random() < 0.2)):
            bloom = random_filter(rng, key)
            lines.append(f"{key.hex()} {bloom.hashes} {bloom.bits.hex()}\n")
            expected.append(key in bloom)

    output = subprocess.run([driver], input="".join(lines), capture_output=True, text=True, check=True).stdout

    answers = [answer == "1" for answer in output.split()]
    assert [line for line, c, python in zip(lines, answers, expected, strict=True) if c != python][:3] == []
    assert 0.4 < sum(expected) / len(expected) < 0.6


def test_translation_agrees_with_python_on_tenant_keys(switch):
    rng = random.Random(2)
    keys = [mac_key(rng.randrange(1 << 24), rng.randbytes(6)) for _ in range(60)]
    keys += [ip_key(rng.randrange(1 << 24), rng.randbytes(size)) for size in (4, 16) * 30]
    # The sparse filters give true answers, and the crowded ones false positives too.
    filters = [BloomFilter.of(rng.sample(keys, 24), rng.choice((2, 28))) for _ in range(32)]
    assert switch.add_flow(b"".join(action(f.bits, f.hashes, bit=i) for i, f in enumerate(filters))) == []

    for key in keys:
        flow = f"in_port=LOCAL,reg0=0x{key[:4].hex()},xxreg1=0x{key[4:].hex()}"
        trace = switch.run("ovs-appctl", "ofproto/trace", "br0", flow)
        answers = [line.endswith("0x1") for line in trace.splitlines() if " is now " in line]
        assert answers == [key in bloom for bloom in filters]


def test_the_largest_filter_is_dumped_as_it_was_sent(switch):
    bits = random.Random(3).randbytes(MAX_BYTES)
    assert switch.add_flow(action(bits, hashes=16, bit=31, counter=0x0A000001)) == []
    assert switch.flows() == [
        "priority=1",
        f"actions=bloom(key=reg0+xxreg1,hashes=16,counter=167772161,filter={bits.hex()})->NXM_NX_REG1[31]",
    ]


BAD_LEN, BAD_ARGUMENT, MATCH_INCONSISTENT, BAD_SET_TYPE, BAD_SET_LEN, BAD_SET_ARGUMENT = (
    (BAD_ACTION, code) for code in (1, 5, 10, 13, 14, 15)
)
MUST_BE_ZERO = (0xFFFF, 4)  # an experimenter error
MALFORMED = {
    "no hashes": (action(hashes=0), BAD_ARGUMENT),
    "too many hashes": (action(hashes=MAX_HASHES + 1), BAD_ARGUMENT),
    "no key": (action(key=()), BAD_ARGUMENT),
    "five fields": (action(key=(REG0,) * 5), BAD_ARGUMENT),
    "empty filter": (action(b""), BAD_ARGUMENT),
    "oversized filter": (action(bytes(MAX_BYTES + 1)), BAD_ARGUMENT),
    "filter past the end": (action(n_bytes=9), BAD_LEN),
    "bytes left over": (action(bytes(9), n_bytes=1), BAD_LEN),
    "dirty padding": (action(pad=b"\1"), MUST_BE_ZERO),
    "unknown field": (action(key=(0x12345604,)), BAD_SET_TYPE),
    "masked field": (action(key=(0x00010108,)), BAD_SET_TYPE),
    "unmet prerequisite": (action(key=(IP_DST,)), MATCH_INCONSISTENT),
    "bit past the destination": (action(bit=32), BAD_SET_LEN),
    "read-only destination": (action(dst=ETH_TYPE), BAD_SET_ARGUMENT),
}


@pytest.mark.parametrize("fault", MALFORMED)
def test_a_malformed_action_gets_an_openflow_error_and_adds_no_rule(switch, fault):
    malformed, error = MALFORMED[fault]
    assert switch.add_flow(malformed) == [error]
    assert switch.flows() == []


def test_counters_report_each_new_datapath_flow_once(switch):
    def receive(host):
        frame = bytes([2, 0, 0, 0, 0, host]) + bytes(6) + b"\x12\x34" + bytes(46)
        switch.run("ovs-appctl", "netdev-dummy/receive", "br0", frame.hex())

    bloom = BloomFilter.of([bytes([2, 0, 0, 0, 0, host]) for host in (1, 2)])
    assert switch.add_flow(action(bloom.bits, bloom.hashes, key=(0x00000206,), counter=0xC0A80001)) == []

    for host in 1, 1, 2, 3, 3:
        receive(host)

    assert switch.run("ovs-appctl", "bloom/read-counters", "br0") == f"{0xC0A80001} 2\n"
    assert switch.run("ovs-appctl", "bloom/read-counters", "br0") == ""
