"""Logs in the form of lm-eval's, written here. test_evaluation_tools.py runs the real tools."""

import hashlib
import io
import json
import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamcss import NewRow, StreamCSSError, select
from streamcss_adapters import read_evaluations
from streamcss_adapters.files.evaluations.panels import panel_text
from streamcss_adapters.files.evaluations.scores import read_scores
from support import sql

DATE = "2026-01-02T03-04-05.678901"
SELECT = ("--columns", 4, "--budget", 1.0, "--seed", 0, "--session", "s.db", "--json")


def write_panel(path, labels, tool):
    path.write_text(panel_text(path, labels, tool))


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def sample(index, kind="none", text=None, fields=(), **scores):
    doc = {"question": text or f"Größe {index}?", **dict(fields)}
    digest = hashlib.sha256(json.dumps(doc, indent=2, ensure_ascii=False).encode()).hexdigest()
    facts = {"doc_id": index, "doc": doc, "target": "1", "filter": kind, "metrics": list(scores)}
    return facts | {"doc_hash": digest} | scores


def write(model, task, samples, date=DATE, folder="logs"):
    path = Path(folder, model, f"samples_{task}_{date}.jsonl")
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("".join(json.dumps(s, ensure_ascii=False) + "\n" for s in samples), "utf-8")
    return path


def summarise(log, model_args="", name="m", gen_kwargs=None, **facts):
    run = {"model_name": name, "config": {"model_args": model_args, "gen_kwargs": gen_kwargs}}
    date = log.stem.rpartition("_")[2]
    log.with_name(f"results_{date}.json").write_text(json.dumps(run | facts))


def shots(**counts):
    return {"n-shot": counts}


def right(*indices):
    return [sample(index, acc=1.0) for index in indices]


def test_models_by_questions():
    write("org__a", "arc_easy", [sample(2, acc=True), sample(10, acc=False)])
    write("org__a", "boolq", [sample(0, acc=0.25)])
    write("b", "arc_easy", right(10))
    Path("logs/b/._copy.eval").touch()
    table = read_evaluations("logs")
    assert list(table.index) == ["b", "org/a"]
    assert list(table.columns) == ["arc_easy/2", "arc_easy/10", "boolq/0"]
    np.testing.assert_array_equal(table, [[np.nan, 1, np.nan], [1, 0, 0.25]])


@pytest.mark.parametrize(
    ("metric", "values"),
    [
        (None, [1, 4]),
        ("acc_norm", [2, 4]),
        ("perplexity", [3, 4]),
        ("exact_match,flexible", [1, 5]),
        (["acc_norm", "flexible"], [2, 5]),
    ],
)
def test_each_task_has_one_metric(metric, values):
    write("m", "arc", [sample(0, bleu=["a", "b"], perplexity=3, acc_norm=2, acc=1)])
    write("m", "gsm8k", [sample(0, "strict", exact_match=4), sample(0, "flexible", exact_match=5)])
    table = read_evaluations("logs", metric)
    assert table.loc["m"].tolist() == values
    assert "for the task gsm8k (--metric can name another: exact_match," in table.attrs["notes"][1]
    with pytest.raises(StreamCSSError, match="no log has the metric 'bleu', only perplexity,none;"):
        read_evaluations("logs", "bleu")


def test_a_model_is_not_given_another_metric_than_the_rest():
    write("a", "t", right(0))
    write("b", "t", [sample(0, f1=0.5)])
    with pytest.warns(UserWarning, match=r"without acc,none count as missing \(log logs.b"):
        assert list(read_evaluations("logs").index) == ["a"]


def test_logs_that_name_neither_filters_nor_metrics():
    lines = [{"doc_id": at % 2, "target": 7, "exact_match": at} for at in range(4)]
    write("m", "gsm8k", lines)
    assert read_evaluations("logs").loc["m"].tolist() == [0, 1]
    assert read_evaluations("logs", "2").loc["m"].tolist() == [2, 3]


def test_runs_are_averaged_but_checkpoints_are_not():
    settings = ["pretrained=m", "pretrained=m,revision=main", "revision=s1,x=1", {"revision": 2}]
    for at, model_args in enumerate(settings):
        path = write("all", "t", [sample(0, acc=at)], date=f"{DATE}{at}")
        run = {"model_name": "m", "config": {"model_args": model_args}}
        path.with_name(f"results_{DATE}{at}.json").write_text(json.dumps(run))
    with pytest.warns(UserWarning, match="repeated runs of the model 'm'$"):
        assert read_evaluations("logs")["t/0"].to_dict() == {"m": 0.5, "m@s1": 2, "m@2": 3}


