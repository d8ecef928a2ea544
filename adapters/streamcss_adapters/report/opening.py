"""The top of the report: title, warnings, conclusion and the main figures."""

from collections.abc import Iterator
from pathlib import Path

from streamcss import Selection
from streamcss.results.notes import notes_on
from streamcss_adapters.printable import gain_in_words, percent, r2_with_interval
from streamcss_adapters.report.conclusion import conclusion
from streamcss_adapters.report.contents import Contents
from streamcss_adapters.report.markup import Markup, card, tag
from streamcss_adapters.sessions.status import OUTDATED, PROVISIONAL

_KINDS = {OUTDATED: "Outdated", PROVISIONAL: "Provisional"}


def title(contents: Contents) -> str:
    return contents.wording.title or _source(contents)


def opening(contents: Contents) -> Iterator[Markup]:
    yield tag("h1", title(contents))
    yield tag("p", _about(contents), class_="quiet")
    for words in contents.status.warnings:
        kind = tag("strong", f"{_KINDS.get(words, 'Warning')}: ")
        yield tag("p", kind, f"{words}.", class_="caution", role="alert")
    yield tag("p", conclusion(contents), id="conclusion")
    yield tag("div", *_cards(contents), class_="cards")
    if (result := contents.result) is None:
        return
    if notes := notes_on(result.spec, contents.matrix.cols):
        yield tag("p", " ".join(notes), class_="quiet", id="notes")
    if contents.is_provisional:
        return
    if contents.is_judged:
        yield tag("p", _meaning_of_r2(contents, result), class_="quiet")
    if contents.matrix.shape != contents.shape:
        rows = contents.wording.row.counted(contents.matrix.shape[0])
        yield tag("p", f"This page goes by the {rows} that the stream remembers.")
    for side, gain in result.feature_gain.items():
        yield tag("p", gain_in_words(side, gain and gain._asdict()))


def _source(contents: Contents) -> str:
    return f"{Path(contents.status.state.name).name}, run {contents.run.id}"


def _about(contents: Contents) -> str:
    run, (name, row, column, unit) = contents.run, contents.wording
    facts = [
        f"{row.counted(contents.shape[0])} × {column.counted(contents.shape[1])}",
        unit and f"values in {unit}",
        f"started {run.started[:10]}",
        name and _source(contents),
        f"method {run.method}, seed {run.seed}",
        contents.matrix.identity,
    ]
    return " · ".join(filter(None, facts))


def _cards(contents: Contents) -> Iterator[Markup]:
    result, (_, row, column, _), (n_rows, n_cols) = (
        contents.result,
        contents.wording,
        contents.shape,
    )
    if result is not None and contents.is_judged:
        for r2, words in (
            (result.r2_of_others, f"R² for the other {column.many} of a new {row.one}"),
            (result.estimated_r2, f"R² with the chosen {column.many} counted as known"),
        ):
            if r2 is not None:
                value, interval = r2_with_interval(*r2)
                yield card(value, words, f"90% interval {interval}")
    if result is not None and not contents.is_provisional:
        yield card(f"{len(result.columns):,}", f"of {column.counted(n_cols)} chosen")
    cells, size = contents.status.state.n_cells, n_rows * n_cols
    yield card(
        percent(min(cells / size, 1)), "of the table measured", f"{cells:,} of {size:,} cells"
    )


def _meaning_of_r2(contents: Contents, result: Selection) -> str:
    _, row, column, _ = contents.wording
    words = (
        f"R² is the share of the variation in a new {row.one} that the chosen {column.many} "
        f"predict: 0 for guessing each {column.one}'s mean, and 1 for no error."
    )
    if result.r2_of_others is not None:
        words += " The first figure is for those that have to be predicted. The second also counts "
        words += "the chosen ones, as perfectly predicted, since they are measured."
    if result.spec.targets:
        words += " R² refers to the targets"
        is_left = {at for at, w in enumerate(result.spec.targets) if w} - set(result.columns)
        words += "." if is_left else f", but the first figure to the other {column.many}."
    return words + " R² and the choice refer to the log scale." * bool(result.spec.log)
