"""Small tools that many tests use."""

import anyio
import numpy as np

from streamcss.algorithms.registry import BUILT_IN

METHODS = list(BUILT_IN)


def answer(algorithm, matrix):
    """Run to the end, and return the requests."""
    requests = []
    while (request := algorithm.next_request()) is not None:
        request.fulfil(matrix[request.rows, request.cols])
        requests.append(request)
    return requests


def times_asked(requests, shape):
    counts = np.zeros(shape, dtype=int)
    for request in requests:
        np.add.at(counts, (request.rows, request.cols), 1)
    return counts


class Rig:
    """An instrument as a user would write it, which keeps its own books."""

    def __init__(self, matrix, *, delay=0.0, fail=None, **attributes):
        self.matrix, self.shape = matrix, matrix.shape
        self.delay, self.fail = delay, fail
        self.measured = np.zeros(matrix.shape, dtype=int)
        self.calls = self.cells_sent = self.busy = self.most_busy = self.largest_call = 0
        vars(self).update(attributes)

    async def measure(self, rows, cols):
        self.calls += 1
        self.cells_sent += len(rows)
        number = self.calls
        self.busy += 1
        self.most_busy = max(self.most_busy, self.busy)
        self.largest_call = max(self.largest_call, len(rows))
        try:
            if self.fail and (error := self.fail(number, rows, cols)):
                raise error
            await anyio.sleep(self.delay() if callable(self.delay) else self.delay)
        finally:
            self.busy -= 1
        np.add.at(self.measured, (rows, cols), 1)
        return self.matrix[rows, cols]
