"""Finds a lab that is already up."""

from pathlib import Path

import msgspec

from .network import VAGRANT, Lab
from .sandbox import Sandbox
from .spec import Spec
from .vagrant.network import VagrantLab


def attach(name: str) -> Lab:
    if name.startswith(VAGRANT):
        return VagrantLab(Path(name.removeprefix(VAGRANT)).expanduser().resolve())
    sandbox = Sandbox.attach(name)
    return Lab(sandbox, msgspec.json.decode((sandbox.folder / "spec.json").read_bytes(), type=Spec))
