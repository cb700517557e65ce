"""The manual's XML in a real libvirtd, with Debian's kernel under software emulation."""

import contextlib
import ctypes
import re
import shutil
import signal
import socket
import struct
import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from lazyctrl.lab.waiting import slowdown, wait_for
from support.labs import answers
from support.manual import (
    ROOT,
    Section,
    check_detached,
    check_no_complaints,
    check_traffic,
    new_peer,
    replaced,
    type_in,
)
from support.networks.containers import daemon, declare_the_manuals_network, shell
from support.networks.declaring import attach, new_namespace

KERNEL = ROOT / "build/kernel"
ADDRESS = "10.7.0.1"

# The MTU and the offloads are left as the device offers them.
INIT = f"""#!/bin/busybox sh
/bin/busybox --install -s /bin
mount -t proc none /proc
for module in $(cat /modules); do insmod "/$module"; done
ip link set eth0 up
grep -qw dhcp /proc/cmdline || ip address add {ADDRESS}/24 dev eth0
stty -echo
echo "[status 0]"
while read -r command; do sh -c "$command" </proc/version; echo "[status $?]"; done
"""

LEASE = """#!/bin/sh
[ "$1" = bound ] || exit 0
ip link set eth0 mtu "$mtu"
ip address add "$ip/$mask" dev eth0
hostname "$hostname"
"""

DOMAIN = """<domain type='qemu'>
  <name>web</name>
  <memory unit='MiB'>256</memory>
  <os>
    <type arch='x86_64'>hvm</type>
    <kernel>{kernel}</kernel>
    <initrd>{initrd}</initrd>
    <cmdline>console=ttyS0 quiet panic=-1 no_timer_check mitigations=off {words}</cmdline>
  </os>
  <on_reboot>destroy</on_reboot>
  <devices>
    <serial type='unix'><source mode='connect' path='{console}'/></serial>
    <controller type='usb' model='none'/>
    <memballoon model='none'/>
    {interface}
  </devices>
</domain>
"""

# Debian's libvirt looks its user up before it reads qemu.conf.
CONFIGURE = """
getent passwd libvirt-qemu || echo libvirt-qemu:x:64055:64055::/:/bin/false >>/etc/passwd
getent group libvirt-qemu || echo libvirt-qemu:x:64055: >>/etc/group
echo 'auth_unix_rw = "none"' >/etc/libvirt/libvirtd.conf
cat >/etc/libvirt/qemu.conf <<END
user = "root"
group = "root"
dynamic_ownership = 0
security_driver = "none"
cgroup_controllers = []
namespaces = []
stdio_handler = "file"
END
"""


@pytest.fixture(scope="module")
def initrd(tmp_path_factory):
    tree, root = KERNEL / "tree", tmp_path_factory.mktemp("initrd")
    (version,) = (folder.name for folder in tree.glob("lib/modules/*"))
    ask = "/sbin/modprobe", "--dirname", tree, "--set-version", version, "--show-depends", "--all"
    needs = subprocess.check_output([*ask, "virtio_pci", "virtio_net"], text=True)
    modules = dict.fromkeys(re.findall(r"^insmod (\S+)", needs, re.MULTILINE))
    (root / "modules").write_text(" ".join(Path(shutil.copy(module, root)).name for module in modules))
    for folder in ("bin", "proc"):
        (root / folder).mkdir()
    shutil.copy(KERNEL / "initrd/busybox", root / "bin")
    for name, script in (("init", INIT), ("lease", LEASE)):
        (root / name).write_text(script)
        (root / name).chmod(0o755)
    archive = root.with_suffix(".cpio")
    archive.write_bytes(subprocess.check_output("find . | cpio --quiet -o -H newc", shell=True, cwd=root))
    return archive


@pytest.fixture(scope="module")
def libvirtd(shared_lab):
    lab = shared_lab
    type_in(lab, "e1", CONFIGURE)
    path = lab.machines.environment("e1")["PATH"]
    lab.sandbox.start("e1", "libvirtd", ["env", "-i", f"PATH={path}", "HOME=/run/home", "libvirtd"])

    def is_ready():
        lab.sandbox.check_running("e1", "libvirtd")
        return virsh(lab, "version")

    wait_for(is_ready, "libvirtd", 120)
    yield
    lab.sandbox.stop("e1", "libvirtd", signal.SIGTERM)


