"""The manual's commands for a container, with Docker and with Podman."""

import shlex
import signal

import pytest

from lazyctrl.lab.waiting import wait_for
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

IMAGE = "localhost/busybox"
ADDRESS = "10.7.0.1"

# Mounted from a cgroup namespace, the hierarchy starts at the caller's own group and keeps its options.
MOUNT_CGROUPS = "unshare --cgroup mount -t cgroup2 none /sys/fs/cgroup"

# Docker takes the group $0 for the root, and so makes all of its own below that.
DOCKERD = f"""
{MOUNT_CGROUPS}
mkdir -p "/sys/fs/cgroup/$0/daemon"
echo $$ >"/sys/fs/cgroup/$0/cgroup.procs"
umount /sys/fs/cgroup
exec unshare --cgroup sh -ec '
    mount -t cgroup2 none /sys/fs/cgroup
    echo $$ >/sys/fs/cgroup/daemon/cgroup.procs
    exec dockerd --storage-driver vfs --iptables=false --bridge none'
"""

CONFIGURE_PODMAN = """
cat >/etc/containers/storage.conf <<END
[storage]
driver = "vfs"
runroot = "/run/containers/storage"
graphroot = "/var/lib/containers/storage"
END
cat >/etc/containers/containers.conf <<END
[containers]
cgroups = "disabled"
default_capabilities = ["NET_RAW"]  # for ping
default_ulimits = ["nofile=1024:1024", "nproc=1024:1024"]
log_driver = "k8s-file"
[engine]
cgroup_manager = "cgroupfs"
events_logger = "file"
runtime = "crun"
[network]
network_backend = "cni"
END
"""

MAKE_IMAGE = """
root=$(mktemp -d -p /run)
install -D {busybox} "$root/bin/busybox"
chroot "$root" /bin/busybox --install -s /bin
tar -c -C "$root" . | {engine} import --change 'CMD ["/bin/sleep", "600"]' - {image}
"""


def shell(lab, commands):
    """Debian's clients come before any others that the machine has."""
    path = f"/usr/bin:{lab.machines.environment('e1')['PATH']}"
    return type_in(lab, "e1", commands, PATH=path, HOME="/run/home")


@pytest.fixture(scope="module")
def cgroups(shared_lab):
    shell(shared_lab, MOUNT_CGROUPS)


@pytest.fixture
def docker(lab, cgroups):
    group = lab.sandbox.name
    lab.sandbox.start(
        "e1", "dockerd", ["env", "-i", "PATH=/usr/sbin:/usr/bin:/sbin:/bin", "sh", "-ec", DOCKERD, group]
    )

    def is_ready():
        lab.sandbox.check_running("e1", "dockerd")
        return shell(lab, "docker version")

    try:
        wait_for(is_ready, "dockerd", 120)
        yield
    finally:
        lab.sandbox.stop("e1", "dockerd", signal.SIGTERM)
        remove = f"find /sys/fs/cgroup/{group} -depth -type d -delete -print"
        wait_for(lambda: shell(lab, remove), "Docker's control groups to empty")


@pytest.fixture
def podman(lab, cgroups):
    shell(lab, CONFIGURE_PODMAN)


@pytest.mark.parametrize("engine", ["docker", "podman"])
def test_a_container_is_attached_and_again_after_a_restart(lab, engine, request):
    request.getfixturevalue(engine)
    busybox = shlex.quote(str(ROOT / "build/kernel/initrd/busybox"))
    shell(lab, MAKE_IMAGE.format(busybox=busybox, engine=engine, image=IMAGE))
    container, namespace = (
        Section("docs/install.md", name) for name in ("A container", "A network namespace")
    )
    recipe = replaced(replaced(container.block(), "IMAGE", IMAGE), "docker", engine)
    recipe += onwards(namespace.block(), container.span("ip link"))
    again = onwards(recipe, container.span("ip netns"))
    peer = new_peer(lab, "e2")

    def guest(command):
        return shell(lab, shlex.join([engine, "exec", "web", "sh", "-c", command]))

    try:
        shell(lab, recipe)
        check_traffic(lab, peer, ADDRESS, guest)
        wait_for(lambda: "inet6 fe80:" in guest("ip address show eth0"), "a link-local address")
        check_no_complaints(lab, "e1")

        shell(lab, f"{engine} restart --time 0 web")
        assert "eth0" not in guest("ip link")
        for _ in range(2):  # the second time the container still holds the namespace
            shell(lab, namespace.span("ovs-vsctl del-port"))
            check_detached(lab, "e1", "web0")
            shell(lab, again)
            check_traffic(lab, peer, ADDRESS, guest)
    finally:
        shell(lab, f"{engine} kill web; {engine} rm --force web")
        shell(lab, namespace.span("ovs-vsctl del-port"))
    check_detached(lab, "e1", "web0")


def onwards(commands, start):
    return commands[commands.index(start) :]
