"""All of streamcss that touches the world: matrices, files, databases and instruments."""

from streamcss_adapters import synthetic
from streamcss_adapters.instruments.simulated import SimulatedMatrix

__all__ = ["SimulatedMatrix", "synthetic"]
