"""The method's tuned numbers. benchmarks/refinements.py shows what each refinement is worth.

Shares are of the spare budget: what is left when the chosen columns are paid for.
"""

SPREAD = 2.5  # rows of the window for each cell that a column gets
# A narrow matrix is spread less, so that a row of the window has this many. With fewer, weak
# factors cannot be told from noise.
CELLS_PER_ROW = 25
SPARE_ROWS = 8  # on a small budget, the window has this many beyond two for each column to choose
CANDIDATES_SHARE = 0.5  # for columns that are measured as candidates and then dropped
CANDIDATES_PER_COLUMN = 3  # at most, the chosen among them
UNCERTAIN_SHARE = 0.5  # of what they leave, for the cells about which the model is least certain
BATCHES = 5  # rounds in which the candidates are measured
BATCHES_FOR_A_TARGET = 15  # with a target error, any of which may end the run
HELD_OUT_SHARE, HELD_OUT_RANGE = 0.04, (150, 2500)
MOST_HELD_OUT = 1 / 8
ENOUGH_TO_CHOOSE = 10  # cells in each other column, per column to choose, beside whole columns
# With a target error. A stage may pick its share, squared, of the columns.
STAGES = (0.25, 0.5, 1.0)
R2_GROWTH = 1.25  # with a target R²: each stage brings the cells to this many times the last one's
ROWS_FOR_A_TARGET = 60  # in the window, before an estimate of R² may end the run
GROWTH_ROUNDS = 3  # after the probe, when the matrix has grown
