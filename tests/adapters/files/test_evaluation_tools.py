"""The round trip with the real lm-eval and Inspect, offline. They come with `test-evals`."""

import asyncio
import importlib.util
import io
import json
import os
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

from streamcss import StreamCSSError
from streamcss_adapters import read_evaluations
from streamcss_adapters.files.evaluations.panels import panel_text

SELECT = ("--columns", 5, "--budget", 1.0, "--seed", 0, "--session", "s.db", "--json")


def write_panel(path, labels, tool):
    path.write_text(panel_text(path, labels, tool)[0])


def needs(package):
    return pytest.mark.skipif(not importlib.util.find_spec(package), reason="needs test-evals")


@pytest.fixture(autouse=True)
def offline(tmp_path, tmp_path_factory, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("HF_HUB_OFFLINE", "HF_DATASETS_OFFLINE"):
        monkeypatch.setenv(name, "1")
    for name in ("HF_HOME", "LM_HARNESS_CACHE_PATH", "XDG_CACHE_HOME", "XDG_DATA_HOME"):
        monkeypatch.setenv(name, str(tmp_path / "cache" / name))
    monkeypatch.setenv("INSPECT_DISPLAY", "none")
    # Installed with --no-compile, the tools would be compiled again at each start.
    monkeypatch.delenv("PYTHONDONTWRITEBYTECODE", raising=False)
    monkeypatch.setenv("PYTHONPYCACHEPREFIX", str(tmp_path_factory.getbasetemp() / "bytecode"))


def python(*words):
    done = subprocess.run([sys.executable, *words], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def predicted(cli, folder):
    done = cli("predict", "s.db", folder)
    assert done.code == 0, done.err
    return pd.read_csv(io.StringIO(done.out), index_col="column")["estimate"]


# Each start of lm-eval takes seconds, so one process serves several command lines.
LM_EVAL = """
import functools, sys
from lm_eval.__main__ import cli_evaluate
from lm_eval.tasks import TaskManager
# Listing its own thousands of tasks would take ten seconds a run.
TaskManager.__init__ = functools.partialmethod(TaskManager.__init__, include_defaults=False)
for line in sys.argv[1:]:
    sys.argv = ["lm_eval", *"--model dummy --include_path tasks --log_samples".split()]
    sys.argv += line.split()
    cli_evaluate()
"""
SUMS = {
    "output_type": "multiple_choice",
    "doc_to_choice": ["one", "three hundred"],
    "doc_to_target": "label",
    "metric_list": [{"metric": "acc"}, {"metric": "acc_norm"}],
}
WORDS = {
    "output_type": "generate_until",
    "doc_to_target": "word",
    "metric_list": [{"metric": "exact_match"}],
    "filter_list": [
        {"name": "strict", "filter": [{"function": "regex"}, {"function": "take_first"}]},
        {"name": "loose", "filter": [{"function": "take_first"}]},
    ],
}


def lm_eval_tasks():
    """The dummy model says "lol", which is right for every third question."""
    docs = [
        {"q": f"Größe {j}?", "label": j % 2, "word": "no" if j % 3 else "lol"} for j in range(14)
    ]
    Path("docs.jsonl").write_text("".join(json.dumps(doc) + "\n" for doc in docs))
    Path("tasks").mkdir()
    data = {"dataset_path": "json", "dataset_kwargs": {"data_files": {"test": "docs.jsonl"}}}
    for name, task in (("sums", SUMS), ("my_words", WORDS)):
        task = task | data | {"task": name, "test_split": "test", "doc_to_text": "q"}
        Path("tasks", f"{name}.yaml").write_text(json.dumps(task))


@needs("lm_eval")
def test_lm_eval(cli):
    lm_eval_tasks()
    both = "--tasks sums,my_words --model_args model=org/m"
    words = "--tasks my_words --model_args model=m"
    write_panel(Path("words.json"), ["my_words/12", "my_words/4", "my_words/9"], "lm-eval")
    python(
        "-c",
        LM_EVAL,
        *(f"{both}{seed} --seed {seed} --output_path logs" for seed in range(6)),
        f"{both}0,revision=step1 --limit 3 --output_path logs/flat.json",
        f"{words} --samples words.json --output_path sorted",
        f'{words} --samples {{"my_words":[12,4,9]}} --output_path unsorted',
        f"{words} --cache_requests true --output_path full",
        f"{words} --cache_requests true --samples words.json --output_path cached",
    )
    table = read_evaluations("logs", "loose")
    assert table.shape == (7, 28)
    assert table.loc["org/m0@step1"].dropna().index.str[-1].tolist() == list("012012")
    assert table.loc["org/m1"].iloc[:14].tolist() == [j % 3 == 0 for j in range(14)]
    summary = json.loads(next(Path("logs/org__m1").glob("results*")).read_text())
    assert table.loc["org/m1"].iloc[14:].mean() == pytest.approx(
        summary["results"]["sums"]["acc,none"]
    )
    scores = read_evaluations("sorted", "loose").loc["m"].to_dict()
    assert scores == {"my_words/4": 0, "my_words/9": 1, "my_words/12": 1}
    with pytest.raises(StreamCSSError, match="sorted indices"):
        read_evaluations("unsorted")
    with pytest.warns(UserWarning, match="--cache_requests"):
        read_evaluations("cached")

    chosen = json.loads(cli("select", "logs", *SELECT).out)["labels"]
    assert cli("export", "s.db", "panel.json", "--what", "lm-eval").code == 0
    tasks = ",".join(json.loads(Path("panel.json").read_text()))
    run = f"--tasks {tasks} --model_args model=new --samples panel.json --output_path logs/new"
    python("-c", LM_EVAL, run)
    new = read_evaluations("logs/new").loc["new"]
    assert set(new.index) == set(chosen)
    assert predicted(cli, "logs/new")[new.index].tolist() == new.tolist()
    assert read_evaluations("logs").shape == (8, 28)  # so the hashes agree


# The solver answers by itself, since the mock model would download a tokenizer.
INSPECT_TASKS = """
import random
from inspect_ai import Task, task
from inspect_ai.dataset import Sample
from inspect_ai.model import ChatMessageUser, ModelOutput
from inspect_ai.scorer import Score, includes, match, scorer
from inspect_ai.solver import solver

@solver
def guess():
    async def solve(state, generate):
        answer = random.Random(f"{state.model}{state.sample_id}").choice(["yes", "no"])
        state.output = ModelOutput.from_content(str(state.model), answer)
        return state
    return solve

@scorer(metrics=[])
def graded():
    async def score(state, target):
        grades = ["C", "P", "I", "N", True, "0.25", "CI"[state.epoch - 1], "unsure"]
        return Score(value={"grade": grades[state.sample_id - 1], "id": state.sample_id})
    return score

@task
def numbered(word="Question"):
    samples = [Sample(f"{word} {j}" + " long" * 2000, target="yes") for j in range(12)]
    return Task(samples, solver=guess(), scorer=[match(), includes()])

@task
def named():
    ids = ["a*", "ab", "x[1]", "x1", "q?", "qq", "Eval/0", "numbered:3", "007", "a,b", " c"]
    samples = [Sample([ChatMessageUser(content=id)], target="yes", id=id) for id in ids]
    return Task(samples, solver=guess(), scorer=match(), name="pack/named")

@task
def grades(n=8):
    return Task([Sample(str(j)) for j in range(n)], solver=guess(), scorer=graded())
"""
INSPECT = """
from inspect_ai import eval
from tasks import *
"""


@needs("inspect_ai")
def test_inspect(cli):
    Path("tasks.py").write_text(INSPECT_TASKS)
    odd = ["numbered/1", "numbered/10"]
    odd += [f"pack:named/{id}" for id in ("a*", "x[1]", "q?", "Eval/0", "numbered:3", "007")]
    write_panel(Path("odd.txt"), odd, "inspect")
    write_panel(Path("odd.json"), [*odd, "pack:named/a,b", "pack:named/ c"], "inspect")
    runs = """
import json
both = lambda: [numbered(), named()]
eval(both(), model=[f"mockllm/m{j}" for j in range(4)], log_dir="logs")
eval(both(), model="mockllm/m4", log_dir="logs", log_format="json")
eval(both(), model="mockllm/m0", log_dir="odd", sample_id=json.load(open("odd.json")))
eval(numbered("Another"), model="mockllm/m0", log_dir="changed", limit=1)
"""
    python("-c", INSPECT + runs)
    table = read_evaluations("logs")
    assert table.shape == (5, 23) and set(table.to_numpy().flat) == {0, 1}
    part = read_evaluations("odd").loc["mockllm/m0"]
    assert set(part.index) == {*odd, "pack:named/a,b", "pack:named/ c"}
    assert part.equals(table.loc["mockllm/m0", part.index])
    with pytest.raises(StreamCSSError, match="numbered/1 is not the same question"):
        read_evaluations(".")

    chosen = json.loads(cli("select", "logs", *SELECT).out)["labels"]
    assert asyncio.run.__module__ == "asyncio.runners"  # not patched
    assert cli("export", "s.db", "panel.json", "--what", "inspect").code == 0
    panel = json.loads(Path("panel.json").read_text())
    run = f"eval([numbered(), named()], model='mockllm/new', log_dir='new', sample_id={panel})"
    command = "eval tasks.py@numbered tasks.py@named --model mockllm/m0 --log-dir typed --sample-id"
    typed = [*command.split(), Path("odd.txt").read_text().strip()]
    python("-c", f"{INSPECT}{run}\nfrom inspect_ai._cli.main import main; main()", *typed)
    assert set(read_evaluations("typed").columns) == set(odd)
    new = read_evaluations("new").loc["mockllm/new"]
    assert set(new.index) == set(chosen)
    assert predicted(cli, "new").notna().sum() == 23


@needs("inspect_ai")
def test_inspects_grades_epochs_and_failures():
    Path("tasks.py").write_text(INSPECT_TASKS)
    runs = """
from inspect_ai.log import ProvenanceData, invalidate_samples, read_eval_log, write_eval_log
eval(grades(), model="mockllm/m", log_dir="epochs", epochs=2, reasoning_effort="low")
eval(grades(9), model="mockllm/m", log_dir="failed", max_samples=1)
log = read_eval_log(eval(grades(2), model="mockllm/m", log_dir="invalid")[0].location)
write_eval_log(invalidate_samples(log, [log.samples[0].uuid], ProvenanceData(author="test")))
"""
    python("-c", INSPECT + runs)
    with pytest.warns(UserWarning, match="averaged the epochs|without graded,grade"):
        table = read_evaluations("epochs")
    assert table.loc["mockllm/m@low"].tolist() == [1, 0.5, 0, 0, 1, 0.25, 0.5]
    with pytest.warns(UserWarning, match="of status error|without graded,id"):
        table = read_evaluations("failed", "id")
    assert table.loc["mockllm/m"].tolist() == list(range(1, 9))
    assert "of status error" in table.attrs["notes"][1]
    assert list(read_evaluations("invalid").columns) == ["grades/2"]
    log = next(Path("epochs").glob("*.eval"))
    os.truncate(log, log.stat().st_size // 2)
    with pytest.raises(StreamCSSError, match=r"\.eval: Inspect cannot read it"):
        read_evaluations("epochs")
