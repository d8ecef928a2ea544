"""A new model's score from questions that are chosen in turn, comparisons, and probabilities."""

import time

import numpy as np
from scipy.stats import ttest_1samp

from common import averaged, figures_table
from matrices import command_line, field
from questions import QUESTIONS, split
from streamcss import NewRow, select

SEEDS, MOST_MODELS, WIDTH, PAIRS, SHARED = range(2), 50, 0.1, 100, 200


def binomial_width(truth, count):
    return (2 * 1.645 * np.sqrt(truth * (1 - truth) / count)).mean()


def held(truth, low, high):
    return 100 * ((low <= truth) & (truth <= high)).mean()


def asked(result, row, **options):
    """The mean with its interval, the questions that it took, and the seconds for each batch."""
    algorithm, batches, count = NewRow(result, **options), 0, 0
    start = time.process_time()
    while (request := algorithm.next_request()) is not None:
        request.fulfil(row[request.cols])
        batches, count = batches + 1, count + len(request)
    return *algorithm.mean, count, (time.process_time() - start) / batches


def in_turn(result, new):
    truth, small = new.mean(axis=1), result.without_cells()
    fixed = result.row_means(np.where(np.isin(range(new.shape[1]), result.columns), new, np.nan))
    value, low, high, _, seconds = np.transpose([asked(small, row) for row in new])
    _, *ends, counts, _ = np.transpose([asked(small, row, cells=1.0, width=WIDTH) for row in new])
    return {
        "in turn": 100 * np.abs(value - truth).mean(),
        "fixed panel": 100 * np.abs(fixed.value - truth).mean(),
        "in interval, %": held(truth, low, high),
        "width": 100 * (high - low).mean(),
        "binomial width": 100 * binomial_width(truth, QUESTIONS),
        "ms per batch": 1000 * seconds.mean(),
        "to a width: questions": counts.mean(),
        "binomial questions": np.mean((2 * 1.645 / WIDTH) ** 2 * truth * (1 - truth)),
        "then in interval, %": held(truth, *ends),
    }


def at_random(shape, count, random):
    """0 in `count` cells of each row, and NaN in the others."""
    return np.where(random.random(shape).argsort(axis=1) < count, 0, np.nan)


def comparisons(result, new, random):
    """A checkpoint gains 5 points: by learning alone, or by 8 points learnt and 3 forgotten."""
    before, figures = random.choice(new[np.abs(new.mean(axis=1) - 0.5) < 0.4], PAIRS), {}
    scores, holes = before.mean(axis=1, keepdims=True), at_random(before.shape, SHARED, random)
    for name, learnt, forgotten in (("+5", 0.05, 0), ("+8 -3", 0.08, 0.03)):
        chances = np.where(before == 1, 1 - forgotten / scores, learnt / (1 - scores))
        after = 1.0 * (random.random(before.shape) < chances)
        _, low, high = result.row_differences(after + holes, before + holes)
        gaps = (after - before)[holes == 0].reshape(PAIRS, SHARED)
        plain = ttest_1samp(gaps, 0, axis=1, alternative="greater").pvalue < 0.05
        figures |= {f"{name}: seen": 100 * (low > 0).mean(), f"{name}: t test": 100 * plain.mean()}
        figures[f"{name}: in interval"] = held((after - before).mean(axis=1), low, high)
    return figures


def probabilities(old, new, seed):
    """With 1 and 2 in place of 0 and 1, the same answers get the linear model."""
    figures = {}
    for name, shift in (("logistic", 0), ("linear", 1)):
        options = {"goal": "mean", "center": True, "whole_columns": False, "seed": seed}
        result = select(old + shift, QUESTIONS, budget=0.3, **options)
        panel = np.where(np.isin(range(new.shape[1]), result.columns), new + shift, np.nan)
        for part, table, truth in (
            ("table", result.complete(), old),
            ("new", result.predict(panel), new),
        ):
            errors = (table.values - shift - truth)[~table.measured]
            figures[f"{part}, {name}"] = np.mean(errors**2)
            if not shift:
                figures[f"{part}, log loss"] = -np.log(1 - np.abs(errors)).mean()
    return dict(sorted(figures.items(), reverse=True))


if __name__ == "__main__":
    data = command_line(__doc__).data
    tables = {"like models": {}, "better models": {}, "% of pairs": {}, "Brier score": {}}
    for name in ("llm_ifeval", "llm_gsm8k", "llm_arc"):
        matrix, trials = field(data, name), {title: [] for title in tables}
        for seed in SEEDS:
            for kind in ("better", "like"):
                new, old = split(matrix, kind, random := np.random.default_rng(seed))
                result = select(old, QUESTIONS, budget=1.0, goal="mean", center=True, seed=seed)
                some = random.permutation(new)[:MOST_MODELS]
                trials[f"{kind} models"].append(in_turn(result, some))
            trials["% of pairs"].append(comparisons(result, new, random))
            trials["Brier score"].append(probabilities(old, new, seed))
        for title, figures in tables.items():
            figures[name] = averaged(trials[title])
    for title, figures in tables.items():
        figures_table(title, figures, 3 if title == "Brier score" else 1)
