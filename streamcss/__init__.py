"""Pick the columns that best explain a matrix while measuring only a small part of it."""

from streamcss.algorithms.base import Algorithm
from streamcss.algorithms.block_omp import BlockOMP
from streamcss.algorithms.follow_up import FollowUp
from streamcss.algorithms.greedy import GreedySelection
from streamcss.algorithms.group_lasso import GroupLasso
from streamcss.algorithms.iterative import IterativeNormSampling
from streamcss.algorithms.leverage import LeverageSampling
from streamcss.algorithms.new_row import NewRow
from streamcss.algorithms.norm import NormSampling
from streamcss.algorithms.uniform import UniformSampling
from streamcss.cells import Cells
from streamcss.data.request import Request
from streamcss.diagnostics import (
    CoherenceWarning,
    leverage_scores,
    subspace_coherence,
    vector_coherence,
)
from streamcss.driver.blocking import select
from streamcss.driver.drive import drive
from streamcss.driver.ledger import Ledger
from streamcss.driver.oracle import Meter, Oracle
from streamcss.driver.pool import InstrumentPool
from streamcss.driver.retry import Retry
from streamcss.errors import (
    AnswerError,
    ArgumentError,
    BudgetError,
    DataWarning,
    InstrumentError,
    LimitError,
    MeasurementError,
    ProtocolError,
    StreamCSSError,
    TransientError,
)
from streamcss.goals import Goal
from streamcss.metrics import reconstruction_error, selection_error, svd_error
from streamcss.planning import plan, theorem_requirements
from streamcss.prediction import Prediction
from streamcss.results import released_pickles
from streamcss.selection import Selection
from streamcss.stream.row_stream import RowStream

released_pickles.add_stand_ins()

__version__ = "0.2.0"

__all__ = [
    "Algorithm",
    "AnswerError",
    "ArgumentError",
    "BlockOMP",
    "BudgetError",
    "Cells",
    "CoherenceWarning",
    "DataWarning",
    "FollowUp",
    "Goal",
    "GreedySelection",
    "GroupLasso",
    "InstrumentError",
    "InstrumentPool",
    "IterativeNormSampling",
    "Ledger",
    "LeverageSampling",
    "LimitError",
    "MeasurementError",
    "Meter",
    "NewRow",
    "NormSampling",
    "Oracle",
    "Prediction",
    "ProtocolError",
    "Request",
    "Retry",
    "RowStream",
    "Selection",
    "StreamCSSError",
    "TransientError",
    "UniformSampling",
    "drive",
    "leverage_scores",
    "plan",
    "reconstruction_error",
    "select",
    "selection_error",
    "subspace_coherence",
    "svd_error",
    "theorem_requirements",
    "vector_coherence",
]