def rows_of(*runs):
    """Each is the keywords of a summary, for a run of one question whose score is its place."""
    for at, run in enumerate(map(dict, runs)):
        log = write("m", run.pop("task", "t"), [sample(0, acc=at)], date=f"{DATE}{at}")
        summarise(log, **run)
    return read_evaluations("logs")


@pytest.mark.parametrize(
    ("run", "ending"),
    [
        ({"model_args": "gguf_file=q2.gguf"}, "gguf_file=q2.gguf"),
        ({"model_args": {"subfolder": "step1"}}, "subfolder=step1"),
        ({"model_args": "lora_local_path=a,dtype=half"}, "dtype=half,lora_local_path=a"),
        ({"model_args": {"add_bos_token": True}}, "add_bos_token=True"),
        ({"model_args": "max_length=99"}, "max_length=99"),
        ({"model_args": "base_url=http://me:sesame@host"}, "base_url=[0-9a-f]{8}"),
        ({"gen_kwargs": "temperature=0.7"}, "temperature=0.7"),
        ({"system_instruction": "Be brief"}, "system_instruction=Be brief"),
        ({"chat_template": "{{ messages }}" * 9}, "chat_template=[0-9a-f]{8}"),
        ({"model_source": "vllm"}, "model_source=vllm"),
    ],
)
def test_runs_that_differ_in_what_decides_their_answers_are_not_averaged(run, ending):
    table = rows_of({}, run)
    assert table["t/0"].tolist() == [0, 1] and table.index.str.fullmatch(f"m(@{ending})?").all()


def test_runs_that_differ_in_speed_seed_or_account_are_repeats():
    how = "batch_size=8,device=cuda:1,seed=3,tensor_parallel_size=2,api_key=sesame,token=sesame"
    with pytest.warns(UserWarning, match="repeated runs of the model 'm'$"):
        table = rows_of({"model_args": f"pretrained=m,{how}"}, {"model_args": {"pretrained": "m"}})
    assert table["t/0"].to_dict() == {"m": 0.5}


def test_a_model_may_be_asked_each_task_in_its_own_way():
    other = {"task": "u", "model_args": "max_length=99", "gen_kwargs": {"top_p": 1}, **shots(u=25)}
    table = rows_of(shots(t=5), other, {"task": "u", "model_args": "gguf_file=q2"})
    assert list(table.index) == ["m", "m@gguf_file=q2"] and table.loc["m"].tolist() == [0, 1]


def test_other_shots_than_most_models_had():
    with pytest.warns(UserWarning, match="a model ran with num_fewshot 0, and most models with 5"):
        table = rows_of(shots(t=0), shots(t=5), shots(t=5) | {"name": "n"})
    assert table["t/0"].to_dict() == {"m": 1, "m@num_fewshot=0": 0, "n": 2}


@pytest.mark.parametrize("name", ["", "x7k2p9qa"])
def test_models_without_names_are_called_after_their_folders(name):
    for at, model in enumerate(["a/out", "b/out"]):
        summarise(write(f"{model}/{name}", "t", [sample(0, acc=at)]), "base_url=here", name)
    assert read_evaluations("logs")["t/0"].to_dict() == {"a/out": 0, "b/out": 1}
    summarise(write(f"a/out/{name}", "t", right(1), f"{DATE}1"), "base_url=here", name)
    assert read_evaluations("logs/a/out").loc["out"].tolist() == [0, 1]
    summarise(write(f"a/out/{name}", "t", right(1), f"{DATE}2"), "base_url=here", name)
    with pytest.raises(StreamCSSError, match="in a folder of its own"):
        read_evaluations("logs/a/out")


def test_a_damaged_summary():
    write("org__m", "t", right(0)).with_name(f"results_{DATE}.json").write_text('{"conf')
    with pytest.warns(UserWarning, match="summary is damaged"):
        assert list(read_evaluations("logs").index) == ["org/m"]


@pytest.mark.filterwarnings("ignore:questions without")
def test_minus_one_is_a_score_except_under_a_length():
    lines = [{"4096": 0.5, "8192": -1.0}, {"4096": -1.0, "8192": 0.0}]
    write("m", "ruler", [sample(at, **scores) for at, scores in enumerate(lines)])
    write("m", "bias", [sample(0, lean=-1)])
    assert read_evaluations("logs").loc["m"].to_dict() == {"bias/0": -1, "ruler/0": 0.5}
    assert read_evaluations("logs", "8192").loc["m"].to_dict() == {"bias/0": -1, "ruler/1": 0}


