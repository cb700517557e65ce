import os
import shutil

import pytest


@pytest.fixture
def require():
    """Skips without the command, except in CI, where it fails."""

    def check(command):
        if not shutil.which(command):
            (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(f"{command} is not installed")

    return check
