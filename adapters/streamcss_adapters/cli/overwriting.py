"""Keeps an output file from taking the place of measurements."""

from pathlib import Path

import numpy as np

from streamcss_adapters.errors import FormatError
from streamcss_adapters.files.evaluations.logs import tool_of
from streamcss_adapters.files.grid import read_grid
from streamcss_adapters.files.options import ReadOptions
from streamcss_adapters.files.output.predictions import PREDICTIONS_HEADER
from streamcss_adapters.files.reader import reading
from streamcss_adapters.files.replicates import differ
from streamcss_adapters.files.tables.long import HEADER, headings
from streamcss_adapters.files.workbooks.formulas import UncalculatedError
from streamcss_adapters.files.worklist import read_worklist
from streamcss_adapters.sessions.by_hand import was_told
from streamcss_adapters.signs import signs_at
from streamcss_adapters.storage.keys import keys_of
from streamcss_adapters.storage.matrix import load_source
from streamcss_adapters.storage.signs import load_signs
from streamcss_adapters.storage.store import Store

_ADVICE = "It will not be overwritten: choose another name"


def refuse_input(output: Path, *inputs: Path | None) -> None:
    if output.exists() and any(path and path.exists() and output.samefile(path) for path in inputs):
        raise FormatError(f"{output} is where the data is read from. {_ADVICE}")


def refuse_filled(path: Path) -> None:
    """Unless `path` is absent, or a sheet that has nothing but labels."""
    if path.is_file() and path.stat().st_size:
        with reading(path):
            lines = read_grid(path, ReadOptions()).lines
        if lines[0].cells[0] != "row" or any(any(line.cells[1:]) for line in lines[1:]):
            raise FormatError(f"{path} has been filled in. {_ADVICE}")


async def source_path(session: Path) -> Path | None:
    async with Store(session) as store:
        source = await store.read(load_source)
    return Path(source["folder"], source["location"]) if source else None


async def refuse_to_lose_data(session: Path, output: Path) -> None:
    """Refuses the session's source, an evaluation log, and a worklist with values that it lacks."""
    if output.exists():
        if tool_of(output):
            raise FormatError(f"{output} is named like an evaluation log. {_ADVICE}")
        refuse_input(output, await source_path(session))
        async with Store(session) as store:
            if _looks_like_worklist(output):
                await refuse_untold(output, store)


def _looks_like_worklist(path: Path) -> bool:
    try:
        lines = read_grid(path, ReadOptions()).lines
    except (FormatError, OSError) as error:
        return isinstance(error, UncalculatedError)
    headers = (set(headings(line.cells)) for line in lines[:20])
    others = (names for names in headers if names - {"unusual"} != set(PREDICTIONS_HEADER))
    return any(set(HEADER[:2]) <= names for names in others)


async def refuse_untold(path: Path, store: Store) -> None:
    """Unless `path` is absent, empty, or a worklist that has nothing which the session lacks."""
    if not path.is_file() or not path.stat().st_size:
        return
    try:
        worklist = read_worklist(path, store.extent(), ReadOptions())
    except FormatError as error:
        if await was_told(store, path):
            return
        raise FormatError(
            f"{path} is no worklist that was told to this session. {_ADVICE}"
        ) from error
    if worklist.misplaced:
        raise FormatError(
            f"{path} has numbers under {worklist.misplaced!r} where value is empty. {_ADVICE}"
        )
    cells = worklist.cells
    found, stored = store.index.find(keys_of(cells))
    signs = signs_at(cells, await store.read(load_signs))
    other_sign = np.array(signs, str) != np.array(worklist.signs, str)
    untold = int((~found | differ(stored, cells.values) | other_sign).sum())
    if untold and not await was_told(store, path):
        raise FormatError(
            f"{path} has {untold:,} values that the session lacks; tell it first, "
            "or choose another name"
        )
