"""Finds the Open vSwitch that `ovs-patches/build` made."""

import os
from pathlib import Path

import pytest

REPOSITORY = Path(__file__).resolve().parents[2]


def patched_prefix() -> Path:
    """The build's prefix. Without one the test is skipped, except in CI, where it fails."""
    prefix = Path(os.environ.get("LAZYCTRL_OVS_PREFIX") or REPOSITORY / "build" / "ovs").absolute()
    if not (prefix / "sbin" / "ovs-vswitchd").is_file():
        reason = f"the patched Open vSwitch is not built: run ovs-patches/build {prefix}"
        if os.environ.get("CI") == "true":
            pytest.fail(reason)
        pytest.skip(reason)
    return prefix
