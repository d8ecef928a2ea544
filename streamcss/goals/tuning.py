"""The goals' tuned numbers. benchmarks/refinements.py shows what each refinement is worth."""

ROWS_PER_COLUMN = 3  # greedy selection overfits unless it has more rows than it picks columns
MODEL_ROWS = 2  # for each column to choose, that a window with holes takes from the model
OWN_DOUBT = 0.5  # the share of the doubt about a column's holes that no other column shares
WORTH_OF_OTHERS = 0.1  # of a cell in a column that is no target, beside one in a target
CLEAR_GAIN = 1.5  # a column in use gives way only to one that explains this many times as much
