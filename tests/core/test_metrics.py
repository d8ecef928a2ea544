import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import reference
from streamcss import ArgumentError, reconstruction_error, select, selection_error, svd_error

M = np.random.default_rng(0).normal(size=(20, 30))


@pytest.mark.parametrize("container", [np.asarray, pd.DataFrame, scipy.sparse.csr_matrix])
def test_errors_agree_with_their_formulas(container):
    result, norm = select(M, 5, budget=0.7, seed=0), np.linalg.norm(M)
    selection = selection_error(container(M), result)
    reconstruction = reconstruction_error(container(M), result)
    bound = svd_error(container(M), 5)
    assert selection == pytest.approx(reference.selection_error(M, result.columns))
    assert reconstruction == pytest.approx(np.linalg.norm(M - result.reconstruct()) / norm)
    assert bound == pytest.approx(np.linalg.norm(np.linalg.svd(M)[1][5:]) / norm)
    assert bound < selection < reconstruction


def test_edges():
    assert selection_error(M, []) == 1
    assert selection_error(np.zeros((3, 3)), [0]) == 0
    holes = np.where(M > 1, np.nan, M)
    assert selection_error(holes, [1, 2]) == selection_error(np.nan_to_num(holes), [1, 2])
    with pytest.raises(ArgumentError, match="holds an infinity"):
        svd_error(np.where(M > 1, np.inf, M), 2)
    with pytest.raises(ArgumentError, match="between 0 and 29"):
        selection_error(M, [30])
    with pytest.raises(ArgumentError, match="infinity"):
        selection_error(np.where(M > 2, np.inf, M), [0])
