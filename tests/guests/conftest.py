"""Labs whose first edge runs libvirt, Docker and Podman. scripts/test-guests installs what they need."""

import pytest

from lazyctrl.lab.sandbox import UNDERLAY
from support.labs import KINDS, running, tidy

# For the lab's own mount namespace. The tools find their usual folders, but empty and in memory: they see
# nothing of this machine's own guests, and what they write ends with the lab.
PRIVATE_FOLDERS = """
lab=$1 own=$1/private
mkdir "$own"
mount -t tmpfs none "$own"
for top in etc opt var; do
    mkdir "$own/$top" "$own/$top.work"
    mount -t overlay -o "lowerdir=/$top,upperdir=$own/$top,workdir=$own/$top.work" none "/$top"
done
for folder in /dev/shm /etc/libvirt /etc/docker /var/cache/libvirt /var/log/libvirt \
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


@pytest.fixture(scope="package", params=KINDS)
def gfib(request):
    return request.param


@pytest.fixture(scope="package")
def shared_lab(gfib):
    with running([["e1", "e2"], ["e3"]], gfib) as lab:
        lab.run(UNDERLAY, "sh", "-ec", PRIVATE_FOLDERS, "sh", lab.sandbox.folder)
        yield lab


@pytest.fixture
def lab(shared_lab):
    """e1 is in a group with e2, and e3 is outside it."""
    yield shared_lab
    tidy(shared_lab)
