import pickle
import pickletools
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

from streamcss import select
from streamcss_adapters import synthetic
from streamcss_adapters.sklearn import ColumnSubsetSelector

M = synthetic.low_rank((90, 40), 4, noise=0.02)
FRAME = pd.DataFrame(np.where(np.eye(90, 40), np.nan, M)).add_prefix("f")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("settings", [{}, {"n_columns": 2, "budget": 0.3, "method": "iterative"}])
def test_check_estimator(settings):
    results = check_estimator(ColumnSubsetSelector(**settings))
    assert sum(result["status"] == "passed" for result in results) > 35


def test_it_chooses_as_select_does_and_keeps_names_and_gaps():
    selector = ColumnSubsetSelector(n_columns=4, budget=0.5, random_state=3)
    kept = selector.set_output(transform="pandas").fit_transform(FRAME)
    expected = select(FRAME, 4, budget=0.5, seed=3)
    pd.testing.assert_frame_equal(kept, FRAME.iloc[:, sorted(expected.columns)])
    assert selector.selection_.labels == expected.labels


def test_in_a_pipeline_and_a_search():
    pipeline = make_pipeline(
        ColumnSubsetSelector(random_state=0), SimpleImputer(), LinearRegression()
    )
    search = GridSearchCV(pipeline, {"columnsubsetselector__n_columns": [1, 6]}, cv=3)
    search.fit(FRAME, M.sum(axis=1))
    assert search.best_params_ == {"columnsubsetselector__n_columns": 6}
    assert search.best_score_ > 0.8


def test_what_the_data_cannot_meet_is_adjusted_with_a_warning():
    with pytest.warns(UserWarning, match="least that works.*used instead"):
        assert ColumnSubsetSelector(4, budget=0.01).fit_transform(M).shape == (90, 4)
    with pytest.warns(UserWarning, match="X has 3 features"):
        ColumnSubsetSelector(5).fit(M[:, :3])


def test_it_warns_when_it_keeps_fewer_features():
    with pytest.warns(UserWarning, match="only 2 of 5 features are kept"):
        assert ColumnSubsetSelector(5).fit_transform(np.tile(M[:, :2], 4)).shape == (90, 2)


@pytest.mark.slow
def test_inverse_transform_predicts_when_asked_also_after_pickling():
    matrix = synthetic.low_rank((3000, 100), 4, noise=0.02) * np.arange(1, 101) + 5
    options = {"center": True, "scale": True, "random_state": 0}
    selector = ColumnSubsetSelector(5, inverse="predict", **options).fit(matrix[50:])
    stored = pickle.dumps(selector)
    assert len(stored) < matrix.nbytes / 8
    assert len(selector.selection_.measured) == matrix[50:].size
    kept = selector.transform(matrix[:50])
    rebuilt = pickle.loads(stored).inverse_transform(kept)
    assert np.linalg.norm(rebuilt - matrix[:50]) < 0.1 * np.linalg.norm(matrix[:50] - 5)
    zeros = selector.set_params(inverse="zeros").inverse_transform(kept)
    assert np.count_nonzero(zeros) == kept.size


@pytest.mark.parametrize("commit", ["7f39ae9", "9c3d025"])
def test_a_pickle_of_a_release_transforms_predicts_and_fits_again(commit):
    fixtures = Path(__file__).parents[1] / "fixtures" / "pickles"
    selector = pickle.loads((fixtures / f"{commit}-selector.pickle").read_bytes())
    with np.load(fixtures / f"{commit}.npz") as then:
        rows = pd.DataFrame(then["selector.transform_input"]).add_prefix("c")
        kept = then["selector.transform"]
    plain = {"center": False, "scale": False, "log": False, "whole_columns": True}
    same = ColumnSubsetSelector(4, budget=0.6, random_state=0, **plain)
    assert selector.get_params() == same.get_params()
    np.testing.assert_array_equal(selector.transform(rows), kept)
    rebuilt = selector.set_params(inverse="predict").inverse_transform(kept)
    assert np.linalg.norm(rebuilt - rows) < 0.6 * np.linalg.norm(rows)
    stored_again = pickle.loads(pickle.dumps(selector))
    np.testing.assert_array_equal(stored_again.inverse_transform(kept), rebuilt)
    assert selector.fit_transform(M).shape == (90, 4)


def test_a_pickle_names_only_public_classes():
    data = pickle.dumps(ColumnSubsetSelector(4, random_state=0).fit(FRAME), 3)
    names = {argument for code, argument, _ in pickletools.genops(data) if code.name == "GLOBAL"}
    ours = {name for name in names if not name.startswith("numpy")}
    assert ours == {
        "streamcss.selection Selection",
        "streamcss_adapters.sklearn ColumnSubsetSelector",
    }


@pytest.mark.parametrize("log", [np.array([0]), ["c0"], pd.Index(["c0"])])
def test_columns_for_the_log_scale_by_index_or_label(log):
    table = pd.DataFrame(np.random.default_rng(0).lognormal(size=(30, 6))).add_prefix("c")
    assert ColumnSubsetSelector(2, log=log, random_state=0).fit(table).selection_.log == [0]
