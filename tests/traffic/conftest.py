import pytest

from lazyctrl.traffic import open_trace


def _rows(trace, batches=None):
    rows = []
    for batch in trace if batches is None else batches:
        times = [None] * len(batch) if batch.time is None else batch.time.tolist()
        ends = ([trace.endpoints[index] for index in column] for column in (batch.src, batch.dst))
        rows += zip(times, *ends, batch.weight.tolist(), strict=True)
    return rows


@pytest.fixture(scope="session")
def rows():
    """A trace as (time, source, destination, weight) tuples."""
    return _rows


@pytest.fixture(scope="session")
def save(tmp_path_factory):
    """Saves text or bytes under a name that says nothing of the format."""
    path = tmp_path_factory.mktemp("traffic") / "input"

    def write(content):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


@pytest.fixture(scope="session")
def read(save):
    return lambda content, **options: open_trace(save(content), **options).scan()
