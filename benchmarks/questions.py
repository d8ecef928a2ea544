"""A new model's score from 50 questions, and the search for the best cells."""

import numpy as np
from sklearn.linear_model import Ridge

from common import averaged, figures_table
from matrices import command_line, eleven, sixteen
from peers import row_and_column_effects
from streamcss import FollowUp, select

SEEDS, QUESTIONS = range(5), 50


def split(matrix, kind, random):
    """New and old models. Better ones are the best 30%, and the old ones then the worst half."""
    if kind == "like":
        return np.split(random.permutation(matrix), [len(matrix) // 4])
    ranked = matrix[np.argsort(matrix.mean(axis=1), kind="stable")]
    return ranked[-int(0.3 * len(matrix)) :], random.permutation(ranked[: len(matrix) // 2])


def aipw(old, new, asked):
    """Augmented inverse propensity weighting, as in Zhang, Dorner and Hardt (2025): a question's
    answers by the old models predict a new one's, and the mean error corrects that."""
    others = np.setdiff1d(np.arange(old.shape[1]), asked)
    guess = Ridge(10.0).fit(old.T[asked], new.T[asked]).predict(old.T).T
    shift = guess[:, others].mean(axis=1) - guess[:, asked].mean(axis=1)
    return new[:, asked].mean(axis=1) + shift * len(others) / old.shape[1]


def scores(matrix, kind, seed):
    new, old = split(matrix, kind, random := np.random.default_rng(seed))
    truth, figures = new.mean(axis=1), {}
    for budget in (1.0, 0.3):
        options = {"goal": "mean", "center": True, "whole_columns": False, "seed": seed}
        result = select(old, QUESTIONS, budget=budget, **options)
        panel = np.where(np.isin(np.arange(new.shape[1]), result.columns), new, np.nan)
        value, low, high = result.row_means(panel)
        figures[f"ours, {budget:.0%}"] = np.abs(value - truth).mean()
    draws = [random.permutation(new.shape[1])[:QUESTIONS] for _ in range(50)]
    figures["random"] = np.abs([new[:, asked].mean(axis=1) - truth for asked in draws]).mean()
    figures["AIPW"] = np.abs([aipw(old, new, asked) - truth for asked in draws]).mean()
    figures["in interval, %"] = ((low <= truth) & (truth <= high)).mean()
    figures["width"] = (high - low).mean()
    figures["binomial width"] = (2 * 1.645 * np.sqrt(truth * (1 - truth) / QUESTIONS)).mean()
    return {name: 100 * value for name, value in figures.items()}


def search(matrix, count, seed):
    threshold, batch = np.quantile(matrix, 0.98), matrix.size // 50
    first, results = select(matrix, count, budget=0.1, center=True, seed=seed), []
    for by in ("high", "row-high"):
        hunt = FollowUp(first, 5 * batch, by)
        while (request := hunt.next_request()) is not None:
            request.fulfil(matrix[request.rows, request.cols])
        results.append(hunt.result)
    plain = np.random.default_rng(seed).random(matrix.shape) < 0.1
    for _ in range(5):
        guess = np.where(plain, -np.inf, row_and_column_effects(np.where(plain, matrix, np.nan)))
        plain.flat[np.argsort(-guess, axis=None)[:batch]] = True

    is_top, is_best = matrix >= threshold, matrix == matrix.max(axis=1, keepdims=True)
    varies, (high, by_row) = np.ptp(matrix, axis=1) > 0, (r.complete().measured for r in results)
    hidden, truly = results[0].best_cells(threshold=threshold).hidden, (is_top & ~high).sum()
    return {
        "top cells": high[is_top].mean(),
        "top cells, plain": plain[is_top].mean(),
        "rows' best": (by_row & is_best).any(axis=1)[varies].mean(),
        "rows' best, plain": (plain & is_best).any(axis=1)[varies].mean(),
        "hidden: estimate / truth": (hidden.value + 1) / (truly + 1),
        "in interval": hidden.low <= truly <= hidden.high,
    }


if __name__ == "__main__":
    data = command_line(__doc__).data
    cases, figures = sixteen(data) | eleven(data), {}
    for name in ("pkis1", "davis", "gdsc_ic50", "suzuki_yield", "buchwald_yield"):
        matrix = -cases[name][0] if name == "gdsc_ic50" else cases[name][0]
        count = min(cases[name][1], matrix.shape[1] // 20)
        figures[name] = averaged(search(matrix, count, seed) for seed in SEEDS)
    figures_table("share found", figures, 2)
    for kind in ("like", "better"):
        names = "llm_ifeval", "llm_gsm8k", "llm_arc"
        figures = {n: averaged(scores(cases[n][0], kind, seed) for seed in SEEDS) for n in names}
        figures_table(f"{kind} models", figures, 1)
