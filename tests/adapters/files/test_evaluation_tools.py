"""The round trip with the real lm-eval and Inspect, offline. They come with `test-evals`."""

import asyncio
import importlib.util
import io
import json
import os
import shlex
import subprocess
import sys
import warnings
from pathlib import Path

import pandas as pd
import pytest

from streamcss import StreamCSSError
from streamcss_adapters import read_evaluations
from streamcss_adapters.files.evaluations.panels import panel_text

SELECT = ("--columns", 5, "--budget", 1.0, "--seed", 0, "--session", "s.db", "--json")


def write_panel(path, labels, tool):
    path.write_text(panel_text(path, labels, tool))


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


def commands(done, program):
    """The words of each command that was printed, as a shell would pass them."""
    assert done.code == 0, done.err
    lines = [line for line in (done.out + done.err).splitlines() if line.split()[0] == program]
    show = f"{shlex.quote(sys.executable)} -c 'import sys, json; print(json.dumps(sys.argv[2:]))'"
    return [json.loads(subprocess.check_output(f"{show} {line}", shell=True)) for line in lines]


def predicted(cli, folder):
    done = cli("predict", "s.db", folder)
    assert done.code == 0, done.err
    return pd.read_csv(io.StringIO(done.out), index_col="column")["estimate"]


# Each start of lm-eval takes seconds, so one process serves several command lines.
LM_EVAL = """
import functools, shlex, sys
from lm_eval.__main__ import cli_evaluate
from lm_eval.tasks import TaskManager
# Listing its own thousands of tasks would take ten seconds a run.
TaskManager.__init__ = functools.partialmethod(TaskManager.__init__, include_defaults=False)
for line in sys.argv[1:]:
    sys.argv = ["lm_eval", *"--model dummy --include_path tasks --log_samples".split()]
    sys.argv += shlex.split(line)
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
        f"""{words} --samples '{{"my_words":[12,4,9]}}' --output_path unsorted""",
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
        read_evaluations("cached", "loose")
    os.rename("cached", "full/cached")
    with pytest.raises(StreamCSSError, match="not the same question"):
        read_evaluations("full", "loose")

    chosen = json.loads(cli("select", "logs", *SELECT, "--metric", "loose").out)["labels"]
    assert cli("export", "s.db", "panel.json", "--what", "lm-eval").code == 0
    tasks = ",".join(json.loads(Path("panel.json").read_text()))
    run = f"--tasks {tasks} --model_args model=new --samples panel.json --output_path logs/new"
    python("-c", LM_EVAL, run)
    new = read_evaluations("logs/new", "acc" if tasks == "sums" else "loose").loc["new"]
    assert set(new.index) == set(chosen)
    assert predicted(cli, "logs/new")[new.index].tolist() == new.tolist()
    assert read_evaluations("logs", "loose").shape == (8, 28)  # so the hashes agree


def lm_eval(*lines):
    python("-c", LM_EVAL, *(line if isinstance(line, str) else shlex.join(line) for line in lines))


def lm_eval_suite():
    """A group that sets the shots of one task, and defines another inside a group of its own."""
    lm_eval_tasks()
    sums = json.loads(Path("tasks/sums.yaml").read_text())
    inner = {"group": "inner", "task": [sums | {"task": "inline", "num_fewshot": 2}]}
    suite = {"group": "suite", "task": [{"task": "sums", "num_fewshot": 5}, inner]}
    Path("tasks/suite.yaml").write_text(json.dumps(suite))
    Path("tasks/lone.yaml").write_text(json.dumps(sums | {"task": "lone"}))


@needs("lm_eval")
def test_lm_eval_is_told_to_repeat_groups_and_shots(cli):
    lm_eval_suite()
    runs = [f"--model_args model=m{seed} --seed {seed} --output_path logs" for seed in range(5)]
    lm_eval(*(f"--tasks {tasks} {run}" for run in runs for tasks in ("suite", "lone -f 3")))
    wanted = "--include", "suite::inner::inline/3", "--include", "lone/4"
    assert cli("select", "logs", *SELECT, "--columns", 2, *wanted).code == 0
    printed = commands(cli("export", "s.db", "my panel.json", "--what", "lm-eval"), "lm_eval")
    leaf = "--tasks sums --samples 'my panel.json' --model_args model=m --output_path leaf"
    lm_eval(*([*words, "--model_args", "model=m"] for words in printed), leaf)
    new = read_evaluations("new").loc["m"]
    assert list(new.index) == ["lone/4", "suite::inner::inline/3", "sums/0"]
    assert predicted(cli, "new")[new.index].tolist() == new.tolist()
    assert "ran with num_fewshot 0, and most models with 5" in cli("predict", "s.db", "leaf").err


# As lm-eval's own GPQA, MMMU and RULER make their docs and scores.
ODD_TASKS = """
import random
from PIL import Image

