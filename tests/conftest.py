import os
import signal
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")


def pytest_configure(config):
    os.environ.setdefault("MPLBACKEND", "agg")  # or on Windows and macOS, figures need a screen
    # The workers of pytest-xdist fill the cores, so idle threads of BLAS and OpenMP must not spin.
    # rlm's own threads stay as they are.
    if config.getoption("numprocesses", None):
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
        os.environ.setdefault("OMP_WAIT_POLICY", "passive")


@pytest.fixture(scope="session", autouse=True)
def ctrl_c_is_heard():
    """A shell's background job ignores SIGINT, and so would the tests and their subprocesses."""
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, inherited)


@pytest.fixture(scope="session")
def data():
    """The folder of public test data."""
    folder = Path(os.environ.get("RLM_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        reason = f"the public test data is not at {folder}; set RLM_DATA"
        (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)
    return folder


@pytest.fixture(params=["portable", "avx2", "avx512"])
def vector_path(request):
    from rlm._core import dispatch

    if request.param not in dispatch.available_paths():
        pytest.skip(f"this processor lacks {request.param}")
    before = dispatch.vector_path()
    dispatch.set_vector_path(request.param)
    yield
    dispatch.set_vector_path(before)


@pytest.fixture
def diagonal_form(monkeypatch):
    """Small tables are then fitted as large ones are, and as those with a robust loss are."""
    from rlm._lowrank.selection import selector

    monkeypatch.setattr(selector, "WHOLE", selector.WHOLE._replace(most_work=0))