def virsh(lab, words):
    return type_in(lab, "e1", f"virsh --connect qemu:///system {words}", HOME="/run/home")


class Console:
    """Runs a shell command in the guest."""

    def __init__(self, stream):
        self._stream = stream
        self._read()

    def __call__(self, command):
        self._stream.write(f"{command}\n".encode())
        self._stream.flush()
        return self._read()

    def _read(self):
        output = ""
        for line in self._stream:
            if status := re.search(rb"\[status (\d+)\]", line):
                assert status[1] == b"0", output
                return output
            output += line.decode(errors="replace")
        raise AssertionError(f"the guest has ended: {output}")


@contextlib.contextmanager
def booted(lab, initrd, interface, words=""):
    console, domain = (lab.sandbox.folder / "e1" / name for name in ("web.console", "web.xml"))
    domain.write_text(
        DOMAIN.format(
            kernel=KERNEL / "vmlinuz", initrd=initrd, console=console, interface=interface, words=words
        )
    )
    console.unlink(missing_ok=True)
    with socket.create_server(str(console), family=socket.AF_UNIX) as server:
        virsh(lab, f"create {domain}")
        try:
            with server.accept()[0] as link, link.makefile("rwb") as stream:
                link.settimeout(180 * slowdown())
                yield Console(stream)
        finally:
            virsh(lab, "list --name | xargs -r -n1 virsh --connect qemu:///system destroy")


@pytest.mark.usefixtures("libvirtd")
def test_a_vm_joins_the_tenant_of_its_tag_until_it_stops(lab, initrd):
    peer = new_peer(lab, "e2")
    with booted(lab, initrd, Section("docs/install.md", "A libvirt VM").block("xml")) as guest:
        (port,) = wait_for(lambda: lab.status("e1")["ports"], "the VM's port")
        check_traffic(lab, peer, ADDRESS, guest)
        assert " mtu 1450 " in guest("ip link show eth0")
        wait_for(lambda: "inet6 fe80:" in guest("ip address show eth0"), "a link-local address")
        assert lab.run("e1", "ip", "-oneline", "address", "show", "dev", port) == ""
        check_no_complaints(lab, "e1")
    check_detached(lab, "e1", port)


@pytest.mark.usefixtures("libvirtd")
def test_a_vm_joins_a_tenant_above_the_highest_tag(lab, initrd):
    recipe = Section("docs/install.md", "A libvirt VM")
    xml = recipe.block("xml")
    interface = replaced(xml, re.search("<vlan>.*</vlan>", xml)[0], recipe.span("<target"))
    peer = new_peer(lab, "e3", tenant=70000)
    with booted(lab, initrd, interface) as guest:
        assert not answers(lab, peer, ADDRESS, wait=1)
        type_in(lab, "e1", recipe.span("ovs-vsctl"))
        check_traffic(lab, peer, ADDRESS, guest)
        check_no_complaints(lab, "e1")
    check_detached(lab, "e1", "web0")


# A second libvirtd needs a name, a UUID and folders of its own. Its socket goes where the first can reach it.
SECOND_HOST = """exec unshare --mount --uts --propagation slave sh -ec '
hostname e3
for folder in /run/libvirt /var/lib/libvirt /var/cache/libvirt /var/log/libvirt; do
    mount -t tmpfs none $folder
done
mkdir -p /run/second
printf "%s\\n" "auth_unix_rw = \\"none\\"" "unix_sock_dir = \\"/run/second\\"" \\
    "host_uuid = \\"5ec0bd00-0000-4000-8000-0000000000e3\\"" >/run/second/conf
exec libvirtd --config /run/second/conf --pid-file /run/second/pid'
"""
SECOND = "qemu+unix:///system?socket=/run/second/libvirt-sock"


@contextlib.contextmanager
def pinging(lab, namespace, address):
    """Every 5 ms. Gives a list of the times of each answered request, and of its answer."""
    with lab.sandbox.inside(namespace):
        pinger = socket.socket(socket.AF_INET, socket.SOCK_RAW, socket.IPPROTO_ICMP)
    asked, times, stop = [], [], threading.Event()

    def ask():
        for number in range(60_000):
            asked.append(time.time())
            pinger.sendto(struct.pack("!BxH2xH", 8, 0xF7FF - number, number), (address, 0))
            if stop.wait(0.005):
                return

    def listen():
        while not stop.is_set():
            with contextlib.suppress(TimeoutError):
                if (packet := pinger.recv(99))[20] == 0:
                    times.append((asked[int.from_bytes(packet[26:28])], time.time()))

    pinger.settimeout(0.1)
    with pinger, ThreadPoolExecutor() as pool:
        jobs = pool.submit(ask), pool.submit(listen)
        try:
            yield times
        finally:
            stop.set()
    for job in jobs:
        job.result()


