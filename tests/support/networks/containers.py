"""Container runtimes on a lab's edge e1."""

import contextlib
import select
import signal
import socket
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from lazyctrl.lab.sandbox import UNDERLAY
from lazyctrl.lab.waiting import wait_for
from support.manual import Section, type_in
from support.networks.declaring import attach, new_namespace

# For the lab's own mount namespace. The tools find their usual folders, but empty and in memory: they see
# nothing of this machine's own guests, and what they write ends with the lab.
_PRIVATE_FOLDERS = """
lab=$1 own=$1/private
mkdir "$own"
mount -t tmpfs none "$own"
for top in etc opt var; do
    mkdir "$own/$top" "$own/$top.work"
    mount -t overlay -o "lowerdir=/$top,upperdir=$own/$top,workdir=$own/$top.work" none "/$top"
done
for folder in /dev/shm /etc/libvirt /etc/docker /etc/cni /opt/cni /var/lib/cni \
    /var/cache/libvirt /var/log/libvirt \
    /var/lib/libvirt /var/lib/docker /var/lib/containerd /var/lib/containers; do
    mkdir -p "$folder"
    mount -t tmpfs none "$folder"
done
run=/dev/shm/run
mkdir "$run"
mount -t tmpfs none "$run"
mkdir -p "$run/netns" "$run/lock" "$run/home"
mount --rbind /run/netns "$run/netns"
case $lab in /run/*)
    mkdir -p "$run/${lab#/run/}"
    mount --bind "$lab" "$run/${lab#/run/}"
esac
mount --no-mtab --move "$run" /run
ln -s "$lab/e1" /run/openvswitch
"""


# Mounted from a cgroup namespace, the hierarchy starts at the caller's own group and keeps its options.
MOUNT_CGROUPS = "unshare --cgroup mount -t cgroup2 none /sys/fs/cgroup"
ROOTFS = "/run/rootfs"

# What packaging/install does, and a root for containers.
_INSTALL = f"""
mkdir -p /opt/cni/bin /etc/cni/net.d {ROOTFS}/bin
ln -s {Path(sys.executable).with_name("lazyctrl-cni")} /opt/cni/bin/
cp /bin/busybox {ROOTFS}/bin/
chroot {ROOTFS} /bin/busybox --install -s /bin
"""


def make_folders_private(lab):
    lab.run(UNDERLAY, "sh", "-ec", _PRIVATE_FOLDERS, "sh", lab.sandbox.folder)
    lab.run(UNDERLAY, "sh", "-ec", f"{MOUNT_CGROUPS}\n{_INSTALL}")


def shell(lab, commands, edge="e1"):
    """Debian's clients come before any others that the machine has."""
    path = f"/usr/bin:{Path(sys.executable).parent}:{lab.machines.environment(edge)['PATH']}"
    return type_in(lab, edge, commands, PATH=path, HOME="/run/home")


@contextlib.contextmanager
def daemon(lab, name, script, probe, edge="e1"):
    """With none of the caller's environment. `probe` is a command that succeeds once it is ready."""
    own = lab.machines.environment(edge)
    path = f"/usr/sbin:/usr/bin:{Path(sys.executable).parent}:{own['PATH']}"
    settings = (f"{key}={value}" for key, value in (own | {"PATH": path, "HOME": "/run/home"}).items())
    enter = "nsenter", f"--net=/run/netns/{edge}", "env", "-i", *settings
    (lab.sandbox.folder / UNDERLAY).mkdir(exist_ok=True)
    lab.sandbox.start(UNDERLAY, name, [*enter, "sh", "-ec", script])

    def is_ready():
        lab.sandbox.check_running(UNDERLAY, name)
        return shell(lab, probe, edge) is not None

    try:
        wait_for(is_ready, name, 120)
        yield
    finally:
        lab.sandbox.stop(UNDERLAY, name, signal.SIGTERM)


def declare_the_manuals_network(lab):
    """And writes its CNI configuration, both as the manual has them."""
    (lab.sandbox.folder / "networks.toml").write_text(Section("docs/networks.md", "Declaring").block("toml"))
    lab.run("central", *lab.lazyctrl, "apply", lab.sandbox.folder / "networks.toml")
    config = Section("docs/networks.md", "Podman and containerd").block("json")
    lab.run(UNDERLAY, "tee", "/etc/cni/net.d/web.conflist", feed=config)


def check_first_connection(lab, run, edge="e3", family=0, is_idle=True):
    """`run` starts a container with a shell command, whose one connection must reach one on `edge`.

    On a machine that `is_idle` no segment may be repeated either, as one is after a second's delay.
    """
    namespace = new_namespace(lab)
    ip = attach(lab, edge, namespace, "--network", "web")["addresses"][family]["address"].partition("/")[0]
    with lab.sandbox.inside(namespace):
        server = socket.create_server((ip, 0), family=socket.AF_INET6 if family else socket.AF_INET)
    with server, ThreadPoolExecutor() as pool:
        report = "ip -o address show eth0; grep ^Tcp: /proc/net/snmp"
        running = pool.submit(run, f"export PATH=/bin; nc {ip} {server.getsockname()[1]} -e sh -c '{report}'")
        wait_for(lambda: running.done() or select.select([server], [], [], 0)[0], "a connection", 120)
        assert select.select([server], [], [], 0)[0], running.result()
        link, (source, *_) = server.accept()
        with link, link.makefile() as stream:
            *addresses, names, counts = stream.read().splitlines()
        running.result()
    assert f" {source}/" in "".join(addresses)
    assert dict(zip(names.split(), counts.split(), strict=True))["RetransSegs"] == "0" or not is_idle
    lab.run(edge, *lab.lazyctrl, "detach", namespace)  # a closing socket would keep a deleted one alive
    wait_for(
        lambda: not any(one["owner"] for one in lab.status(route="/ports")["ports"]), "their ports to go"
    )
    return source
