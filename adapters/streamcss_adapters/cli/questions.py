"""Has lm-eval or Inspect put a session's questions to a new model, and takes in the answers."""

import argparse
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from streamcss import ArgumentError, NewRow, Selection
from streamcss.data.description import Description
from streamcss_adapters.cli.flags import budget
from streamcss_adapters.cli.output import command_line, say
from streamcss_adapters.cli.overwriting import Output
from streamcss_adapters.cli.sources import Source
from streamcss_adapters.errors import FormatError
from streamcss_adapters.files.evaluations.logs import find_logs
from streamcss_adapters.files.evaluations.panels import panel_text
from streamcss_adapters.files.evaluations.scores import Scores, Task, read_scores
from streamcss_adapters.files.lines import listing
from streamcss_adapters.printable import plain
from streamcss_adapters.sessions.state import State


def add_batches(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group(
        "one batch at a time, with --what lm-eval or inspect"
    ).add_argument
    add("--next-for", type=Path, metavar="LOGS", help="the folder for the new model's logs")
    add("--batch", type=int, metavar="N", help="the questions in a batch (default: 10)")
    add("--cells", type=budget, help="the most questions (default: 50, or with --width all)")
    add("--width", type=float, help="stop when the score's 90%% interval is this narrow")
    add("--metric", action="append", metavar="NAME", help="another filter than the session's")


class Benchmark:
    """What a session knows of how its models were run. One that was made from a table, nothing."""

    def __init__(self, state: State) -> None:
        source = Source.stored_in(state)
        self.logs = Path(source.folder, source.location) if source.location else None
        self.metric = source.reading.get("metric", ())
        try:
            self.tasks = {k: Task(**task) for k, task in state.settings["evaluation_tasks"].items()}
        except TypeError:
            raise state.error("it is damaged: its tasks cannot be read") from None
        if not self.tasks and self.logs and find_logs(self.logs):  # an earlier release kept none
            self.tasks = read_scores(self.logs, self.metric, as_released=True).tasks

    def answers_in(self, folder: Path, metric: Sequence[str], matrix: Description) -> Scores:
        """As wide as the session's matrix."""
        wanted = metric if self.tasks else metric or self.metric
        new = read_scores(folder, wanted, self.logs, self.tasks).settled()
        # A run may cover more than the session does, and nobody can take a column out of a log.
        labels, places = new.col_labels or [], matrix.cols.places()
        known = {j: at for j, label in enumerate(labels) if (at := places.get(label)) is not None}
        unknown = listing([repr(label) for label in labels if label not in places], "question")
        if not known:
            raise FormatError(f"{folder}: the session has none of its {unknown}")
        if len(known) < len(labels):
            new.notes.append(f"left out the {unknown}, which the session does not have")
        cells = np.full((len(new.data), matrix.shape[1]), np.nan)
        cells[:, list(known.values())] = new.data[:, list(known)]
        return replace(new, data=cells, col_labels=None)


def export_questions(
    arguments: argparse.Namespace, state: State, result: Selection, output: Output
) -> None:
    """The chosen questions or, with --next-for, those that a new model should answer next."""
    benchmark, tool = Benchmark(state), arguments.what
    for task in benchmark.tasks.values():
        if task.tool != tool:
            raise ArgumentError(f"the questions are {task.tool}'s, so say --what {task.tool}")
    labels, logs = list(map(str, result.matrix.cols.names())), arguments.next_for
    columns, known = result.columns, dict[str, float]()
    if logs:
        known = _answers_so_far(benchmark, logs, arguments.metric or (), result.matrix)
        columns = _next_batch(result, known, arguments)
    if not columns:
        return
    spare = [label for label in labels if label not in known]
    panel = [labels[column] for column in columns]
    commands = _write(panel, spare, benchmark.tasks, tool, output, logs or Path("new"))
    if commands:
        say("Add the flags that name your model, and run:")
    for command in commands:
        if logs:  # for a script to run, until there are none
            print(plain(command))
        else:
            say(f"  {command}")


def _answers_so_far(
    benchmark: Benchmark, logs: Path, metric: Sequence[str], matrix: Description
) -> dict[str, float]:
    """By label. A question that was asked and got no score is NaN, or it would be asked forever."""
    if not find_logs(logs):
        return {}
    new = benchmark.answers_in(logs, metric, matrix)
    for note in new.notes:
        say(f"{logs}: {note}")
    if len(new.data) > 1:
        raise FormatError(
            f"{logs}: it has the {listing(new.row_labels or [], 'model')}. Give each a folder of "
            "its own, and run all its batches with the same settings"
        )
    columns = matrix.cols
    return {q: float(new.data[0, columns.of_label(q)]) for q in new.asked if columns.has_label(q)}


def _next_batch(
    result: Selection, known: dict[str, float], arguments: argparse.Namespace
) -> list[int]:
    """Empty when the model has been asked enough. It says how the model stands."""
    given = {name: getattr(arguments, name) for name in ("cells", "batch", "width")}
    options = {name: value for name, value in given.items() if value is not None}
    if "width" in options:
        options.setdefault("cells", 1.0)
    new_row = NewRow(result, known=known, **options)
    request = new_row.next_request()
    if known:
        value, low, high = new_row.mean
        standing = "Done. The score" if request is None else "The score so far"
        interval = f"90% interval {low:.3f} to {high:.3f}"
        say(f"{standing} is {value:.3f} ({interval}), from {len(known):,} questions.")
    return [] if request is None else request.cols.tolist()


def _write(
    panel: list[str],
    spare: list[str],
    tasks: dict[str, Task],
    tool: str,
    output: Output,
    logs: Path,
) -> list[str]:
    """Writes the panel, and gives the commands that run it. `spare` are other questions."""
    asked = defaultdict(list)
    for label in sorted(panel):
        asked[label.partition("/")[0]].append(label)
    if tool == "lm-eval":
        commands, idle = _for_lm_eval(asked, tasks, output.path, logs)
        # lm-eval runs in full any task that the panel does not name, or names with no question.
        first = {label.partition("/")[0]: label for label in reversed(spare)}
        panel = panel + [first.get(name, f"{name}/0") for name in idle]
        if idle:
            say(f"A group runs whole, so a question is added for the {listing(idle, 'task')}.")
    else:
        commands = _for_inspect(asked, tasks, output.path, logs)
    text = panel_text(output.path, panel, tool)
    with output.open() as file:
        file.write(text)
    return commands


def _for_lm_eval(
    asked: dict[str, list[str]], tasks: dict[str, Task], panel: Path, logs: Path
) -> tuple[list[str], list[str]]:
    """A command for each number of shots, and the tasks that they run without being asked for."""
    # Only its outermost group is sure to run a task as before. It may define it, or override it.
    outermost = {name: [*task.arguments, name][0] for name, task in tasks.items()}
    runs, idle = defaultdict(list), list[str]()
    for given in dict.fromkeys(outermost.get(name, name) for name in asked):
        members = [name for name in tasks if outermost[name] == given]
        idle += [name for name in members if name not in asked]
        # A flag applies to all of them. What they do not share, the group has set.
        setups = [set(tasks[name].setup.items()) for name in members] or [set()]
        shared = sorted(set.intersection(*setups))
        runs[tuple(word for key, value in shared for word in (f"--{key}", value))].append(given)
    common = "--samples", panel, "--log_samples", "--output_path", logs
    return [
        command_line("--tasks", ",".join(given), *flags, *common, program="lm_eval")
        for flags, given in runs.items()
    ], idle


def _for_inspect(
    asked: dict[str, list[str]], tasks: dict[str, Task], panel: Path, logs: Path
) -> list[str]:
    """A command for each set of arguments. A .json panel is for Python, so it has none."""
    runs = defaultdict(list)
    for name in asked:
        if name in tasks and panel.suffix.lower() == ".txt":
            runs[tuple(tasks[name].arguments[1:])].append(name)
    commands = []
    for flags, names in runs.items():
        words = "eval", *(tasks[name].arguments[0] for name in names), *flags, "--log-dir", logs
        if len(runs) == 1:
            ids = f'"$({command_line(panel, program="cat")})"'
        else:  # Inspect would look for the other commands' ids in these tasks
            own = panel_text(panel, [label for name in names for label in asked[name]], "inspect")
            ids = command_line(program=own.strip())
        commands.append(f"{command_line(*words, program='inspect')} --sample-id {ids}")
    return commands
