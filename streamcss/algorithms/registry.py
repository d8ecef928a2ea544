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


def algorithm_class(method: str) -> type[Algorithm]:
    """One that the running program has defined, or else that of an entry point."""
    for cls in _descendants(Algorithm):
        if "method" in vars(cls) and cls.method == method:
            return cls
    plugins = entry_points(group="streamcss.algorithms")  # which reads a file of every package
    for plugin in plugins.select(name=method):
        found: type[Algorithm] = plugin.load()
        if found not in _descendants(Algorithm):
            raise ArgumentError(f"{plugin.value}, the method {method!r}, is not an Algorithm")
        return found
    names = ", ".join([*BUILT_IN, *sorted(plugins.names)])
    raise ArgumentError(f"there is no method {method!r}; choose from {names}")


def _descendants(cls: Any) -> list[type[Algorithm]]:
    return [each for child in cls.__subclasses__() for each in (child, *_descendants(child))]


def make_algorithm(
    method: str, shape: tuple[int, int], n_columns: int, **keywords: Any
) -> Algorithm:
    return algorithm_class(method).from_settings(shape, n_columns, **keywords)
