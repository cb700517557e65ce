"""Brings central's API, and so its dashboard, to a port of the caller's loopback.

It runs inside the lab, and so ends with it, but its listening socket was made outside. It leads to
central's TCP port and not to its Unix socket, which would spare every local user and web page the token.
Run as `python -m lazyctrl.lab.instruments.relay DESCRIPTOR FOLDER CONTROLLER...`.
"""

import contextlib
import socket
import sys
import threading
from collections.abc import Sequence
from pathlib import Path

from ...wire.layout import API_PORT
from ...wire.namespaces import inside

_SILENCE = 150.0  # seconds; longer than central takes for any answer


def _is_frozen(folder: Path, node: str) -> bool:
    """Its port would take the connection, and nobody would answer."""
    pid = (folder / node / "central.process").read_text()
    return "\nState:\tT" in Path(f"/proc/{pid}/status").read_text()


def _dial(folder: Path, nodes: Sequence[str]) -> socket.socket | None:
    for node in nodes:
        with contextlib.suppress(OSError):
            if not _is_frozen(folder, node):
                with inside(f"/run/netns/{node}"):
                    return socket.create_connection(("127.0.0.1", API_PORT), _SILENCE)
    return None


def _copy(source: socket.socket, target: socket.socket) -> None:
    with contextlib.suppress(OSError):
        while data := source.recv(1 << 16):
            target.sendall(data)
    with contextlib.suppress(OSError):
        target.shutdown(socket.SHUT_WR)


def _serve(client: socket.socket, folder: Path, nodes: Sequence[str]) -> None:
    with client:
        client.settimeout(_SILENCE)
        if central := _dial(folder, nodes):
            with central:
                (asking := threading.Thread(target=_copy, args=(client, central), daemon=True)).start()
                _copy(central, client)
                asking.join()


def main() -> None:
    descriptor, folder, *nodes = sys.argv[1:]
    with socket.socket(fileno=int(descriptor)) as listener:
        while True:
            with contextlib.suppress(ConnectionError):
                arguments = listener.accept()[0], Path(folder), nodes
                threading.Thread(target=_serve, args=arguments, daemon=True).start()


if __name__ == "__main__":
    main()
