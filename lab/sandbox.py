"""Runs commands and daemons in the network namespaces of one lab. See keeper.py for its lifetime."""

import contextlib
import fcntl
import os
import re
import shutil
import signal
import socket
import subprocess
import sys
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from ..wire.namespaces import inside
from .waiting import slowdown, wait_for

UNDERLAY = "underlay"  # the keeper's own network namespace
_COMMAND_TIMEOUT = 120


def labs_folder() -> Path:
    return Path(os.environ.get("LAZYCTRL_LABS") or "/run/lazyctrl-labs")


def check_name(name: str, what: str) -> str:
    if not re.fullmatch(r"\w[\w.-]{0,23}", name, re.ASCII):
        raise ValueError(f"the name of a {what} is up to 24 letters, digits, dots and dashes, not {name!r}")
    return name


@contextlib.contextmanager
def _registry() -> Iterator[list[str]]:
    """The living labs, under a lock. Removes the folder of any whose keeper was killed outright."""
    if os.geteuid():
        raise OSError("a lab makes network namespaces, which needs root: use sudo")
    labs_folder().mkdir(parents=True, exist_ok=True, mode=0o700)
    guard = os.open(labs_folder(), os.O_RDONLY)
    try:
        fcntl.flock(guard, fcntl.LOCK_EX)
        living = []
        for lock in sorted(labs_folder().glob("*/keeper.lock")):
            with contextlib.suppress(FileNotFoundError), lock.open() as file:
                try:
                    fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
                    shutil.rmtree(lock.parent, ignore_errors=True)
                except BlockingIOError:
                    living.append(lock.parent.name)
        yield living
    finally:
        os.close(guard)


def _check_root() -> None:
    """In a chroot that is no mount point, nothing could keep the lab's mounts from showing outside."""
    try:
        mounts = Path("/proc/self/mountinfo").read_text().splitlines()
    except FileNotFoundError:
        raise OSError("a lab needs /proc, which is not mounted here") from None
    if not any(mount.split()[4] == "/" for mount in mounts):
        raise OSError("a lab works in a chroot only if that is a mount point: first `mount --rbind DIR DIR`")


def living_labs() -> list[str]:
    with _registry() as living:
        return living


