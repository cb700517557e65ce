"""The process that a lab hangs on. Run as `python -m lazyctrl.lab.keeper FOLDER`.

It is the parent of a process-id namespace with its own mounts and network. Every process, namespace and
device of the lab lives in there, so when its first process ends the kernel removes them all, and nothing
has to be found by name. It ends when standard input closes without a word, or on SIGTERM.
"""

import os
import shutil
import signal
import sys
from pathlib import Path
from typing import NoReturn

from ..wire.namespaces import NEW_MOUNTS, NEW_NETWORK, NEW_PIDS, call

_PRIVATE_TREE = 0x40000 | 0x4000
_SET_PARENT_DEATH_SIGNAL = 1


def _be_init(ready: int) -> NoReturn:
    try:
        call("prctl", _SET_PARENT_DEATH_SIGNAL, signal.SIGKILL)
        call("unshare", NEW_MOUNTS | NEW_NETWORK)
        call("mount", None, b"/", None, _PRIVATE_TREE, None)
        call("mount", b"proc", b"/proc", b"proc", 0, None)
        os.makedirs("/run/netns", exist_ok=True)
        call("mount", b"tmpfs", b"/run/netns", b"tmpfs", 0, None)
        signal.signal(signal.SIGCHLD, signal.SIG_IGN)  # the kernel then reaps the orphans that come to us
        os.write(ready, b"+")
        while True:
            signal.pause()
    except OSError as error:
        print(error.strerror, flush=True)
    finally:
        os._exit(1)


def _keep(folder: Path) -> None:
    call("unshare", NEW_PIDS)
    readable, writable = os.pipe()
    init = os.fork()
    if not init:
        _be_init(writable)
    try:
        os.close(writable)
        for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
            signal.signal(number, lambda *_: os.kill(init, signal.SIGKILL))
        if os.read(readable, 1):
            (folder / "pids").write_text(f"{os.getpid()} {init}")
            print("ready", flush=True)
            signal.signal(signal.SIGCHLD, lambda *_: sys.exit())
            if sys.stdin.buffer.read(1):
                os.waitid(os.P_PID, init, os.WEXITED | os.WNOWAIT)
    finally:
        for number in (signal.SIGCHLD, signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
            signal.signal(number, lambda *_: None)
        os.kill(init, signal.SIGKILL)
        os.waitpid(init, 0)


def main() -> None:
    folder = Path(sys.argv[1])
    try:
        _keep(folder)
    except OSError as error:
        print(error.strerror, flush=True)
    finally:
        shutil.rmtree(folder, ignore_errors=True)


if __name__ == "__main__":
    main()
