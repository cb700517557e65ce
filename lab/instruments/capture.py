"""Has tcpdump write what crosses one of a lab's links to a file on the caller's machine."""

import os
import subprocess
from collections.abc import Mapping
from typing import Self

from ..links import Tap
from ..sandbox import Sandbox

# It ends when its standard input does, so also if the caller is killed, and on another machine too.
# tcpdump drops what it has not read when it is told to end, so that waits until it is asleep.
_SCRIPT = """command -v tcpdump >/dev/null || { echo "a capture needs the package tcpdump" >&2; exit 1; }
exec 3<&0
{
    read -r _ <&3
    for _ in $(seq 500); do grep -qs '^State:.[RD]' /proc/$$/status || break; sleep 0.01; done
    kill $$
} >/dev/null 2>&1 &
exec tcpdump -n -Z root -B 32768 --immediate-mode -U -w - "$@" 3<&-
"""


class Capture:
    """Is listening already. It ends with `stop` or its `with` block, or by itself after `count` packets."""

    def __init__(
        self,
        sandbox: Sandbox,
        environment: Mapping[str, str],
        tap: Tap,
        file: str | os.PathLike[str],
        count: int | None = None,
    ) -> None:
        self.packets = 0  # in the file, once it has ended
        self.dropped = 0  # for want of time to write them
        flags = ["-i", tap.device, *(["-c", count] if count else []), "--", *filter(None, [tap.expression])]
        command = sandbox.command(
            tap.node, ["sh", "-c", _SCRIPT, "sh", *flags], {**environment, "LC_ALL": "C"}
        )
        with open(file, "wb") as output:
            self._process = subprocess.Popen(
                command,
                stdin=subprocess.PIPE,
                stdout=output,
                stderr=subprocess.PIPE,
                text=True,
                process_group=0,
            )
        assert self._process.stderr
        said = ""
        for line in self._process.stderr:
            if "listening on" in line:
                return
            said += line
        self.stop()
        raise OSError(f"cannot capture {tap.device} on {tap.node}: {' '.join(said.split())}")

    def wait(self, seconds: float | None = None) -> None:
        """Until it has its count of packets, or for so long. Then it has ended."""
        try:
            self._process.wait(seconds)
        except subprocess.TimeoutExpired:
            pass
        finally:
            self.stop()

    def stop(self) -> None:
        if self._process.stderr and not self._process.stderr.closed:
            for line in self._process.communicate()[1].splitlines():
                if line.endswith(" captured"):
                    self.packets = int(line.split()[0])
                elif line.endswith("dropped by kernel"):
                    self.dropped = int(line.split()[0])

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()