def shuffled(docs):
    def shuffle(doc):
        choices = random.sample([doc["word"], "b", "c", "d"], 4)
        letter = "ABCD"[choices.index(doc["word"])]
        return {f"choice{at}": each for at, each in enumerate(choices)} | {"answer": f"({letter})"}
    return docs.map(shuffle, load_from_cache_file=False)

def pictured(docs):
    return docs.map(lambda doc: {"image": Image.new("L", (2, 2))})

def by_length(doc, results):
    return {"4096": -1.0} | {str(4096 * (1 + doc["label"])): float(doc["word"] == results[0])}
"""


@needs("lm_eval")
def test_lm_evals_shuffles_images_lengths_and_models_without_names():
    lm_eval_tasks()
    Path("tasks/odd.py").write_text(ODD_TASKS)
    lengths = "".join(
        f"\n- {{metric: '{length}', aggregation: mean, higher_is_better: true}}"
        for length in (4096, 8192)
    )
    for name, text in {
        "gpqa": "include: sums.yaml\nprocess_docs: !function odd.shuffled",
        "images": "include: sums.yaml\nprocess_docs: !function odd.pictured",
        "ruler": "include: my_words.yaml\nfilter_list: null\n"
        f"process_results: !function odd.by_length\nmetric_list:{lengths}",
    }.items():
        Path(f"tasks/{name}.yaml").write_text(f"task: {name}\n{text}")
    lm_eval(
        "--tasks gpqa,images,ruler --seed 1 --output_path logs/small",
        "--tasks gpqa,images,ruler --seed 2 --output_path logs/large",
        """--tasks images --samples '{"images":[3,9]}' --output_path logs/panel""",
        *["--tasks sums --output_path together"] * 2,
    )
    for task in ("gpqa", "images"):
        lines = [path.read_text().splitlines() for path in Path().glob(f"logs/*l*/*/*_{task}_*")]
        assert len({json.loads(each[-1])["doc_hash"] for each in lines}) > 1
    with pytest.warns(UserWarning, match="without 4096,none count as missing") as caught:
        table = read_evaluations("logs")
    assert len(caught) == 1 and list(table.index) == ["large", "panel", "small"]
    ruler = table.filter(like="ruler").loc["small"].to_dict()
    assert ruler == {f"ruler/{j}": j % 3 == 0 for j in range(0, 14, 2)}
    with pytest.raises(StreamCSSError, match="logged no name for its model"):
        read_evaluations("together")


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
        answer = random.Random(f"{state.model}{state.sample_id}{state.epoch}").choice(["yes", "no"])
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
    with pytest.warns(UserWarning, match="count as missing"):
        assert list(read_evaluations("invalid").columns) == ["grades/2"]
    log = next(Path("epochs").glob("*.eval"))
    os.truncate(log, log.stat().st_size // 2)
    with pytest.raises(StreamCSSError, match=r"\.eval: it cannot be read as a log of Inspect"):
        read_evaluations("epochs")


def inspect(*lines):
    """Command lines of Inspect, in one process."""
    run = "from inspect_ai._cli.main import inspect\n"
    python("-c", run + "".join(f"inspect({words}, standalone_mode=False)\n" for words in lines))


@needs("inspect_ai")
def test_inspects_reducers_give_its_own_scores():
    Path("tasks.py").write_text(INSPECT_TASKS)
    runs = """
import json
from inspect_ai import Epochs
from inspect_ai.scorer import score_reducer

@score_reducer
def last():
    return lambda scores: scores[-1]

figures = {}
for at, reducer in enumerate(["mean", "max", "mode", "pass_at_2", "last", ["max", "mean"]]):
    how = {"epochs": Epochs(3, reducer), "log_format": ["eval", "json"][at % 2]}
    (log,) = eval(numbered(), model="mockllm/m", log_dir=f"logs/{at}", **how)
    figures[f"logs/{at}"] = log.results.scores[0].metrics["accuracy"].value
json.dump(figures, open("figures.json", "w"))
"""
    python("-c", INSPECT + runs)
    figures = json.loads(Path("figures.json").read_text())
    assert len(set(figures.values())) > 3
    with warnings.catch_warnings(action="ignore"):
        for folder, accuracy in figures.items():
            assert read_evaluations(folder).loc["mockllm/m"].mean() == pytest.approx(accuracy)
        assert len(read_evaluations("logs")) == 5


@needs("inspect_ai")
def test_inspects_settings_rescored_runs_and_empty_logs():
    Path("tasks.py").write_text(INSPECT_TASKS)
    runs = """
