"""What the chosen columns are for. A goal reads the model through its posterior alone."""

from streamcss.data.spec import GOALS, Spec
from streamcss.goals.goal import Goal
from streamcss.goals.row_mean import RowMean

__all__ = ["GOALS", "Goal", "RowMean", "goal_for"]


def goal_for(spec: Spec, n_cols: int) -> Goal:
    goal: Goal = spec.goal_class(spec, n_cols)
    return goal