def test_an_empty_log_is_called_so():
    write("a", "t", right(0))
    write("b", "t", [])
    with pytest.warns(UserWarning, match=r"a log that has no samples \(log logs.b") as caught:
        assert len(read_evaluations("logs")) == len(caught) == 1


def test_one_odd_log_does_not_choose_the_metric():
    write("a", "t", [sample(0, acc=0)])
    for model in "bc":
        write(model, "t", [sample(0, f1=1)])
    with pytest.warns(UserWarning, match="without f1,none"):
        assert list(read_evaluations("logs").index) == ["b", "c"]


def filtered(strict, flexible, ids=None):
    return [
        sample(index, kind, exact_match=score)
        for kind, scores in (("strict", strict), ("flexible", flexible))
        for index, score in zip(ids or range(len(scores)), scores, strict=True)
    ]


def as_before_0_4_7(samples):
    return [{k: v for k, v in each.items() if k not in ("filter", "metrics")} for each in samples]


@pytest.mark.parametrize("has_summary", [True, False])
def test_old_logs_beside_new_ones(has_summary):
    old = write("a", "t", as_before_0_4_7(filtered([0, 1], [1, 1])))
    if has_summary:
        task = {"filter_list": [{"name": "strict"}, {"name": "flexible"}], "metadata": [{}]}
        summarise(old, name="a", configs={"t": task})
        for name in ("flexible", "exact_match,2"):
            assert read_evaluations("logs", name).loc["a"].tolist() == [1, 1]
    write("b", "t", filtered([0, 0], [1, 0]))
    assert read_evaluations("logs").to_numpy().tolist() == [[0, 1], [0, 0]]
    assert read_evaluations("logs", "flexible").to_numpy().tolist() == [[1, 1], [1, 0]]


def test_filters_that_disagree_must_be_chosen_between(cli):
    write("base", "t", filtered([1, 1, 1, 0, 0] * 4, [1, 1, 1, 0, 0] * 3 + [1] * 5))
    write("rambling", "t", filtered([1] * 20, [0] * 20))
    assert len(read_evaluations("logs")) == 2
    write("chat", "t", filtered([0] * 20, [1, 1, 1, 1, 0] * 4))
    words = "chat scores 0.00 by exact_match,strict, but 0.80 by exact_match,flexible"
    assert words in cli("select", "logs", *SELECT).err and not Path("s.db").exists()
    with pytest.raises(StreamCSSError, match=words):
        read_evaluations("logs", "exact_match")
    for name, mean in (("strict", 0), ("exact_match,flexible", 0.8)):
        assert read_evaluations("logs", name).loc["chat"].mean() == mean


@given(st.permutations("abcd"), st.integers(0, 2**48), st.booleans())
def test_shuffled_choices_and_images_are_the_same_question(order, address, is_hashed):
    def fields(order, image):
        choices = {f"choice{at}": f"option {each}" for at, each in enumerate(order)}
        return choices | {"answer": f"({'ABCD'[order.index('a')]})", "image": [image]}

    shown = "<PIL.PngImagePlugin.PngImageFile image mode=RGB size=2x2 at 0x{:X}>".format
    image = f"{address:064x}" if is_hashed else shown(address)
    write("a", "t", [sample(0, fields=fields("abcd", shown(1)), acc=0)])
    write("b", "t", [sample(0, fields=fields(order, image), acc=1)])
    assert read_evaluations("logs")["t/0"].tolist() == [0, 1]
    write("b", "t", [sample(0, fields=fields([*order, "e"], image), acc=1)])
    with pytest.raises(StreamCSSError, match="not the same question"):
        read_evaluations("logs")


@pytest.mark.parametrize("ids", [(0, 3, 6, 1, 4, 2, 5), (2, 11, 7, 30)])
def test_the_order_of_several_processes(ids):
    path = write("m", "t", [sample(index, acc=index) for index in ids])
    assert read_evaluations(path).loc["m"].tolist() == sorted(ids)


@pytest.mark.parametrize("ids", [(7, 2, 11), (2, 7, 30, 11), (2, 2, 7)])
def test_unsorted_samples_are_refused(ids):
    write("m", "t", right(*ids))
    with pytest.raises(StreamCSSError, match="run it again with sorted indices"):
        read_evaluations("logs")


