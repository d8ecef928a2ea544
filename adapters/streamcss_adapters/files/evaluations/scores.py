"""Joins logs into a matrix of models × questions."""

import warnings
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import compress
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from streamcss.extras import require
from streamcss_adapters.errors import FormatError
from streamcss_adapters.files.evaluations.logs import (
    FILTER_PLACES,
    Log,
    Questions,
    Settings,
    find_logs,
    tool_of,
)
from streamcss_adapters.files.lines import listing
from streamcss_adapters.files.matrix import Matrix, check_size

if TYPE_CHECKING:
    from pandas import DataFrame

_USUAL = ("acc", "exact_match")
_METRIC = "the metric is"
# Another filter puts the default in doubt if it gives a model this much more for a question, on
# average, and this much more in all. The filters of a model that keeps the format differ by less.
_FILTER_GAP, _FILTER_GAIN = 0.2, 3


@dataclass
class Task:
    """How the models were run and scored on one task. A session keeps these fields."""

    tool: str | None
    metric: str  # empty if the task has no scores
    offered: list[str]  # all its metrics
    filters: list[str]
    is_settled: bool  # the user has chosen among the filters
    setup: Settings
    arguments: list[str]  # that make the tool run it: for lm-eval, the groups that it was run in


@dataclass
class Scores(Matrix):
    tasks: dict[str, Task] = field(default_factory=dict)
    doubt: str = ""
    asked: Questions = field(default_factory=dict)  # also those that have no score

    def settled(self) -> "Scores":
        """For new work. A session that is under way goes on with the filter that it began with."""
        if self.doubt:
            raise FormatError(self.doubt)
        return self


def read_evaluations(
    folder: str | PathLike[str], metric: str | Sequence[str] | None = None
) -> "DataFrame":
    """Reads the per-sample logs of lm-evaluation-harness or Inspect as models × questions.

    Columns are labelled `task/id`, and a question that a model lacks is NaN. Runs of one model
    with the same settings are averaged. `attrs["notes"]` names the metrics that were read; damaged
    or unfinished logs, missing scores and averaging also give a warning.

    Parameters
    ----------
    folder : str or path
        Searched with its subfolders. It may also be one log.
    metric : str or list of str, optional
        A metric, filter or scorer, such as "acc_norm" or "exact_match,flexible-extract". A task
        that has none of them takes acc, exact_match or the first in its logs. It must be given if
        another filter scores some model far higher than the first.
    """
    frame: type[DataFrame] = require("pandas", "pandas").DataFrame
    matrix = read_scores(Path(folder), [metric] if isinstance(metric, str) else metric or ())
    for note in matrix.settled().notes:
        if not note.startswith(_METRIC):
            warnings.warn(note, stacklevel=2)
    table = frame(matrix.data, index=matrix.row_labels, columns=matrix.col_labels)
    table.attrs["notes"] = matrix.notes
    return table