import os
from inspect_ai import score
from inspect_ai.log import write_eval_log
from inspect_ai.scorer import accuracy

@scorer(name="match", metrics=[accuracy()])
def lenient():
    async def grade(state, target):
        return Score(value="C")
    return grade

(log,) = eval(numbered(), model="mockllm/m", log_dir="rescored")
first = log.location
write_eval_log(score(log, lenient(), action="overwrite"), first.replace(".eval", "-scored.eval"))
os.utime(first)
for how in [
    {},
    {"seed": 1, "max_connections": 2},
    {"temperature": 0.5},
    {"model_args": {"adapter": "x"}},
    {"message_limit": 50},
]:
    eval(numbered(), model="mockllm/m", log_dir="settings", **how)
eval([numbered(), named()], model="mockllm/m", log_dir="panel", sample_id=["numbered:3"])
eval(numbered(), model="mockllm/m", log_dir="bare")
eval(numbered(), model="mockllm/other", log_dir="bare", log_samples=False)
"""
    python("-c", INSPECT + runs)
    with pytest.warns(UserWarning, match="rescored run in place") as caught:
        assert read_evaluations("rescored").loc["mockllm/m"].tolist() == [1] * 12
    assert len(caught) == 1
    with pytest.warns(UserWarning, match="repeated runs of the model 'mockllm/m'$"):
        endings = ["", "@adapter=x", "@message_limit=50", "@temperature=0.5"]
        assert list(read_evaluations("settings").index) == [f"mockllm/m{e}" for e in endings]
    with warnings.catch_warnings(action="error", category=UserWarning):
        assert read_evaluations("panel").shape == (1, 1)
    with pytest.warns(UserWarning, match="has no samples") as caught:
        assert len(read_evaluations("bare")) == len(caught) == 1


@needs("inspect_ai")
def test_inspect_is_told_to_repeat_arguments_and_epochs(cli):
    Path("tasks.py").write_text(INSPECT_TASKS)
    old = ["--model", ",".join(f"mockllm/m{j}" for j in range(5)), "--log-dir", "logs"]
    how = ["-T", "word=It's $1", "--epochs", "2", "--epochs-reducer", "max"]
    inspect(["eval", "tasks.py@numbered", *how, *old], ["eval", "tasks.py@named", *old])
    wanted = "--include", "numbered/3", "--include", "pack:named/x[1]"
    assert cli("select", "logs", *SELECT, "--columns", 2, *wanted).code == 0
    printed = commands(cli("export", "s.db", "my panel.txt", "--what", "inspect"), "inspect")
    plain = ["eval", "tasks.py@numbered", *how[:4], "--limit", "3", "--log-dir", "plain"]
    inspect(*([*words, "--model", "mockllm/m0"] for words in (*printed, plain)))
    new = read_evaluations("new").loc["mockllm/m0"]
    assert new.equals(read_evaluations("logs").loc["mockllm/m0", ["numbered/3", "pack:named/x[1]"]])
    assert predicted(cli, "new")[new.index].tolist() == new.tolist()
    assert "epochs_reducer mean, and most models with max" in cli("predict", "s.db", "plain").err


@needs("lm_eval")
def test_lm_eval_one_batch_at_a_time(cli):
    lm_eval_suite()
    lm_eval(*(f"--tasks suite --model_args model=m{j} --seed {j} -o logs" for j in range(6)))
    assert cli("select", "logs", *SELECT, "--goal", "mean").code == 0
    export = [
        "export",
        "s.db",
        "batch.json",
        "--what",
        "lm-eval",
        "--next-for",
        "new",
        "--batch",
        "5",
        "--cells",
        "10",
    ]
    while (done := cli(*export)).out:
        lm_eval(*(line.removeprefix("lm_eval") for line in done.out.splitlines()))
    assert "Done. The score is" in done.err
    assert read_evaluations("new").shape in [(1, 10), (1, 11)]  # the group may add a question


@needs("inspect_ai")
def test_inspect_one_batch_at_a_time(cli):
    Path("tasks.py").write_text(INSPECT_TASKS)
    models = ",".join(f"mockllm/m{j}" for j in range(6))
    inspect(["eval", "tasks.py@numbered", "--model", models, "--log-dir", "logs"])
    assert cli("select", "logs", *SELECT, "--goal", "mean").code == 0
    export = [
        "export",
        "s.db",
        "batch.txt",
        "--what",
        "inspect",
        "--next-for",
        "new",
        "--batch",
        "4",
        "--cells",
        "8",
    ]
    while (done := cli(*export)).out:
        inspect(*([*words, "--model", "mockllm/new"] for words in commands(done, "inspect")))
    assert "Done. The score is" in done.err and read_evaluations("new").shape == (1, 8)
