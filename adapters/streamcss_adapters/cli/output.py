"""What the commands print."""

import json
import shlex
import subprocess
import sys
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from tqdm import tqdm

from streamcss import Selection
from streamcss.data.description import Axis
from streamcss.data.spec import Spec
from streamcss.events import Event, OnEvent
from streamcss.model.estimate import Estimate
from streamcss.results.notes import notes_on
from streamcss.results.outlook import Outlook
from streamcss_adapters.printable import (
    gain_in_words,
    hidden_in_words,
    number,
    plain,
    r2_with_interval,
)

_OTHERWISE = {
    "log": "--no-log",
    "scale": "--no-scale",
    "center": "--no-center",
    "whole_columns": "--whole-columns",
}
_STOP_REASONS = {
    "explained": "these columns explain every cell that was measured",
    "target_error": "the estimated error reached the target",
    "target_r2": "the estimated R2 reached the target",
    "stopped": "it was told to",
    "time_limit": "its time was up",
    "max_spend": "failed calls used up the money",
    "repeats": "some columns were drawn more than once",
    "no_candidates": "the other columns that were tried added nothing to these, or had no values",
}


def say(message: str) -> None:
    print(plain(message), file=sys.stderr)


def say_cautions(cautions: list[str], but: str | None = None) -> None:
    for words in cautions:
        if words != but:
            warnings.warn(words, stacklevel=1)  # which says the same words only once


def print_json(facts: object) -> None:
    print(json.dumps(facts, default=str, allow_nan=False))


