"""The goals' tuned numbers. benchmarks/refinements.py shows what each refinement is worth."""

ROWS_PER_COLUMN = 3  # greedy selection overfits unless it has more rows than it picks columns
OWN_DOUBT = 1 / 3  # the share of the doubt about a column's holes that no other column shares
WORTH_OF_OTHERS = 0.1  # of a cell in a column that is no target, beside one in a target
CLEAR_GAIN = 1.5  # a column in use gives way only to one that explains this many times as much
MIRRORED_COMPONENTS = 12  # of the columns, in which a panel for the mean matches them all
WORTH_OF_PLACE = 0.5  # of a column's place in the matrix, beside the typical size of those
HITS = 0.02  # the share of the cells that a search for high or low values aims at
HOPE = 1.0  # in standard deviations: how far above its mean a cell counts as a rival to others
HIDDEN_DOUBT = 0.75  # the relative error of a count of hidden hits, beyond that of sampling
SECOND_TRIES = 3  # cells in other rows, before a column that has had no value is given up
# The outlook; benchmarks/outlook.py checks it. Shares are of the doubt about the columns.
DOUBT_REMOVED = 0.65  # by ever more cells
DOUBT_PER_DOUBLING = 0.16  # of the chosen columns, which is taken off their gain
GAIN_DOUBT, LUCK_OF_A_RUN = 0.5, 0.4  # for the interval: shares of the gain, and of the error
OWN_OPTIMISM = 0.6  # added to the error, where the model is not cross-validated
OWN_R2_DOUBT = 0.4  # in the logarithm of that error
