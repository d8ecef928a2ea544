"""Finds the logs in a folder, and reads one: the scores of one model on one task."""

import glob
import hashlib
import json
import math
import re
from collections import Counter, defaultdict
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from streamcss.extras import require
from streamcss_adapters.errors import FormatError

_DATE = r"\d{4}-\d\d-\d\dT[-:.\d]+"
_NAMES = {
    "lm-eval": re.compile(rf"samples_(.+)_({_DATE})\.jsonl"),
    "inspect": re.compile(rf".+\.eval|{_DATE}.*\.json"),
}
_GRADES = {"C": 1, "P": 0.5, "I": 0, "N": 0, "yes": 1, "true": 1, "no": 0, "false": 0}


@dataclass
class Log:
    model: str
    task: str
    questions: dict[str, str] = field(default_factory=dict)  # each id's hash, or ""
    scores: dict[str, list[tuple[str, float]]] = field(default_factory=dict)  # by metric
    notes: list[str] = field(default_factory=list)

    def add(self, question: str, digest: str, scores: dict[str, Any]) -> None:
        if self.questions.setdefault(question, digest) != digest:
            raise FormatError(f"it has different questions under the id {question}")
        for metric, value in scores.items():
            # Some metrics, such as BLEU, exist only for a whole task, and log their ingredients.
            if isinstance(value, int | float) and math.isfinite(value):
                self.scores.setdefault(metric, []).append((question, float(value)))


def tool_of(path: Path) -> str | None:
    return next((tool for tool, name in _NAMES.items() if name.fullmatch(path.name)), None)


def find_logs(path: Path) -> list[Path]:
    if not path.is_dir():
        return [path] if tool_of(path) else []
    # Unlike Path.rglob, this follows links and passes over hidden files.
    paths = (path / name for name in sorted(glob.glob("**", root_dir=path, recursive=True)))
    return list({each.resolve(): each for each in paths if tool_of(each)}.values())


def read_log(path: Path) -> Log:
    try:
        if found := _NAMES["lm-eval"].fullmatch(path.name):
            return _read_lm_eval(path, *found.groups())
        # Called within a running event loop, Inspect would patch asyncio for the whole process.
        with ThreadPoolExecutor(1) as thread:
            return thread.submit(_read_inspect, path).result()
    except (FormatError, OSError) as error:
        raise FormatError(f"{path}: {getattr(error, 'strerror', None) or error}") from error


def _hash(text: str) -> str:
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()


def _read_lm_eval(path: Path, task: str, date: str) -> Log:
    log = Log(_lm_eval_model(path, date), task)
    ids: defaultdict[str, list[int]] = defaultdict(list)  # by filter
    times: Counter[int] = Counter()
    last: dict[str, Any] = {}
    with path.open(encoding="utf-8-sig", errors="replace") as file:
        for number, line in enumerate(file, 1):
            try:
                sample = json.loads(line)
                times[index := int(sample["doc_id"])] += 1
                # Early versions name neither filters nor metrics.
                kind = sample.get("filter", "none" if times[index] == 1 else str(times[index]))
                names = sample.get("metrics", [n for n in sample if n not in ("doc_id", "target")])
                scores = {f"{name},{kind}": sample[name] for name in names}
            except (ValueError, KeyError, TypeError, OverflowError):
                if line.strip() and (line.endswith("\n") or not ids):
                    raise FormatError(
                        f"line {number} is not a sample as lm-eval writes it, in UTF-8 JSON"
                    ) from None
                log.notes += ["left out a last line that is cut short"] * bool(line.strip())
                continue
            ids[kind].append(index)
            last = sample
            log.add(str(index), sample.get("doc_hash", ""), scores)
    if not all(map(_in_order, ids.values())):
        raise FormatError(
            "its doc_ids are out of order. Given unsorted --samples, lm-eval logs scores under "
            "the wrong ids; run it again with sorted indices"
        )
    if times and max(times) >= len(times):  # it ran with --samples
        # The hash is of the question that was asked, and `doc` is the one that was marked.
        marked = _hash(json.dumps(last.get("doc"), indent=2, ensure_ascii=False))
        if last.get("doc_hash", marked) != marked:
            log.notes.append(
                "a doc does not match its doc_hash. If lm-eval ran with both --samples and "
                "--cache_requests, it asked the wrong questions; run it again without the cache"
            )
    return log


def _in_order(ids: list[int]) -> bool:
    """Ascending, or dealt out in turn to several processes, whose parts follow each other."""
    ordered = sorted(set(ids))
    parts = 1 + sum(ids[at] < ids[at - 1] for at in range(1, len(ids)))
    return ids == [index for part in range(parts) for index in ordered[part::parts]]


def _lm_eval_model(path: Path, date: str) -> str:
    """From the run's summary. Without one, the folder is named after the model."""
    for summary in path.parent.glob(f"*_{date}.json"):
        with suppress(ValueError, KeyError, TypeError):
            run = json.loads(summary.read_bytes())
            settings = str(run["config"]["model_args"])  # text, or a dictionary
            revision = re.search(r"\brevision(?:=|': '?)(?!'?main\b)([^,'}]+)", settings)
            return str(run["model_name"]) + (f"@{revision[1]}" if revision else "")
    return path.absolute().parent.name.replace("__", "/")


def _read_inspect(path: Path) -> Log:
    inspect, name = require("inspect_ai.log", "inspect"), str(path.absolute())
    try:
        head = inspect.read_eval_log(name, header_only=True)
        if head.invalidated:  # the summaries do not say which samples are
            whole = inspect.read_eval_log(name).samples
            samples = [sample.summary() for sample in whole if not sample.invalidation]
        else:
            samples = inspect.read_eval_log_sample_summaries(name)
    except Exception as error:  # of zipfile, JSON parsers, pydantic and more
        cause = str(error).partition("\n")[0][:200] or type(error).__name__
        raise FormatError(f"Inspect cannot read it ({cause})") from error
    effort = head.eval.model_generate_config.reasoning_effort
    # In a label the first slash ends the task. Inspect can pick no task that has a colon.
    log = Log(head.eval.model + (f"@{effort}" if effort else ""), head.eval.task.replace("/", ":"))
    if head.status != "success":
        log.notes.append(f"used the scores of an unfinished run, of status {head.status}")
    for sample in samples:
        scores: dict[str, Any] = {}
        for scorer, score in (sample.scores or {}).items():
            parts = score.value if isinstance(score.value, dict) else {"": score.value}
            scores |= {f"{scorer},{key}".rstrip(","): _number(v) for key, v in parts.items()}
        asked = sample.input if isinstance(sample.input, str) else [m.text for m in sample.input]
        log.add(str(sample.id), _hash(str(asked)), scores)
    return log


def _number(value: Any) -> Any:
    """Inspect's own conversion would make 0 of a value that it does not know."""
    if isinstance(value, str):
        with suppress(ValueError):
            return float(value)
        return _GRADES.get(value, _GRADES.get(value.lower()))
    return value
