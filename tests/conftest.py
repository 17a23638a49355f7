import signal

import matplotlib
import pytest
from hypothesis import HealthCheck, settings

import epiframe as ef
from epiframe.batches.chunks import Chunk
from epiframe.engine.entry import engine

matplotlib.use("agg")
settings.register_profile(
    "quick",
    derandomize=True,
    deadline=None,
    max_examples=40,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


def pytest_sessionstart(session):
    """Compile once, before any workers start."""
    engine(for_heavy_work=True)
    # A shell's background job ignores Ctrl-C, and then the tests that send one would never end.
    signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")


@pytest.fixture
def read(tmp_path):
    """Read text as a series file."""

    def write_and_read(text, **options):
        path = tmp_path / "series.csv"
        path.write_bytes(text.encode())
        return ef.read_series(path, **options)

    return write_and_read


@pytest.fixture
def computed(monkeypatch):
    """Note every chunk that is computed in this process."""
    chunks, compute = [], Chunk.compute
    monkeypatch.setattr(
        Chunk, "compute", lambda chunk, *a: chunks.append(chunk) or compute(chunk, *a)
    )
    return chunks
