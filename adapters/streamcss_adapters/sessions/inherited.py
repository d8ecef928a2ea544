"""The round that an unfinished run had last asked for when the matrix grew.

It stays logged under that run. The successor waits for its cells, and then starts from them. Until
they are back, it has NaN in their place, so that its plan neither buys nor pays for them.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from streamcss import Cells
from streamcss_adapters.storage.database import Database
from streamcss_adapters.storage.keys import keys_of
from streamcss_adapters.storage.runs import LoggedRequest, Run, load_requests
from streamcss_adapters.storage.store import Store


class InheritedRound(NamedTuple):
    run: int
    number: int
    request: LoggedRequest

    def filled_in(self, known: Cells, store: Store) -> Cells:
        """With the file's values for this round's cells."""
        found, values = store.index.find(keys := keys_of(known))
        found &= np.isin(keys, self.request.keys)
        return Cells(known.rows, known.cols, np.where(found, values, known.values))


def takes_over(run: Run, parent: Run) -> bool:
    """Whether the parent will never finish, since this run has the rest of its budget."""
    return run.origin == "diverged" or (run.origin == "grown" and parent.result is None)


async def load_inherited(database: Database, line: list[Run]) -> InheritedRound | None:
    """Of the last run in this line. The matrix may have grown several times since that round."""
    for run, parent in pairwise(reversed(line)):
        if run.origin != "grown" or not takes_over(run, parent):
            break
        if requests := await load_requests(database, parent):
            return InheritedRound(parent.id, len(requests), requests[-1])
    return None