def read_scores(
    folder: Path,
    wanted: Sequence[str],
    chosen_from: Path | Scores | None = None,
    earlier: dict[str, Task] | None = None,
    as_released: bool = False,
) -> Scores:
    """New models must have the questions of the logs in `chosen_from`, and the `earlier` tasks.

    If those logs have been read already, `chosen_from` can be their scores.

    `as_released` gives the matrix of a session that keeps no tasks, so that it can be resumed. That
    matrix averages all runs and epochs of one name, and matches filters by name alone.
    """
    asked: Questions = {}
    columns: dict[str, int] = {}
    logs = _read_all(folder, asked, columns, as_released)
    seen, unchecked = dict(asked), set(asked)
    if isinstance(chosen_from, Scores):
        _compare(chosen_from.asked, seen)
    elif chosen_from:
        for path in find_logs(chosen_from):
            if unchecked:
                _compare(old := Log(path, folder).questions, seen)
                unchecked -= {label for label in old if old[label][0]}

    by_task, earlier = defaultdict(list), earlier or {}
    for log in logs:
        by_task[log.task].append(log)
    tasks = {name: _task(by_task[name], wanted, earlier.get(name)) for name in sorted(by_task)}
    if not (used := [log for log in logs if tasks[log.task].metric in log.scores]):
        raise FormatError(f"{folder}: its logs have no score that is one number for a question")
    every = *tasks.values(), *earlier.values()
    offers = [(metric, task.filters) for task in every for metric in task.offered]
    for name in wanted:
        if not any(_names(name, *offer) for offer in offers):
            known = "; ".join(dict(offers))
            raise FormatError(f"{folder}: no log has the metric {name!r}, only {known}")

    if not as_released:
        _tell_apart(used, [(log.model, log.model_args.items()) for log in used])
        manners = []
        for log in used:
            unusual = log.setup.items() - tasks[log.task].setup.items()
            manners.append(((log.model, log.task), log.manner.items() | unusual))
        _tell_apart(used, manners)
    models = sorted({log.model for log in used})
    check_size(len(models), len(columns))
    sums, counts = np.zeros((2, len(models), len(columns)))
    for log in used:
        row = models.index(log.model)
        cols, values = log.scores[tasks[log.task].metric].T
        np.add.at(sums[row], cols.astype(int), values)
        np.add.at(counts[row], cols.astype(int), 1)
        if not log.is_named and counts[row].max() > 1:
            raise FormatError(
                f"{log.path}: lm-eval logged no name for its model, so it may or may not be that "
                f"of another run. Put each model's logs in a folder of its own within {folder}"
            )
    notes = _notes(logs, tasks)
    if repeated := [repr(models[row]) for row in np.flatnonzero(counts.max(axis=1) > 1)]:
        notes.append(f"averaged the epochs or repeated runs of the {listing(repeated, 'model')}")
    labels = list(compress(columns, counts.sum(axis=0)))
    labels.sort(key=lambda label: (label.partition("/")[0], len(label), label))  # 2 before 10
    means = (sums / np.where(counts, counts, np.nan))[:, [columns[label] for label in labels]]
    return Scores(means, models, labels, notes, tasks=tasks, doubt=_doubt(used, tasks), asked=asked)


def _read_all(
    folder: Path, asked: Questions, columns: dict[str, int], as_released: bool
) -> list[Log]:
    """With their scores as arrays of column and value, in which a leaderboard fits in memory."""
    if not folder.exists():
        raise FormatError(f"{folder}: No such file or directory")
    if not (paths := find_logs(folder)):
        raise FormatError(
            f"{folder}: it has no logs of lm-eval (samples_TASK_DATE.jsonl, which --log_samples "
            "writes) or of Inspect (.eval or DATE_TASK_ID.json)"
        )
    if len(set(map(tool_of, paths))) > 1:
        raise FormatError(
            f"{folder}: it has logs of both lm-eval and Inspect, which number questions differently"
        )
    runs: dict[object, Log] = {}
    for path in paths:
        log = Log(path, folder, as_released)
        _compare(log.questions, asked)
        for metric, pairs in log.scores.items():
            placed = [(columns.setdefault(label, len(columns)), value) for label, value in pairs]
            log.scores[metric] = np.array(placed, float)
        log.n_questions, log.questions = len(log.questions), {}
        if other := runs.get(log.run):
            old, log = sorted((other, log), key=lambda each: each.version)
            log.scores |= old.scores | log.scores  # another scorer's stay on offer
            log.notes.append("took a retried or rescored run in place of its earlier log")
        runs[log.run or path] = log
    return list(runs.values())


def _compare(questions: Questions, seen: Questions) -> None:
    """Those that have not been seen are added."""
    for label, (hashes, path) in questions.items():
        known, first = seen.get(label, ([], path))
        if not known:
            seen[label] = hashes, path
        elif hashes and {*known}.isdisjoint(hashes):
            raise FormatError(
                f"{label} is not the same question in {first} and in {path}. The task's data or "
                "their order changed between the runs; leave one of them out"
            )


def _names(name: str, metric: str, filters: list[str]) -> bool:
    """A name may be one side of `metric,filter`, and may give the filter by its place."""
    return any(name in (each, *each.split(",")) for each in (metric, _renamed(metric, filters, [])))


def _renamed(metric: str, filters: list[str], new_filters: list[str]) -> str:
    """Filters that have no names are known by their order."""
    names = dict(zip(filters or FILTER_PLACES, new_filters or FILTER_PLACES, strict=False))
    start, comma, last = metric.rpartition(",")
    return start + comma + names.get(last, last)


