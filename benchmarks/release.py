"""The last release, from this checkout's history, as a peer."""

import shutil
import subprocess
from pathlib import Path

from benchmarks.figures import ROOT
from lazyctrl.lab.network import Lab
from lazyctrl.lab.spec import AGENT, CENTRAL

RELEASE = "7e40694"


def unpack_release(folder: Path, commit: str = RELEASE) -> Path:
    """From this checkout's history, with its compiled kernels. Returns what PYTHONPATH must be."""
    package = folder / "lazyctrl"
    package.mkdir(parents=True)
    archive = subprocess.check_output(["git", "-c", "safe.directory=*", "-C", ROOT, "archive", commit])
    subprocess.run(["tar", "-x", "-C", package], input=archive, check=True)
    (package / "__init__.py").touch()
    for kernels in ROOT.glob("grouping/*.so"):
        shutil.copy(kernels, package / "grouping")
    return folder


def lab_of(release: Path) -> type[Lab]:
    class OfRelease(Lab):
        def launch(self, node: str, process: str) -> None:
            if process not in (AGENT, CENTRAL):
                return super().launch(node, process)
            argv = self.commands.agent(node) if process == AGENT else self.commands.central(node)
            environment = self.machines.environment(node) | {"PYTHONPATH": str(release)}
            return self.sandbox.start(node, process, argv, environment)

    return OfRelease
