"""The filled table's controls and data. page.js draws it."""

import json
from base64 import b64encode

import numpy as np

from streamcss.numerics.arrays import Floats, scale_of
from streamcss_adapters.printable import number, plain
from streamcss_adapters.report.contents import Contents
from streamcss_adapters.report.markup import Blocks, Markup, code, legend, paragraph, tag
from streamcss_adapters.signs import moved

_PICTURE = Markup(
    '<div class="controls screen"><input id="find" type="search" placeholder="Find a label">'
    '<label><input id="alike" type="checkbox"> put like with like</label>'
    '<label><input id="only" type="checkbox"> measured cells only</label></div>'
    '<div id="scale" class="legend"></div><div id="marks"></div>'
    '<div id="map"><canvas id="overview"></canvas><div id="frame"></div></div>'
)
_NUMBERS = Markup(
    '<div class="scrolling"><table id="cells"></table></div>'
    "<noscript>The table needs JavaScript.</noscript>"
    '<div id="tip" role="tooltip" hidden=""></div>'
)


def filled(contents: Contents) -> Blocks:
    row, column = contents.row, contents.column
    how = " Click in it, or find a label, to move. Point at a cell for its 90% interval."
    yield paragraph(
        f"The picture has a line for each {row.one}, with the {column.many} side by side. "
        "The framed part is in numbers below.",
        tag("span", how, class_="screen"),
    )
    if not contents.is_whole:
        size = f"{row.counted(len(contents.rows))} and {column.counted(len(contents.cols))}"
        command = code("streamcss export --what table")
        yield paragraph(f"Shown are {size}, evenly spread. ", command, " has all.")
    yield _PICTURE
    yield legend(
        chosen=f"chosen {column.one}",
        frame="the part below",
        measured="measured",
        predicted="predicted",
        empty="no value",
        aside="set aside" if contents.table.set_aside.any() else "",
    )
    yield _NUMBERS
    text = json.dumps(_data(contents)).replace("<", "\\u003c")  # a label must not end the element
    yield tag("script", Markup(text), type="application/json", id="data")


def _data(contents: Contents) -> dict[str, object]:
    table, rows, cols = contents.table, contents.rows.tolist(), contents.cols.tolist()
    aside = {
        at: number(table.values.item(at), 6) for at in np.flatnonzero(table.set_aside).tolist()
    }
    # Those that are set aside must not stretch the colours.
    numbers = np.where(table.set_aside, np.nan, [table.values, table.low, table.high])
    scale = scale_of(numbers)  # so that any value fits single precision
    signs, reached = moved(contents.signs, rows, cols), contents.open_signs.ravel()
    return {
        "rows": [*map(plain, contents.matrix.rows.names(rows))],
        "cols": [*map(plain, contents.matrix.cols.names(cols))],
        "alike": [_by_likeness(contents.standardised), _by_likeness(contents.standardised.T)],
        "chosen": contents.chosen.tolist(),
        "logCols": np.flatnonzero(contents.is_log).tolist(),
        "byColumn": not contents.has_one_scale,
        "noun": plain(contents.column.one),
        "unit": plain(contents.wording.quantity("0")[1:]),  # with any space before it
        "scale": scale,
        "numbers": b64encode((numbers / scale).astype("<f4").tobytes()).decode(),
        "measured": b64encode(np.packbits(table.measured).tobytes()).decode(),
        "signs": {i * len(cols) + j: sign for (i, j), sign in signs.items()},
        "open": "".join(sign or "=" for sign in reached) if contents.result.spec.limits else "",
        "aside": aside,
    }


def _by_likeness(points: Floats) -> list[int]:
    from scipy.cluster.hierarchy import leaves_list, linkage

    return leaves_list(linkage(points, "ward")).tolist() if len(points) > 1 else [0] * len(points)
