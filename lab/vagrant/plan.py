"""Turns a Vagrant lab's `lab.toml` into one folder for each machine, which its `provision` installs.

The Vagrantfile runs `python -m lazyctrl.lab.vagrant.plan FOLDER CHECKOUT`, and reads the machines as JSON.
"""

import json
import shlex
import shutil
import sys
import tomllib
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated

import msgspec

from ...wire.tls import pki
from ...wire.tls.certificates import CERTIFICATE, CONTROLLER, EDGE
from ..commands import Commands
from ..spec import CENTRAL, MAX_CONTROLLERS, UNDERLAY_NETWORK, Spec, numbered_edges, spread_hosts

STATE = Path(".vagrant/lazyctrl")  # below the folder of the Vagrantfile
PATCHED_PREFIX = "/opt/lazyctrl-ovs"
_BESIDE_SOURCE = ("LICENSE", "MANIFEST.in", "README.md", "pyproject.toml", "setup.cfg", "setup.py")


class Settings(msgspec.Struct, forbid_unknown_fields=True, rename="kebab"):
    """docs/vagrant.md describes each."""

    edges: Annotated[int, msgspec.Meta(ge=1, le=64)] = 3
    controllers: Annotated[int, msgspec.Meta(ge=1, le=MAX_CONTROLLERS)] = 1
    group_size: Annotated[int, msgspec.Meta(ge=1)] = 2
    hosts: Annotated[int, msgspec.Meta(ge=0, le=250)] = 1
    tenants: Annotated[int, msgspec.Meta(ge=1, le=250)] = 1
    central_flags: list[str] = []
    edge_flags: list[str] = []
    patched: bool = False
    ovs: str | None = None
    wheels: str | None = None
    box: str = "debian/bookworm64"
    memory: Annotated[int, msgspec.Meta(ge=256)] = 1024
    cpus: Annotated[int, msgspec.Meta(ge=1)] = 1
    emulate: bool = False

    def spec(self) -> Spec:
        edges, size = numbered_edges(self.edges), self.group_size
        spec = Spec(
            edges,
            [edges[first : first + size] for first in range(0, len(edges), size)],
            hosts=spread_hosts(edges, self.hosts, self.tenants),
            central_flags=["--group-size", str(size), "--static-groups", *self.central_flags],
            edge_flags=self.edge_flags,
            ovs=PATCHED_PREFIX if self.patched or self.ovs else None,
            datapath="system",
        )
        if self.controllers > 1:
            spec.controllers = [f"c{number}" for number in range(1, self.controllers + 1)]
            spec.etcd = 3 if self.controllers >= 3 else 1
        return spec


class MachineCommands(Commands):
    """etcd's command lines, with the paths that they have on the machines."""

    def __init__(self, spec: Spec) -> None:
        super().__init__(spec, Path("/var/lib/etcd"))

    def certificates(self, node: str) -> Path:
        return Path("/etc/lazyctrl/pki", role_of(self._spec, node))


def role_of(spec: Spec, machine: str) -> str:
    return EDGE if machine in spec.edges else CENTRAL if machine in spec.controllers else "etcd"


def environment_line(variable: str, words: Iterable[object]) -> str:
    """For an EnvironmentFile of systemd, whose unit splits the value into these words again."""
    return f"{variable}={json.dumps(shlex.join(map(str, words)), ensure_ascii=False)}\n"


def read_settings(folder: Path) -> Settings:
    path = folder / "lab.toml"
    try:
        data = path.read_bytes() if path.exists() else b""
        settings = msgspec.convert(tomllib.loads(data.decode(json.detect_encoding(data))), Settings)
    except UnicodeDecodeError:
        raise ValueError(f"{path}: this is neither UTF-8 nor UTF-16: save the file as UTF-8") from None
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path}: {error}") from None
    if settings.ovs and not (folder / settings.ovs / "sbin/ovs-vswitchd").is_file():
        raise ValueError(f"{path}: {settings.ovs} has no sbin/ovs-vswitchd: make it with ovs-patches/build")
    if settings.wheels and not any((folder / settings.wheels).glob("lazyctrl-*.whl")):
        raise ValueError(f"{path}: {settings.wheels} has no wheel of lazyctrl: make it with `pip wheel`")
    return settings


