"""Real members of etcd on loopback."""

import contextlib
import os
import shutil
import socket
import subprocess

import pytest

from lazyctrl.lab.waiting import wait_for


class Etcd:
    def __init__(self, folder, size, **flags):
        with contextlib.ExitStack() as stack:
            ports = [
                stack.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1]
                for _ in range(2 * size)
            ]
        self.endpoints = [("127.0.0.1", port) for port in ports[:size]]
        self.url = "etcd://" + ",".join(f"127.0.0.1:{port}" for port in ports[:size])
        self._folder, self._peers = folder, [f"http://127.0.0.1:{port}" for port in ports[size:]]
        self.members, self._flags = {}, flags

    def start(self, number):
        client, peer = f"http://127.0.0.1:{self.endpoints[number][1]}", self._peers[number]
        flags = {
            "name": f"m{number}",
            "data-dir": self._folder / f"m{number}",
            "initial-cluster": ",".join(f"m{place}={url}" for place, url in enumerate(self._peers)),
            **dict.fromkeys(("listen-peer-urls", "initial-advertise-peer-urls"), peer),
            **dict.fromkeys(("listen-client-urls", "advertise-client-urls"), client),
            **{key.replace("_", "-"): value for key, value in self._flags.items()},
        }
        command = ["etcd", *(f"--{key}={value}" for key, value in flags.items())]
        self.members[number] = subprocess.Popen(command, stderr=subprocess.DEVNULL)

    def ctl(self, *words):
        endpoints = self.url.removeprefix("etcd://")
        return (
            subprocess.run(
                ["etcdctl", "--endpoints", endpoints, *map(str, words)], capture_output=True, check=False
            ).returncode
            == 0
        )


@contextlib.contextmanager
def running_etcd(folder, size=1, **flags):
    if not shutil.which("etcd"):
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)("etcd is not installed")
    etcd = Etcd(folder, size, **flags)
    try:
        for number in range(size):
            etcd.start(number)
        wait_for(lambda: etcd.ctl("endpoint", "health"), "etcd", 60)
        yield etcd
    finally:
        for member in etcd.members.values():
            member.kill()
            member.wait()