class Sandbox:
    def __init__(self, name: str, keeper: subprocess.Popen[bytes] | None = None) -> None:
        self.name = name
        self.folder = labs_folder() / name
        self._keeper = keeper
        self._keeper_pid, self._init = map(int, (self.folder / "pids").read_text().split())
        self._root = Path(f"/proc/{self._init}/root")

    @classmethod
    def create(cls, name: str) -> "Sandbox":
        """The lab ends with this process, unless `detach` is called."""
        folder = labs_folder() / check_name(name, "lab")
        _check_root()
        with _registry() as living:
            if name in living:
                raise ValueError(f"the lab {name!r} is already up: take it down, or choose another --name")
            folder.mkdir()
            with (folder / "keeper.lock").open("w") as lock:
                fcntl.flock(lock, fcntl.LOCK_EX)  # the keeper inherits it, and holds it for life
                keeper = subprocess.Popen(
                    [sys.executable, "-m", f"{__package__}.keeper", folder],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    stderr=subprocess.STDOUT,
                    pass_fds=[lock.fileno()],
                    cwd="/",
                    start_new_session=True,
                )
            assert keeper.stdout is not None
            with keeper.stdout:
                answer = keeper.stdout.readline().decode().strip()
            if answer != "ready":
                keeper.communicate()
                raise OSError(f"cannot make the lab's namespaces: {answer}")
            return cls(name, keeper)

    @classmethod
    def attach(cls, name: str) -> "Sandbox":
        with _registry() as living:
            if name not in living:
                others = f"; these are: {', '.join(living)}" if living else ""
                raise ValueError(f"no lab named {name!r} is up{others}")
            return cls(name)

    @property
    def is_own(self) -> bool:
        """Whether this process has made it."""
        return self._keeper is not None

    def detach(self) -> None:
        if self._keeper is not None and self._keeper.stdin is not None:
            self._keeper.stdin.write(b"stay")
            self._keeper.stdin.close()

    def destroy(self) -> None:
        if self._keeper is not None:
            self._keeper.terminate()
            self._keeper.wait()
            if self._keeper.stdin is not None:
                self._keeper.stdin.close()
        elif self.name in living_labs():
            os.kill(self._keeper_pid, signal.SIGTERM)
        wait_for(lambda: self.name not in living_labs(), f"the lab {self.name} to end")

    def machine_of(self, node: str) -> str:
        """The node from which a process can enter this one's namespace."""
        return UNDERLAY

    def command(
        self, node: str, argv: Sequence[object], env: Mapping[str, str] = {}, cwd: str = "/"
    ) -> list[str]:
        """The command line that runs `argv` in a node's namespace. `--root` keeps it inside a chroot."""
        enter = ["nsenter", f"--target={self._init}", "--mount", "--pid", "--net", "--root", "--"]
        inner = [] if node == UNDERLAY else ["ip", "netns", "exec", node]
        settings = ["env", f"--chdir={cwd}", *(f"{key}={value}" for key, value in env.items())]
        return [*enter, *inner, *settings, *map(str, argv)]

    def run(
        self,
        node: str,
        argv: Sequence[object],
        env: Mapping[str, str] = {},
        feed: str = "",
        apart: bool = False,
        timeout: float | None = _COMMAND_TIMEOUT,
        descriptors: Sequence[int] = (),
        cwd: str = "/",
    ) -> str:
        """Returns the standard output, or raises OSError with the standard error.

        `apart` gives it a process group of its own, out of the reach of the terminal's signals.
        """
        try:
            done = subprocess.run(
                self.command(node, argv, env, cwd),
                input=feed,
                capture_output=True,
                text=True,
                errors="replace",
                process_group=0 if apart else None,
                timeout=timeout and timeout * slowdown(),
                pass_fds=descriptors,
            )
        except subprocess.TimeoutExpired:
            raise OSError(f"{argv[0]} hangs in {node}") from None
        if done.returncode:
            raise OSError(f"{argv[0]} failed in {node}: {(done.stderr or done.stdout).strip()}")
        return done.stdout

    def start(
        self,
        node: str,
        process: str,
        argv: Sequence[object],
        env: Mapping[str, str] = {},
        cwd: str = "/",
        descriptors: Sequence[int] = (),
    ) -> None:
        """Starts a daemon. Its output is added to `log(node, process)`.

        It stays in the caller's session. Linux schedules each session as a group, and on a busy machine has
        been seen to leave a switch that had one to itself without a core for half a second.
        """
        script = '"$@" >>"$0" 2>&1 </dev/null & echo $!'
        pid = self.run(
            node,
            ["env", f"--chdir={cwd}", "sh", "-c", script, self.log(node, process), *argv],
            env,
            apart=True,
            descriptors=descriptors,
        )
        self.pid_file(node, process).write_text(pid.strip())

    def pid_file(self, node: str, process: str) -> Path:
        return self.folder / node / f"{process}.process"

    def log(self, node: str, process: str) -> Path:
        return self.folder / node / f"{process}.log"

    def proc(self, node: str, process: str) -> Path:
        """The daemon's folder in the lab's /proc, which is there for as long as it runs."""
        return self._root / "proc" / self.pid_file(node, process).read_text()

    def follow_command(self, node: str, process: str) -> list[str]:
        """Prints the log, and what is added to it."""
        return ["tail", "-n", "+1", "-f", f"--pid={self._keeper_pid}", str(self.log(node, process))]

    def read_proc(self, node: str, process: str, name: str) -> str:
        return (self.proc(node, process) / name).read_text()

    def serve_dashboard(self, controllers: Sequence[str], port: int) -> int:
        """Returns the port of this machine's loopback that leads to the first controller that runs."""
        with socket.create_server(("127.0.0.1", port)) as listener:
            (self.folder / UNDERLAY).mkdir(exist_ok=True)
            relay = [sys.executable, "-P", "-m", f"{__package__}.instruments.relay", listener.fileno()]
            self.start(
                UNDERLAY, "relay", [*relay, self.folder, *controllers], descriptors=[listener.fileno()]
            )
            return int(listener.getsockname()[1])

    def dashboard(self, controllers: Sequence[str], port: int = 0) -> int:
        record = self.folder / "dashboard"
        with self.locked("dashboard"):
            if not (record.exists() and self._serves_dashboard()):
                try:
                    record.write_text(str(self.serve_dashboard(controllers, port)))
                except OSError as error:
                    raise OSError(f"cannot serve the dashboard: {error.strerror or error}") from None
            return int(record.read_text())

    @contextlib.contextmanager
    def locked(self, what: str) -> Iterator[None]:
        """Against the other processes that use this lab."""
        with (self.folder / f"{what}.lock").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            yield

    def _serves_dashboard(self) -> bool:
        return self.is_running(UNDERLAY, "relay")

    def send_signal(self, node: str, process: str, number: int) -> None:
        handle = os.open(self.proc(node, process), os.O_RDONLY)
        try:
            signal.pidfd_send_signal(handle, number)
        finally:
            os.close(handle)

    def stop(self, node: str, process: str, number: int = signal.SIGKILL) -> None:
        with contextlib.suppress(FileNotFoundError, ProcessLookupError):
            self.send_signal(node, process, number)
            wait_for(lambda: not self.is_running(node, process), f"{process} on {node} to end")

    def is_running(self, node: str, process: str) -> bool:
        try:
            return self.proc(node, process).exists()
        except (FileNotFoundError, ProcessLookupError):
            return False

    def check_running(self, node: str, process: str) -> None:
        if not self.is_running(node, process):
            *_, last = "", *self.log(node, process).read_text(errors="replace").splitlines()
            raise ValueError(f"the {process} process on {node} has ended: {last}")

    def inside(self, node: str) -> contextlib.AbstractContextManager[None]:
        """Sockets that this thread opens meanwhile belong to the node for good."""
        return inside(f"/proc/{self._init}/ns/net" if node == UNDERLAY else self._root / "run/netns" / node)