def machine_files(spec: Spec, machine: str) -> dict[str, str]:
    """The text of each file below /etc."""
    role, address, commands = role_of(spec, machine), spec.address(machine), MachineCommands(spec)
    files = {
        "hostname": f"{machine}\n",
        "systemd/network/10-underlay.network": f"[Match]\nMACAddress={spec.mac(machine)}\n"
        f"[Network]\nAddress={address}/{UNDERLAY_NETWORK.prefixlen}\nLinkLocalAddressing=no\n",
    }
    config: dict[str, object] = {"name": machine, "pki": str(commands.certificates(machine))}
    if role == EDGE:
        centrals = [spec.address(name) for name in spec.controllers]
        config |= {"tunnel-ip": address, "central": centrals, "datapath": spec.datapath}
        files["lazyctrl/hosts"] = "".join(
            f"{host.name} {host.tenant} {host.mac} {host.ip}/8 {spec.tenant_mtu}\n"
            for host in spec.hosts
            if host.edge == machine
        )
    elif role == CENTRAL:
        config |= {"listen": address, "groups": "/etc/lazyctrl/groups.json"}
        config |= {"store": commands.store_url()} if spec.etcd else {}
        files["lazyctrl/groups.json"] = json.dumps({"groups": spec.groups})
    else:
        # Debian's unit sets some of these variables, and etcd refuses a flag that a variable sets too.
        flags = (str(word)[2:].split("=", 1) for word in commands.etcd(machine) if str(word).startswith("--"))
        lines = (f"ETCD_{key.upper().replace('-', '_')}={value}\n" for key, value in flags)
        return files | {"default/etcd": "".join(lines)}
    return files | {
        f"lazyctrl/{role}.toml": "".join(f"{key} = {json.dumps(value)}\n" for key, value in config.items()),
        f"default/lazyctrl-{role}": environment_line(
            "LAZYCTRL_FLAGS", spec.edge_flags if role == EDGE else spec.central_flags
        ),
    }


def _links(settings: Settings, folder: Path, checkout: Path, role: str) -> dict[str, Path]:
    """What rsync copies along: not the whole checkout, which may hold the authorities' keys."""
    packages = [marker.parent.name for marker in checkout.glob("*/py.typed")]
    names = (*packages, *_BESIDE_SOURCE, "ovs-patches", "packaging")
    links = {f"checkout/{name}": checkout / name for name in names}
    links["guest"] = checkout / "vagrant/guest"
    if settings.wheels:
        links["wheels"] = folder / settings.wheels
    if settings.ovs and role == EDGE:
        links |= {f"ovs/{part}": folder / settings.ovs / part for part in ("bin", "sbin", "share")}
    return links


def _stage(settings: Settings, folder: Path, checkout: Path, machine: str) -> dict[str, object]:
    spec, state = settings.spec(), folder / STATE
    role, stage, own = role_of(spec, machine), state / "machines" / machine, state / "pki" / machine
    if not (own / CERTIFICATE).exists():
        pki.issue(state / "pki", machine, EDGE if role == EDGE else CONTROLLER, [spec.address(machine)], own)
    files = {stage / "etc" / name: text for name, text in machine_files(spec, machine).items()}
    links = {stage / name: target for name, target in _links(settings, folder, checkout, role).items()}
    links[stage / "pki"] = own
    # Another vagrant command may be copying the folder, so what is already right is left alone.
    for path in list(stage.rglob("*")):
        if path.is_symlink() and path.readlink() != links.get(path):
            path.unlink()
    if not settings.ovs:
        shutil.rmtree(stage / "ovs", ignore_errors=True)
    for path in (*files, *links):
        path.parent.mkdir(parents=True, exist_ok=True)
        if path in links and not path.is_symlink():
            path.symlink_to(links[path])
        elif path in files and not (path.exists() and path.read_text() == files[path]):
            path.write_text(files[path])
    return {
        "name": machine,
        "address": spec.address(machine),
        "mac": spec.mac(machine),
        "folder": str(stage),
        "arguments": [role, "patched" if spec.ovs else "stock"],
    }


def plan(folder: Path, checkout: Path) -> dict[str, object]:
    settings, state = read_settings(folder), folder / STATE
    spec = settings.spec()
    if not (state / "pki").exists():
        pki.init(state / "pki")
    machines = [_stage(settings, folder, checkout, machine) for machine in spec.machines()]
    (state / "spec.json").write_bytes(msgspec.json.encode(spec))
    return msgspec.structs.asdict(settings) | {"machines": machines, "netmask": str(UNDERLAY_NETWORK.netmask)}


if __name__ == "__main__":
    try:
        print(json.dumps(plan(Path(sys.argv[1]).resolve(), Path(sys.argv[2]).resolve())))
    except (ValueError, OSError) as error:
        sys.exit(str(error))
