"""The manual's XML in a real libvirtd, with Debian's kernel under software emulation."""

import contextlib
import re
import shutil
import signal
import socket
import subprocess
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

KERNEL = ROOT / "build/kernel"
ADDRESS = "10.7.0.1"

# The MTU and the offloads are left as the device offers them.
INIT = f"""#!/bin/busybox sh
/bin/busybox --install -s /bin
mount -t proc none /proc
for module in $(cat /modules); do insmod "/$module"; done
ip address add {ADDRESS}/24 dev eth0
ip link set eth0 up
stty -echo
echo "[status 0]"
while read -r command; do sh -c "$command" </proc/version; echo "[status $?]"; done
"""

DOMAIN = """<domain type='qemu'>
  <name>web</name>
  <memory unit='MiB'>256</memory>
  <os>
    <type arch='x86_64'>hvm</type>
    <kernel>{kernel}</kernel>
    <initrd>{initrd}</initrd>
    <cmdline>console=ttyS0 quiet panic=-1 no_timer_check mitigations=off</cmdline>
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
    (root / "init").write_text(INIT)
    (root / "init").chmod(0o755)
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
def booted(lab, initrd, interface):
    console, domain = (lab.sandbox.folder / "e1" / name for name in ("web.console", "web.xml"))
    domain.write_text(
        DOMAIN.format(kernel=KERNEL / "vmlinuz", initrd=initrd, console=console, interface=interface)
    )
    console.unlink(missing_ok=True)
    with socket.create_server(str(console), family=socket.AF_UNIX) as server:
        virsh(lab, f"create {domain}")
        try:
            with server.accept()[0] as link, link.makefile("rwb") as stream:
                link.settimeout(180 * slowdown())
                yield Console(stream)
        finally:
            virsh(lab, "destroy web")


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
