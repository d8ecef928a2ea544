"""Logs in the form of lm-eval's, written here. test_evaluation_tools.py runs the real tools."""

import hashlib
import io
import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from streamcss import StreamCSSError
from streamcss.data.description import Description
from streamcss_adapters import read_evaluations
from streamcss_adapters.files.evaluations.panels import panel_text
from streamcss_adapters.files.options import ReadOptions
from streamcss_adapters.files.side_files import read_new_rows

DATE = "2026-01-02T03-04-05.678901"
SELECT = ("--columns", 4, "--budget", 1.0, "--seed", 0, "--session", "s.db", "--json")


def write_panel(path, labels, tool):
    path.write_text(panel_text(path, labels, tool)[0])


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def sample(index, kind="none", text=None, **scores):
    doc = {"question": text or f"Größe {index}?"}
    digest = hashlib.sha256(json.dumps(doc, indent=2, ensure_ascii=False).encode()).hexdigest()
    facts = {"doc_id": index, "doc": doc, "target": "1", "filter": kind, "metrics": list(scores)}
    return facts | {"doc_hash": digest} | scores


def write(model, task, samples, date=DATE, folder="logs"):
    path = Path(folder, model, f"samples_{task}_{date}.jsonl")
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("".join(json.dumps(s, ensure_ascii=False) + "\n" for s in samples), "utf-8")
    return path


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


def test_new_rows_are_compared_with_the_logs_that_the_panel_came_from():
    write("a", "t", right(0, 1))
    write("b", "t", [sample(1, text="Another?", acc=1)], folder="new")
    matrix = Description((1, 2), ["a"], ["t/0", "t/1"])
    with pytest.raises(StreamCSSError, match="t/1 is not the same question"):
        read_new_rows(Path("new"), matrix, ReadOptions(), Path("logs"))
    assert read_new_rows(Path("new"), matrix, ReadOptions(), Path("moved")).data[0, 1] == 1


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
