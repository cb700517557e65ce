"""Finds the Open vSwitch that `ovs-patches/build` made."""

import os
from pathlib import Path

import pytest

from support.needs import needs

REPOSITORY = Path(__file__).resolve().parents[2]


def _prefix() -> Path:
    return Path(os.environ.get("LAZYCTRL_OVS_PREFIX") or REPOSITORY / "build" / "ovs").absolute()


def unfit_reason() -> str | None:
    """Why the patches do not fit this system's release, if the build found that they do not."""
    note = _prefix() / "ovs-build" / "unfit"
    return note.read_text().strip() if note.is_file() else None


@needs("patched_switch")
def patched_prefix() -> Path:
    """The build's prefix. Without one the test skips, but fails in CI on a release that the patches fit."""
    if reason := unfit_reason():
        pytest.skip(reason)
    prefix = _prefix()
    if not (prefix / "sbin" / "ovs-vswitchd").is_file():
        reason = f"the patched Open vSwitch is not built: run ovs-patches/build {prefix}"
        if os.environ.get("CI") == "true":
            pytest.fail(reason)
        pytest.skip(reason)
    return prefix


def best_prefix() -> str | None:
    """For a lab that works on either switch: the patched one, or none where the patches do not fit."""
    return None if unfit_reason() else str(patched_prefix())
