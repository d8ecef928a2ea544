"""`streamcss plan`."""

import argparse
from datetime import timedelta
from typing import Any

import numpy as np

import streamcss
from streamcss.arguments import real_number
from streamcss.goals.tuning import ROWS_PER_COLUMN
from streamcss_adapters.cli import aim_flags, flags
from streamcss_adapters.cli.output import print_json, print_table

_COUNTS = (2, 5, 10, 20, 50)


def add_commands(commands: flags.Commands) -> None:
    parser = flags.add_command(commands, "plan", plan)
    flags.add_labels(parser, "of the matrix, if there are no labels")
    flags.add_method(parser, needs_count=False)
    aim_flags.add_aims(parser)
    add = parser.add_argument_group("the instrument").add_argument
    add("--seconds-per-call", type=float, default=1.0, metavar="S", help="default: 1")
    add("--max-cells", type=int, default=1, metavar="N", help="in one call (default: 1)")
    add("--channels", type=int, default=1, metavar="N", help="calls at once (default: 1)")
    add = parser.add_argument_group("the theorems").add_argument
    add("--k", type=int, help="the target rank; shows what the theorems ask for")
    add("--epsilon", type=float, default=0.5, help="accuracy (default: 0.5)")
    add("--delta", type=float, default=0.1, help="probability of failure (default: 0.1)")
    add("--mu", type=float, default=1.0, help="coherence (default: 1, the best case)")
    flags.add_json(parser)


def plan(arguments: argparse.Namespace) -> None:
    """Say what a run will take, before anything is measured.

    Without --columns, list what a few numbers of columns would need."""
    shape, options = (matrix := flags.matrix_from(arguments)).shape, flags.method_options(arguments)
    options |= aim_flags.aim_options(arguments, matrix, arguments.columns is not None)
    if arguments.price is not None:
        options["prices"] = [real_number("--price", arguments.price, zero=True)] * shape[1]
    if arguments.columns is None:
        _list_counts(shape, options | {"method": arguments.method}, arguments)
        return
    instrument = {
        "seconds_per_call": arguments.seconds_per_call,
        "max_cells": arguments.max_cells,
        "max_calls": arguments.channels,
    }
    options |= instrument | {"budget": arguments.budget, "method": arguments.method}
    outline = streamcss.plan(shape, arguments.columns, **options)
    terms = {name: getattr(arguments, name) for name in ("k", "epsilon", "delta", "mu")}
    needs = [] if arguments.k is None else streamcss.theorem_requirements(shape, **terms)
    if arguments.json:
        theorems = [each._asdict() for each in needs]
        print_json(outline._asdict() | {"cost": outline.cost, "theorems": theorems})
        return
    size, rounds = shape[0] * shape[1], outline.rounds
    bound = "about" if arguments.prices else "at most"
    days, seconds = divmod(round(outline.seconds), 86400)
    duration = f"{days:,} d " * bool(days) + str(timedelta(seconds=seconds))
    pace = "{seconds_per_call:g} s per call, {max_cells} cells per call, {max_calls} calls at once"
    sizes = ", ".join(map(str, rounds[:8])) + ", ..." * (len(rounds) > 8)
    print_table(
        [
            ("Method", outline.method),
            *([] if outline.cost is None else [("Cost", f"at most {outline.cost:,.6g}")]),
            ("Cells", f"{bound} {outline.cells:,} of {size:,} ({outline.cells / size:.1%})"),
            ("Least budget", f"{outline.least_budget:,} cells"),
            ("Rounds", f"{len(rounds)}, of {sizes} cells" if rounds else "not known in advance"),
            ("Measuring time", f"{duration}, at {pace.format(**instrument)}"),
        ]
    )
    if needs:
        given = ", ".join(f"{name} {value:g}" for name, value in terms.items())
        print(f"\nThe theorems at {given}, with every hidden constant taken as 1:")
        print_table(
            [("method", "guarantee", "columns", "cells per column", "share of the matrix")]
            + [
                (
                    *n[:2],
                    f"{n.columns:,}",
                    f"{n.samples:,}",
                    f"{n.cells / size:.1%}" if n.fits else "more than all",
                )
                for n in needs
            ]
        )


def _list_counts(
    shape: tuple[int, int], options: dict[str, Any], arguments: argparse.Namespace
) -> None:
    """The advised budget gives every other column twice as many cells as there are chosen ones."""
    (n_rows, n_cols), prices = shape, options.get("prices")
    price = None if prices is None else float(np.mean(prices))
    options = {k: v for k, v in options.items() if k not in ("max_spend", "max_panel_price")}
    lines = []
    for count in [each for each in _COUNTS if each < n_cols] or [1]:
        least = streamcss.plan(shape, count, budget=1.0, **options).least_budget
        depth = n_rows if options.get("whole_columns", True) else ROWS_PER_COLUMN * count
        advised = count * min(depth, n_rows) + (n_cols - count) * min(2 * count, n_rows)
        line = {"columns": count, "least": least, "advised": max(advised, least)}
        lines.append(line | {"cost": None if price is None else price * line["advised"]})
    if arguments.json:
        print_json({"counts": lines})
        return
    table = [["columns", "least cells", "advised cells", "share"] + ["cost"] * (price is not None)]
    for each in lines:
        cells = each["advised"] or 0
        table.append([f"{each[name]:,}" for name in ("columns", "least", "advised")])
        table[-1].append(f"{cells / n_rows / n_cols:.0%}")
        if price is not None:
            is_over = arguments.max_spend is not None and price * cells > arguments.max_spend
            table[-1].append(f"{price * cells:,.0f}" + " (over --max-spend)" * is_over)
    print_table(table)
    print(
        "The advised cells give every column twice as many as there are chosen columns. To learn "
        "what R2 they would buy, measure a first round: streamcss show then forecasts it."
    )
