"""A scikit-learn feature selector. It needs the `sklearn` extra."""

import warnings
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from numbers import Integral
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from streamcss import ArgumentError, BudgetError, select
from streamcss.algorithms.registry import DEFAULT_METHOD
from streamcss.arguments import one_of, whole_number
from streamcss.data.description import Description
from streamcss.data.labelled import by_position
from streamcss.extras import require
from streamcss.numerics.arrays import Mask

if not TYPE_CHECKING:
    require("sklearn", "sklearn")

from sklearn.base import BaseEstimator
from sklearn.feature_selection import SelectorMixin
from sklearn.utils import check_array, check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

__all__ = ["ColumnSubsetSelector"]

_PLAIN = {"center": False, "scale": False, "log": False, "whole_columns": True}


@dataclass(eq=False, repr=False)
class ColumnSubsetSelector(SelectorMixin, BaseEstimator):  # type: ignore[misc]
    """Keeps the `n_columns` features that best explain all the others. It ignores `y`.

    The data is at hand here, so a budget or a number of columns that it cannot meet is adjusted,
    with a warning. `transform` keeps the features in their original order.

    Parameters
    ----------
    n_columns, budget, method, center, scale, log, whole_columns
        As for `streamcss.select`.
    inverse : {"zeros", "predict"}
        What `inverse_transform` puts in the features that were left out.
    random_state : int, RandomState or None
        Gives the seed.

    Attributes
    ----------
    selection_ : Selection
        A pickle keeps its columns, coefficients, estimates and `predict`, but not its cells.
    """

    n_columns: int = 10
    _: KW_ONLY
    budget: int | float = 1.0
    method: str = DEFAULT_METHOD
    center: bool | None = None
    scale: bool | None = None
    log: bool | Sequence[int | str] | None = None
    whole_columns: bool | None = None
    inverse: str = "zeros"
    random_state: Any = None

    def fit(self, X: Any, y: Any = None) -> Self:
        X = validate_data(self, X, accept_sparse="csc", ensure_all_finite="allow-nan")
        one_of("inverse", self.inverse, "zeros", "predict")
        count = min(whole_number("n_columns", self.n_columns), X.shape[1])
        if count < self.n_columns:
            warnings.warn(
                f"n_columns is {self.n_columns}, but X has {count} features", stacklevel=2
            )
        seed = self.random_state
        if not isinstance(seed, Integral):
            seed = check_random_state(seed).randint(2**31)
        names = list(getattr(self, "feature_names_in_", ())) or None
        options = {}
        for name, plain in _PLAIN.items():
            given = getattr(self, name)
            # For the other methods, which have no such options, a plain setting is no request.
            if given is not None and (self.method == DEFAULT_METHOD or given is not plain):
                options[name] = given
        options = by_position(options, Description(X.shape, col_labels=names))
        choose = partial(select, X, count, method=self.method, seed=seed, **options)
        try:
            result = choose(budget=self.budget)
        except BudgetError as error:
            warnings.warn(f"{error}, which is used instead", stacklevel=2)
            result = choose(budget=error.least)
        if len(result.columns) < count:
            warnings.warn(
                f"only {len(result.columns)} of {count} features are kept: the others add nothing "
                f"(stop_reason {result.stop_reason})",
                stacklevel=2,
            )
        self.selection_ = replace(result, matrix=replace(result.matrix, col_labels=names))
        return self

    def inverse_transform(self, X: Any) -> Any:
        """All the features again, from those that were kept."""
        if self.inverse != "predict":
            return super().inverse_transform(X)
        kept = self.get_support()
        X = check_array(X, accept_sparse=True, ensure_all_finite="allow-nan")
        if X.shape[1] != kept.sum():
            raise ArgumentError(f"X has {X.shape[1]} features, but {kept.sum()} were kept")
        rows = np.full((X.shape[0], len(kept)), np.nan)
        rows[:, kept] = X.toarray() if hasattr(X, "toarray") else X
        return self.selection_.predict(rows).values

    def _get_support_mask(self) -> Mask:
        check_is_fitted(self)
        return np.isin(np.arange(self.n_features_in_), self.selection_.columns)

    def __getstate__(self) -> dict[str, Any]:
        state = dict(super().__getstate__())
        if "selection_" in state:
            state["selection_"] = self.selection_.without_cells()
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A pickle lacks the parameters that were added after it was made, and did without them.
        super().__setstate__(_PLAIN | state)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
