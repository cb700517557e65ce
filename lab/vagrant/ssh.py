"""Runs commands and daemons on the machines of a Vagrant lab, over one shared SSH connection to each."""

import hashlib
import os
import shlex
import shutil
import signal
import socket
import subprocess
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NoReturn

from ...wire.http.server import SOCKET_NAME
from ...wire.layout import API_PORT
from ..network import VAGRANT, each
from ..sandbox import UNDERLAY, Sandbox
from ..spec import AGENT, CENTRAL, Spec
from ..waiting import slowdown, wait_for
from .plan import role_of

_UNITS = {CENTRAL: "lazyctrl-central", AGENT: "lazyctrl-edge"}
_JOURNAL = "journalctl", "--boot", "--output=cat", "--unit"
_LINGER = 120  # seconds for which an idle connection is kept for the next command


def unit_of(process: str) -> str:
    return _UNITS.get(process, process)


class SshSandbox(Sandbox):
    """Daemons are systemd's units, and each one's API socket is forwarded to `folder/NODE/state`."""

    def __init__(self, home: Path, spec: Spec) -> None:
        self.name = f"{VAGRANT}{home}"
        # Not in the lab's own folder, since the path of a socket may have only about 100 bytes.
        cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        self.folder = cache / "lazyctrl" / hashlib.sha256(bytes(home)).hexdigest()[:8]
        self._keeper = None
        self._home = home
        self._spec = spec

    def connect(self) -> None:
        self.folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        absent = [machine for machine in self._spec.machines() if not self._is_connected(machine)]
        if absent:
            (self.folder / "config").write_text(self._ssh_config())
        each(self._dial, absent)

    def machine_of(self, node: str) -> str:
        """A namespace that is no host's, like a replay's sender, is on the first controller."""
        if node in self._spec.machines():
            return node
        return next((host.edge for host in self._spec.hosts if host.name == node), self._spec.controllers[0])

    def command(
        self, node: str, argv: Sequence[object], env: Mapping[str, str] = {}, cwd: str = "/"
    ) -> list[str]:
        machine = self.machine_of(node)
        inner = [] if node in (machine, UNDERLAY) else ["ip", "netns", "exec", node]
        settings = ["env", f"--chdir={cwd}", *(f"{key}={value}" for key, value in env.items())]
        return [*self._ssh(machine), machine, shlex.join(["exec", *inner, *settings, *map(str, argv)])]

    def start(
        self,
        node: str,
        process: str,
        argv: Sequence[object] = (),
        env: Mapping[str, str] = {},
        cwd: str = "/",
        descriptors: Sequence[int] = (),
    ) -> None:
        """The unit has the command line."""
        self.run(node, ["systemctl", "start", unit_of(process)])

    def log(self, node: str, process: str) -> Path:
        """A copy of the journal as it is now."""
        path = super().log(node, process)
        path.write_text(self.run(node, [*_JOURNAL, unit_of(process)]))
        return path

    def send_signal(self, node: str, process: str, number: int) -> None:
        self.run(node, ["systemctl", "kill", "--kill-who=main", f"--signal={number:d}", unit_of(process)])

    def stop(self, node: str, process: str, number: int = signal.SIGKILL) -> None:
        if self.is_running(node, process):
            self.send_signal(node, process, number)
            wait_for(lambda: not self.is_running(node, process), f"{process} on {node} to end")

    def is_running(self, node: str, process: str) -> bool:
        return self.run(node, ["systemctl", "show", "-P", "MainPID", unit_of(process)]).strip() != "0"

    def follow_command(self, node: str, process: str) -> list[str]:
        return self.command(node, [*_JOURNAL, unit_of(process), "--lines=all", "--follow"])

    def read_proc(self, node: str, process: str, name: str) -> str:
        return self.run(
            node, ["sh", "-c", 'cat "/proc/$(systemctl show -P MainPID "$0")/$1"', unit_of(process), name]
        )

    def serve_dashboard(self, controllers: Sequence[str], port: int) -> int:
        """By a connection of its own to the first controller, which lasts while that machine runs."""
        with socket.create_server(("127.0.0.1", port)) as free:
            port = int(free.getsockname()[1])
        options = [
            "-oExitOnForwardFailure=yes",
            f"-oServerAliveInterval={10 * slowdown():.0f}",
            "-oControlPersist=yes",
        ]
        self._log_in(controllers[0], "dashboard", [*options, "-L", f"127.0.0.1:{port}:127.0.0.1:{API_PORT}"])
        return port

    def _serves_dashboard(self) -> bool:
        return self._is_connected(self._spec.controllers[0], "dashboard")

    def proc(self, node: str, process: str) -> NoReturn:
        raise ValueError("this reads a daemon's /proc, which needs the namespace lab")

    def inside(self, node: str) -> NoReturn:
        raise ValueError("this opens sockets in a node, which needs the namespace lab")

    def destroy(self) -> None:
        raise ValueError(f"Vagrant owns this lab: run `vagrant destroy` in {self._home}")

    def _ssh(self, machine: str, connection: str = "ssh") -> list[str]:
        control = self.folder / machine / connection
        return ["ssh", "-F", str(self.folder / "config"), "-S", str(control), "-l", "root", "-oBatchMode=yes"]

    def _is_connected(self, machine: str, connection: str = "ssh") -> bool:
        try:
            check = [*self._ssh(machine, connection), "-oProxyCommand=false", machine, "true"]
            return not subprocess.run(
                check, stdin=subprocess.DEVNULL, capture_output=True, timeout=10 * slowdown()
            ).returncode
        except subprocess.TimeoutExpired:  # the machine has gone, and the connection has not noticed
            subprocess.run([*self._ssh(machine, connection), "-O", "exit", machine], capture_output=True)
            return False

    def _ssh_config(self) -> str:
        if not (shutil.which("vagrant") and shutil.which("ssh")):
            raise OSError("a Vagrant lab needs the packages vagrant and openssh-client")
        environment = os.environ | {"VAGRANT_CWD": str(self._home)}
        done = subprocess.run(
            ["vagrant", "ssh-config"],
            env=environment,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
        )
        if done.returncode:
            cause = " ".join(done.stderr.split()).partition(". ")[0]
            raise OSError(f"not every machine is up; run `vagrant up` in {self._home} ({cause})")
        return done.stdout

    def _dial(self, machine: str) -> None:
        own = self.folder / machine
        (own / "state").mkdir(parents=True, exist_ok=True)
        remote = Path("/var/lib/lazyctrl", role_of(self._spec, machine), SOCKET_NAME)
        options = [f"-oControlPersist={_LINGER * slowdown():.0f}", "-oStreamLocalBindUnlink=yes"]
        self._log_in(machine, "ssh", [*options, "-L", f"{own / 'state' / SOCKET_NAME}:{remote}"])

    def _log_in(self, machine: str, connection: str, options: Sequence[str]) -> None:
        """The connection outlives this process, so it must hold none of its pipes."""
        (self.folder / machine / connection).unlink(missing_ok=True)
        log = self.folder / machine / f"{connection}.log"
        options = [*options, f"-oConnectTimeout={30 * slowdown():.0f}", "-oLogLevel=ERROR", "-M"]
        with log.open("w") as output:
            dial = [*self._ssh(machine, connection), *options, machine, "true"]
            failed = subprocess.call(dial, stdin=subprocess.DEVNULL, stdout=output, stderr=output)
        if failed:
            cause = " ".join(log.read_text().split())
            raise OSError(f"cannot log in to {machine}; has `vagrant provision` run? ({cause})")
