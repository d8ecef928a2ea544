"""New rows, the filled table and the choice, on real matrices, beside plain methods."""

import numpy as np

from common import averaged, figures_table
from matrices import AS_GIVEN, command_line, eleven, sixteen
from peers import full_greedy, greedy_and_ridge, soft_impute
from quality import gap_closed
from streamcss import select, selection_error

SEEDS, BUDGETS = range(5), (0.3, 0.15)


def share_held(prediction, truth):
    return ((prediction.low <= truth) & (truth <= prediction.high))[~prediction.measured].mean()


def split(matrix, seed):
    """The rows of the run, and a quarter that it never sees."""
    shuffled = np.random.default_rng(seed).permutation(matrix)
    return shuffled[len(matrix) // 4 :], shuffled[: len(matrix) // 4]


def r_squared(old, new, guess):
    return 1 - ((new - guess) ** 2).sum() / ((new - old.mean(axis=0)) ** 2).sum()


def predicted(old, new, count, budget, seed):
    result = select(old, count, budget=budget, seed=seed, center=True, whole_columns=False)
    chosen = np.isin(np.arange(new.shape[1]), result.columns)
    return result, result.predict(np.where(chosen, new, np.nan))


def new_rows(matrix, count, seed):
    (old, new), figures, held, caught = split(matrix, seed), {}, [], []
    for budget in BUDGETS:
        result, prediction = predicted(old, new, count, budget, seed)
        plain = greedy_and_ridge(old[: int(budget * len(old))], count, new)
        figures[f"ours, {budget:.0%}"] = truth = r_squared(old, new, prediction.values)
        figures[f"plain, {budget:.0%}"] = r_squared(old, new, plain)
        held.append(share_held(prediction, new))
        caught.append(result.estimated_r2.low <= truth <= result.estimated_r2.high)
    figures["plain, 100%"] = r_squared(old, new, greedy_and_ridge(old, count, new))
    return figures | {"cells in interval": np.mean(held), "R² in interval": np.mean(caught)}


def table_and_choice(matrix, count, seed, gap):
    random, (n_rows, n_cols), figures = np.random.default_rng(seed), matrix.shape, {}
    holes = np.where(random.random(matrix.shape) < 0.3, matrix, np.nan)
    plain_error = np.linalg.norm(matrix - soft_impute(holes, random))
    for budget in BUDGETS:
        result = select(matrix, count, budget=budget, seed=seed, **AS_GIVEN)
        if budget == 0.3:
            filled = result.complete()
            figures["error / soft-impute's"] = np.linalg.norm(matrix - filled.values) / plain_error
            figures["cells in interval"] = share_held(filled, matrix)
        height = int((budget * n_cols - count) * n_rows / (n_cols - count))
        plain = full_greedy(random.permutation(matrix)[:height], count)
        figures[f"choice, {budget:.0%}"] = gap(selection_error(matrix, result))
        figures[f"plain choice, {budget:.0%}"] = gap(selection_error(matrix, plain))
    return figures


def tables(cases):
    figures_table(
        "R² on new rows",
        {n: averaged(new_rows(*case, s) for s in SEEDS) for n, case in cases.items()},
    )
    gaps = {name: gap_closed(*case) for name, case in cases.items()}
    figures_table(
        "table and choice",
        {n: averaged(table_and_choice(*c, s, gaps[n]) for s in SEEDS) for n, c in cases.items()},
        2,
    )


if __name__ == "__main__":
    data = command_line(__doc__).data
    tables(sixteen(data))
    tables(eleven(data))
