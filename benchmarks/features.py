"""What features of the rows and columns are worth, beside other tools that use them."""

import numpy as np
import pandas as pd
import smurff
from scipy.sparse import coo_matrix
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.kernel_ridge import KernelRidge
from sklearn.model_selection import GridSearchCV, KFold

from common import averaged, figures_table
from kinds import error
from matrices import command_line, eleven, sixteen
from streamcss import select

SEEDS, BUDGETS = range(3), (0.3, 0.15)


def cases(folder):
    for name, (matrix, count) in (sixteen(folder) | eleven(folder)).items():
        paths = [folder / "features" / f"{name}.{side}.csv.gz" for side in ("rows", "columns")]
        sides = [pd.read_csv(p, index_col=0).to_numpy(float) if p.exists() else None for p in paths]
        if any(side is not None for side in sides):
            yield name, (matrix, count, sides)


def filled(matrix, count, sides, budget, seed, **options):
    options |= {"row_features": sides[0], "column_features": sides[1]}
    return select(matrix, count, budget=budget, center=True, seed=seed, **options).complete()


def random_cells(matrix, share, seed):
    return np.where(np.random.default_rng(seed).random(matrix.shape) < share, matrix, np.nan)


def standardised(side):
    """Except for 0/1 features, which are only centred."""
    is_binary = np.isin(side, (0, 1)).all(axis=0)
    return (side - side.mean(axis=0)) / np.where(is_binary, 1, side.std(axis=0) + 1e-12)


def extra_trees(holes, sides):
    """On 20 principal components of each side, and the mean of the row's and column's others."""
    seen, inputs = ~np.isnan(holes), []
    centred = np.nan_to_num(holes - np.nanmean(holes))
    for side, place, axis in zip(sides, np.indices(holes.shape), (1, 0), strict=True):
        sums, counts = centred.sum(axis, keepdims=True), seen.sum(axis, keepdims=True)
        inputs.append(((sums - centred) / (counts - seen + 1))[:, :, None])
        if side is not None:
            vectors, sizes, _ = np.linalg.svd(standardised(side), full_matrices=False)
            inputs.append((vectors * sizes)[place, :20])
    inputs = np.concatenate(inputs, axis=2)
    trees = ExtraTreesRegressor(40, min_samples_leaf=3, max_features=0.4, random_state=0)
    guess = holes.copy()
    guess[~seen] = trees.fit(inputs[seen], holes[seen]).predict(inputs[~seen])
    return guess


def macau(holes, sides, seed):
    seen, mean, unit = ~np.isnan(holes), np.nanmean(holes), np.nanstd(holes)
    settings = {"num_latent": 16, "burnin": 200, "nsamples": 400, "num_threads": 1, "verbose": 0}
    session = smurff.TrainSession(["macau", "macau"], seed=seed, **settings)
    known = coo_matrix(((holes[seen] - mean) / unit, np.nonzero(seen)), holes.shape)
    wanted = coo_matrix((np.ones((~seen).sum()), np.nonzero(~seen)), holes.shape)
    session.addTrainAndTest(known, wanted, smurff.AdaptiveNoise(1.0, 50.0))
    for axis, side in enumerate(sides):
        session.addSideInfo(axis, standardised(side), direct=True)
    guess = holes.copy()
    for cell in session.run():
        guess[tuple(cell.coords)] = mean + unit * cell.pred_avg
    return guess


def gains(matrix, count, sides, seed):
    shuffled = [s if s is None else np.random.default_rng(seed).permutation(s) for s in sides]
    figures = {}
    for budget in BUDGETS:
        ours, without, useless = (
            error(matrix, filled(matrix, count, each, budget, seed).values)
            for each in (sides, (None, None), shuffled)
        )
        trees = error(matrix, extra_trees(random_cells(matrix, budget, seed), sides))
        found = {"error": ours, "ratio": ours / without, "shuffled": useless / without}
        figures |= {f"{k}, {budget:.0%}": v for k, v in (found | {"trees": trees}).items()}
    return figures


def beside_macau(matrix, count, sides, seed):
    figures = {}
    for share in (0.1, 0.3):
        holes = random_cells(matrix, share, seed)
        figures[f"ours, {share:.0%}"] = error(matrix, filled(holes, count, sides, 1.0, seed).values)
        figures[f"Macau, {share:.0%}"] = error(matrix, macau(holes, sides, seed))
    return figures


def empty_columns(matrix, count, sides, seed):
    empty = np.random.default_rng(seed).permutation(matrix.shape[1]) % 5 == 0
    points, figures = standardised(sides[1]), {}
    grid = {"alpha": np.logspace(-2, 0.5, 6), "gamma": np.logspace(-1, 1, 5) / points.var(0).sum()}
    folds = KFold(5, shuffle=True, random_state=0)
    search = GridSearchCV(
        KernelRidge(kernel="rbf"), grid, cv=folds, scoring="neg_mean_squared_error"
    )
    for budget in (1.0, 0.3):
        lacking = np.broadcast_to(empty, matrix.shape)
        table = filled(matrix, count, (None, sides[1]), budget, seed, unavailable=lacking)
        means = table.values[:, ~empty].mean(axis=1)
        search.fit(points[~empty], table.values.T[~empty] - means)
        found = {
            "ours": error(matrix[:, empty], table.values[:, empty]),
            "kernel ridge": error(matrix[:, empty], (search.predict(points[empty]) + means).T),
            "in interval": ((table.low <= matrix) & (matrix <= table.high))[:, empty].mean(),
        }
        figures |= {f"{name}, {budget:.0%}": value for name, value in found.items()}
    return figures


if __name__ == "__main__":
    every = dict(cases(command_line(__doc__).data))
    for title, measure, names in [
        ("cells at random", beside_macau, ["suzuki_yield", "buchwald_yield"]),
        ("empty columns", empty_columns, ["pkis1", "suzuki_yield", "ozone_midwest"]),
        ("with features", gains, every),
    ]:
        figures_table(
            title, {name: averaged(measure(*every[name], s) for s in SEEDS) for name in names}
        )
