"""Finds the logs in a folder, and reads one: the scores of one model on one task."""

import glob
import hashlib
import json
import math
import re
from collections import Counter, defaultdict
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any

from streamcss.credentials import scrubbed
from streamcss.extras import require
from streamcss_adapters.errors import FormatError
from streamcss_adapters.files.text import read_as, reading

_DATE = r"\d{4}-\d\d-\d\dT[-:.\d]+"
_NAMES = {
    "lm-eval": re.compile(rf"samples_(.+)_({_DATE})\.jsonl"),
    "inspect": re.compile(rf".+\.eval|{_DATE}.*\.json"),
}
_GRADES = {"C": 1, "P": 0.5, "I": 0, "N": 0, "yes": 1, "true": 1, "no": 0, "false": 0}
_EMPTY = "passed over a log that has no samples"
# Settings that say how fast, where or on whose account a run goes, or that only draw its chances.
# Any other is taken to decide the answers.
_INCIDENTAL = re.compile(
    r"seed|batch|device|parallel(ize|_size)|gpu|offload|swap_|eager|num_seqs|distributed|concurren"
    r"|connections|retries|timeout|rate_limit|^cache(_|$)|prefix_cach|download|local_files"
    r"|trust_remote|certificate|ca_cert|header|secret|password|api_?key|(^|auth_|hf_|access_)token$"
)
_OF_THE_RUN = ("model_source", "system_instruction", "chat_template", "fewshot_as_multiturn")
# What differs between runs in an lm-eval doc: the address or the hash that stands for an image,
# and the letter or number of the right choice, since a task such as GPQA shuffles its choices.
_IMAGE = re.compile(r'"<[^"]* at 0x\w+>"|"[0-9a-f]{64}"')
_UNSTABLE = re.compile(rf'{_IMAGE.pattern}|"(answer\w*|label|gold)": "?\(?\w\)?"?(?=[,}}])')
_JSON_VALUE = re.compile(r'"[^"\\]*(?:\\.[^"\\]*)*"|[-.\w]+')
# What stands for the filters' names, which lm-eval before 0.4.7 has only in the run's summary.
FILTER_PLACES = ["none", *map(str, range(2, 100))]

Settings = dict[str, str]
# By label, a question's hashes and the log that has them. It is the same if any hash agrees.
Questions = dict[str, tuple[list[str], Path]]


class Log:
    task = model = ""
    is_named = True  # by the tool, or by a folder of its own
    run = ""  # logs that share it are versions of one run
    version: tuple[Any, ...] = ()  # greater if later
    n_questions = 0

    def __init__(self, path: Path, root: Path, as_released: bool = False) -> None:
        """Reads it. `root` is the folder in which it was found; for the last, see read_scores."""
        self.path, self.as_released = path, as_released
        self.model_args: Settings = {}  # which model it is
        self.manner: Settings = {}  # how it was asked; may vary from task to task
        self.setup: Settings = {}  # what all models should share, such as shots
        self.arguments: list[str] = []  # see Task.arguments
        self.filters: list[str] = []
        self.questions: Questions = {}
        self.scores: dict[str, Any] = {}  # by metric, pairs of label and score
        self.notes: list[str] = []
        with reading(path):
            if found := _NAMES["lm-eval"].fullmatch(path.name):
                self.task, self.model = found[1], path.absolute().parent.name.replace("__", "/")
                for summary in path.parent.glob(f"*_{found[2]}.json"):
                    try:
                        _read_summary(self, json.loads(summary.read_bytes()), root)
                    except (ValueError, KeyError, TypeError, AttributeError):
                        self.notes.append("a run's summary is damaged, so its settings are unknown")
                _read_samples(self)
            else:
                # Within a running event loop, Inspect would patch asyncio for the whole process.
                with ThreadPoolExecutor(1) as thread:
                    thread.submit(_read_inspect, self).result()

    def add(self, question: object, scores: dict[str, Any]) -> None:
        for metric, value in scores.items():
            # RULER has a metric for each length, and logs -1 under those of other lengths.
            if value == -1 and re.match(r"\d+,", metric) and not self.as_released:
                continue
            # Some metrics, such as BLEU, exist only for a whole task, and log their ingredients.
            if isinstance(value, int | float) and math.isfinite(value):
                self.scores.setdefault(metric, []).append((f"{self.task}/{question}", value))


def tool_of(path: Path) -> str | None:
    return next((tool for tool, name in _NAMES.items() if name.fullmatch(path.name)), None)


