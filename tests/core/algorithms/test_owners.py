"""A run's state has one owner, and the guards around it hold to the cell."""

import numpy as np
import pytest

from streamcss import Algorithm, BudgetError, FollowUp, GreedySelection, plan, select
from streamcss_adapters import Session, SimulatedMatrix, replay, synthetic
from support import answer, families

M = families(0, (60, 80))


class TakesCells(Algorithm):
    method = "takes-cells"

    def __init__(self, shape, n_columns, *, count=0, **common):
        self.count = count
        super().__init__(shape, n_columns, **common)

    def least_budget(self):
        return 0

    def choose(self):
        self.count += 0  # a method's own attributes are its own business
        yield from self.seen.cells(np.arange(self.count), np.zeros(self.count, dtype=int), "mine")
        return [0]


def test_the_budget_guard_is_exact():
    assert select(M, 1, budget=7, method="takes-cells", count=7).cells_measured == 7
    with pytest.raises(BudgetError, match="wants 8 cells, but 7 are left"):
        select(M, 1, budget=7, method="takes-cells", count=8)


@pytest.mark.parametrize("name", ["budget", "seed", "n_columns", "shape", "include"])
def test_settings_cannot_be_changed(name):
    algorithm = GreedySelection(M.shape, 4, budget=900, seed=0, include=[3])
    with pytest.raises(AttributeError):
        setattr(algorithm, name, 600)
    algorithm.include.append(5)
    assert (algorithm.budget, algorithm.include) == (900, [3])


def test_plan_says_when_it_cannot_know_and_is_right_when_it_is_told():
    class Foretold(TakesCells):
        method = "foretold"

        def planned_rounds(self):
            return [self.count]

    with pytest.warns(UserWarning, match="cannot be known"):
        outline = plan(M.shape, 1, budget=500, method="takes-cells")
    assert (outline.rounds, outline.cells) == ([], 500)
    assert plan(M.shape, 1, budget=500, method="foretold", count=9).rounds == [9]


def finished(matrix):
    algorithm = GreedySelection(M.shape, 6, budget=0.3, seed=0)
    return algorithm, answer(algorithm, matrix)


def test_held_out_cells_are_released_when_their_column_is_bought():
    algorithm, requests = finished(M)
    keys = algorithm.result.provenance.held_out.keys
    bought = np.concatenate([r.cols for r in requests[1:]])
    candidates = np.flatnonzero(np.bincount(bought) >= 20)
    assert len(keys) > 80
    assert len(candidates) > 6
    window = np.unique(np.concatenate([r.rows for r in requests[1:-1]]))
    assert not np.isin(keys // 60, algorithm.result.columns).any()
    assert not (np.isin(keys // 60, candidates) & np.isin(keys % 60, window)).any()


def test_held_out_cells_have_no_say_in_the_choice_or_in_what_they_judge():
    matrix = synthetic.low_rank(M.shape, 5, noise=0.4)
    first, requests = finished(matrix)
    cols, rows = np.divmod(first.result.provenance.held_out.keys, 60)
    changed = matrix.copy()
    changed[rows, cols] *= -1  # the same sizes, so that the same rows look large
    second, other_requests = finished(changed)
    for ours, theirs in zip(requests, other_requests, strict=True):
        np.testing.assert_array_equal((ours.rows, ours.cols), (theirs.rows, theirs.cols))
    trials = (run.result._inference._training_model.factors.loadings for run in (first, second))
    np.testing.assert_array_equal(*trials)
    assert second.result.estimated_error.value > 1.3 * first.result.estimated_error.value


async def test_a_follow_up_of_a_result_without_columns_can_be_made_again_from_its_log(tmp_path):
    zeros = np.zeros((12, 10))
    async with Session(SimulatedMatrix(zeros), tmp_path / "s.db") as session:
        first = await session.drive(GreedySelection(zeros.shape, 2, budget=0.6, seed=0))
        more = await session.drive(FollowUp(first, 5, rounds=1, seed=0))
    assert more.columns == (await replay(tmp_path / "s.db")).columns == []


def test_an_option_that_is_decided_anew_loses_its_old_reason():
    settled = {"whole_columns": None, "reasons": {"whole_columns": "it was too dear"}}
    result = select(M[:20, :20], 2, budget=0.6, seed=0, settled=settled)
    assert result.whole_columns
    assert not result.notes
