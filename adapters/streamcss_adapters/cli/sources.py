"""From SOURCE on the command line to an oracle."""

import argparse
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from streamcss import Oracle
from streamcss_adapters.cli import flags
from streamcss_adapters.cli.output import say
from streamcss_adapters.files.options import ReadOptions
from streamcss_adapters.files.reader import read_matrix
from streamcss_adapters.instruments.simulated import SimulatedMatrix


@dataclass
class Source:
    """All that is needed to reach a matrix again. A session file keeps it as JSON."""

    location: str
    reading: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, arguments: argparse.Namespace) -> "Source":
        return cls(arguments.source, asdict(flags.read_options(arguments)))

    def as_json(self) -> dict[str, Any]:
        return asdict(self) | {"location": str(Path(self.location).resolve())}

    @asynccontextmanager
    async def open(self) -> AsyncIterator[Oracle]:
        matrix = read_matrix(Path(self.location), ReadOptions(**self.reading))
        for line in (f"read {matrix.summary()}", *matrix.notes):
            say(f"{self.location}: {line}")
        yield SimulatedMatrix(
            matrix.data, row_labels=matrix.row_labels, col_labels=matrix.col_labels
        )
