"""Pick the columns that best explain a matrix while measuring only a small part of it."""

from streamcss.algorithms.base import Algorithm
from streamcss.algorithms.greedy import GreedySelection
from streamcss.algorithms.iterative import IterativeNormSampling
from streamcss.algorithms.leverage import LeverageSampling
from streamcss.algorithms.norm import NormSampling
from streamcss.algorithms.uniform import UniformSampling
from streamcss.cells import Cells
from streamcss.driver.blocking import select
from streamcss.driver.ledger import Ledger
from streamcss.driver.oracle import Meter, Oracle
from streamcss.driver.retry import Retry
from streamcss.driver.runner import drive
from streamcss.errors import (
    AnswerError,
    ArgumentError,
    BudgetError,
    InstrumentError,
    LimitError,
    MeasurementError,
    ProtocolError,
    StreamCSSError,
    TransientError,
)
from streamcss.metrics import reconstruction_error, selection_error, svd_error
from streamcss.request import Request
from streamcss.selection import Selection

__version__ = "0.1.0"

__all__ = [
    "Algorithm",
    "AnswerError",
    "ArgumentError",
    "BudgetError",
    "Cells",
    "GreedySelection",
    "InstrumentError",
    "IterativeNormSampling",
    "Ledger",
    "LeverageSampling",
    "LimitError",
    "MeasurementError",
    "Meter",
    "NormSampling",
    "Oracle",
    "ProtocolError",
    "Request",
    "Retry",
    "Selection",
    "StreamCSSError",
    "TransientError",
    "UniformSampling",
    "drive",
    "reconstruction_error",
    "select",
    "selection_error",
    "svd_error",
]
