"""pd.NA and None among numbers are missing values, as NaN is."""

import numpy as np
import pandas as pd
import pytest

from streamcss import AnswerError, ArgumentError, GreedySelection, select
from streamcss_adapters import synthetic

WHOLE = pd.DataFrame(synthetic.low_rank((12, 5), 2, noise=0.1)).add_prefix("c")
CODED = WHOLE.mask(np.eye(12, 5, dtype=bool), -999)
WITH_NAN = CODED.replace(-999, np.nan)
every_hole = pytest.mark.parametrize("hole", [pd.NA, None])


@every_hole
def test_in_a_matrix_in_known_cells_and_in_new_rows(hole):
    frame, options = CODED.astype(object).where(CODED != -999, hole), {"budget": 1.0, "seed": 0}
    expected = select(WITH_NAN, 2, **options)
    assert select(frame, 2, **options) == expected
    assert select(frame.to_numpy().tolist(), 2, **options).columns == expected.columns
    assert select(WHOLE, 2, known=frame, **options) == select(WHOLE, 2, known=WITH_NAN, **options)
    predicted = expected.predict(WITH_NAN[:1]).values
    for row in (frame[:1], frame.iloc[0], frame.iloc[0].tolist(), frame[:1].to_numpy()):
        np.testing.assert_array_equal(expected.predict(row).values, predicted)


@every_hole
def test_in_an_answer(hole):
    request = GreedySelection((12, 5), 2, budget=1.0, seed=0).next_request()
    with pytest.raises(AnswerError, match="None"):  # an outage, and no holes
        request.fulfil([None] * len(request))
    request.fulfil([hole, *[1.5] * (len(request) - 1)], se=[0.1, hole, *[0.1] * (len(request) - 2)])
    np.testing.assert_array_equal(request.values[:2], [np.nan, 1.5])


def test_text_among_numbers_is_still_refused():
    with pytest.raises(ArgumentError, match="column 'c0' does not hold real numbers"):
        select(CODED.astype(object).replace(-999, "ND"), 2, budget=1.0)
