"""Estimates for the gaps in chosen columns, from a low-rank fit to the measured cells."""

import numpy as np

from streamcss.numerics.arrays import Floats, Ints
from streamcss.numerics.low_rank import LowRankModel
from streamcss.numerics.randomness import Stream
from streamcss.numerics.sample import Sample

_BLOCK_CELLS = 2**19  # more columns than fit in this would cost time and change little
_SWEEPS = 20


def completed(sample: Sample, columns: Ints) -> Floats:
    """`columns` of the sample, at its scale, with estimates where it has no value."""
    chosen = sample.dense(columns)
    if not np.isnan(chosen).any():
        return chosen
    others = np.setdiff1d(np.arange(sample.shape[1]), columns)
    room = max(4 * len(columns), _BLOCK_CELLS // sample.shape[0])
    others = others[np.argsort(-sample.counts[others], kind="stable")[:room]]
    block = np.hstack([chosen, sample.dense(others)])
    model = LowRankModel(block, 2 * len(columns) + 4, Stream(0, "completion"))
    return model.fill(block, _SWEEPS)[0][:, : len(columns)]
