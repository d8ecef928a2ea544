"""The report's sections, and the page around them."""

import base64
import hashlib
import json
from collections.abc import Iterator
from importlib.resources import files

import numpy as np

from streamcss import RowStream, Selection
from streamcss.model.estimate import Estimate
from streamcss.numerics.arrays import scale_of
from streamcss_adapters.printable import gain_in_words, plain
from streamcss_adapters.report import questions
from streamcss_adapters.report.bill import bill
from streamcss_adapters.report.contents import LISTED, Contents, Part
from streamcss_adapters.report.curve import curve
from streamcss_adapters.report.markup import Markup, table, tag
from streamcss_adapters.signs import moved

_NAMED = 5  # of the columns that a chosen one stands for


def page(contents: Contents) -> str:
    sections, result, part = [_summary(contents)], contents.result, contents.part
    if result is not None and part is not None:
        judged = not contents.is_provisional and result.estimated_r2 is not None
        sections += [_section("The chosen columns", *_chosen(contents, result, judged))]
        if judged and result.columns:
            words = "Each point adds the next column above. The band is the 90% interval."
            sections += [_section("How many are needed", tag("p", words), curve(result.r2_curve))]
        sections += [_section("The filled table", *_filled(contents, result, part))]
        if questions.has_a_common_scale(result) and np.isfinite(result.measured.values).any():
            if result.spec.goal == "mean" or not contents.is_provisional:
                ranking = _section("The rows by their mean", *questions.ranking(contents, result))
                sections.insert(1 if result.spec.goal == "mean" else len(sections), ranking)
            sections += [_section("The best cells", *questions.best_cells(contents, result))]
        if judged:
            sections += [_section("The worst-predicted columns", *_worst(contents, result))]
    sections += [_section("What to measure next", *_next(contents))]
    sections += [_section("The bill", *bill(contents.history, contents.runs, contents.account))]
    style, script = (
        files(__package__).joinpath(f"page.{x}").read_text("utf-8") for x in ("css", "js")
    )
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    policy = f"default-src 'none'; style-src 'unsafe-inline'; script-src 'sha256-{digest}'"
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        f'<meta http-equiv="Content-Security-Policy" content="{policy}">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"{tag('title', _title(contents))}<style>{style}</style></head>\n"
        f"<body>{tag('main', *sections)}<script>{script}</script></body></html>\n"
    )


def _title(contents: Contents) -> str:
    return f"{contents.history.store.database.path.name}, run {contents.history.run.id}"


def _section(title: str, *children: Markup) -> Markup:
    return tag("section", tag("h2", title), *children)


def _summary(contents: Contents) -> Markup:
    history, result, (n_rows, n_cols) = contents.history, contents.result, contents.matrix.shape
    run, cells, notes = history.run, len(history.store.index), []
    if contents.rows is not None and (shown := n_rows) < (n_rows := int(contents.rows[-1]) + 1):
        notes += [f"This page goes by the {shown:,} rows that the stream remembers."]
    figures = [
        (f"{cells / n_rows / n_cols:.0%}", f"measured: {cells:,} of {n_rows * n_cols:,} cells")
    ]
    if result is not None and not contents.is_provisional:
        figures.insert(0, (f"{len(result.columns)}", f"of {n_cols:,} columns chosen"))
        if r2 := result.estimated_r2:
            figures.insert(
                0, (f"{r2.value:.2f}", f"R² on new rows ({r2.low:.2f} to {r2.high:.2f})")
            )
            notes += [
                "R² is the share of a new row's variance that the chosen columns account for: 0 "
                "for guessing each column's mean, and 1 for no error. It is an estimate, with a "
                "90% interval."
                + " It refers to the targets." * bool(result.spec.targets)
                + " It and the choice refer to the log scale." * bool(result.spec.log)
            ]
        gains = result.feature_gain.items()
        notes += [gain_in_words(side, gain and gain._asdict()) for side, gain in gains]
    about = f"{n_rows:,} rows × {n_cols:,} columns; method {run.method}, seed {run.seed}; "
    about += f"started {run.started[:10]}" + f"; {contents.matrix.identity}" * bool(
        contents.matrix.identity
    )
    cards = (tag("div", tag("strong", figure), words) for figure, words in figures)
    heading = tag("h1", _title(contents)), tag("p", about, class_="quiet")
    cautions = (
        tag("p", tag("strong", "Warning: "), f"{words}.", class_="caution", role="alert")
        for words in contents.cautions
    )
    figures_shown = tag("div", *cards, class_="cards")
    return tag("header", *heading, *cautions, figures_shown, *(tag("p", n) for n in notes))


