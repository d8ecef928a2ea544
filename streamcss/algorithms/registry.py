"""Methods by name, those of other packages included."""

from importlib.metadata import entry_points
from typing import Any

from streamcss.algorithms.base import Algorithm
from streamcss.algorithms.block_omp import BlockOMP
from streamcss.algorithms.greedy import GreedySelection
from streamcss.algorithms.group_lasso import GroupLasso
from streamcss.algorithms.iterative import IterativeNormSampling
from streamcss.algorithms.leverage import LeverageSampling
from streamcss.algorithms.norm import NormSampling
from streamcss.algorithms.uniform import UniformSampling
from streamcss.errors import ArgumentError

DEFAULT_METHOD = "greedy"
BUILT_IN: dict[str, type[Algorithm]] = {
    cls.method: cls
    for cls in (
        GreedySelection,
        IterativeNormSampling,
        NormSampling,
        LeverageSampling,
        UniformSampling,
        BlockOMP,
        GroupLasso,
    )
}
_ENTRY_POINTS = "streamcss.algorithms"


def algorithm_class(method: str) -> type[Algorithm]:
    if isinstance(method, str) and method in BUILT_IN:
        return BUILT_IN[method]
    defined = [cls for cls in _descendants(Algorithm) if vars(cls).get("method") == method]
    if defined and defined[0].__module__.startswith("streamcss."):  # a stream or a follow-up
        return defined[0]
    plugins = entry_points(group=_ENTRY_POINTS)  # which reads a file of every installed package
    for plugin in plugins:
        if plugin.name == method:
            cls: type[Algorithm] = plugin.load()
            if not (isinstance(cls, type) and issubclass(cls, Algorithm)):
                raise ArgumentError(f"{plugin.value}, the method {method!r}, is not an Algorithm")
            return cls
    if defined:  # in the running program
        return defined[0]
    names = ", ".join([*BUILT_IN, *sorted(plugins.names)])
    raise ArgumentError(f"there is no method {method!r}; choose from {names}")


def _descendants(cls: Any) -> list[type[Algorithm]]:
    return [each for child in cls.__subclasses__() for each in (child, *_descendants(child))]


def make_algorithm(
    method: str, shape: tuple[int, int], n_columns: int, **keywords: Any
) -> Algorithm:
    return algorithm_class(method).from_settings(shape, n_columns, **keywords)
