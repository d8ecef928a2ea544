"""The goals' tuned numbers. benchmarks/refinements.py shows what each refinement is worth."""

ROWS_PER_COLUMN = 3  # greedy selection overfits unless it has more rows than it picks columns
OWN_DOUBT = 1 / 3  # the share of the doubt about a column's holes that no other column shares
WORTH_OF_OTHERS = 0.1  # of a cell in a column that is no target, beside one in a target
CLEAR_GAIN = 1.5  # a column in use gives way only to one that explains this many times as much
