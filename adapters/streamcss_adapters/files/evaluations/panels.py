"""Writes the chosen questions as lm-eval's `--samples` or Inspect's `sample_id` takes them."""

import glob
import json
import re
from collections.abc import Sequence
from pathlib import Path

from streamcss import ArgumentError

SUFFIXES = {"lm-eval": (".json",), "inspect": (".json", ".txt")}


def panel_text(path: Path, labels: Sequence[object], tool: str) -> str:
    """What to write to that file."""
    if path.suffix.lower() not in SUFFIXES[tool]:
        raise ArgumentError(f"for {tool}, OUTPUT must end in {' or '.join(SUFFIXES[tool])}")
    form, pattern = ("task/index", "[0-9]+") if tool == "lm-eval" else ("task/id", "(?s:.+)")
    ids: dict[str, list[str]] = {}
    for label in sorted(map(str, labels)):
        task, _, question = label.partition("/")
        if not (task and re.fullmatch(pattern, question)):
            raise ArgumentError(f"for {tool}, a column must be labelled {form}, unlike {label!r}")
        ids.setdefault(task.replace(":", "/") if tool == "inspect" else task, []).append(question)
    # Inspect reads an id as a pattern, and finds the number 7 by the text "7".
    selectors = [f"{task}:{glob.escape(each)}" for task in ids for each in ids[task]]
    if tool == "lm-eval":
        # It takes the questions in the data's order, but their ids in the order of this list.
        text = json.dumps({task: sorted(map(int, ids[task])) for task in ids})
    elif path.suffix.lower() == ".json":
        text = json.dumps(selectors)
    elif unfit := [each for each in selectors if "," in each or each != each.strip()]:
        raise ArgumentError(
            f"--sample-id splits at commas and trims spaces, so it cannot name {unfit[0]!r}; "
            "write a .json file, and pass its list as sample_id in Python"
        )
    else:
        text = ",".join(selectors)
    return text + "\n"
