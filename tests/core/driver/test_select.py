import numpy as np
import pandas as pd
import pytest
import scipy.sparse

from streamcss import AnswerError, ArgumentError, select
from streamcss_adapters import SimulatedMatrix, synthetic

M = synthetic.low_rank((30, 40), 5, noise=0.1)
FRAME = pd.DataFrame(M, columns=[f"c{j}" for j in range(40)])
EXPECTED = select(M, 4, budget=0.5, seed=0)


@pytest.mark.parametrize(
    "matrix",
    [M.tolist(), FRAME, FRAME.astype("Float64"), scipy.sparse.coo_array(M), SimulatedMatrix(M)],
    ids=lambda matrix: type(matrix).__name__,
)
async def test_any_container_also_inside_a_running_event_loop(matrix):
    assert select(matrix, n_columns=4, budget=0.5, seed=0) == EXPECTED


def test_labels_in_and_out():
    result = select(FRAME, 4, budget=0.5, seed=0, include=["c7"], exclude=["c1", 2])
    assert result.labels == [f"c{j}" for j in result.columns]
    assert result.labels[0] == "c7"
    assert "c7" in repr(result)
    assert EXPECTED.labels is None


@pytest.mark.parametrize(
    ("matrix", "options", "message"),
    [
        (M[0], {}, "two dimensions"),
        (M * 1j, {}, "real numbers"),
        (np.empty((0, 5)), {}, "number of rows"),
        ([[1, 2], [3]], {}, "not all of one length"),
        (FRAME.assign(name="x"), {}, "column 'name' does not hold real numbers"),
        (FRAME, {"include": ["zz"]}, "no columns have the label 'zz'"),
        (M, {"method": "norm", "k": 3}, "norm has no option k; it takes m1, m2"),
    ],
)
def test_bad_input_is_named(matrix, options, message):
    with pytest.raises(ArgumentError, match=message):
        select(matrix, 2, budget=1.0, **options)


def test_an_infinite_cell_is_named():
    matrix = M.copy()
    matrix[3, 4] = np.inf
    with pytest.raises(AnswerError, match=r"cell \(3, 4\) got inf"):
        select(matrix, 2, budget=1.0)
