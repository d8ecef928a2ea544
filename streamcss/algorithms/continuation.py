"""What the runs that start from a result share: a follow-up, a new row and a stream."""

from typing import Any, ClassVar, Self

from streamcss.algorithms.base import Algorithm
from streamcss.data.description import Description
from streamcss.data.spec import Spec
from streamcss.errors import ArgumentError


class Continuation(Algorithm):
    """Its constructor turns the result into plain options, and then calls `_begin`. It runs from
    those alone, so that a logged one makes the same requests again."""

    compares_columns = True
    chooses = False
    spec_from = staticmethod(Spec.from_options)
    _logged_option: ClassVar[str]  # one that only the options of a logged run have

    @classmethod
    def from_settings(cls, shape: tuple[int, int], n_columns: int, **keywords: Any) -> Self:
        if cls._logged_option not in keywords:
            raise ArgumentError(f"a {cls.method} starts from a result: use {cls.__name__}(result)")
        run = cls.__new__(cls)
        common = {name: keywords.pop(name) for name in ("budget", "seed", "known")}
        cls._begin(run, Description(shape), {"columns": []} | keywords, **common)
        return run

    def _begin(self, matrix: Description, options: dict[str, Any], **common: Any) -> None:
        self._options, spec = options, self.spec_from(options)
        count = max(len(options["columns"]), 1)
        super().__init__(
            matrix.shape, count, include=spec.include[:count], exclude=spec.exclude, **common
        )
        self.run_state.matrix = self._known_labels = matrix

    def least_budget(self) -> int:
        return 0
