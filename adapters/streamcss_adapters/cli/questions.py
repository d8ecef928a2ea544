"""Has lm-eval or Inspect put a session's questions to a new model, and takes in the answers."""

from argparse import Namespace
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from streamcss import ArgumentError, NewRow, Selection
from streamcss.data.description import Description
from streamcss_adapters.cli.inputs import given
from streamcss_adapters.cli.output import command_line, say, say_about
from streamcss_adapters.cli.overwriting import open_output
from streamcss_adapters.cli.sources import Source
from streamcss_adapters.errors import FormatError
from streamcss_adapters.files.evaluations.logs import find_logs
from streamcss_adapters.files.evaluations.panels import panel_text
from streamcss_adapters.files.evaluations.scores import Scores, Task, read_scores
from streamcss_adapters.files.lines import listing
from streamcss_adapters.printable import plain
from streamcss_adapters.sessions.state import State

ByTask = dict[str, list[str]]  # the labels of some questions


class Benchmark:
    """What a session knows of how its models were run. One that was made from a table, nothing."""

    def __init__(self, state: State, matrix: Description) -> None:
        source, self.questions = Source.stored_in(state), matrix.cols
        logs = Path(source.folder, source.location) if source.location else None
        self.logs: Path | Scores | None = logs
        self.metric = source.reading.get("metric", ())
        try:
            self.tasks = {k: Task(**task) for k, task in state.settings["evaluation_tasks"].items()}
        except TypeError:
            raise state.error("it is damaged: its tasks cannot be read") from None
        if not self.tasks and logs and find_logs(logs):  # an earlier release kept none
            self.logs = read_scores(logs, self.metric, as_released=True)
            self.tasks = self.logs.tasks

    def answers_in(self, folder: Path, metric: Sequence[str]) -> Scores:
        """As wide as the session's matrix."""
        wanted = metric if self.tasks else metric or self.metric
        new = read_scores(folder, wanted, self.logs, self.tasks).settled()
        # A run may cover more than the session does, and nobody can take a column out of a log.
        labels, places = new.col_labels or [], self.questions.places()
        known = {j: at for j, label in enumerate(labels) if (at := places.get(label)) is not None}
        unknown = listing([repr(label) for label in labels if label not in places], "question")
        if not known:
            raise FormatError(f"{folder}: the session has none of its {unknown}")
        if len(known) < len(labels):
            new.notes.append(f"left out the {unknown}, which the session does not have")
        cells = np.full((len(new.data), self.questions.size), np.nan)
        cells[:, [*known.values()]] = new.data[:, [*known]]
        return replace(new, data=cells, col_labels=None)

    def answers_so_far(self, folder: Path, metric: Sequence[str]) -> dict[str, float]:
        """By label. A question that got no score is NaN, or else it would be asked forever."""
        if not find_logs(folder):
            return {}
        new = self.answers_in(folder, metric)
        say_about(folder, *new.notes)
        if len(new.data) > 1:
            raise FormatError(
                f"{folder}: it has the {listing(new.row_labels or [], 'model')}. Give each a "
                "folder of its own, and run all its batches with the same settings"
            )
        asked = filter(self.questions.has_label, new.asked)
        return {label: new.data[0, self.questions.of_label(label)] for label in asked}

    def for_lm_eval(self, asked: ByTask, panel: Path, logs: Path) -> tuple[list[str], list[str]]:
        """A command for each number of shots, and the tasks that they run without being asked."""
        # Only its outermost group is sure to run a task as before. It may define or override it.
        outermost = {name: [*task.arguments, name][0] for name, task in self.tasks.items()}
        runs, idle = defaultdict(list), []
        for group in dict.fromkeys(outermost.get(name, name) for name in asked):
            members = [name for name in outermost if outermost[name] == group]
            idle += [name for name in members if name not in asked]
            # A flag applies to all of them. What they do not share, the group has set.
            setups = [set(self.tasks[name].setup.items()) for name in members] or [set()]
            shared = sorted(set.intersection(*setups))
            flags = tuple(word for key, value in shared for word in (f"--{key}", value))
            runs[flags].append(group)
        common = "--samples", panel, "--log_samples", "--output_path", logs
        return [
            command_line("--tasks", ",".join(groups), *flags, *common, program="lm_eval")
            for flags, groups in runs.items()
        ], idle

    def for_inspect(self, asked: ByTask, panel: Path, logs: Path) -> list[str]:
        """A command for each set of arguments. A .json panel is for Python, so it has none."""
        runs, commands = defaultdict(list), []
        for name in asked:
            if name in self.tasks and panel.suffix.lower() == ".txt":
                runs[tuple(self.tasks[name].arguments[1:])].append(name)
        for flags, names in runs.items():
            ids = f'"$({command_line(panel, program="cat")})"'
            if len(runs) > 1:  # Inspect would look for the other commands' ids in these tasks
                own = [label for name in names for label in asked[name]]
                ids = command_line(program=panel_text(panel, own, "inspect").strip())
            tasks = (self.tasks[name].arguments[0] for name in names)
            command = command_line("eval", *tasks, *flags, "--log-dir", logs, program="inspect")
            commands.append(f"{command} --sample-id {ids}")
        return commands


def export_questions(arguments: Namespace, state: State, result: Selection) -> None:
    """The chosen questions or, with --next-for, those that a new model should answer next."""
    benchmark, tool, path = Benchmark(state, result.matrix), arguments.what, arguments.output
    for task in benchmark.tasks.values():
        if task.tool != tool:
            raise ArgumentError(f"the questions are {task.tool}'s, so say --what {task.tool}")
    columns, known, logs = result.columns, {}, arguments.next_for or Path("new")
    if arguments.next_for:
        known = benchmark.answers_so_far(logs, arguments.metric or ())
        columns = _next_batch(result, known, arguments)
    if not columns:
        return
    labels, asked = [*map(str, result.matrix.cols.names())], defaultdict(list)
    panel = [labels[column] for column in columns]
    for label in sorted(panel):
        asked[label.partition("/")[0]].append(label)
    if tool == "lm-eval":
        commands, idle = benchmark.for_lm_eval(asked, path, logs)
        if idle:  # lm-eval runs in full any task for which the panel has no question
            spare = {each.partition("/")[0]: each for each in reversed(labels) if each not in known}
            panel += [spare.get(name, f"{name}/0") for name in idle]
            say(f"A group runs whole, so a question is added for the {listing(idle, 'task')}.")
    else:
        commands = benchmark.for_inspect(asked, path, logs)
    with open_output(arguments) as file:
        file.write(panel_text(path, panel, tool))
    if commands:
        say("Add the flags that name your model, and run:")
    for command in commands:
        if arguments.next_for:  # for a script to run, until there are none
            print(plain(command))
        else:
            say(f"  {command}")


def _next_batch(result: Selection, known: dict[str, float], arguments: Namespace) -> list[int]:
    """Empty when the model has been asked enough. It says how the model stands."""
    options = given(arguments, "cells", "batch", "width")
    if "width" in options:
        options.setdefault("cells", 1.0)
    new_row = NewRow(result, known=known, **options)
    request = new_row.next_request()
    if known:
        value, low, high = new_row.mean
        standing = "Done. The score" if request is None else "The score so far"
        say(
            f"{standing} is {value:.3f} (90% interval {low:.3f} to {high:.3f}), "
            f"from {len(known):,} questions."
        )
    return [] if request is None else request.cols.tolist()