def find_logs(path: Path) -> list[Path]:
    # Unlike Path.rglob, this follows links and passes over hidden files.
    names = sorted(glob.glob("**", root_dir=path, recursive=True)) if path.is_dir() else [""]
    paths = (path / name for name in names)
    return list({each.resolve(): each for each in paths if tool_of(each)}.values())


def _hash(text: str) -> str:
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()


def _settings(given: Any) -> Settings:
    """Those that decide the answers, from a dictionary or from text such as `a=1,b=2`.

    They may end up in a label, so a value that is long or holds a secret is replaced by a hash.
    """
    pairs = re.findall(r"(\w+)=([^,]*)", given) if isinstance(given, str) else (given or {}).items()
    texts = {k: str(v) for k, v in pairs if v is not None and not _INCIDENTAL.search(k)}
    return {k: v if len(v) < 80 and scrubbed(v) == v else _hash(v)[:8] for k, v in texts.items()}


def _read_summary(log: Log, run: Any, root: Path) -> None:
    """What lm-eval has written of the whole run."""
    config, name = run["config"], run["model_name"] or ""
    # With no name among the arguments, lm-eval logs none, or makes one up. That one comes from
    # the seeded generator, so different models share it.
    is_made_up = re.fullmatch("[a-z0-9]{8}", name) and name not in str(config)
    if (is_made_up or not name) and not log.as_released:
        folder = log.path.parents[log.path.parent.name == name != ""]
        log.is_named = root in folder.parents
        name = folder.relative_to(root).as_posix() if log.is_named else folder.resolve().name
    settings = _settings(config["model_args"])
    revision = settings.pop("revision", "main")
    log.model = name if revision == "main" else f"{name}@{revision}"
    prompt = {key: run.get(key) or None for key in _OF_THE_RUN}
    log.manner = _settings(config.get("gen_kwargs")) | _settings(prompt)
    for key, value in settings.items():
        # People change lengths and ports from one task to the next, and it is still one model.
        (log.manner if re.match("max_|base_url", key) else log.model_args)[key] = value

    task = run.get("configs", {}).get(log.task, {})
    log.filters = [each["name"] for each in task.get("filter_list", ()) if not log.as_released]
    shots = run.get("n-shot", {}).get(log.task, task.get("num_fewshot"))
    log.setup = _settings({"num_fewshot": shots})
    if lengths := re.search(r'"max_seq_lengths": \[.*?\]', json.dumps(task)):
        log.setup["metadata"] = f"{{{lengths[0]}}}"  # RULER makes its questions from these
    groups, member = run.get("group_subtasks", {}), log.task
    parents = {each: group for group in groups for each in groups[group]}
    while member := parents.pop(member, ""):
        log.arguments.insert(0, member)


def _read_samples(log: Log) -> None:
    ids: defaultdict[str, list[int]] = defaultdict(list)  # by filter
    times: Counter[int] = Counter()
    last: dict[str, Any] = {}
    with log.path.open(encoding="utf-8-sig", errors="replace") as file:
        for number, line in enumerate(file, 1):
            try:
                sample = json.loads(line)
                index = int(sample["doc_id"])
                # Before 0.4.7 a line names neither its filter nor its metrics.
                kind = sample.get("filter") or (log.filters or FILTER_PLACES)[times[index]]
                names = sample.get("metrics", [n for n in sample if n not in ("doc_id", "target")])
                scores = {f"{name},{kind}": sample[name] for name in names}
                hashes = list(filter(None, (sample.get("doc_hash"), _content(sample.get("doc")))))
                ids[kind].append(index)
            except (ValueError, LookupError, TypeError, OverflowError):
                if not line.strip():
                    continue
                if line.endswith("\n") or not ids:
                    raise FormatError(
                        f"line {number} is not a sample as lm-eval writes it, in UTF-8 JSON"
                    ) from None
                log.notes.append("left out a last line that is cut short")
                break
            times[index] += 1
            last = sample
            log.questions[f"{log.task}/{index}"] = hashes, log.path
            log.add(index, scores)
    if not ids:
        log.notes.append(_EMPTY)
    if "filter" in last:
        log.filters = list(ids)
    if not all(map(_in_order, ids.values())):
        raise FormatError(
            "its doc_ids are out of order. Given unsorted --samples, lm-eval logs scores under "
            "the wrong ids; run it again with sorted indices"
        )
    # The hash is of the question that was asked, and `doc` is the one that was marked.
    marked = json.dumps(last.get("doc"), indent=2, ensure_ascii=False)
    is_panel = max(times, default=-1) >= len(times)
    if is_panel and last.get("doc_hash") not in (None, _hash(marked)) and not _IMAGE.search(marked):
        for hashes, _ in log.questions.values():
            del hashes[1:]
        log.notes.append(
            "a doc does not match its doc_hash. If lm-eval ran with both --samples and "
            "--cache_requests, it asked the wrong questions; run it again without the cache"
        )