def print_table(rows: Sequence[Sequence[object]]) -> None:
    cells = [[plain(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        print("  ".join(map(str.ljust, row, widths)).rstrip())


def command_line(*words: object, program: str = "streamcss") -> str:
    """A command, quoted so that it can be pasted into this system's shell."""
    join = subprocess.list2cmdline if sys.platform == "win32" else shlex.join
    return join([program, *map(str, words)])


def print_result(facts: Mapping[str, Any], bill: Mapping[str, float] | None, as_json: bool) -> None:
    if as_json:
        print_json({**facts, "ledger": bill})
        return
    (n_rows, n_cols), columns, labels = facts["shape"], facts["columns"], facts["labels"]
    made = f"method {facts['method']}, seed {facts['seed']}"
    for line in score_lines(facts):
        print(plain(line))
    print(f"{len(columns)} of {n_cols:,} columns ({plain(made)})")
    if labels:
        print_table([("index", "label"), *zip(columns, labels, strict=True)])
    elif columns:
        print_table([("index",), *zip(columns)])
    if reason := _STOP_REASONS.get(facts["stop_reason"]):
        print(f"Stopped early: {reason}.")
    for note in _with_flags(facts.get("notes", []), facts.get("reasons")):
        print(plain(note))
    if count := facts.get("set_aside"):
        print(f"{count:,} reading{' is' if count == 1 else 's are'} set aside, and not used.")
    if "panel_price" in facts:
        print(f"In a new row they cost {facts['panel_price']:,.6g}.")
    if facts["estimated_error"]:
        error = Estimate(**facts["estimated_error"])
        scale = _on_log_scale(facts.get("log"))
        where = " in the measured rows" * (facts.get("whole_columns") is False)
        figure = f"{error.value:.3g}" if error.low == error.high else error
        print(f"Estimated reconstruction error{where}{scale}: {figure}; 0 is perfect.")
    for side, gain in facts.get("feature_gain", {}).items():
        print(plain(gain_in_words(side, gain)))
    cells, size = facts["cells_measured"], n_rows * n_cols
    print(f"Measured {cells:,} of {size:,} cells ({cells / size:.1%}).")
    if bill is not None:
        print(f"Bill: {bill_in_words(bill)}.")
    if facts.get("session"):
        print(plain(f"Session: {facts['session']}"))


def score_lines(facts: Mapping[str, Any]) -> Iterator[str]:
    """In the words of the run's goal."""
    names = "score", "estimated_r2", "r2_of_others"
    score, r2, others = (each and Estimate(**each) for each in map(facts.get, names))
    if "purpose" in facts:
        yield f"These columns are for {facts['purpose']}."
        if score:
            yield f"Estimated {facts['score_name']}: {_with_interval(score)}; 1 is perfect."
    elif "estimated_r2" in facts:
        yield from _r2_lines(r2, others, facts.get("log"))


def print_best_cells(result: Selection, is_low: bool) -> None:
    if result.spec.scale or np.isnan(result.measured.values).all():  # units differ, or no values
        return
    best, matrix = result.best_cells(by="low" if is_low else "high"), result.matrix
    names = matrix.rows.names(best.found.rows), matrix.cols.names(best.found.cols)
    print("The best measured cells:")
    values = (f"{value:g}" for value in best.found.values)
    print_table([("row", "column", "value"), *zip(*names, values, strict=True)])
    print(f"Unmeasured cells that are as good: {hidden_in_words(*best.hidden[1:])}.")


def say_notes(spec: Spec, columns: Axis) -> None:
    for note in _with_flags(notes_on(spec, columns), spec.reasons):
        say(note)


def _with_flags(notes: list[str], reasons: Mapping[str, str] | None) -> list[str]:
    flags = [flag for name, flag in _OTHERWISE.items() if name in (reasons or ())]
    return notes + [f"To decide otherwise: {', '.join(flags)}."] * bool(notes and flags)


def say_r2(result: Selection) -> None:
    for line in _r2_lines(result.estimated_r2, result.r2_of_others, result.spec.log):
        say(line)


def _on_log_scale(log: object) -> str:
    return ", on the log scale" if log is True else ", partly on the log scale" * bool(log)


def _r2_lines(r2: Estimate | None, others: Estimate | None, log: object) -> Iterator[str]:
    """First for the columns that have to be predicted, since the other figure flatters."""
    rows = f"new rows{_on_log_scale(log)}"
    if others is not None:
        figure = _with_interval(others)
        yield f"Estimated R2 of the other columns in {rows}: {figure}; 1 is perfect."
        if r2 is not None and not np.allclose(others, r2):  # the same if no target is chosen
            yield f"With the chosen columns counted as known, it is {_with_interval(r2)}."
    elif r2 is not None:
        yield f"Estimated R2 on {rows}, the chosen columns counted as known: {_with_interval(r2)}."
    else:
        yield "There is no estimate of R2 on new rows: too few cells were measured to check it."


def print_outlook(outlook: Outlook) -> None:
    now = _with_interval(outlook.r2)
    print(f"\nWith the chosen columns counted as known, R2 is {now} now. It is forecast to be:")
    lines = []
    for forecast in filter(None, (outlook.more_columns, outlook.more_cells)):
        is_wider = forecast is outlook.more_columns
        what = f"{forecast.n_columns:,} columns" if is_wider else f"{forecast.cells:,} cells"
        price = f"{forecast.extra_cells:,} more cells"
        if forecast.price is not None:
            price += f", which cost about {number(forecast.price)}"
            price += f"; {forecast.panel_price:,.6g} per new row" * is_wider
        lines.append((f"  with {what}", _with_interval(forecast.r2), f"for {price}"))
    print_table(lines)
    print(outlook.advice)


def _with_interval(r2: Estimate) -> str:
    return "{} (90% interval {})".format(*r2_with_interval(*r2))


def outlook_facts(outlook: Outlook) -> dict[str, Any]:
    def plain_values(thing: Any) -> Any:
        is_tuple = hasattr(thing, "_asdict")
        return {k: plain_values(v) for k, v in thing._asdict().items()} if is_tuple else thing

    return dict(plain_values(outlook))


def bill_in_words(bill: Mapping[str, float]) -> str:
    extras = [f"{bill[name]:,} {name}" for name in ("retried", "failed") if bill[name]]
    words = f"{bill['sent']:,} cells sent in {bill['calls']:,} call{'s' * (bill['calls'] != 1)}"
    words += f" ({', '.join(extras)})" if extras else ""
    words += f", {bill['cached']:,} from the cache" if bill["cached"] else ""
    return words + (f", cost {bill['cost']:,.2f}" if bill["cost"] != bill["sent"] else "")


@contextmanager
def progress() -> Iterator[OnEvent | None]:
    """A callback for `drive` that draws a bar. None unless stderr is a terminal."""
    with tqdm(unit=" cells", smoothing=0, miniters=1, leave=False, disable=None) as bar:

        def on_event(event: Event) -> None:
            match event["event"]:
                case "run_started":
                    # Money, and not the number of cells, ends a run that has a limit on it.
                    bar.total, bar.initial = event["budget"] * (event.get("max_spend") is None), 0
                    bar.reset()
                case "phase":
                    bar.set_description(event["phase"])
                case "cells":
                    bar.initial = event["cached"]  # which the bar leaves out of its pace
                    bar.update(event["cells"])
                case "round_finished" if event["r2"] is not None:
                    chosen = ",".join(map(str, event["columns"]))
                    bar.set_postfix_str(f"R2 {event['r2']:.2f} with columns {chosen:.40}")

        yield None if bar.disable else on_event
