"""A follower as plain values and arrays: every attribute of it and of its parts, by name.

So a change to those attributes needs a new `RowStream.revision`.
"""

from copy import copy
from typing import Any

from streamcss.cells import Cells
from streamcss.results.pickles import as_plain, from_plain
from streamcss.stream.faults import FaultDetector
from streamcss.stream.follower import Follower
from streamcss.stream.learner import Learner
from streamcss.stream.monitor import Monitor
from streamcss.stream.running_r2 import RunningR2
from streamcss.stream.setting import Setting
from streamcss.stream.spot_checks import SpotChecks

# The class of the part that has each name. A checkpoint can make no object of another.
_PARTS: dict[str, type] = {
    "follower": Follower,
    "leader": Learner,
    "challenger": Learner,
    "monitor": Monitor,
    "running_r2": RunningR2,
    "faults": FaultDetector,
    "spot_checks": SpotChecks,
    "recent": Cells,
    "last_rows": Cells,
}


def saved(name: str, part: Any) -> Any:
    if name == "setting" or part is None:
        return None
    if name not in _PARTS:
        return copy(as_plain(part))  # the stream may go on before it is written
    return {key: saved(key, value) for key, value in vars(part).items() if key != "random"}


def restored(name: str, state: Any, setting: Setting) -> Any:
    if name == "setting":
        return setting
    if name not in _PARTS or state is None:
        return from_plain(name, state)
    part: object = object.__new__(_PARTS[name])
    vars(part).update({key: restored(key, value, setting) for key, value in state.items()})
    return part