def _task(logs: list[Log], wanted: Sequence[str], earlier: Task | None) -> Task:
    """Chooses the metric for the logs of one task. If they depart from `earlier`, it refuses."""
    filters = earlier.filters if earlier else max((log.filters for log in logs), key=len)
    for log in logs:
        if not ((filters and log.filters) or log.as_released):
            log.scores = {_renamed(m, log.filters, filters): log.scores[m] for m in log.scores}
    offers = Counter(metric for log in logs for metric in log.scores)

    def merit(metric: str) -> list[bool]:
        # A metric that few logs have would blank the task for most models.
        is_common = offers[metric] > max(offers.values()) / 2 or logs[0].as_released
        asked, usual = ([_names(n, metric, filters) for n in names] for names in (wanted, _USUAL))
        return [*asked, bool(earlier and metric == earlier.metric), is_common, *usual]

    metric, tool = max(offers, key=merit, default=""), tool_of(logs[0].path)
    is_settled = tool == "inspect" or any(
        _names(name, metric, filters) and name != metric.split(",")[0] for name in wanted
    )
    setups = Counter(str(log.setup) for log in logs if log.setup)
    typical = max(logs, key=lambda log: (setups[str(log.setup)], len(log.arguments)))
    task = Task(tool, metric, list(offers), filters, is_settled, typical.setup, typical.arguments)

    standard = earlier or task
    task.is_settled |= standard.is_settled
    # Where filters disagree, the user may name another. Any other metric is on another scale.
    is_filter = tool == "lm-eval" and is_settled and _are_alike(metric, standard.metric)
    required = metric if is_filter else standard.metric
    for log in logs:
        if earlier and required and log.scores and (metric != required or metric not in log.scores):
            raise FormatError(
                f"{log.path}: the session's models were scored by {required}, so this one must "
                f"be too. Its log has {'; '.join(log.scores)}"
            )
        for key, value in standard.setup.items():
            if log.setup.get(key, value) != value:
                words = f"ran with {key} {log.setup[key]}, and most models with {value}"
                if earlier:
                    raise FormatError(f"{log.path}: it {words}. Run it again as they were run")
                log.notes.append(f"a model {words}")
    return task


def _are_alike(metric: str, other: str) -> bool:
    """Whether they differ in the filter at most."""
    return metric.split(",")[0] == other.split(",")[0]


def _tell_apart(logs: list[Log], described: list[tuple[Any, Any]]) -> None:
    """Adds to each model's name the settings that it does not share with all of its peers."""
    shared: dict[object, Any] = {}
    for peers, settings in described:
        shared[peers] = shared.get(peers, settings) & settings
    for log, (peers, settings) in zip(logs, described, strict=True):
        if own := sorted(settings - shared[peers]):
            log.model += "@" + ",".join(map("=".join, own))


def _notes(logs: list[Log], tasks: dict[str, Task]) -> list[str]:
    told, troubles = defaultdict(list), defaultdict(list)
    for name, task in tasks.items():
        told[task.metric, "; ".join(m for m in task.offered if m != task.metric)].append(name)
    for log in logs:
        metric = tasks[log.task].metric or "a score"
        if len({column for column, _ in log.scores.get(metric, ())}) < log.n_questions:
            log.notes.append(f"questions without {metric} count as missing")
        for note in log.notes:
            troubles[note].append(log.path)
    return [
        f"{_METRIC} {metric} for the {listing(names, 'task')}"
        + (f" (--metric can name another: {others})" if others else "")
        for (metric, others), names in told.items()
        if metric
    ] + [f"{note} ({listing(paths, 'log')})" for note, paths in troubles.items()]


def _doubt(logs: list[Log], tasks: dict[str, Task]) -> str:
    """A question for the user, if a filter fails to find some model's answers."""
    gains: defaultdict[tuple[str, str], float] = defaultdict(float)  # over all of a model's tasks
    for log in logs:
        metric = tasks[log.task].metric
        for other, scores in log.scores.items():
            ours, theirs = log.scores[metric][:, 1].mean(), scores[:, 1].mean()
            is_rival = _are_alike(metric, other) and ours + _FILTER_GAP < theirs <= 1
            if is_rival and not tasks[log.task].is_settled:
                gains[log.model, other] += (theirs - ours) * len(scores)
                if round(gains[log.model, other]) >= _FILTER_GAIN:
                    return (
                        f"{log.path}: {log.model} scores {ours:.2f} by {metric}, but {theirs:.2f} "
                        f"by {other}. Say which counts: --metric {other} or --metric {metric}"
                    )
    return ""
