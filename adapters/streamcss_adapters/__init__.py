"""All of streamcss that touches the world: matrices, files, databases and instruments."""

from streamcss_adapters import synthetic
from streamcss_adapters.errors import ReplayError, StorageError
from streamcss_adapters.instruments.simulated import SimulatedMatrix
from streamcss_adapters.sessions.replaying import ReplayOracle, read_runs, replay
from streamcss_adapters.sessions.session import Session
from streamcss_adapters.storage.cache import SqliteCache

__all__ = [
    "ReplayError",
    "ReplayOracle",
    "Session",
    "SimulatedMatrix",
    "SqliteCache",
    "StorageError",
    "read_runs",
    "replay",
    "synthetic",
]
