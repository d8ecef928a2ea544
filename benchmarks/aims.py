"""R² on new rows with prices, with targets, and with unavailable cells."""

import numpy as np
import pandas as pd

from common import averaged, figures_table
from matrices import command_line, sixteen
from predictions import r_squared, split
from streamcss import select

SEEDS, OPTIONS = range(4), {"center": True, "whole_columns": False}


def predicted(old, new, count, seed, **options):
    result = select(old, count, seed=seed, **OPTIONS | options)
    chosen = np.isin(np.arange(new.shape[1]), result.columns)
    return result, result.predict(np.where(chosen, new, np.nan)).values


def with_prices(matrix, prices, seed, options):
    old, new = split(matrix, seed)
    result, guess = predicted(old, new, 10, seed, budget=0.1, **options)
    return {
        "R²": r_squared(old, new, guess),
        "spent": prices[result.measured.cols].sum() / prices.sum() / len(old),
        "cells": result.cells_measured / old.size,
        "panel": prices[result.columns].sum() / prices.sum(),
    }


def with_targets(matrix, count, seed):
    (old, new), random = split(matrix, seed), np.random.default_rng(seed)
    targets = random.permutation(matrix.shape[1])[: matrix.shape[1] // 10].tolist()
    runs = {"targets": {"targets": targets}, "none": {}}
    runs |= {f"{name}, excluded": {**run, "exclude": targets} for name, run in runs.items()}
    guesses = {
        name: predicted(old, new, count, seed, budget=0.3, **run)[1] for name, run in runs.items()
    }
    return {
        name: r_squared(old[:, targets], new[:, targets], guess[:, targets])
        for name, guess in guesses.items()
    }


def nearly_even(matrix, count, seed):
    (old, new), random = split(matrix, seed), np.random.default_rng(seed)
    lacking, n_cols = random.random(old.shape) < 0.2, old.shape[1]
    runs = {
        "no prices": (old, {}),
        "equal prices": (old, {"prices": np.full(n_cols, 2.5)}),
        "prices within 10%": (old, {"prices": random.uniform(1, 1.1, n_cols)}),
        "20% unavailable": (old, {"unavailable": lacking}),
        "20% unavailable, not known in advance": (
            np.where(lacking, np.nan, old),
            {},
        ),
    }
    return {
        name: r_squared(old, new, predicted(rows, new, count, seed, budget=0.3, **options)[1])
        for name, (rows, options) in runs.items()
    }


def oboe(matrix, folder):
    prices = (
        pd.read_csv(folder / "fields" / "oboe_error.cost.csv.gz", index_col=0).mean().to_numpy()
    )
    panel = {"prices": prices, "max_panel_price": 0.01 * prices.sum()}
    runs = {
        "10% of the cells, no prices": {},
        "10% of the price": {"prices": prices},
        "and a panel of 1%": panel,
        "and whole columns": panel | {"whole_columns": True},
    }
    trials = {
        name: averaged(with_prices(matrix, prices, seed, run) for seed in range(8))
        for name, run in runs.items()
    }
    figures_table("oboe_error, 10 columns", trials)


if __name__ == "__main__":
    every = sixteen(data := command_line(__doc__).data)
    oboe(every["oboe_error"][0], data)
    for title, trial in (("R² of the targets", with_targets), ("R²", nearly_even)):
        figures_table(title, {n: averaged(trial(*c, s) for s in SEEDS) for n, c in every.items()})
