"""A network namespace with only loopback, for controllers that are loaded by stand-in edges."""

import contextlib
import os
import resource
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from benchmarks.figures import ROOT
from benchmarks.release import RELEASE, unpack_release
from lazyctrl.lab.commands import COMMAND
from lazyctrl.lab.sandbox import UNDERLAY, Sandbox
from lazyctrl.lab.waiting import wait_for
from lazyctrl.wire.http.client import fetch
from lazyctrl.wire.tls import pki
from lazyctrl.wire.tls.certificates import CONTROLLER, EDGE


class Loopback:
    def __init__(self, sandbox: Sandbox) -> None:
        self.sandbox = sandbox
        self.folder = sandbox.folder
        self._command = COMMAND

    def start(self, name: str, argv: Sequence[object], core: int | None = None) -> None:
        pinned = [] if core is None else ["taskset", "--cpu-list", core]
        self.sandbox.start(UNDERLAY, name, [*pinned, *argv], cwd=str(ROOT))

    def central(self, name: str, address: str, *flags: object, core: int | None = None) -> None:
        own = ["--name", name, "--listen", address, "--state-dir", self.folder / name, "--api", "none"]
        self.start(name, [*self._command, "central", *own, *flags], core)
        wait_for(lambda: self.status(name), "central")

    def certify(self, edges: Iterable[tuple[str, str]]) -> Iterator[Path]:
        """Makes central's certificate in `pki`, and then in one folder that of each edge in turn."""
        authority = self.folder / "pki"
        pki.init(authority)
        pki.issue(authority, "central", CONTROLLER, [], authority / "central")
        for name, address in edges:
            pki.issue(authority, name, EDGE, [address], authority / "edge")
            yield authority / "edge"

    def use_release(self) -> None:
        """Controllers are from now on the last release's."""
        self._command = ("env", f"PYTHONPATH={unpack_release(self.folder / RELEASE)}", *COMMAND)

    def status(self, name: str):
        return fetch(f"unix:{self.folder / name}", "/status", timeout=60)

    def proc(self, name: str):
        return self.sandbox.proc(UNDERLAY, name)


@contextlib.contextmanager
def loopback() -> Iterator[Loopback]:
    """This thread is inside the namespace for the block."""
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    sandbox = Sandbox.create(f"bench-{os.urandom(4).hex()}")
    try:
        (sandbox.folder / UNDERLAY).mkdir()
        sandbox.run(UNDERLAY, ["ip", "link", "set", "lo", "up"])
        with sandbox.inside(UNDERLAY):
            yield Loopback(sandbox)
    finally:
        sandbox.destroy()
