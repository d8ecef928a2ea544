"""A scikit-learn feature selector. It needs the `sklearn` extra."""

import warnings
from numbers import Integral
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from streamcss import BudgetError, select
from streamcss.algorithms.registry import DEFAULT_METHOD
from streamcss.arguments import whole_number
from streamcss.extras import require
from streamcss.numerics.arrays import Mask

if not TYPE_CHECKING:
    require("sklearn", "sklearn")

from sklearn.base import BaseEstimator
from sklearn.feature_selection import SelectorMixin
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

__all__ = ["ColumnSubsetSelector"]


class ColumnSubsetSelector(SelectorMixin, BaseEstimator):  # type: ignore[misc]
    """Keeps the `n_columns` features that best explain all the others. It ignores `y`.

    `budget` and `method` are those of `streamcss.select`. The data is at hand here, so a budget or
    a number of columns that it cannot meet is adjusted, with a warning. After `fit`, `selection_`
    is the `Selection`; `transform` keeps the features in their original order.
    """

    def __init__(
        self,
        n_columns: int = 10,
        *,
        budget: int | float = 1.0,
        method: str = DEFAULT_METHOD,
        random_state: Any = None,
    ) -> None:
        self.n_columns = n_columns
        self.budget = budget
        self.method = method
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None) -> Self:
        X = validate_data(self, X, accept_sparse="csc", ensure_all_finite="allow-nan")
        count = min(whole_number("n_columns", self.n_columns), X.shape[1])
        if count < self.n_columns:
            warnings.warn(
                f"n_columns is {self.n_columns}, but X has {count} features", stacklevel=2
            )
        seed = self.random_state
        if not isinstance(seed, Integral):
            seed = check_random_state(seed).randint(2**31)
        try:
            result = select(X, count, budget=self.budget, method=self.method, seed=seed)
        except BudgetError as error:
            warnings.warn(f"{error}, which is used instead", stacklevel=2)
            result = select(X, count, budget=error.least, method=self.method, seed=seed)
        result._col_labels = list(getattr(self, "feature_names_in_", ())) or None
        self.selection_ = result
        return self

    def _get_support_mask(self) -> Mask:
        check_is_fitted(self)
        return np.isin(np.arange(self.n_features_in_), self.selection_.columns)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
