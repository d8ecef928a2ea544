"""The commands that tell of a session file: `show` and `replay`."""

from argparse import Namespace
from typing import Any

from streamcss import ArgumentError
from streamcss.results.outlook import Outlook
from streamcss_adapters import ReplayError, Session, plots
from streamcss_adapters.cli.inputs import in_session, status_of
from streamcss_adapters.cli.output import (
    Facts,
    bill_in_words,
    print_json,
    print_result,
    print_table,
    progress_bar,
    r2_in_words,
    say,
    say_cautions,
    say_decisions,
)
from streamcss_adapters.cli.overwriting import new_figure, save_figure
from streamcss_adapters.cli.sources import Source
from streamcss_adapters.printable import number, plain
from streamcss_adapters.sessions.results import OUTDATED, Status


def show(arguments: Namespace) -> None:
    """Show a session's runs, progress, bills and results, also while a run is going."""
    figure = new_figure(arguments)
    status = status_of(arguments, all_rows=bool(figure))
    state, outlook = status.state, status.outlook
    source, matrix = Source.stored_in(state), state.matrix
    if figure:
        if status.result and status.finished:
            plots.plot_selection(status.result, figure)
        else:
            plots.draw_cells(state.all_cells(), state.extent(), figure.subplots())
        save_figure(figure, arguments)
    runs = [run for run in status.runs if arguments.run in (None, run["id"])]
    if arguments.json:
        print_json(
            {
                "shape": matrix.shape,
                "identity": matrix.identity,
                "source": source.location or None,
                "cells": state.n_cells,
                "runs": runs,
                "outlook": _as_dicts(outlook),
                "spending": _as_dicts(status.spending),
                "warnings": status.warnings,
            }
        )
        return
    size = f"{matrix.shape[0]:,} x {matrix.shape[1]:,}"
    identity = f" ({plain(matrix.identity)})" if matrix.identity else ""
    print(f"A {size} matrix{identity}, {state.n_cells:,} cells stored.")
    if source.location:
        print(f"Source: {plain(source)}.")
    if status.has_prices:
        print(status.spending.summary())
    for run in runs:
        _print_run(run, status)
    if outlook and (outlook.more_columns or outlook.more_cells):
        _print_outlook(outlook)


def _as_dicts(thing: Any) -> Any:
    """JSON would make lists of named tuples."""
    if not hasattr(thing, "_asdict"):
        return thing
    return {name: _as_dicts(value) for name, value in thing._asdict().items()}


def _print_run(run: Facts, status: Status) -> None:
    is_shown = status.run and status.run.id == run["id"]
    origin = f", follows run {run['parent']} ({run['origin']})" if run["parent"] else ""
    print(f"\nRun {run['id']}: {run['status']}, started {plain(run['started'][:19])} UTC{origin}")
    if run["result"]:
        print_result((is_shown and status.facts) or run["result"])
    else:
        print(f"{run['n_columns']} columns (method {plain(run['method'])}, seed {run['seed']})")
        measured = f"Measured {run['cells_measured']:,} cells"
        if status.state.run(run["id"]).is_limited_by_cells:
            measured += f" of a budget of {run['carried'] + run['budget']:,}"
        if run["cells_open"]:
            measured += f"; {run['cells_open']:,} are open"
            measured += f" in round {run['rounds']}" if run["rounds"] else ""
        print(f"{measured}.")
        if is_shown:
            say_decisions(status)
    if run["ledger"]["sent"]:
        print(f"Bill: {bill_in_words(run['ledger'])}.")
    if run["status"] == "outdated":
        print(f"{OUTDATED.capitalize()}.")
    elif run["origin"] == "suggested":
        print("These are suggestions. Whichever of them you tell improves the predictions.")
    elif run["status"] == "unfinished" and not status.is_stream:
        print("If it is not going on now, streamcss resume or streamcss ask takes it further.")


def _print_outlook(outlook: Outlook) -> None:
    now, wider, deeper, advice = outlook
    print(
        f"\nWith the chosen columns counted as known, R2 is {r2_in_words(now)} now. "
        "It is forecast to be:"
    )
    lines = []
    for forecast in filter(None, (wider, deeper)):
        what = (
            f"{forecast.n_columns:,} columns" if forecast is wider else f"{forecast.cells:,} cells"
        )
        price = f"for {forecast.extra_cells:,} more cells"
        if forecast.price is not None:
            price += f", which cost about {number(forecast.price)}"
        if forecast is wider and forecast.panel_price is not None:
            price += f"; {forecast.panel_price:,.6g} per new row"
        lines.append((f"  with {what}", r2_in_words(forecast.r2), price))
    print_table(*lines)
    print(advice)


def replay(arguments: Namespace) -> None:
    """Run a session's algorithm again against its log, and confirm the result.

    The stored result is printed either way."""

    async def check(session: Session) -> None:
        run, failure = session.state.run(arguments.run), None
        try:
            with progress_bar("rounds", run.n_rounds) as bar:
                say_cautions(session.replay(run.id, bar.update).warnings)
        except (ReplayError, ArgumentError) as error:
            failure = error
        if run.result:
            outcome = {"confirmed": not failure, "derived": run.can_be_derived}
            print_result(run.result | outcome, run.ledger, arguments.json)
        if failure:
            raise failure
        if run.can_be_derived:
            say(f"Confirmed: run {run.id} makes the same {run.n_rounds} requests again.")
        elif run.origin == "suggested":
            say(f"Run {run.id} is a list of suggestions, and agrees with the stored cells.")

    in_session(arguments, check, read_only=True)
