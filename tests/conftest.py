import os

# The matrices here are small, and BLAS threads would only fight with the parallel test workers.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from functools import cache
from pathlib import Path
from types import SimpleNamespace

import pytest
import structlog
from hypothesis import HealthCheck, settings

import streamcss_adapters.cli
from streamcss_adapters.cli import main

# Dask's profiler calls sys._current_frames, which in Python 3.11.7 can deadlock with a thread
# that is starting.
os.environ["DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED"] = "False"

# The tests give thousands of commands, and can do with one parser.
streamcss_adapters.cli.parser = cache(streamcss_adapters.cli.parser)

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=int(os.environ.get("STREAMCSS_EXAMPLES", 40)),
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data():
    """The folder of real matrices, which is not part of the project."""
    default = Path(__file__).parents[2] / "shared" / "data"
    folder = Path(os.environ.get("STREAMCSS_DATA", default))
    if not folder.is_dir():
        pytest.skip("no folder of real data; set STREAMCSS_DATA")
    return folder


@pytest.fixture(autouse=True)
def own_account(tmp_path_factory, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path_factory.getbasetemp() / "state"))


@pytest.fixture(autouse=True)
def unconfigured_logging():
    structlog.reset_defaults()  # capture_logs leaves it configured, and printing


@pytest.fixture
def cli(capsys):
    def run(*words):
        capsys.readouterr()
        try:
            code = main([str(word) for word in words])
        except SystemExit as stop:
            code = stop.code
        out, err = capsys.readouterr()
        return SimpleNamespace(code=code, out=out, err=err)

    return run
