import json
import math
import warnings

import numpy as np
import pytest
from scipy.linalg import hadamard

import reference
from streamcss import (
    CoherenceWarning,
    leverage_scores,
    plan,
    select,
    subspace_coherence,
    theorem_requirements,
    vector_coherence,
)
from streamcss.algorithms.registry import make_algorithm
from streamcss_adapters import synthetic
from support import METHODS, answer

M = synthetic.low_rank((100, 120), 5, noise=0.3)


def test_coherence_runs_from_even_to_one_row():
    assert subspace_coherence(hadamard(16)[:, :4] * [4, 3, 2, 1], 4) == pytest.approx(1)
    assert subspace_coherence(np.diag(np.arange(16.0)), 4) == pytest.approx(16 / 4)
    assert vector_coherence([1, -1, 1, -1]) == 1
    assert vector_coherence([0, 1e200, 0, np.nan]) == 4
    assert vector_coherence([[1, 0], [1, 3], [1, 4]]) == pytest.approx(3 * 16 / 25)


def test_leverage_scores():
    np.testing.assert_allclose(leverage_scores(M, 5), reference.leverage_scores(M, 5))
    np.testing.assert_allclose(leverage_scores(np.ones((3, 4)), 2), 0.25)


def test_dominant_rows_are_warned_of_only_when_cells_were_left_out():
    spiky = M * np.where(np.arange(100) == 7, 100, 1)[:, None]
    with pytest.warns(CoherenceWarning, match="2 of 100 rows carry"):
        select(spiky, 5, budget=0.3, seed=0)
    with warnings.catch_warnings(action="error"):
        select(spiky, 5, budget=1.0, seed=0)
        select(M, 5, budget=0.3, seed=0)
        holes = np.where(np.random.default_rng(0).random(M.shape) < 0.03, M, np.nan)
        select(holes, 5, budget=0, known=holes, method="block-omp")


@pytest.mark.parametrize(
    ("method", "options"),
    [*((method, {}) for method in METHODS), ("greedy", {"max_rounds": 3}), ("iterative", {"m": 9})],
)
@pytest.mark.parametrize("budget", [0.15, 0.4, 1.0])
def test_a_plan_foretells_the_run(method, options, budget):
    outline = plan(M.shape, 6, budget=budget, method=method, **options)
    requests = answer(make_algorithm(method, M.shape, 6, budget=budget, seed=0, **options), M)
    assert len(requests) == len(outline.rounds)
    assert 0.85 * outline.cells <= sum(map(len, requests)) <= outline.cells


def test_the_time_is_that_of_full_waves_of_calls():
    pace = {"seconds_per_call": 60, "max_cells": 96, "max_calls": 2}
    outline = plan((100, 120), 3, budget=0.5, method="iterative", m=10, **pace)
    assert outline.rounds == [1200, 90, 90, 90]
    assert outline.seconds == 60 * (7 + 3)


def test_the_theorems_figures():
    needs = theorem_requirements((10**4, 10**5), k=3, epsilon=0.5, delta=0.1, mu=2)
    assert (needs[0].columns, needs[0].samples) == (360, math.ceil(2 * math.log(3e6)))
    assert (needs[2].columns, needs[2].samples) == (3, math.ceil(18 * math.log(1e6) ** 2))
    assert needs[3].columns == 3 + 5 * 15 + 600
    assert (needs[4].columns, needs[4].samples) == (83, 166)
    assert [each.fits for each in needs] == [True, False, True, False, True]


def test_the_plan_command(cli):
    words = ["plan", "--shape", 10**5, 10**5, "--columns", 20, "--budget", 20_000_000, "--k", 2]
    assert json.loads(cli(*words, "--json").out)["cells"] == 20_000_000
    assert "every hidden constant taken as 1" in cli(*words).out
    assert "least that works" in cli(*words, "--budget", 100).err
