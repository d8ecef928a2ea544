"""What a column and a cell are worth. A goal reads the model through its posterior alone."""

from streamcss.goals.goal import Goal
from streamcss.goals.predict_columns import PredictColumns
from streamcss.spec import Spec

__all__ = ["Goal", "goal_for"]


def goal_for(spec: Spec, n_cols: int) -> Goal:
    return PredictColumns(spec, n_cols)
