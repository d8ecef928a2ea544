"""A matrix at hand that plays an instrument."""

import hashlib
import zlib
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, InitVar, dataclass
from functools import cached_property
from typing import Any

import anyio
import numpy as np
from numpy.typing import ArrayLike

from streamcss import ArgumentError, TransientError
from streamcss.arguments import real_number, whole_number
from streamcss.cells import cell_keys
from streamcss.data.answers import checked_cells, checked_positions
from streamcss.data.description import describe
from streamcss.data.table import Table
from streamcss.numerics.arrays import Floats, Ints


@dataclass(eq=False)
class SimulatedMatrix:
    """An oracle over an array, memory map, SciPy sparse matrix or DataFrame.

    Parameters
    ----------
    matrix : array, memory map, SciPy sparse matrix or DataFrame
    noise : float or array_like
        The standard deviation of Gaussian noise: one, or one for each column or cell. A cell gets
        the same noise whenever it is asked.
    report_se : bool
        Whether to give that deviation with each value, as its standard error.
    latency : float or callable
        Seconds that a call takes, or a function that draws them from a NumPy `Generator`.
    stragglers : (share, factor), optional
        That share of the calls takes so many times as long.
    failure_rate : float
        The share of calls that raise `TransientError`. Whether one does depends on its cells and
        on how often that call has failed before, not on the order of calls.
    seed : int
        Of the noise, the latencies and the failures.
    row_labels, col_labels, max_cells, max_calls : optional
        What the oracle declares.
    """

    matrix: InitVar[Any]
    _: KW_ONLY
    noise: ArrayLike = 0.0
    report_se: bool = False
    latency: float | Callable[[np.random.Generator], float] = 0.0
    stragglers: tuple[float, float] = (0.0, 1.0)
    failure_rate: float = 0.0
    seed: int = 0
    row_labels: Sequence[Any] | None = None
    col_labels: Sequence[Any] | None = None
    max_cells: int | None = None
    max_calls: int | None = None

    def __post_init__(self, matrix: Any) -> None:
        self._table = Table(matrix)
        self.shape = self._table.shape
        given, own = describe(self), self._table.description
        self.row_labels = given.row_labels or own.row_labels
        self.col_labels = given.col_labels or own.col_labels
        self._noise = noise = np.array(self.noise, float)
        if noise.shape not in ((), self.shape[1:], self.shape) or not (
            0 <= noise.min() <= noise.max() < np.inf
        ):
            raise ArgumentError("noise must be a number from 0, or one for each column or cell")
        if not callable(self.latency):
            real_number("latency", self.latency, zero=True)
        if np.shape(self.stragglers) != (2,):
            raise ArgumentError(f"stragglers must be (share, factor), not {self.stragglers!r}")
        self._late_share = real_number("the share of stragglers", self.stragglers[0], 1, zero=True)
        self._late_factor = real_number("the factor of stragglers", self.stragglers[1])
        real_number("failure_rate", self.failure_rate, 1, zero=True)
        whole_number("seed", self.seed, 0)
        self._failures: Counter[int] = Counter()  # by the checksum of a call
        self._random = np.random.default_rng(self.seed)

    @cached_property
    def identity(self) -> str:
        """A hash of the values, whatever their container or type."""
        return self.identity_of_part(self.shape)

    def identity_of_part(self, shape: tuple[int, int]) -> str:
        """So that a session knows its matrix again after rows or columns were added."""
        noise = self._noise
        if noise.ndim:  # one for each column, or for each cell
            noise = noise[: shape[0], : shape[1]] if noise.ndim == 2 else noise[: shape[1]]
            level = hashlib.sha256(noise.tobytes()).hexdigest()
        else:
            level = str(float(noise))
        digest = hashlib.sha256(f"{level},{self.seed}".encode() if noise.any() else b"")
        for part, whole in self._table.blocks():
            block = whole[: shape[0], : max(shape[1] - part.start, 0)]
            # NaN and zero each have more than one bit pattern.
            digest.update(np.where(np.isnan(block), np.nan, block + 0.0).astype("<f8").tobytes("F"))
        return f"sha256:{digest.hexdigest()[:32]}"

    async def measure(self, rows: ArrayLike, cols: ArrayLike) -> Floats | tuple[Floats, Floats]:
        rows, cols = checked_positions(rows, cols, self.shape)
        if latency := self.latency:
            seconds = latency(self._random) if callable(latency) else latency
            is_late = self._random.random() < self._late_share
            await anyio.sleep(seconds * (self._late_factor if is_late else 1))
        keys = cell_keys(rows, cols, self.shape[0])
        if self.failure_rate:
            call = zlib.crc32(keys.tobytes())
            luck = np.random.default_rng([self.seed, call, self._failures[call]])
            if luck.random() < self.failure_rate:
                self._failures[call] += 1
                raise TransientError("simulated failure")
        values = checked_cells(rows, cols, self._table.take(rows, cols)).values
        if not (self.report_se or self._noise.any()):
            return values
        se = np.broadcast_to(self._noise, self.shape)[rows, cols]
        values = values + se * _gaussian(keys, self.seed)
        return (values, se) if self.report_se else values

    def __repr__(self) -> str:
        return f"<SimulatedMatrix {self.shape[0]:,} x {self.shape[1]:,}>"


def _gaussian(keys: Ints, seed: int) -> Floats:
    """A standard normal number for each key, by the Box-Muller transform of two uniform ones.

    Those come from the SplitMix64 generator (Steele, Lea and Flood, 2014), read at the key.
    """
    salts = np.random.SeedSequence(seed).generate_state(2, np.uint64)
    bits = keys.astype(np.uint64) * 0x9E3779B97F4A7C15 + salts[:, None]
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        bits = (bits ^ (bits >> shift)) * factor
    radius, angle = ((bits >> 12) + 0.5) * 2.0**-52
    return np.asarray(np.sqrt(-2 * np.log(radius)) * np.cos(2 * np.pi * angle))