def test_one_id_for_two_questions():
    write("a", "t", right(0, 1))
    write("b", "t", [sample(1, text="Another?", acc=1)])
    with pytest.raises(StreamCSSError, match=r"t/1 is not the same question in logs.a.* in logs.b"):
        read_evaluations("logs")


def test_a_last_line_that_is_cut_short():
    path = write("m", "t", right(0, 1, 2))
    path.write_bytes(path.read_bytes().rpartition("ö".encode())[0] + b"\xc3")
    with pytest.warns(UserWarning, match="cut short"):
        assert list(read_evaluations("logs").columns) == ["t/0", "t/1"]


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("results.json", "{}", "no logs of lm-eval"),
        (f"samples_t_{DATE}.jsonl", "", "no score that is one number"),
        (f"samples_t_{DATE}.jsonl", '{"doc_id": 0, "acc": NaN}', "no score that is one number"),
        (f"samples_t_{DATE}.jsonl", '{"doc_id": 0}\n{"doc\n{"doc_id": 2}\n', "line 2 is not a"),
        (f"samples_t_{DATE}.jsonl", "[1]", "line 1 is not a"),
        (f"samples_t_{DATE}.jsonl", '{"doc_id": Infinity}', "line 1 is not a"),
        (f"samples_t_{DATE}.jsonl", "version https://git-lfs\n", "line 1 is not a"),
        ("run.eval", "", 'pip install ".[inspect]"'),
    ],
)
def test_bad_input(cli, monkeypatch, name, content, words):
    monkeypatch.setitem(sys.modules, "inspect_ai.log", None)
    Path("logs").mkdir()
    Path("logs", name).write_text(content)
    done = cli("select", "logs", *SELECT)
    assert (done.code, words in done.err) == (1, True), done.err


def test_flags_and_folders_that_do_not_fit(cli):
    write("m", "t", right(0))
    Path("m.csv").write_text("1,2\n3,4\n")
    assert "--metric applies only to" in cli("select", "m.csv", *SELECT, "--metric", "acc").err
    assert "--drop does not apply" in cli("select", "logs", *SELECT, "--drop", "t/0").err
    Path("logs/run.eval").touch()
    assert "both lm-eval and Inspect" in cli("select", "logs", *SELECT).err
    with pytest.raises(StreamCSSError, match="No such file"):
        read_evaluations("none")


def test_select_export_and_predict(cli):
    for model, scores in enumerate(np.random.default_rng(0).random((12, 2, 15)) < 0.5):
        for task, row in zip("ab", scores.tolist(), strict=True):
            log = write(f"m{model}", task, [sample(j, acc=value) for j, value in enumerate(row)])
    done = cli("select", "logs", *SELECT)
    assert "12 rows x 30 columns" in done.err and "the metric is acc,none" in done.err
    chosen = json.loads(done.out)["labels"]
    done = cli("export", "s.db", "panel.json", "--what", "lm-eval")
    panel = json.loads(Path("panel.json").read_text())
    assert f"--tasks {','.join(panel)} " in done.err
    assert {f"{task}/{j}" for task in panel for j in panel[task]} == set(chosen)

    for task, indices in panel.items():
        write("new", task, right(*indices, 99), folder="new")
    done = cli("predict", "s.db", "new")
    assert "/99', which the session does not have" in done.err
    lines = pd.read_csv(io.StringIO(done.out), index_col="column")
    assert len(lines) == 30 and set(lines["row"]) == {"new"}
    assert (lines.loc[chosen, "estimate"] == 1).all()

    write("new", "c", right(0), folder="other")
    assert "has none of its question 'c/0'" in cli("predict", "s.db", "other").err
    assert "say --what lm-eval" in cli("export", "s.db", "p.json", "--what", "inspect").err
    assert "must end in .json" in cli("export", "s.db", "p.csv", "--what", "lm-eval").err
    assert "will not be overwritten" in cli("export", "s.db", log).err


def test_panels():
    write_panel(path := Path("p.json"), ["b/10", "a/3", "b/9"], "lm-eval")
    assert json.loads(path.read_text()) == {"a": [3], "b": [9, 10]}
    write_panel(text := Path("p.txt"), ["pack:a/Eval/0", "b/x[1]*"], "inspect")
    assert text.read_text() == "b:x[[]1][*],pack/a:Eval/0\n"
    for file, label, tool, words in [
        (text, "a/x,y", "inspect", "splits at commas"),
        (path, "a/x", "lm-eval", "labelled task/index, unlike 'a/x'"),
        (path, 3, "inspect", "labelled task/id, unlike '3'"),
    ]:
        with pytest.raises(StreamCSSError, match=words):
            write_panel(file, [label], tool)


