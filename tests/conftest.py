import gc
import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from support.needs import markers_of

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("seeded")

LONGEST = ["test_failures.py", "test_install.py", "test_cluster.py", "test_central.py", "test_ports.py"]


def pytest_itemcollected(item):
    for marker in markers_of(item):
        item.add_marker(marker)


def pytest_collection_modifyitems(items):
    """The longest files go first, so that no worker is left alone with one at the end."""
    items.sort(key=lambda item: LONGEST.index(item.path.name) if item.path.name in LONGEST else len(LONGEST))


def pytest_collection_finish():
    gc.freeze()  # or each full collection walks all of scapy and SciPy again


@pytest.fixture(scope="session")
def public_data():
    """Third-party traces, which are kept beside the checkout and never in it."""
    folder = Path(os.environ.get("LAZYCTRL_DATA") or Path(__file__).resolve().parents[2] / "shared" / "data")
    if not folder.is_dir():
        pytest.skip(f"the public data sets are not at {folder}: set LAZYCTRL_DATA")
    return folder
