"""The model's tuned numbers. benchmarks/refinements.py shows what each refinement is worth."""

SPARE_FACTORS = 4  # the most factors beyond the number of chosen columns
FEWEST_FACTORS = 20  # but there is always room for this many
FRESH_FACTORS = 4  # that a fit tries beyond those of the fit that it starts from
LEAST_RELIABILITY = 0.01  # a factor goes if the cells determine less of its scores' variance
SETTLED = 0.03  # a fit ends when a sweep changes its expected error by less than this share
SETTLED_AGAIN = 0.1  # the same for one that goes on from the last fit
FIRST_SWEEPS = 8  # at least, in a fit from nothing, whose error rises before it falls
FIRST_NOISE = 0.5  # the share of the variance that a fit from nothing takes for noise
CLEARLY_LESS_NOISE = 0.1  # a fit starts from whole columns if they leave this share of the noise
POOLED_NOISE = 15  # in cells: how far a column's noise is drawn to that of all columns
TAILS = 5  # degrees of freedom of the Student-t laws for the size of a column and of a row
KERNEL_DECAY = 0.5  # of the likeness of two rows, per typical distance between them
ROWS_PER_FACTOR = 5  # with fewer, cross-validation says how many factors hold for new rows
THIN_ROW = 1 / 8  # of the usual row's cells; a row with fewer says little about the others
SWEEPS_WITH_BOUNDS = 6  # more, since readings such as >10 find their level slowly
# 0/1 data. benchmarks/asking.py measures what these lead to.
LOGISTIC_FACTORS, LOGISTIC_SWEEPS = 24, 8
KINSHIP = 0.9  # the correlation of a new row's scores with those of the old row that is most alike
# Rows have quirks that no factor shows, which add this much to the error of a row's mean.
QUIRKS, LOGISTIC_TAILS = 1.08, 30
CLEARLY_BETTER = 2  # standard errors by which the linear model must win on held-out cells
# A row beyond the old ones may stray from the model by these standard deviations: in its level, in
# that of a part of the columns, and in how closely it follows the columns' means.
STRAY_LEVEL, STRAY_PART, STRAY_SLOPE = 2.8, 3.0, 0.4
STRAY_NOISE = 1.5  # its noise is the same in all columns, and this many times the usual one
EDGE = 1.5  # standard deviations inside the old rows' ends, from which a mean is not drawn inwards
STANDS_OUT = 2  # standard deviations from the old rows' middle, within which no row is beyond
MAY_BE_BEYOND, LIKELY_BEYOND = 0.3, 0.35  # chances from which it gets the even panel, and a warning
# Features
LEAST_TREND = 0.1  # the share of the variance that features must predict to be used
SWEEPS_WITH_FEATURES = 8  # more, if they predict something: that is learnt anew in each fit
# The choice of scale. benchmarks/no_options.py measures what these lead to.
DROWNED, MANY = 10, 0.1  # columns are scaled if this share of them vary so many times less
DOMINANT = 0.9  # or if a tenth of them carry this share of the variance
DECADES = 1.3  # logarithms are taken if they have this standard deviation
CLEARLY_SKEWED, SKEWED_COLUMN = 0.7, 0.15  # or are more nearly normal by this, per cell
SOMEWHAT_SKEWED, LESS_ERROR_IN_LOGS = 0.05, 0.9  # or by this, and leave this share of the error
LEAST_LOG_SPREAD = 0.3  # within the columns; below it, logarithms change only the units
APART = 2.5  # how many times more all logarithms vary than one column's, if the units differ
DROWNED_LOGS = 4  # in place of DROWNED, for logarithms
ENOUGH_FOR_A_UNIT = 15  # cells, from which a column shows its own spread and shape
MEANS = 0.95  # of the matrix's squared norm, from which the columns are centred
NO_ERROR, LITTLE_ERROR = 0.02, 0.12  # of held-out cells, as shares of the spread
CLEARLY_LESS_ERROR = 0.8  # than on another scale, for which data with little error is left as it is
# Readings that were recorded in another way. benchmarks/wrong_readings.py measures these.
SLIP_EVIDENCE = 25  # the log likelihood ratio from which a stretch of them is named
SLIP_BANDWIDTH = 0.2  # over which the logarithms of the values are smoothed
UNSEEN_SHARE = 1e-4  # of the values, for each factor of e in which none has been seen
ALIKE_ANYWAY = 0.02  # the correlation of a row's or column's cells, once its mean is known
SLIP_AGREEMENT = 0.7  # the share of the stretch that must look wrong, cell by cell
# A new row is unusual if it is this many times as surprising as 99% of the old rows.
UNUSUAL = 3
LEAST_NOISE_IN_NEW_ROWS = 0.02  # as a share of a column's variance
DWARFED, ENOUGH_OLD_ROWS = 10, 20  # or if it is this many times smaller or larger than any of them