def test_predict_keeps_to_the_sessions_metric_and_questions(cli):
    for model, row in enumerate(np.random.default_rng(0).random((12, 15)).tolist()):
        write(f"m{model}", "t", [sample(j, acc=1, f1=value) for j, value in enumerate(row)])
    assert cli("select", "logs", *SELECT, "--metric", "f1").code == 0
    write("new", "t", [sample(3, acc=1, f1=0.5)], folder="new")
    assert "the metric is f1,none" in cli("predict", "s.db", "new").err
    write("new", "t", [sample(3, text="Another?", f1=0.5)], folder="new")
    assert "t/3 is not the same question" in cli("predict", "s.db", "new").err
    shutil.rmtree("logs")
    assert "the metric is f1,none" in cli("predict", "s.db", "new").err


def benchmark(models=12, questions=15):
    """`a` and `b` are in a group and have 5 shots. `c` has none, and two filters."""
    groups = {"outer": ["inner"], "inner": ["a", "b"], "c": []}
    for model, rows in enumerate(np.random.default_rng(0).random((models, 3, questions)) < 0.5):
        for task, row in zip("ab", rows.tolist(), strict=False):
            write(f"m{model}", task, [sample(j, acc=1, acc_norm=v) for j, v in enumerate(row)])
        log = write(f"m{model}", "c", filtered(*[rows[2].tolist()] * 2))
        summarise(log, name=f"m{model}", group_subtasks=groups, **shots(a=5, b=5, c=0))


@pytest.mark.parametrize("is_released", [False, True])
def test_a_new_model_is_run_and_scored_as_the_old_ones_were(cli, is_released):
    benchmark()
    wanted = "--columns", 2, "--include", "a/3", "--include", "c/4"
    metrics = "--metric", "acc_norm", "--metric", "flexible"
    assert cli("select", "logs", *SELECT, *wanted, *metrics).code == 0
    if is_released:
        sql("s.db", "DELETE FROM events WHERE event = 'evaluation_tasks'")
    else:
        shutil.rmtree("logs")
    done = cli("export", "s.db", "p.json", "--what", "lm-eval")
    assert json.loads(Path("p.json").read_text()) == {"a": [3], "b": [0], "c": [4]}
    rest = "--samples p.json --log_samples --output_path new"
    assert done.err.splitlines()[-2:] == [
        f"  lm_eval --tasks outer --num_fewshot 5 {rest}",
        f"  lm_eval --tasks c --num_fewshot 0 {rest}",
    ]
    log = write("new", "a", [sample(3, acc=1, acc_norm=0)], folder="new")
    for flags in ((), metrics):  # though no new log has the second
        assert "the metric is acc_norm,none" in cli("predict", "s.db", "new", *flags).err
    assert "scored by acc_norm,none" in cli("predict", "s.db", "new", "--metric", "acc").err
    summarise(log, **shots(a=0))
    done = cli("predict", "s.db", "new")
    assert done.code == 1 and "ran with num_fewshot 0, and most models with 5" in done.err
    summarise(write("new", "a", [sample(3, acc=1)], folder="new"), **shots(a=5))
    done = cli("predict", "s.db", "new")
    assert done.code == 1 and "scored by acc_norm,none" in done.err


def test_predict_takes_the_metric_of_select_whatever_else_is_on_offer(cli):
    for model, row in enumerate(np.random.default_rng(0).random((12, 15)).tolist()):
        write(f"m{model}", "t", [sample(j, f1=value) for j, value in enumerate(row)])
    assert cli("select", "logs", *SELECT).code == 0
    write("new", "t", [sample(3, acc=1, f1=0.5)], folder="new")
    assert "the metric is f1,none" in cli("predict", "s.db", "new").err


def test_predict_asks_which_filter_counts_for_a_chat_model(cli):
    benchmark()
    assert cli("select", "logs", *SELECT).code == 0
    write("chat", "c", filtered([0] * 5, [1] * 5), folder="new")
    done = cli("predict", "s.db", "new")
    assert done.code == 1 and "Say which counts" in done.err
    for name, score in (("strict", 0), ("flexible", 1)):
        lines = pd.read_csv(io.StringIO(cli("predict", "s.db", "new", "--metric", name).out))
        assert lines.set_index("column").loc["c/2", "estimate"] == score


