"""The command lines of a lab's daemons, which are those that an operator would write."""

import json
import sys
from pathlib import Path

from ..central.store.etcd import CLIENT_PORT
from ..wire.tls import pki
from ..wire.tls.certificates import CERTIFICATE, CONTROLLER, EDGE, KEY, authority_file
from . import outside
from .spec import Spec

COMMAND = (sys.executable, "-P", "-m", f"{__name__.partition('.')[0]}.cli")


class Commands:
    def __init__(self, spec: Spec, folder: Path) -> None:
        self._spec = spec
        self._folder = folder

    def prepare(self) -> None:
        """Writes the files that the commands name."""
        pki.init(self._folder / ".pki")
        groups = {"groups": self._spec.groups, "guests": self._spec.guests}
        (self._folder / "groups.json").write_text(json.dumps(groups))

    def central(self, node: str) -> list[object]:
        spec = self._spec
        flags = ["--name", node, "--listen", spec.address(node), *self._shared(node)]
        if spec.groups is not None:
            flags += ["--groups", self._folder / "groups.json"]
        if spec.etcd:
            flags += ["--store", self.store_url()]
        if spec.fabric:
            flags += ["--fabric", self._folder / "fabric.toml"]
        if spec.pool:
            flags += ["--pool", ",".join(spec.spare_addresses(node))]
        return [*COMMAND, "central", *flags, *spec.central_flags]

    def agent(self, edge: str) -> list[object]:
        spec = self._spec
        flags = ["--name", edge, "--tunnel-ip", spec.address(edge), *self._shared(edge)]
        flags += ["--central", ",".join(map(spec.address, spec.controllers))]
        flags += ["--external", f"{outside.NETWORK}={outside.BRIDGE}"] * (edge in spec.gateways)
        return [
            *COMMAND,
            "edge",
            *flags,
            "--gfib",
            spec.gfib,
            "--tenant-mtu",
            spec.tenant_mtu,
            *spec.edge_flags,
        ]

    def store_url(self) -> str:
        return "etcd://" + ",".join(
            f"{self._spec.address(node)}:{CLIENT_PORT}" for node in self._spec.etcd_nodes()
        )

    def etcd(self, node: str) -> list[object]:
        spec = self._spec
        peers = {other: f"http://{spec.address(other)}:{CLIENT_PORT + 1}" for other in spec.etcd_nodes()}
        flags = {
            "name": node,
            "data-dir": self._folder / node / "data",
            "initial-cluster": ",".join(f"{name}={url}" for name, url in peers.items()),
            **dict.fromkeys(("listen-peer-urls", "initial-advertise-peer-urls"), peers[node]),
            **dict.fromkeys(("listen-client-urls", "advertise-client-urls"), self._client_url(node)),
            "auto-compaction-retention": "1h",
            "quota-backend-bytes": spec.etcd_quota,
        }
        if spec.tls:
            own = self.certificates(node)
            flags |= {"cert-file": own / CERTIFICATE, "key-file": own / KEY, "client-cert-auth": "true"}
            flags["trusted-ca-file"] = own / authority_file(CONTROLLER)
        # Debian's etcd is built for more processors than its authors vouch for.
        return [
            "env",
            "ETCD_UNSUPPORTED_ARCH=arm64",
            "etcd",
            *(f"--{key}={value}" for key, value in flags.items()),
        ]

    def etcdctl(self, node: str) -> list[object]:
        own = self.certificates(node)
        tls = ["--cacert", own / authority_file(CONTROLLER), "--cert", own / CERTIFICATE, "--key", own / KEY]
        return ["etcdctl", "--endpoints", self._client_url(node), *(tls if self._spec.tls else [])]

    def certificates(self, node: str) -> Path:
        """Issues the node's certificate when it is first needed."""
        folder = self._folder / node / "pki"
        if not folder.exists():
            role = EDGE if node in self._spec.edges else CONTROLLER
            pki.issue(self._folder / ".pki", node, role, [self._spec.address(node)], folder)
        return folder

    def _client_url(self, node: str) -> str:
        return f"{'https' if self._spec.tls else 'http'}://{self._spec.address(node)}:{CLIENT_PORT}"

    def _shared(self, node: str) -> list[object]:
        security: list[object] = ["--pki", self.certificates(node)] if self._spec.tls else ["--insecure"]
        return ["--state-dir", self._folder / node / "state", *security]
