"""The filled table's controls and data. page.js draws it."""

import base64
import json
from collections.abc import Iterator

import numpy as np

from streamcss import Selection
from streamcss.numerics.arrays import scale_of
from streamcss_adapters.printable import number, plain
from streamcss_adapters.report.contents import Contents, Part
from streamcss_adapters.report.markup import Markup, legend, tag
from streamcss_adapters.report.questions import has_a_common_scale
from streamcss_adapters.signs import moved


def filled(contents: Contents, result: Selection, part: Part) -> Iterator[Markup]:
    _, row, column, _ = contents.wording
    words = f"The picture has a line for each {row.one}, with the {column.many} side by side. "
    how = " Click in it, or find a label, to move. Point at a cell for its 90% interval."
    yield tag(
        "p", f"{words}The framed part is in numbers below.", tag("span", how, class_="screen")
    )
    if not contents.is_whole:
        size = f"{row.counted(len(part.rows))} and {column.counted(len(part.cols))}"
        command = tag("code", "streamcss export --what table")
        yield tag("p", f"Shown are {size}, evenly spread. ", command, " has all.")
    finder = tag("input", id="find", type="search", placeholder="Find a label")
    switches = (
        tag("label", tag("input", id=name, type="checkbox"), f" {words}")
        for name, words in (("alike", "put like with like"), ("only", "measured cells only"))
    )
    yield tag("div", finder, *switches, class_="controls screen")
    yield tag("div", id="scale", class_="legend")
    yield tag("div", id="marks")
    yield tag("div", tag("canvas", id="overview"), tag("div", id="frame"), id="map")
    yield legend(
        ("chosen", f"chosen {column.one}"),
        ("frame", "the part below"),
        ("measured", "measured"),
        ("predicted", "predicted"),
        ("empty", "no value"),
        *[("aside", "set aside")] * bool(part.table.set_aside.any()),
    )
    yield tag("div", tag("table", id="cells"), class_="scrolling")
    yield tag("noscript", "The table needs JavaScript.")
    yield tag("div", id="tip", role="tooltip", hidden="")
    # A label must not end the element.
    text = json.dumps(_data(contents, result, part)).replace("<", "\\u003c")
    yield tag("script", Markup(text), type="application/json", id="data")


def _data(contents: Contents, result: Selection, part: Part) -> dict[str, object]:
    numbers = np.array([part.table.values, part.table.low, part.table.high])
    aside = {
        int(cell): number(numbers[0].flat[cell], 6) for cell in np.flatnonzero(part.table.set_aside)
    }
    numbers[:, part.table.set_aside] = np.nan  # so that they do not stretch the colours
    scale = scale_of(numbers)  # so that any value fits single precision
    signs = moved(contents.signs, part.rows.tolist(), part.cols.tolist())
    return {
        "rows": list(map(plain, contents.matrix.rows.names(part.rows))),
        "cols": list(map(plain, contents.matrix.cols.names(part.cols))),
        "alike": [order.tolist() for order in contents.like_with_like()],
        "chosen": np.searchsorted(part.cols, result.columns).tolist(),
        "logCols": np.flatnonzero(contents.on_log_scale()).tolist(),
        "byColumn": not has_a_common_scale(result),
        "noun": plain(contents.wording.column.one),
        "unit": plain(contents.wording.quantity("0")[1:]),  # with any space before it
        "scale": scale,
        "numbers": base64.b64encode((numbers / scale).astype("<f4").tobytes()).decode(),
        "measured": base64.b64encode(np.packbits(part.table.measured).tobytes()).decode(),
        "signs": {i * len(part.cols) + j: sign for (i, j), sign in signs.items()},
        "open": "".join(np.where(part.signs == "", "=", part.signs).ravel())
        * bool(result.spec.limits),
        "aside": aside,
    }
