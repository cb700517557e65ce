"""The switch's own copy of the edge's key and certificate.

Open vSwitch takes a new pair only if it finds both changed at once, which two files that are copied in turn
are not. So the agent gives it each pair whole, under new names.
"""

import hashlib
import os
import shutil
from pathlib import Path

from ..wire.tls.certificates import CERTIFICATE, KEY

_KEPT = 2  # the switch may still be using the one before


def copy_for_switch(state_dir: Path, pair: tuple[bytes, bytes]) -> Path:
    """Returns the folder that has them."""
    parent = state_dir.absolute() / "switch-keys"
    folder, draft = parent / hashlib.sha256(pair[1]).hexdigest()[:16], parent / "new"
    if not folder.exists():
        draft.mkdir(mode=0o700, parents=True, exist_ok=True)
        for name, data in zip((KEY, CERTIFICATE), pair, strict=True):
            with open(draft / name, "wb", opener=lambda path, flags: os.open(path, flags, 0o600)) as file:
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
        draft.rename(folder)
    folder.touch()
    for old in sorted(parent.iterdir(), key=lambda one: one.stat().st_mtime_ns)[:-_KEPT]:
        shutil.rmtree(old)
    return folder