def _content(doc: Any) -> str | None:
    """A hash of what a doc says, in whatever order."""
    values = _JSON_VALUE.findall(_UNSTABLE.sub("", json.dumps(doc)))
    return _hash(str(sorted(values))) if doc else None


def _in_order(ids: list[int]) -> bool:
    """Ascending, or dealt out in turn to several processes, whose parts follow each other."""
    ordered = sorted(set(ids))
    parts = 1 + sum(ids[at] < ids[at - 1] for at in range(1, len(ids)))
    return ids == [index for part in range(parts) for index in ordered[part::parts]]


def _read_inspect(log: Log) -> None:
    inspect, name = require("inspect_ai.log", "inspect"), str(log.path.absolute())
    with read_as("a log of Inspect"):
        head = inspect.read_eval_log(name, header_only=True)
        config = head.eval.config
        is_reduced = config.epochs != 1 and config.epochs_reducer and not log.as_released
        reducer = config.epochs_reducer[0] if is_reduced else "mean"
        # The summaries do not say which samples are invalid, and a JSON header has no reductions.
        if head.invalidated or (reducer != "mean" and not head.reductions):
            head = inspect.read_eval_log(name)
        samples = inspect.read_eval_log_sample_summaries(name)
    _read_header(log, head, reducer)
    invalid = {(each.id, each.epoch) for each in head.samples or () if each.invalidation}
    for sample in samples:
        text = sample.input if isinstance(sample.input, str) else [m.text for m in sample.input]
        log.questions[f"{log.task}/{sample.id}"] = [_hash(str(text))], log.path
        if reducer == "mean" and (sample.id, sample.epoch) not in invalid:
            for scorer, score in (sample.scores or {}).items():
                log.add(sample.id, _numbers(scorer, score.value))
    # Inspect's own results serve for any other reducer, also one that the user wrote.
    for reduction in head.reductions or ():
        for score in reduction.samples:
            if reduction.reducer == reducer != "mean" and score.sample_id not in dict(invalid):
                log.add(score.sample_id, _numbers(reduction.scorer, score.value))
    if log.scores and head.status != "success":
        log.notes.append(f"used the scores of an unfinished run, of status {head.status}")
    if not samples and config.sample_id != []:  # or else a panel has nothing for this task
        log.notes.append(_EMPTY)


def _read_header(log: Log, head: Any, reducer: str) -> None:
    """What Inspect has written of the whole run."""
    run = head.eval
    effort = run.model_generate_config.reasoning_effort
    log.model = run.model + (f"@{effort}" if effort else "")
    # In a label the first slash ends the task. Inspect can pick no task that has a colon.
    log.task = run.task.replace("/", ":")
    log.model_args = _settings(run.model_args)
    config = run.model_generate_config.merge(head.plan.config)
    others = {k: v for k, v in (*run, *run.config) if re.search("(_limit|base_url|roles)$", k)}
    log.manner = _settings(dict(config, **others, solver=head.plan.steps))
    epochs = None if reducer == "mean" else run.config.epochs  # a mean is the same over any number
    log.setup = _settings(run.task_args | {"epochs_reducer": reducer, "epochs": epochs})

    task = run.task_registry_name or run.task
    words = [f"-T{key}={json.dumps(value)}" for key, value in run.task_args_passed.items()]
    if run.config.epochs not in (None, 1):
        words += [f"--epochs={run.config.epochs}", f"--epochs-reducer={reducer}"]
    log.arguments = [f"{run.task_file}@{task}" if run.task_file else task]
    log.arguments += [word for word in words if scrubbed(word) == word]

    # A retry starts later. `inspect score` keeps the time, and writes X-scored unless it is told
    # another name; the first log has the run's id in its name.
    log.run = "" if log.as_released else run.task_id
    renamed = log.path.name.count("-scored"), run.task_id not in log.path.name
    log.version = run.created, renamed, log.path.stat().st_mtime


def _numbers(scorer: str, value: Any) -> dict[str, Any]:
    """By metric. Inspect's own conversion would make 0 of a value that it does not know."""
    if isinstance(value, dict):
        return {k: v for key in value for k, v in _numbers(f"{scorer},{key}", value[key]).items()}
    if isinstance(value, str):
        with suppress(ValueError):
            return {scorer: float(value)}
        value = _GRADES.get(value, _GRADES.get(value.lower()))
    return {scorer: value}
