"""Which sections a report has, and the page around them."""

import base64
import hashlib
from collections.abc import Iterable, Iterator
from importlib.resources import files

import numpy as np

from streamcss import Selection
from streamcss_adapters.report import buying, panel, questions
from streamcss_adapters.report.bill import bill
from streamcss_adapters.report.contents import Contents, Part
from streamcss_adapters.report.curve import curve
from streamcss_adapters.report.filled import filled
from streamcss_adapters.report.markup import Markup, tag
from streamcss_adapters.report.opening import opening, title
from streamcss_adapters.report.scatter import scatter


def page(contents: Contents) -> str:
    sections = [tag("header", *opening(contents))]
    if contents.result is not None and contents.part is not None:
        sections += _findings(contents, contents.result, contents.part)
    sections += [_section("What to measure next", buying.next_cells(contents))]
    sections += [_section("The bill", bill(contents.status))]
    style, script = (
        files(__package__).joinpath(f"page.{x}").read_text("utf-8") for x in ("css", "js")
    )
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    policy = f"default-src 'none'; style-src 'unsafe-inline'; script-src 'sha256-{digest}'"
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        f'<meta http-equiv="Content-Security-Policy" content="{policy}">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"{tag('title', title(contents))}<style>{style}</style></head>\n"
        f"<body>{tag('main', *sections)}<script>{script}</script></body></html>\n"
    )


def _findings(contents: Contents, result: Selection, part: Part) -> Iterator[Markup]:
    wording, is_for_means = contents.wording, contents.goal.ranks_rows
    rows, columns = wording.row.many, wording.column.many
    can_compare = questions.has_a_common_scale(result) and np.isfinite(result.measured.values).any()
    ranking = Markup()
    if can_compare and (is_for_means or not contents.is_provisional):
        ranking = _section(f"The {rows} by their mean", questions.ranking(contents, result))
    if is_for_means:
        yield ranking
    heading = f"The best {columns} so far" if contents.is_provisional else f"The chosen {columns}"
    yield _section(heading, panel.chosen(contents, result))
    charts = [_section("Predicted against measured", scatter(result, wording))]
    if contents.is_judged and result.columns:
        charts += [_section("How many are needed", curve(result.r2_curve, wording))]
    yield tag("div", *charts, class_="charts")
    if contents.status.outlook:
        yield _section("Should we buy more?", buying.prospects(contents, contents.status.outlook))
    yield _section("The filled table", filled(contents, result, part))
    if not is_for_means:
        yield ranking
    if can_compare:
        yield _section("The best cells", questions.best_cells(contents, result))
    if contents.is_judged:
        yield _section(f"The worst-predicted {columns}", panel.worst(contents, result))


def _section(heading: str, children: Iterable[Markup]) -> Markup:
    """It is left out if it has nothing to say."""
    inside = list(children)
    return tag("section", tag("h2", heading), *inside) if inside else Markup()
