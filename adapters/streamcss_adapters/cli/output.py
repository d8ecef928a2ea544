"""What the commands print. A user's text gets to the terminal only through `plain`."""

import json
import shlex
import subprocess
import sys
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np
from tqdm import tqdm

from streamcss.events import Event, OnEvent
from streamcss.model.estimate import Estimate
from streamcss.results.notes import notes_on
from streamcss_adapters.printable import gain_in_words, on_log_scale, plain, r2_with_interval
from streamcss_adapters.sessions.results import Status
from streamcss_adapters.sessions.state import State

T = TypeVar("T")
Facts = Mapping[str, Any]  # a result as plain data, as a session logs it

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


def say(*lines: str) -> None:
    for line in lines:
        print(plain(line), file=sys.stderr)


def say_about(path: object, *notes: str) -> None:
    for note in notes:
        say(f"{path}: {note}")


def announced(path: object, content: T, notes: list[str]) -> T:
    """What a reader took from a file, once its notes are said."""
    say_about(path, *notes)
    return content


def say_cautions(cautions: Iterable[object], but: str | None = None) -> None:
    for words in map(str, cautions):
        if words != but:
            warnings.warn(words, stacklevel=1)  # which says the same words only once


def say_spending(state: State) -> None:
    """If the session has a limit."""
    if state.limit is not None:
        say(state.spending().summary())


def say_decisions(status: Status) -> None:
    """What the run has decided for itself."""
    if spec := status.spec:
        say(*_with_flags(notes_on(spec, status.state.matrix.cols), spec.reasons))


def print_json(facts: object) -> None:
    print(json.dumps(facts, default=str, allow_nan=False))


def print_table(*rows: Sequence[object]) -> None:
    cells = [[plain(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        print("  ".join(map(str.ljust, row, widths)).rstrip())


def command_line(*words: object, program: str = "streamcss") -> str:
    """A command, quoted so that it can be pasted into this system's shell."""
    join = subprocess.list2cmdline if sys.platform == "win32" else shlex.join
    return join([program, *map(str, words)])


def print_result(facts: Facts, bill: Facts | None = None, as_json: bool = False) -> None:
    if as_json:
        print_json({**facts, "ledger": bill})
        return
    for line in _result_lines(facts):
        print(plain(line))
    if bill:
        print(f"Bill: {bill_in_words(bill)}.")
    if session := facts.get("session"):
        print(f"Session: {plain(session)}")


def _result_lines(facts: Facts) -> Iterator[str]:
    """The logs of earlier releases lack some of the facts."""
    (n_rows, n_cols), columns, labels = facts["shape"], facts["columns"], facts["labels"]
    yield from score_lines(facts)
    yield f"{len(columns)} of {n_cols:,} columns (method {facts['method']}, seed {facts['seed']})"
    if labels:
        yield "index  label"
        yield from map("{:<5}  {}".format, columns, labels)
    elif columns:
        yield "index"
        yield from map(str, columns)
    if reason := _STOP_REASONS.get(facts["stop_reason"]):
        yield f"Stopped early: {reason}."
    yield from _with_flags(facts.get("notes", []), facts.get("reasons"))
    if count := facts.get("set_aside"):
        yield f"{count:,} reading{' is' if count == 1 else 's are'} set aside, and not used."
    if "panel_price" in facts:
        yield f"In a new row they cost {facts['panel_price']:,.6g}."
    if error := facts["estimated_error"]:
        where = " in the measured rows" * (facts.get("whole_columns") is False)
        scale = on_log_scale(facts.get("log"))
        figure = f"{error['value']:.3g}" if error["low"] == error["high"] else Estimate(**error)
        yield f"Estimated reconstruction error{where}{scale}: {figure}; 0 is perfect."
    for side, gain in facts.get("feature_gain", {}).items():
        yield gain_in_words(side, gain)
    cells, size = facts["cells_measured"], n_rows * n_cols
    yield f"Measured {cells:,} of {size:,} cells ({cells / size:.1%})."


def _with_flags(notes: list[str], reasons: Facts | None) -> list[str]:
    flags = [flag for name, flag in _OTHERWISE.items() if name in (reasons or ())]
    return [*notes, f"To decide otherwise: {', '.join(flags)}."] if notes and flags else notes


def score_lines(facts: Facts) -> Iterator[str]:
    """In the words of the run's goal."""
    names = "score", "estimated_r2", "r2_of_others"
    score, r2, others = (each and Estimate(**each) for each in map(facts.get, names))
    if "purpose" in facts:
        yield f"These columns are for {facts['purpose']}."
        if score:
            yield f"Estimated {facts['score_name']}: {r2_in_words(score)}; 1 is perfect."
    elif "estimated_r2" in facts:
        yield from r2_lines(r2, others, facts.get("log"))


def r2_lines(r2: Estimate | None, others: Estimate | None, log: object) -> Iterator[str]:
    """First for the columns that have to be predicted, since the other figure flatters."""
    rows = f"new rows{on_log_scale(log)}"
    if others:
        yield f"Estimated R2 of the other columns in {rows}: {r2_in_words(others)}; 1 is perfect."
        if r2 and not np.allclose(others, r2):  # the same if no target is chosen
            yield f"With the chosen columns counted as known, it is {r2_in_words(r2)}."
    elif r2:
        yield f"Estimated R2 on {rows}, the chosen columns counted as known: {r2_in_words(r2)}."
    else:
        yield "There is no estimate of R2 on new rows: too few cells were measured to check it."


def r2_in_words(r2: Estimate) -> str:
    return "{} (90% interval {})".format(*r2_with_interval(*r2))


def bill_in_words(bill: Facts) -> str:
    words = f"{bill['sent']:,} cells sent in {bill['calls']:,} call{'s' * (bill['calls'] != 1)}"
    if extras := [f"{bill[name]:,} {name}" for name in ("retried", "failed") if bill[name]]:
        words += f" ({', '.join(extras)})"
    if bill["cached"]:
        words += f", {bill['cached']:,} from the cache"
    return words if bill["cost"] == bill["sent"] else f"{words}, cost {bill['cost']:,.2f}"


def progress_bar(unit: str, total: int | None = None) -> Any:
    """It shows only if stderr is a terminal."""
    return tqdm(total=total, unit=f" {unit}", smoothing=0, miniters=1, leave=False, disable=None)


@contextmanager
def progress() -> Iterator[OnEvent | None]:
    """A callback for `drive` that draws a bar, if one shows."""
    with progress_bar("cells") as bar:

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
