"""`streamcss plan`."""

from argparse import Namespace
from datetime import timedelta

import numpy as np

import streamcss
from streamcss.arguments import real_number
from streamcss.goals.tuning import ROWS_PER_COLUMN
from streamcss_adapters.cli.inputs import Options, given, matrix_from, study_options
from streamcss_adapters.cli.output import print_json, print_table


def plan(arguments: Namespace) -> None:
    """Say what a run will take, before anything is measured.

    Without --columns, list what a few numbers of columns would need."""
    matrix = matrix_from(arguments)
    shape, options = matrix.shape, study_options(arguments, matrix)
    options |= given(arguments, "method", "seed")
    if arguments.price is not None:
        options["prices"] = [real_number("--price", arguments.price, zero=True)] * shape[1]
    if arguments.columns is None:
        _list_counts(shape, options, arguments.json)
        return
    options |= given(arguments, "budget", "seconds_per_call", "max_cells", "max_calls")
    outline = streamcss.plan(shape, arguments.columns, **options)
    terms = given(arguments, "k", "epsilon", "delta", "mu")
    needs = streamcss.theorem_requirements(shape, **terms) if "k" in terms else []
    if arguments.json:
        theorems = [each._asdict() for each in needs]
        print_json(outline._asdict() | {"cost": outline.cost, "theorems": theorems})
        return
    size, rounds = shape[0] * shape[1], outline.rounds
    bound = "about" if arguments.prices else "at most"
    sizes = ", ".join(map(str, rounds[:8])) + ", ..." * (len(rounds) > 8)
    days, seconds = divmod(round(outline.seconds), 86400)
    duration = f"{days:,} d " * bool(days) + str(timedelta(seconds=seconds))
    pace = "{seconds_per_call:g} s per call, {max_cells} cells per call, {max_calls} calls at once"
    print_table(
        ("Method", outline.method),
        *[] if outline.cost is None else [("Cost", f"at most {outline.cost:,.6g}")],
        ("Cells", f"{bound} {outline.cells:,} of {size:,} ({outline.cells / size:.1%})"),
        ("Least budget", f"{outline.least_budget:,} cells"),
        ("Rounds", f"{len(rounds)}, of {sizes} cells" if rounds else "not known in advance"),
        ("Measuring time", f"{duration}, at {pace.format(**options)}"),
    )
    if needs:
        setting = ", ".join(f"{name} {value:g}" for name, value in terms.items())
        print(f"\nThe theorems at {setting}, with every hidden constant taken as 1:")
        lines = [("method", "guarantee", "columns", "cells per column", "share of the matrix")]
        for each in needs:
            share = f"{each.cells / size:.1%}" if each.fits else "more than all"
            lines.append((*each[:2], f"{each.columns:,}", f"{each.samples:,}", share))
        print_table(*lines)


def _list_counts(shape: tuple[int, int], options: Options, as_json: bool) -> None:
    """The advised budget gives every other column twice as many cells as there are chosen ones."""
    (n_rows, n_cols), limit = shape, options.pop("max_spend", np.inf)
    options.pop("max_panel_price", None)
    counts, lines = [], [["columns", "least cells", "advised cells", "share"]]
    for count in [each for each in (2, 5, 10, 20, 50) if each < n_cols] or [1]:
        least = streamcss.plan(shape, count, budget=1.0, **options).least_budget
        depth = n_rows if options.get("whole_columns", True) else ROWS_PER_COLUMN * count
        cells = max(count * min(depth, n_rows) + (n_cols - count) * min(2 * count, n_rows), least)
        lines.append([f"{count}", f"{least:,}", f"{cells:,}", f"{cells / n_rows / n_cols:.0%}"])
        cost = None
        if "prices" in options:
            cost = cells * np.mean(options["prices"])
            lines[-1].append(f"{cost:,.0f}" + " (over --max-spend)" * bool(cost > limit))
        counts.append({"columns": count, "least": least, "advised": cells, "cost": cost})
    if as_json:
        print_json({"counts": counts})
        return
    if "prices" in options:
        lines[0].append("cost")
    print_table(*lines)
    print(
        "The advised cells give every column twice as many as there are chosen columns. To learn "
        "what R2 they would buy, measure a first round: streamcss show then forecasts it."
    )
