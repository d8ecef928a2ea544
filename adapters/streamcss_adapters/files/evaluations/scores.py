"""Joins logs into a matrix of models × questions."""

import warnings
from collections import defaultdict
from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from streamcss.extras import require
from streamcss.numerics.arrays import Floats
from streamcss_adapters.errors import FormatError
from streamcss_adapters.files.evaluations.logs import Log, find_logs, read_log, tool_of
from streamcss_adapters.files.lines import listing
from streamcss_adapters.files.matrix import Matrix, check_size

if TYPE_CHECKING:
    from pandas import DataFrame

_USUAL = ("acc", "exact_match")
_METRIC = "the metric is"
Seen = dict[tuple[str, str], tuple[str, Path]]  # by task and id: a hash, and the log that has it


def read_evaluations(
    folder: str | PathLike[str], metric: str | Sequence[str] | None = None
) -> "DataFrame":
    """Reads the per-sample logs of lm-evaluation-harness or Inspect as models × questions.

    Columns are labelled `task/id`, and a question that a model lacks is NaN. Epochs and repeated
    runs are averaged. `attrs["notes"]` names the metrics that were read; damaged or unfinished
    logs, missing scores and averaging also give a warning.

    Parameters
    ----------
    folder : str or path
        Searched with its subfolders. It may also be one log.
    metric : str or list of str, optional
        A metric, filter or scorer, such as "acc_norm" or "exact_match,flexible-extract". A task
        that has none of them takes acc, exact_match or the first in its logs.
    """
    frame: type[DataFrame] = require("pandas", "pandas").DataFrame
    matrix = read_scores(Path(folder), [metric] if isinstance(metric, str) else metric or ())
    for note in matrix.notes:
        if not note.startswith(_METRIC):
            warnings.warn(note, stacklevel=2)
    table = frame(matrix.data, index=matrix.row_labels, columns=matrix.col_labels)
    table.attrs["notes"] = matrix.notes
    return table


def read_scores(folder: Path, wanted: Sequence[str], chosen_from: Path | None = None) -> Matrix:
    """The questions must also be those of the logs in `chosen_from`."""
    seen: Seen = {}
    places: dict[tuple[str, str], int] = {}
    runs: list[tuple[Path, Log, int, dict[str, Floats]]] = []
    offered: defaultdict[str, dict[str, None]] = defaultdict(dict)  # each task's metrics, in order
    for path in _logs_in(folder):
        _compare(log := read_log(path), path, seen)
        at = {each: places.setdefault((log.task, each), len(places)) for each in log.questions}
        scores = {m: np.array([(at[q], v) for q, v in pairs]) for m, pairs in log.scores.items()}
        offered[log.task] |= dict.fromkeys(scores)
        # As arrays, the scores of a leaderboard fit in memory.
        runs.append((path, Log(log.model, log.task, notes=log.notes), len(at), scores))
    unchecked = set(seen)
    for path in find_logs(chosen_from) if chosen_from else ():
        if unchecked:
            _compare(log := read_log(path), path, seen)
            unchecked -= {(log.task, each) for each, digest in log.questions.items() if digest}

    metrics, notes = _choose({task: list(of) for task, of in offered.items() if of}, wanted, folder)
    models = sorted({log.model for _, log, _, scores in runs if metrics.get(log.task) in scores})
    check_size(len(models), len(places))
    sums, counts = np.zeros((2, len(models), len(places)))
    troubles = defaultdict(list)
    for path, log, n_questions, scores in runs:
        metric = metrics.get(log.task, "a score")
        cols, values = scores.get(metric, np.zeros((0, 2))).T
        if len(set(cols)) < max(n_questions, 1):
            log.notes.append(f"questions without {metric} count as missing")
        for note in log.notes:
            troubles[note].append(path)
        if len(cols):
            np.add.at(sums[models.index(log.model)], cols.astype(int), values)
            np.add.at(counts[models.index(log.model)], cols.astype(int), 1)
    notes += [f"{note} ({listing(paths, 'log')})" for note, paths in troubles.items()]
    if repeated := [repr(models[row]) for row in np.flatnonzero(counts.max(axis=1) > 1)]:
        notes.append(f"averaged the epochs or repeated runs of the {listing(repeated, 'model')}")
    keys = [key for key, count in zip(places, counts.sum(axis=0), strict=True) if count]
    keys.sort(key=lambda key: (key[0], len(key[1]), key[1]))  # 2 before 10
    means = (sums / np.where(counts, counts, np.nan))[:, [places[key] for key in keys]]
    return Matrix(means, models, ["/".join(key) for key in keys], notes)


def _logs_in(folder: Path) -> list[Path]:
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
    return paths


def _compare(log: Log, path: Path, seen: Seen) -> None:
    for question, digest in log.questions.items():
        if digest and (first := seen.setdefault((log.task, question), (digest, path)))[0] != digest:
            raise FormatError(
                f"{log.task}/{question} is not the same question in {first[1]} and in {path}. The "
                "task's data or their order changed between the runs; leave one of them out"
            )


def _choose(
    offered: dict[str, list[str]], wanted: Sequence[str], folder: Path
) -> tuple[dict[str, str], list[str]]:
    """Each task's metric, and notes that say so. A name may be one side of `metric,filter`."""

    def matching(name: str, metrics: list[str]) -> list[str]:
        return [metric for metric in metrics if name in (metric, *metric.split(","))]

    if not (known := list(dict.fromkeys(metric for of in offered.values() for metric in of))):
        raise FormatError(f"{folder}: its logs have no score that is one number for a question")
    for name in wanted:
        if not matching(name, known):
            raise FormatError(f"{folder}: no log has the metric {name!r}, only {'; '.join(known)}")
    chosen, tasks = {}, defaultdict(list)
    for task, metrics in sorted(offered.items()):
        left = metrics
        for name in (*wanted, *_USUAL):
            left = matching(name, left) or left
        chosen[task] = left[0]
        tasks[left[0], "; ".join(metric for metric in metrics if metric != left[0])].append(task)
    return chosen, [
        f"{_METRIC} {metric} for the {listing(names, 'task')}"
        + (f" (--metric can name another: {others})" if others else "")
        for (metric, others), names in tasks.items()
    ]
