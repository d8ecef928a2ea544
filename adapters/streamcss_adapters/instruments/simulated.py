"""A matrix at hand that plays an instrument."""

import hashlib
from collections import Counter
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import anyio
import numpy as np
from numpy.typing import ArrayLike, NDArray

from streamcss import ArgumentError, TransientError
from streamcss.arguments import optional_count, real_number, whole_number
from streamcss.cells import cell_keys
from streamcss.data.answers import checked_positions, checked_values
from streamcss.data.description import checked_labels
from streamcss.data.table import Table
from streamcss.numerics.arrays import Floats, Ints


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

    def __init__(
        self,
        matrix: Any,
        *,
        noise: ArrayLike = 0.0,
        report_se: bool = False,
        latency: float | Callable[[np.random.Generator], float] = 0.0,
        stragglers: tuple[float, float] = (0.0, 1.0),
        failure_rate: float = 0.0,
        seed: int = 0,
        row_labels: Sequence[Any] | None = None,
        col_labels: Sequence[Any] | None = None,
        max_cells: int | None = None,
        max_calls: int | None = None,
    ) -> None:
        self._table = table = Table(matrix)
        self.shape = table.shape
        own = table.description
        self.row_labels = checked_labels("row_labels", row_labels, self.shape[0]) or own.row_labels
        self.col_labels = checked_labels("col_labels", col_labels, self.shape[1]) or own.col_labels
        self.max_cells = optional_count("max_cells", max_cells)
        self.max_calls = optional_count("max_calls", max_calls)
        self._noise, self._reports_se = _checked_noise(noise, self.shape), report_se
        self._latency = latency if callable(latency) else real_number("latency", latency, zero=True)
        if np.shape(stragglers) != (2,):
            raise ArgumentError(f"stragglers must be (share, factor), not {stragglers!r}")
        self._late_share = real_number("the share of stragglers", stragglers[0], 1, zero=True)
        self._late_factor = real_number("the factor of stragglers", stragglers[1])
        self._failure_rate = real_number("failure_rate", failure_rate, 1, zero=True)
        self._seed = whole_number("seed", seed, 0)
        self._failures: Counter[bytes] = Counter()
        self._random = np.random.default_rng(self._seed)

    @cached_property
    def identity(self) -> str:
        """A hash of the values, whatever their container or type."""
        return self.identity_of_part(self.shape)

    def identity_of_part(self, shape: tuple[int, int]) -> str:
        """So that a session knows its matrix again after rows or columns were added."""
        level = float(self._noise.flat[0])
        digest = hashlib.sha256(f"{level},{self._seed}".encode() if self._noise.any() else b"")
        for part, whole in self._table.blocks():
            block = whole[: shape[0], : max(shape[1] - part.start, 0)]
            # NaN and zero each have more than one bit pattern.
            digest.update(np.where(np.isnan(block), np.nan, block + 0.0).astype("<f8").tobytes("F"))
        return f"sha256:{digest.hexdigest()[:32]}"

    async def measure(self, rows: ArrayLike, cols: ArrayLike) -> Floats | tuple[Floats, Floats]:
        rows, cols = checked_positions(rows, cols, self.shape)
        if latency := self._latency:
            seconds = latency(self._random) if callable(latency) else latency
            is_late = self._random.random() < self._late_share
            await anyio.sleep(seconds * (self._late_factor if is_late else 1))
        if self._failure_rate and self._fails(cell_keys(rows, cols, self.shape[0])):
            raise TransientError("simulated failure")
        values = checked_values(self._table.take(rows, cols), rows, cols)
        if not (self._reports_se or self._noise.any()):
            return values
        se = np.broadcast_to(self._noise, self.shape)[rows, cols]
        values = values + se * _gaussian(cell_keys(rows, cols, self.shape[0]), self._seed)
        return (values, se) if self._reports_se else values

    def _fails(self, keys: Ints) -> bool:
        call = hashlib.sha256(keys.astype("<i8").tobytes()).digest()
        luck = hashlib.sha256(call + f"{self._seed},{self._failures[call]}".encode()).digest()
        fails = int.from_bytes(luck[:6]) < self._failure_rate * 2**48
        if fails:
            self._failures[call] += 1
        return fails

    def __repr__(self) -> str:
        return f"<SimulatedMatrix {self.shape[0]:,} x {self.shape[1]:,}>"


def _checked_noise(noise: Any, shape: tuple[int, int]) -> Floats:
    if not np.ndim(noise):
        return np.array(real_number("noise", noise, zero=True), float)
    deviations = np.array(noise, float)
    if deviations.shape not in (shape, shape[1:]) or not (
        0 <= deviations.min() <= deviations.max() < np.inf
    ):
        raise ArgumentError("noise must be a number from 0, or one for each column or cell")
    return deviations


def _gaussian(keys: Ints, seed: int) -> Floats:
    """A standard normal number for each key, by the Box-Muller transform of two hashes."""
    salts = np.random.SeedSequence(seed).generate_state(2, np.uint64)
    radius, angle = (_uniform(keys.astype(np.uint64), salt) for salt in salts)
    return np.asarray(np.sqrt(-2 * np.log(radius)) * np.cos(2 * np.pi * angle))


def _uniform(keys: NDArray[np.uint64], salt: np.uint64) -> Floats:
    """The SplitMix64 generator (Steele, Lea and Flood, 2014), read at position `keys`."""
    bits = keys * np.uint64(0x9E3779B97F4A7C15) + salt
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return ((bits >> np.uint64(12)) + 0.5) * 2.0**-52
