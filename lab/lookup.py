"""Finds a lab that is already up."""

import os
from pathlib import Path

import msgspec

from .network import DEFAULT_NAME, VAGRANT, Lab
from .sandbox import Sandbox, labs_folder, living_labs
from .spec import Spec
from .vagrant.network import VagrantLab
from .vagrant.plan import STATE


def vagrant_home(name: str) -> Path | None:
    return Path(name.removeprefix(VAGRANT)).expanduser().resolve() if name.startswith(VAGRANT) else None


def attach(name: str = DEFAULT_NAME) -> Lab:
    """The lab with this name, or `vagrant:FOLDER`. It stays up at the end of a `with` block."""
    if home := vagrant_home(name):
        return VagrantLab(home)
    sandbox = Sandbox.attach(name)
    return Lab(sandbox, msgspec.json.decode((sandbox.folder / "spec.json").read_bytes(), type=Spec))


def advice() -> str:
    """How to reach the labs that are up, for somebody who has found no daemon. Empty if there are none."""
    if os.geteuid():  # who may count the labs' folders, but not read their names
        if labs_folder().exists() and labs_folder().stat().st_nlink > 2:
            return "a lab is running: to ask its central, use sudo and add --lab NAME"
    elif labs_folder().exists() and (names := living_labs()):
        return "a lab is running: to ask its central, add " + " or ".join(f"--lab {name}" for name in names)
    for folder in (".", "vagrant"):
        if any(Path(folder, STATE.parent).glob("machines/*/*/id")):
            return f"there is a Vagrant lab here: to ask its central, add --lab {VAGRANT}{folder}"
    return ""
