"""Runs with no option set: on ordinary, skewed and dirty data, with bounds, and with holes."""

import numpy as np
from scipy.stats import rankdata
from sklearn import datasets

from common import averaged, figures_table
from matrices import AS_GIVEN, SKEWED, command_line, field, sixteen
from peers import full_greedy, greedy_and_ridge, soft_impute
from predictions import r_squared, share_held, split
from quality import gap_closed
from streamcss import GreedySelection, select, selection_error

SEEDS, BUDGET = range(3), 0.3


def predicted(result, new):
    return result.predict(np.where(np.isin(np.arange(new.shape[1]), result.columns), new, np.nan))


def ordinary(matrix, count, seed, gap):
    (old, new), random, (n_rows, n_cols) = (
        split(matrix, seed),
        np.random.default_rng(seed),
        matrix.shape,
    )
    guesses = {
        "R²": predicted(select(old, count, budget=BUDGET, seed=seed), new).values,
        "plain": greedy_and_ridge(old[: int(BUDGET * len(old))], count, new),
        "plain, 100%": greedy_and_ridge(old, count, new),
    }
    figures = {name: r_squared(old, new, guess) for name, guess in guesses.items()}
    result = select(matrix, count, budget=BUDGET, seed=seed)
    height = int((BUDGET * n_cols - count) * n_rows / (n_cols - count))
    plain = full_greedy(random.permutation(matrix)[:height], count)
    figures["choice"], figures["plain choice"] = (
        gap(selection_error(matrix, each)) for each in (result, plain)
    )
    imputed = soft_impute(np.where(random.random(matrix.shape) < BUDGET, matrix, np.nan), random)
    table = result.complete()
    figures["table"] = np.linalg.norm(matrix - table.values) / np.linalg.norm(matrix - imputed)
    return figures | {"cells in interval": share_held(table, matrix)}


def rank_correlation(new, guess):
    """The mean over the columns. It is the same in any units, and on any scale."""
    a, b = (r - r.mean(axis=0) for r in (rankdata(new, axis=0), rankdata(guess, axis=0)))
    return ((a * b).mean(axis=0) / (a.std(axis=0) * b.std(axis=0) + 1e-12))[a.any(axis=0)].mean()


def skewed(matrix, count, seed):
    old, new = split(matrix, seed)
    settings = {
        "no option": {},
        "as given": AS_GIVEN,
        "scale": AS_GIVEN | {"center": True, "scale": True},
        "log": AS_GIVEN | {"center": True, "log": True},
    }
    guesses = {
        name: predicted(select(old, count, budget=BUDGET, seed=seed, **options), new).values
        for name, options in settings.items()
    }
    guesses["plain"] = greedy_and_ridge(old[: int(BUDGET * len(old))], count, new)
    guesses["plain, 100%"] = greedy_and_ridge(old, count, new)
    return {name: rank_correlation(new, guess) for name, guess in guesses.items()}


def dirty(matrix, count, seed):
    """R² that is lost beside a run that gets NaN in those cells."""
    old, new = split(matrix, seed)
    coded = np.random.default_rng(seed).random(old.shape) < 0.02

    def r2(code=None, factor=1, **options):
        algorithm = GreedySelection(old.shape, count, budget=BUDGET, seed=seed, **options)
        read = old if code is None else np.where(coded, code, old)
        while (request := algorithm.next_request()) is not None:
            values = read[request.rows, request.cols]
            values[192:288] *= factor if request.phase == "probe" else 1
            request.fulfil(values)
        return r_squared(old, new, predicted(algorithm.result, new).values)

    return {"-999": r2(np.nan) - r2(-999), "plate x 100": r2(factor=np.nan) - r2(factor=100)}


def bounds(matrix, count, seed):
    """The highest 40% of the values are read as bounds."""
    limit = np.quantile(matrix, 0.6)
    ours, plain = (
        select(np.minimum(matrix, limit), count, budget=BUDGET, seed=seed, limits=limits).complete()
        for limits in ((None, limit), None)
    )
    held, guessed = (ours.low <= matrix) & (matrix <= ours.high), ~ours.measured
    figures = {"in interval": held[guessed].mean()}
    figures["of those beyond"] = held[guessed & (matrix > limit)].mean()
    figures["of the others"] = held[guessed & (matrix <= limit)].mean()
    for name, table in (("side right", ours), ("as numbers", plain)):
        figures[name] = ((table.values >= limit) == (matrix >= limit))[guessed].mean()
    return figures


def holes(matrix, count, seed, gap):
    figures = {}
    for share in (0.1, 0.3, 0.6):
        known = np.where(np.random.default_rng(seed).random(matrix.shape) < share, matrix, np.nan)
        for method in ("greedy", "block-omp"):
            result = select(known, count, budget=0, known=known, seed=seed, method=method)
            centred = matrix - matrix.mean(axis=0)
            figures[f"{method}, {share:.0%}"] = gap(selection_error(centred, result.columns))
    return figures


def show(title, trial, cases, gaps=None):
    figures = {
        name: averaged(trial(*case, seed, *[gaps[name]] if gaps else []) for seed in SEEDS)
        for name, case in cases.items()
    }
    figures_table(title, figures)


if __name__ == "__main__":
    data = command_line(__doc__).data
    cases = sixteen(data)
    show(
        "ordinary data", ordinary, cases, {name: gap_closed(*case) for name, case in cases.items()}
    )
    raw = {name: (field(data, name), count) for name, count in SKEWED.items()}
    raw["wine"] = datasets.load_wine().data, 3
    raw["breast cancer"] = datasets.load_breast_cancer().data, 4
    show("rank correlation", skewed, raw)
    few = {name: cases[name] for name in ("pkis1", "gdsc_ic50", "suzuki_yield", "ozone_midwest")}
    show("R² lost", dirty, few)
    show("40% bounds", bounds, few)
    show("holes", holes, few, {n: gap_closed(m - m.mean(axis=0), k) for n, (m, k) in few.items()})
