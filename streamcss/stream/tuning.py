"""The stream's tuned numbers. benchmarks/stream.py measures what they lead to."""

SPOT_CHECKS_KEPT = 100  # per column, which sets how many recent rows are remembered
RECENT_ROWS_RANGE = (500, 5000)
REFIT_SHARE = 0.2  # the model is fitted again when this share of its rows is new
# A column gives way only to one that explains this share more. With fewer cells per column, one can
# seem better by luck, so it takes more.
CLEAR_GAIN, ENOUGH_CELLS = 0.2, 100
MEMORY, LONGEST_MEMORY = 100, 1000  # rows on which the running R² rests
ENOUGH_CHECKS = 200  # of a class of columns, for that R² to rest on them alone

USUAL_ROWS = 1000  # against which a row's surprise is judged
SETTLING_ROWS = 200  # before a model that is learnt afresh can tell what is usual
UNLIKE_ANY = 4  # times the greatest of those surprises

# In standard deviations of surprise: what counts as no evidence, and the sum that shows a change.
SUDDEN, SLIGHT = (1.7, 8), (0.3, 16)
MOST_PER_ROW = 2
LONGEST_DOUBT = 100  # rows
COMPARED_ROWS = 25  # how fast the comparison of the old model with the new forgets
SWITCH = 0.8  # the new one takes over when its error is this share of the old one's

# Evidence against a column is a log likelihood ratio. A reading counts against it if a sound one
# would be as far off less often than RARE.
RARE, MOST_FOR_MISFIT = 0.05, 1.0
FAULT = 40  # the evidence that retires a column
SUSPECT = 2  # from which its readings are no sign of a change
DOUBTED = 4  # from which the model waits with its next fit
RETRY_ROWS = 10  # between two tries of a retired column

AS_IF_FREE = 0.01  # of the median price; a column that is cheaper still is checked no more often
SELDOM = 0.5  # columns that are checked at a lower rate have intervals of their own
LEAST_RATE = 0.01
LONGEST_SAVING = 100  # rows; a check that would take longer to afford is never made
PANEL_SHARE = 0.5  # of the money for spot checks, which dearer chosen columns may take
