"""All of streamcss that touches the world: matrices, files, databases and instruments."""

from streamcss_adapters import synthetic
from streamcss_adapters.errors import ReplayError, StorageError
from streamcss_adapters.files.evaluations.scores import read_evaluations
from streamcss_adapters.instruments.conformance import check_oracle
from streamcss_adapters.instruments.function import FunctionOracle
from streamcss_adapters.instruments.scpi import ScpiInstrument
from streamcss_adapters.instruments.simulated import SimulatedMatrix
from streamcss_adapters.remote.app import instrument_app
from streamcss_adapters.remote.client import RemoteInstrument
from streamcss_adapters.sessions.cache import SqliteCache
from streamcss_adapters.sessions.reading import ReplayOracle, read_runs, replay
from streamcss_adapters.sessions.session import Session
from streamcss_adapters.storage.database import backup

__all__ = [
    "FunctionOracle",
    "RemoteInstrument",
    "ReplayError",
    "ReplayOracle",
    "ScpiInstrument",
    "Session",
    "SimulatedMatrix",
    "SqliteCache",
    "StorageError",
    "backup",
    "check_oracle",
    "instrument_app",
    "read_evaluations",
    "read_runs",
    "replay",
    "synthetic",
]
