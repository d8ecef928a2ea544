"""The report's two charts, as squares in SVG. Their origin is at the lower left."""

from math import ceil, floor, log10

import numpy as np

from streamcss.numerics.arrays import Floats, evenly
from streamcss_adapters.printable import number, r2_with_interval
from streamcss_adapters.report.contents import Contents
from streamcss_adapters.report.markup import Blocks, Markup, legend, paragraph, tag

Ticks = dict[float, str]  # by their distance from the origin

_SIDE, _LETTER = 318, 8  # in the picture's own units
_FEWEST, _MOST_DRAWN, _MOST_TICKS = 5, 1500, 6


def curve(contents: Contents) -> Blocks:
    """R² against the number of columns."""
    count = len(contents.result.columns)
    r2 = np.pad(np.nan_to_num(contents.result.r2_curve), ((0, 0), (1, 0)))
    xs, ys = np.linspace(0, _SIDE, count + 1), -_SIDE * r2.clip(0, 1)
    value, low, high = ([f"{x:.1f},{y:.1f}" for x, y in zip(xs, each, strict=True)] for each in ys)
    marks = [
        tag("polygon", points=" ".join(high + low[::-1]), class_="band"),
        tag("polyline", points=" ".join(value), class_="line"),
    ]
    for at in range(1, count + 1):
        title = tag("title", "{}: R² {} ({})".format(at, *r2_with_interval(*r2[:, at])))
        marks.append(tag("circle", title, cx=xs[at], cy=ys[0, at], r=3.5))
    yield paragraph(
        f"Each point adds the next {contents.column.one} of the list. Where the curve is flat, "
        "fewer would do. The measured ones count as known.",
        " An R² below 0 is drawn at 0." if r2[0].min() < 0 else "",
    )
    across = {xs[at]: str(at) for at in range(0, count + 1, ceil(count / 10))}
    up = {_SIDE * step / 5: f"{step / 5:.1f}" for step in range(6)}
    names = f"{contents.column.many} measured", f"R² on new {contents.row.many}"
    yield _chart("curve", marks, across, up, *names)
    yield legend(dot="estimate", band="90% interval")


def scatter(contents: Contents) -> Blocks:
    """Predicted against measured values, for cells that the model has not seen."""
    result, wording = contents.result, contents.wording
    pairs = np.array(result.checked_cells())
    pairs = pairs[:, np.isfinite(pairs).all(axis=0)]
    if (count := pairs.shape[1]) < _FEWEST:
        return
    words = (
        f"{count:,} measured values were hidden, and then predicted from the rest of the table, "
        f"which includes the other values of the same {wording.row.one}. "
    )
    if not contents.has_one_scale:
        wording = wording._replace(unit="SD")
        words += (
            f"Since the {wording.column.many} differ in scale, each value is in standard "
            f"deviations (SD) from its {wording.column.one}'s mean. "
        )
    positive, remarks = pairs[0][pairs[0] > 0], ""
    if is_log := bool(result.log and contents.has_one_scale and len(positive)):
        # Zero has no place on a log axis, and a prediction close to it would stretch that.
        least, remarks = positive.min() / 2, " The axes are logarithmic."
        if pairs.min() < least:
            remarks += f" Values below {number(least)} count as that."
        pairs = np.log10(np.maximum(pairs, least))
    misses = abs(pairs[0] - pairs[1])
    if result.spec.limits and misses.any():
        misses = misses[misses > 0]
        words += "Bounds that were rightly predicted are drawn, but not counted here. "
    miss = np.median(misses)
    within = f"a factor of {number(10**miss)}" if is_log else wording.quantity(number(miss, 2))
    if len(set(pairs[0])) == 2:  # such as right and wrong, which would hide each other
        pairs[0] += 0.04 * np.ptp(pairs[0]) * np.sin(np.arange(count))
        remarks += " The dots are spread sideways a little."
    yield paragraph(
        f"{words}Half of the predictions are within {within} of the measured value.{remarks}"
    )
    unit = wording.unit and f" ({wording.unit})"
    yield _dots(pairs[:, evenly(np.arange(count), _MOST_DRAWN)], is_log, unit)
    some = f" ({_MOST_DRAWN:,} are drawn)" if count > _MOST_DRAWN else ""
    yield legend(dot=f"a hidden value{some}", diagonal="a perfect prediction")


def _dots(pairs: Floats, is_log: bool, unit: str) -> Markup:
    low, high = float(pairs.min()), float(pairs.max())
    margin = 0.03 * (high - low)
    if margin <= 1e-9 * abs(high):  # all alike, but for rounding
        margin = abs(high) / 2 or 1.0
    low, high = low - margin, high + margin

    def place(value: float) -> float:
        return round((value - low) / (high - low) * _SIDE, 1)

    if is_log:
        up = {place(log10(value)): number(value, 10) for value in _log_ticks(low, high)}
    else:
        up = {place(value): number(value, 10) for value in _round_numbers(low, high)}
    is_crowded = sum(map(len, up.values())) > 30
    across = dict([*up.items()][::2]) if is_crowded else up
    marks = [tag("path", d=f"M0 0L{_SIDE} -{_SIDE}", class_="diagonal")]
    marks += [tag("circle", cx=place(x), cy=-place(y), r=2.2) for x, y in pairs.T]
    return _chart("scatter", marks, across, up, f"measured{unit}", f"predicted{unit}")


def _round_numbers(low: float, high: float, least_step: float = 0.0) -> list[float]:
    least_step = max((high - low) / _MOST_TICKS, least_step)
    power = 10.0 ** floor(log10(least_step))
    step = next(power * times for times in (1, 2, 5, 10) if power * times >= least_step)
    return [step * at for at in range(ceil(low / step), floor(high / step) + 1)]


def _log_ticks(low: float, high: float) -> list[float]:
    """The values between these logarithms."""
    if high - low >= 2:
        return [10**power for power in _round_numbers(low, high, least_step=1)]
    if high - low < 1:
        return _round_numbers(10**low, 10**high)
    values = (m * 10.0**power for power in range(floor(low), ceil(high)) for m in (1, 2, 5))
    return [value for value in values if low <= log10(value) <= high]


def _chart(
    name: str, marks: list[Markup], across: Ticks, up: Ticks, x_name: str, y_name: str
) -> Markup:
    left = 30 + _LETTER * max(map(len, up.values()), default=0)
    grid = [f"M{x} 0v-{_SIDE}" for x in across] + [f"M0 {-y}h{_SIDE}" for y in up]
    return tag(
        "svg",
        tag("path", d="".join(grid), class_="grid"),
        *(tag("text", text, x=x, y=18) for x, text in across.items()),
        *(tag("text", text, x=-8, y=4 - y, class_="up") for y, text in up.items()),
        tag("text", x_name, x=_SIDE / 2, y=38),
        tag("text", y_name, x=_SIDE / 2, y=13 - left, transform="rotate(-90)"),
        *marks,
        viewBox=f"{-left} {-_SIDE - 14} {left + _SIDE + 28} {_SIDE + 58}",
        role="img",
        aria_label=f"{y_name} against {x_name}",
        id=name,
    )
