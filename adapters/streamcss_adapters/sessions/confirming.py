"""Takes the user's word that readings which were set aside are right."""

from typing import Any

import numpy as np
from anyio.to_thread import run_sync

from streamcss import ArgumentError
from streamcss.known import listed_cells
from streamcss_adapters.sessions.history import History
from streamcss_adapters.storage.events import log
from streamcss_adapters.storage.store import Store


async def confirm_readings(store: Store, cells: Any) -> int:
    """By default all that are set aside. Returns how many."""
    history = await History.load(store, None)
    aside = (await run_sync(getattr, history, "screening")).cells()
    pairs = listed_cells("cells", aside if cells is None else cells, history.matrix.shape) or []
    allowed = set(zip(aside.rows.tolist(), aside.cols.tolist(), strict=True))
    for row, col in pairs:
        if (row, col) not in allowed and [row, col] not in history.confirmed:
            raise ArgumentError(f"{history.matrix.name_of_cell(row, col)} is not set aside")
    if pairs:
        rows, cols = np.transpose(pairs)
        await store.write(log, history.run.id, "confirmed", rows=rows, cols=cols)
    return len(pairs)
