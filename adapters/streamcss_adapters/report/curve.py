"""R² against the number of columns."""

from collections.abc import Iterator

import numpy as np

from streamcss.model.estimate import Estimates
from streamcss_adapters.printable import r2_with_interval
from streamcss_adapters.report.chart import Chart
from streamcss_adapters.report.markup import Markup, legend, tag
from streamcss_adapters.report.wording import Wording


def curve(r2: Estimates, wording: Wording) -> Iterator[Markup]:
    count, padded = len(r2.value), np.pad(np.nan_to_num(r2), ((0, 0), (1, 0)))
    across = {at / count: str(at) for at in range(0, count + 1, -(-count // 10))}
    chart = Chart(across, {step / 5: f"{step / 5:.1f}" for step in range(6)})
    value, low, high = (
        [(chart.x(at / count), chart.y(score)) for at, score in enumerate(scores)]
        for scores in np.clip(padded, 0, 1).tolist()
    )
    marks = [
        tag(shape, points=" ".join(f"{x},{y}" for x, y in points), class_=kind)
        for shape, points, kind in (
            ("polygon", high + low[::-1], "band"),
            ("polyline", value, "line"),
        )
    ]
    for at in range(1, count + 1):
        words = "{}: R² {} ({})".format(at, *r2_with_interval(*padded[:, at]))
        marks += [tag("circle", tag("title", words), cx=value[at][0], cy=value[at][1], r=3.5)]
    words = f"Each point adds the next {wording.column.one} of the list. Where the curve is flat, "
    words += (
        "fewer would do. The measured ones count as known."
        + " An R² below 0 is drawn at 0." * bool((padded[0] < 0).any())
    )
    yield tag("p", words)
    names = f"{wording.column.many} measured", f"R² on new {wording.row.many}"
    yield chart.drawn(marks, *names, "curve")
    yield legend(("dot", "estimate"), ("band", "90% interval"))