@pytest.mark.usefixtures("libvirtd")
def test_a_vm_boots_with_dhcp_and_is_migrated_to_another_group_under_a_ping(lab, initrd, capsys):
    """The guest's own pause is from its last frame on e1 to its first on e3, and then its time to answer."""
    declare_the_manuals_network(lab)
    attach(lab, "e2", peer := new_namespace(lab), "--network", "web")
    interface, port = (
        Section("docs/networks.md", "libvirt").block("xml"),
        lab.status(route="/ports?name=web1")["ports"][0],
    )
    second = daemon(lab, "libvirtd", SECOND_HOST, f"virsh --connect '{SECOND}' version", "e3")
    with second, booted(lab, initrd, interface, "dhcp") as guest:
        guest("udhcpc -n -q -O mtu -s /lease")
        assert guest("hostname").split() == ["web1"] and " mtu 1450 " in guest("ip link show eth0")
        assert " 10.1.0.11/24 " in guest("ip address show eth0")
        watchers = [
            Frames(lab, *where, port["mac"]) for where in (("e1", "from"), ("e3", "from"), ("e3", "to"))
        ]
        try:
            with pinging(lab, peer, "10.1.0.11") as times:
                wait_for(lambda: len(times) > 100, "answers")
                virsh(lab, f"migrate --live web '{SECOND}' --migrateuri tcp://{lab.spec.address('e3')}")
                count = len(times)
                wait_for(lambda: len(times) > count + 100, "answers from the other edge")
            assert lab.status(route="/ports?name=web1")["ports"][0]["bound"] == "e3"
        finally:
            type_in(lab, "e3", f"virsh --connect '{SECOND}' destroy web || true", HOME="/run/home")
    left, arrived = max(watchers[0].times()), min(watchers[1].times())
    last = max(asked for asked, _ in times if asked < left)
    gap = min(answered for asked, answered in times if asked > left) - last
    reached = min(one for one in watchers[2].times() if one > left)
    added = left - last + max(reached - arrived, 0)
    with capsys.disabled():
        print(f"\nanswers paused for {1000 * gap:.0f} ms, the guest for {1000 * (arrived - left):.0f},")
        print(f"and the network added {1000 * added:.0f}")
    shell(lab, f"lazyctrl detach {peer}", "e2")
    assert added <= 0.1


class Frames:
    """When frames from or to a guest have passed its device on an edge, by the kernel's clock."""

    def __init__(self, lab, edge, way, mac):
        self._is_to = way == "to"
        with lab.sandbox.inside(edge):
            self._socket = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, socket.htons(3))
        # Only frames with that address: the migration itself crosses these devices too.
        own = bytes.fromhex(mac.replace(":", ""))
        steps = (
            (0x20, 0, 0, 8 if way == "from" else 2),
            (0x15, 0, 1, int.from_bytes(own[2:])),
            (6, 0, 0, 64),
            (6, 0, 0, 0),
        )
        program = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *step) for step in steps))
        self._socket.setsockopt(
            socket.SOL_SOCKET, 26, struct.pack("HP", 4, ctypes.addressof(program))
        )  # filter
        self._socket.setsockopt(socket.SOL_SOCKET, 33, 32 << 20)  # SO_RCVBUFFORCE
        self._socket.setsockopt(socket.SOL_SOCKET, 35, 1)  # SO_TIMESTAMPNS

    def times(self):
        with self._socket, contextlib.suppress(BlockingIOError):
            while True:
                _, ((_, _, stamp),), _, (device, _, direction, *_) = self._socket.recvmsg(
                    64, 64, socket.MSG_DONTWAIT
                )
                if (direction == socket.PACKET_OUTGOING) == self._is_to and device not in ("eth0", "br-phy"):
                    seconds, nanoseconds = struct.unpack("qq", stamp)
                    yield seconds + nanoseconds / 1e9