def test_a_session_of_the_release_goes_on_with_the_matrix_that_it_read(cli):
    """It averaged two quantisations, took -1 for a score, and asked nothing about filters."""
    random, lines = np.random.default_rng(0), []
    for model in range(10):
        runs = 1.0 * (random.random((2, 12)) < 0.5)
        for at, row in enumerate(runs.tolist()):
            lengths = [sample(j, **{"4096": score}) for j, score in enumerate([*row, -1])]
            log = write(f"m{model}", "t", lengths, f"{DATE}{at}")
            summarise(log, f"gguf_file={at}", f"m{model}")
        write(f"m{model}", "u", filtered([0] * 4, [1] * 4), f"{DATE}0")
        lines.append([*runs.mean(axis=0), -1, 0, 0, 0, 0])
    columns = [f"t/{j}" for j in range(13)] + [f"u/{j}" for j in range(4)]
    table = pd.DataFrame(lines, [f"m{model}" for model in range(10)], columns)
    table.to_csv("read.csv")
    assert cli("select", "read.csv", *SELECT, "--budget", 0.6).code == 0
    done = cli("resume", "s.db", "--budget", 0.9, "--source", "logs")
    assert done.code == 0 and "which misread these logs" in done.err, done.err


def answer(truth, date, model="new"):
    """As lm-eval would run batch.json. It gives the labels of the questions."""
    batch = json.loads(Path("batch.json").read_text())
    for task, ids in batch.items():
        lines = [sample(j, acc=truth[f"{task}/{j}"]) for j in ids]
        write(model, task, lines, f"{DATE}{date}", folder="new")
    return [f"{task}/{j}" for task, ids in batch.items() for j in ids]


@pytest.fixture
def truth(cli):
    """The answers of a new model, beside a session of 40 old ones."""
    random = np.random.default_rng(0)
    right = random.normal(size=(41, 1)) - random.normal(size=60) > random.logistic(size=(41, 60))
    for model, row in enumerate(right[1:].tolist()):
        write(f"m{model}", "t", [sample(j, acc=value) for j, value in enumerate(row)])
    assert cli("select", "logs", *SELECT, "--goal", "mean", "--columns", 12).code == 0
    return {f"t/{j}": float(value) for j, value in enumerate(right[0])}


NEXT = ("export", "s.db", "batch.json", "--what", "lm-eval", "--next-for", "new")


@pytest.mark.slow
@pytest.mark.parametrize(("name", "limit"), [("cells", 20), ("width", 0.2)])
def test_batches_are_those_of_new_row(cli, truth, name, limit):
    result = select(read_evaluations("logs"), 12, budget=1.0, goal="mean", seed=0)
    new_row, batches = NewRow(result, batch=8, **{"cells": 1.0, name: limit}), 0
    while (done := cli(*NEXT, "--batch", 8, f"--{name}", limit)).out:
        assert (
            done.out == "lm_eval --tasks t --samples batch.json --log_samples --output_path new\n"
        )
        assert (f"so far is {new_row.mean.value:.3f}" in done.err) == (batches > 0)
        request, asked = new_row.next_request(), answer(truth, batches := batches + 1)
        assert asked == [f"t/{j}" for j in request.cols]
        request.fulfil([truth[label] for label in asked])
    assert done.code == 0 and batches > 1 and new_row.next_request() is None
    assert (
        "Done. The score is {:.3f} (90% interval {:.3f} to {:.3f})".format(*new_row.mean)
        in done.err
    )


def test_batches_that_go_wrong(cli, truth):
    assert cli(*NEXT).code == 0
    unscored = f"t/{json.loads(Path('batch.json').read_text())['t'][0]}"
    first = answer(truth | {unscored: None}, 1)
    assert "count as missing" in cli(*NEXT).err
    assert not set(first) & set(answer(truth, 2, "other"))
    assert "it has the models new, other" in cli(*NEXT).err
    assert "--width goes with --next-for" in cli(*NEXT[:5], "--width", 0.1).err
    assert "--next-for goes with --what" in cli("export", "s.db", "x.csv", *NEXT[5:]).err


def test_new_logs_are_compared_with_old_ones_that_have_been_read_already():
    write("m", "t", right(0, 1))
    old = read_scores(Path("logs"), ())
    shutil.rmtree("logs")
    write("new", "t", right(1), folder="new")
    assert read_scores(Path("new"), (), old).col_labels == ["t/1"]
    write("new", "t", [sample(1, text="Another?", acc=1)], folder="new")
    with pytest.raises(StreamCSSError, match="t/1 is not the same question"):
        read_scores(Path("new"), (), old)