def _chosen(contents: Contents, result: Selection, judged: bool) -> Iterator[Markup]:
    names, rows = contents.matrix.cols.names, []
    for at, (column, others) in enumerate(zip(result.columns, contents.stands_for(), strict=True)):
        listed = ", ".join(map(str, names(others[:_NAMED]))) + ", …" * (len(others) > _NAMED)
        so_far = [f"{result.r2_curve.value[at]:.2f}"] if judged else []
        rows.append([at + 1, tag("b", *names([column])), *so_far, len(others), listed])
    among = "" if contents.is_whole else " of the part shown below"
    yield tag(
        "p", f"Every other column{among} is counted with the chosen one that it is most like."
    )
    yield table(["", "column", *["R² so far"] * judged, "stands for", "most alike"], rows)
    if result.panel_price is not None:
        yield tag("p", f"Together they cost {result.panel_price:,.6g} per new row.")


def _filled(contents: Contents, result: Selection, part: Part) -> Iterator[Markup]:
    words = "Measured cells are in bold and framed; the others are predicted. Point at a cell for "
    yield tag("p", f"{words}its 90% interval. Click in the overview, or find a label, to move.")
    if not contents.is_whole:
        size = f"{len(part.rows):,} rows and {len(part.cols):,} columns"
        yield tag("p", f"Shown are {size}, evenly spread. streamcss export --what table has all.")
    finder = Markup('<input id="find" type="search" placeholder="Find a row or column">')
    switch = tag("label", Markup('<input id="only" type="checkbox">'), " measured cells only")
    yield tag("div", finder, switch, tag("span", id="scale"), class_="controls")
    yield tag("div", tag("canvas", id="overview"), tag("div", id="frame"), id="map")
    yield tag("div", tag("table", id="cells"), class_="scrolling")
    yield tag("noscript", "The table needs JavaScript.")
    yield tag("div", id="tip", role="tooltip", hidden="")
    numbers = np.array([part.table.values, part.table.low, part.table.high])
    scale = scale_of(numbers)  # so that any value fits single precision
    data = {
        "rows": list(map(plain, contents.matrix.rows.names(part.rows))),
        "cols": list(map(plain, contents.matrix.cols.names(part.cols))),
        "chosen": np.searchsorted(part.cols, result.columns).tolist(),
        "byColumn": result.spec.scale,
        "scale": scale,
        "numbers": base64.b64encode((numbers / scale).astype("<f4").tobytes()).decode(),
        "measured": base64.b64encode(np.packbits(part.table.measured).tobytes()).decode(),
    }
    if signs := moved(contents.signs, part.rows.tolist(), part.cols.tolist()):
        data["signs"] = {i * len(part.cols) + j: sign for (i, j), sign in signs.items()}
    text = json.dumps(data).replace("<", "\\u003c")  # a label must not end the element
    yield tag("script", Markup(text), type="application/json", id="data")


def _worst(contents: Contents, result: Selection) -> Iterator[Markup]:
    r2, targets = result.r2_by_column, result.spec.targets
    judged = np.isfinite(r2.value) & ~np.isin(np.arange(len(r2.value)), result.columns)
    columns = np.flatnonzero(judged & (np.array(targets) > 0 if targets else True))
    columns = columns[np.argsort(r2.high[columns], kind="stable")[:LISTED]]
    columns = columns[np.argsort(r2.value[columns], kind="stable")]
    names = contents.matrix.cols.names(columns)
    figures = (Estimate(*(float(each[column]) for each in r2)) for column in columns)
    pairs = zip(names, figures, strict=True)
    yield tag("p", "These have the lowest upper ends for R². If they matter, measure them too.")
    lines = ([name, f"{e.value:.2f}", f"{e.low:.2f} to {e.high:.2f}"] for name, e in pairs)
    yield table(["column", "R²", "90% interval"], lines)


def _next(contents: Contents) -> Iterator[Markup]:
    (rows, cols), matrix, part = contents.open_cells, contents.matrix, contents.part
    if contents.history.run.method == RowStream.method:
        yield tag("p", "The stream chooses the cells of each new row itself, as it goes on.")
        return
    if contents.is_provisional:
        waiting = f"The run is waiting for {len(rows):,} cells, such as these. " * bool(len(rows))
        yield tag("p", f"{waiting}streamcss ask or streamcss resume takes it further.")
        names = matrix.rows.names(rows[:LISTED]), matrix.cols.names(cols[:LISTED])
        yield table(["row", "column"], zip(*names, strict=True)) if len(rows) else Markup()
        return
    if part is None or part.table.measured.all():
        yield tag("p", "Every cell above has been measured.")
        return
    down, across = contents.least_certain()
    names = matrix.rows.names(part.rows[down]), matrix.cols.names(part.cols[across])
    numbers = (each[down, across] for each in (part.table.values, part.table.low, part.table.high))
    cells = zip(*names, *numbers, strict=True)
    lines = ([r, c, f"{v:.3g}", f"{low:.3g} to {high:.3g}"] for r, c, v, low, high in cells)
    words = "These are the least certain cells. streamcss ask --suggest N writes such cells as a "
    yield tag("p", f"{words}worklist, and with --by high or --by low the likeliest hits.")
    yield table(["row", "column", "estimate", "90% interval"], lines)
