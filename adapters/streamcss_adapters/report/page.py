"""The top of a report, which sections follow it, and the page around them."""

from base64 import b64encode
from hashlib import sha256
from importlib.resources import files
from pathlib import Path

import numpy as np

from streamcss.results.notes import notes_on
from streamcss_adapters.printable import gain_in_words, percent
from streamcss_adapters.report import charts, sections
from streamcss_adapters.report.conclusion import conclusion
from streamcss_adapters.report.contents import Contents
from streamcss_adapters.report.filled import filled
from streamcss_adapters.report.markup import (
    Blocks,
    Markup,
    aside,
    card,
    div,
    paragraph,
    r2_card,
    tag,
)
from streamcss_adapters.report.wording import Wording
from streamcss_adapters.sessions.results import OUTDATED, PROVISIONAL, Status

_KINDS = {OUTDATED: "Outdated", PROVISIONAL: "Provisional"}


def page(status: Status, wording: Wording) -> str:
    state, run = status.state, status.run or status.state.run()
    n_rows = status.rows[-1] + 1 if status.result else run.n_rows
    source = f"{Path(state.name).name}, run {run.id}"
    about = [
        f"{wording.row.counted(n_rows)} × {wording.column.counted(run.n_cols)}",
        wording.unit and f"values in {wording.unit}",
        f"started {run.started[:10]}",
        wording.title and source,
        f"method {run.method}, seed {run.seed}",
        (status.result or state).matrix.identity,
    ]
    title, size = wording.title or source, n_rows * run.n_cols
    top = [tag("h1", title), aside(" · ".join(filter(None, about)))]
    for words in status.warnings:
        kind = tag("strong", f"{_KINDS.get(words, 'Warning')}: ")
        top.append(paragraph(kind, f"{words}.", class_="caution", role="alert"))
    share = percent(min(state.n_cells / size, 1))
    measured = card(share, "of the table measured", f"{state.n_cells:,} of {size:,} cells")

    findings, next_cells = list[Markup](), sections.waiting(status, wording)
    if status.result is None:
        words = "There are no values yet, and so there is no conclusion."
        top += paragraph(words, id="conclusion"), div(measured, class_="cards")
    else:
        contents = Contents(status, wording, status.result)
        top += _opening(contents, measured, n_rows)
        findings += _findings(contents)
        if not (contents.is_provisional or status.is_stream):
            next_cells = sections.least_certain(contents)
    main = tag(
        "main",
        tag("header", *top),
        *findings,
        _section("What to measure next", next_cells),
        _section("The bill", sections.bill(status)),
    )
    style, script = ((files(__package__) / f"page.{x}").read_text("utf-8") for x in ("css", "js"))
    digest = b64encode(sha256(script.encode()).digest()).decode()
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta http-equiv="Content-Security-Policy" content="'
        f"default-src 'none'; style-src 'unsafe-inline'; script-src 'sha256-{digest}'\">"
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"{tag('title', title)}<style>{style}</style></head>\n"
        f"<body>{main}<script>{script}</script></body></html>\n"
    )


def _opening(contents: Contents, measured: Markup, n_rows: int) -> Blocks:
    """The conclusion, the main figures, and how to read them."""
    result, row, column, cards = contents.result, contents.row, contents.column, []
    if contents.is_judged:
        meanings = (
            (result.r2_of_others, f"R² for the other {column.many} of a new {row.one}"),
            (result.estimated_r2, f"R² with the chosen {column.many} counted as known"),
        )
        cards = [r2_card(r2, words) for r2, words in meanings if r2]
    if not contents.is_provisional:
        among = column.counted(result.shape[1])
        cards.append(card(f"{len(result.columns):,}", f"of {among} chosen"))
    yield paragraph(conclusion(contents), id="conclusion")
    yield div(*cards, measured, class_="cards")
    if notes := notes_on(result.spec, contents.matrix.cols):
        yield aside(" ".join(notes), id="notes")
    if contents.is_provisional:
        return
    if contents.is_judged:
        yield aside(_meaning_of_r2(contents))
    if result.shape[0] != n_rows:
        rows = row.counted(result.shape[0])
        yield paragraph(f"This page goes by the {rows} that the stream remembers.")
    for side, gain in result.feature_gain.items():
        yield paragraph(gain_in_words(side, gain and gain._asdict()))


def _meaning_of_r2(contents: Contents) -> str:
    result, column = contents.result, contents.column
    words = (
        f"R² is the share of the variation in a new {contents.row.one} that the chosen "
        f"{column.many} predict: 0 for guessing each {column.one}'s mean, and 1 for no error."
    )
    if result.r2_of_others:
        words += (
            " The first figure is for those that have to be predicted. The second also counts the "
            "chosen ones, as perfectly predicted, since they are measured."
        )
    if targets := result.spec.targets:
        words += " R² refers to the targets"
        is_any_left = np.delete(targets, result.columns).any()
        words += "." if is_any_left else f", but the first figure to the other {column.many}."
    return words + " R² and the choice refer to the log scale." * bool(result.log)


def _findings(contents: Contents) -> Blocks:
    columns, is_for_means, ranking = contents.column.many, contents.goal.ranks_rows, Markup()
    can_compare = contents.has_one_scale and np.isfinite(contents.result.measured.values).any()
    if can_compare and (is_for_means or not contents.is_provisional):
        ranking = _section(f"The {contents.row.many} by their mean", sections.ranking(contents))
    if is_for_means:
        yield ranking
    heading = f"The best {columns} so far" if contents.is_provisional else f"The chosen {columns}"
    yield _section(heading, sections.chosen(contents))
    pictures = [_section("Predicted against measured", charts.scatter(contents))]
    if contents.is_judged and contents.result.columns:
        pictures.append(_section("How many are needed", charts.curve(contents)))
    yield div(*pictures, class_="charts")
    yield _section("Should we buy more?", sections.prospects(contents))
    yield _section("The filled table", filled(contents))
    if not is_for_means:
        yield ranking
    if can_compare:
        yield _section("The best cells", sections.best_cells(contents))
    if contents.is_judged:
        yield _section(f"The worst-predicted {columns}", sections.worst(contents))


def _section(heading: str, blocks: Blocks) -> Markup:
    """It is left out if it has nothing to say."""
    inside = list(blocks)
    return tag("section", tag("h2", heading), *inside) if inside else Markup()
