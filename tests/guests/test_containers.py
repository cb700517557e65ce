"""The manual's commands for a container, on a declared network and by hand, with Docker and with Podman."""

import re
import shlex

import pytest

from lazyctrl.lab.waiting import wait_for
from support.manual import (
    Section,
    check_detached,
    check_no_complaints,
    check_traffic,
    new_peer,
    replaced,
)
from support.networks.containers import (
    ROOTFS,
    check_first_connection,
    daemon,
    declare_the_manuals_network,
    shell,
)
from support.networks.declaring import attach, new_namespace

IMAGE = "localhost/busybox"
ADDRESS = "10.7.0.1"

# Docker takes the group $0 for the root, and so makes all of its own below that.
DOCKERD = """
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

MAKE_IMAGE = """tar -c -C {root} . | {engine} import --change 'CMD ["/bin/sleep", "600"]' - {image}"""


@pytest.fixture
def docker(lab):
    group = lab.sandbox.name
    # As `ip netns exec` would, so that the mounts of cgroups that it makes are its own.
    script = f"exec unshare --mount --propagation slave sh -ec {shlex.quote(DOCKERD)} {group}"
    try:
        with daemon(lab, "dockerd", script, "docker version"):
            yield
    finally:
        remove = f"find /sys/fs/cgroup/{group} -depth -type d -delete -print"
        wait_for(lambda: shell(lab, remove), "Docker's control groups to empty")


@pytest.fixture
def podman(lab):
    shell(lab, CONFIGURE_PODMAN)


def make_image(lab, engine):
    shell(lab, MAKE_IMAGE.format(root=ROOTFS, engine=engine, image=IMAGE))


def start_with(lab, line):
    return lambda command: shell(lab, f"{replaced(line, 'IMAGE', IMAGE)} sh -c {shlex.quote(command)}")


@pytest.mark.usefixtures("podman")
def test_podman_starts_a_container_whose_first_connection_reaches_another_edge(lab):
    make_image(lab, "podman")
    declare_the_manuals_network(lab)
    line = Section("docs/networks.md", "Podman and containerd").span("podman run")
    check_first_connection(lab, start_with(lab, line))
    check_first_connection(lab, start_with(lab, line), "e2", family=1)
    assert (
        check_first_connection(lab, start_with(lab, replaced(line, "IMAGE", "--ip 10.1.0.200 IMAGE")))
        == "10.1.0.200"
    )
    attach(lab, "e1", box := new_namespace(lab), "--port", "web1")
    assert (
        check_first_connection(lab, start_with(lab, replaced(line, "web", f"ns:/run/netns/{box}")))
        == "10.1.0.11"
    )
    shell(lab, f"lazyctrl detach {box}")


@pytest.mark.usefixtures("docker")
def test_docker_starts_a_container_whose_first_connection_reaches_another_edge(lab):
    make_image(lab, "docker")
    declare_the_manuals_network(lab)
    section = Section("docs/networks.md", "Docker")
    create, line = section.block().splitlines()
    driver = (
        "driver",
        "exec lazyctrl docker-driver --state-dir /run/driver",
        "test -S /run/docker/plugins/lazyctrl.sock",
    )
    with daemon(lab, *driver):
        with pytest.raises(OSError, match="add --ipam-driver null"):
            shell(lab, replaced(create, "--ipam-driver null", "--subnet 10.9.0.0/24"))
        shell(lab, create)
        check_first_connection(lab, start_with(lab, line))
    with daemon(lab, *driver):  # Docker does not tell it of the network again
        check_first_connection(lab, start_with(lab, line), "e2", family=1)
        for option, address in (("port=web1", "10.1.0.11"), ("ips=10.1.0.20", "10.1.0.20")):
            chosen = replaced(
                line, "--network web", replaced(section.span("--network name="), "port=web1", option)
            )
            assert check_first_connection(lab, start_with(lab, chosen)) == address
        shell(lab, "docker network rm web")
        lab.ask("/security-groups/create", name="closed", rules=[{"direction": "out", "protocol": "icmp"}])
        shell(lab, replaced(create, "--opt network=web", "--opt network=web --opt security_groups=closed"))
        shell(lab, replaced(line, "--rm", "-d --rm --name box").replace("IMAGE", f"{IMAGE} sleep 60"))
        assert list(lab.status("e1")["security_groups"].values()) == [["closed"]]
        shell(lab, "docker kill box; docker wait box || true; docker network rm web")
    assert not re.search(r"^l[zg]\w{13}", lab.run("e1", "ip", "-brief", "link"), re.MULTILINE)


@pytest.mark.parametrize("engine", ["docker", "podman"])
def test_a_container_is_attached_and_again_after_a_restart(lab, engine, request):
    request.getfixturevalue(engine)
    make_image(lab, engine)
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
