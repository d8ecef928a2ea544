"""Predicted against measured values, for cells that the model has not seen."""

import math
from collections.abc import Iterator

import numpy as np

from streamcss import Selection
from streamcss.numerics.arrays import Floats, evenly
from streamcss_adapters.printable import number
from streamcss_adapters.report.chart import Chart
from streamcss_adapters.report.markup import Markup, legend, tag
from streamcss_adapters.report.questions import has_a_common_scale
from streamcss_adapters.report.wording import Wording

_FEWEST, _MOST_DRAWN, _MOST_TICKS, _MARGIN = 5, 1500, 6, 0.03
_SPREAD = 0.04


def scatter(result: Selection, wording: Wording) -> Iterator[Markup]:
    """Nothing, if there are too few such cells."""
    pairs = np.array(result.checked_cells())
    pairs = pairs[:, np.isfinite(pairs).all(axis=0)]
    if (count := pairs.shape[1]) < _FEWEST:
        return
    words = f"{count:,} measured values were hidden, and then predicted from the rest of the "
    words += f"table, which includes the other values of the same {wording.row.one}. "
    if not has_a_common_scale(result):
        words += f"Since the {wording.column.many} differ in scale, each value is in standard "
        words += f"deviations (SD) from its {wording.column.one}'s mean. "
        wording = wording._replace(unit="SD")
    positive = pairs[0][pairs[0] > 0]
    is_log = bool(result.spec.log and has_a_common_scale(result) and len(positive))
    if is_log:
        # Zero has no place on a log axis, and a prediction close to it would stretch that.
        least = positive.min() / 2
        edge = f" Values below {number(least)} count as that." * bool((pairs < least).any())
        pairs = np.log10(np.maximum(pairs, least))
    misses = np.abs(pairs[0] - pairs[1])
    if result.spec.limits and misses.any():
        misses = misses[misses > 0]
        words += "Bounds that were rightly predicted are drawn, but not counted here. "
    miss = float(np.median(misses))
    within = f"a factor of {number(10**miss)}" if is_log else wording.quantity(number(miss, 2))
    words += f"Half of the predictions are within {within} of the measured value."
    words += f" The axes are logarithmic.{edge}" if is_log else ""
    if len(np.unique(pairs[0])) == 2:  # such as right and wrong, which would hide each other
        pairs[0] += np.ptp(pairs[0]) * _SPREAD * np.sin(np.arange(count))
        words += " The dots are spread sideways a little."
    yield tag("p", words)
    yield _plot(pairs[:, evenly(np.arange(count), _MOST_DRAWN)], is_log, wording.unit)
    dot = "a hidden value" + f" ({_MOST_DRAWN:,} are drawn)" * (count > _MOST_DRAWN)
    yield legend(("dot", dot), ("diagonal", "a perfect prediction"))


def _plot(pairs: Floats, is_log: bool, unit: str) -> Markup:
    low, high = float(pairs.min()), float(pairs.max())
    margin = _MARGIN * (high - low)
    if margin <= 1e-9 * abs(high):  # all alike, but for rounding
        margin = abs(high) / 2 or 1.0
    low, high = low - margin, high + margin
    ticks = _log_ticks(low, high) if is_log else {at: at for at in _round_numbers(low, high)}
    labels = {(at - low) / (high - low): number(value, 10) for at, value in ticks.items()}
    crowded = sum(map(len, labels.values())) > 30
    chart = Chart(dict(list(labels.items())[:: 1 + crowded]), labels)
    x, y, places = chart.x, chart.y, ((pairs - low) / (high - low)).T.tolist()
    marks = [tag("line", x1=x(0), y1=y(0), x2=x(1), y2=y(1), class_="diagonal")]
    marks += [tag("circle", cx=x(measured), cy=y(guess), r=2.2) for measured, guess in places]
    unit = f" ({unit})" if unit else ""
    return chart.drawn(marks, f"measured{unit}", f"predicted{unit}", "scatter")


def _round_numbers(low: float, high: float, least_step: float = 0.0) -> list[float]:
    least_step = max((high - low) / _MOST_TICKS, least_step)
    power = 10.0 ** math.floor(math.log10(least_step))
    step = next(power * times for times in (1, 2, 5, 10) if power * times >= least_step)
    return [step * at for at in range(math.ceil(low / step), math.floor(high / step) + 1)]


def _log_ticks(low: float, high: float) -> dict[float, float]:
    """The values, by their logarithms."""
    if high - low >= 2:
        return {power: 10**power for power in _round_numbers(low, high, least_step=1)}
    values = [m * 10.0**p for p in range(math.floor(low), math.ceil(high)) for m in (1, 2, 5)]
    values = values if high - low >= 1 else _round_numbers(10**low, 10**high)
    return {math.log10(value): value for value in values if low <= math.log10(value) <= high}
