"""How often wrong readings are set aside, and how often right ones are."""

import warnings

import numpy as np

from common import averaged, figures_table
from matrices import SKEWED, command_line, eleven, field, sixteen
from streamcss import FollowUp, GreedySelection

SEEDS, PLATE = range(2), 96
SLIPS = {"x 100": 100, "/ 100": 0.01, "x 1,000": 1000, "sign": -1}


def run(matrix, count, seed, in_round=None, factor=1):
    algorithm = GreedySelection(matrix.shape, count, budget=0.3, seed=seed)
    while (request := algorithm.next_request()) is not None:
        values = matrix[request.rows, request.cols]
        if algorithm.seen.rounds == in_round:
            start = np.random.default_rng(seed).integers(max(len(values) - PLATE, 1))
            values[start : start + PLATE] *= factor
        request.fulfil(values)
    return algorithm.result


def search(matrix, result, factor=1):
    """For the highest cells, with a plate in each round. The last one is times the factor."""
    hunt = FollowUp(result, cells=3 * PLATE, by="high", rounds=3)
    while (request := hunt.next_request()) is not None:
        request.fulfil(matrix[request.rows, request.cols] * factor ** (hunt.seen.rounds == 2))
    return hunt.result


def says(result, words):
    return any(words in str(warning) for warning in result.warnings)


def trial(matrix, count, seed):
    random = np.random.default_rng(seed)
    is_new = random.permutation(len(matrix)) < len(matrix) // 4
    new, old = matrix[is_new], matrix[~is_new]
    result = run(old, count, seed)
    figures = {"right run": len(result.set_aside) > 0}
    for name, factor in SLIPS.items():  # in the first round, or in the second
        figures[f"plate {name}"] = says(run(old, count, seed, seed % 2, factor), "they look")
    figures["right search"] = len(search(old, result).set_aside) > 0
    figures["search x 100"] = says(search(old, result, 100), "they look")
    panel = np.where(np.isin(np.arange(new.shape[1]), result.columns), new, np.nan)
    coded = np.where(np.arange(new.shape[1]) == result.columns[0], -999, panel)
    some = np.where(random.random(new.shape) < 0.3, new, np.nan)
    kinds = {"right rows": panel, "right rows, any cells": some, "rows x 100": panel * 100}
    kinds |= {"rows / 100": panel / 100, "rows with -999": coded}
    figures["right cells of new rows"] = result.predict(new).set_aside.any()
    figures["-999 in new rows"] = result.predict(coded).set_aside.any(axis=1).mean()
    return figures | {name: result.predict(rows).unusual.mean() for name, rows in kinds.items()}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    data = command_line(__doc__).data
    cases = sixteen(data) | eleven(data)
    cases |= {f"{name}, raw": (field(data, name), count) for name, count in SKEWED.items()}
    figures = {n: averaged(trial(*case, seed) for seed in SEEDS) for n, case in cases.items()}
    figures_table("share that is set aside or marked", figures)
