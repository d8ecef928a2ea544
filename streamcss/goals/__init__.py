"""What a column and a cell are worth. A goal reads the model through its posterior alone."""

from streamcss.goals.goal import Goal
from streamcss.goals.predict_columns import PredictColumns
from streamcss.goals.row_mean import RowMean
from streamcss.spec import Spec

__all__ = ["GOALS", "Goal", "goal_for"]

GOALS = {"columns": PredictColumns, "mean": RowMean}


def goal_for(spec: Spec, n_cols: int) -> Goal:
    return GOALS[spec.goal or "columns"](spec, n_cols)
