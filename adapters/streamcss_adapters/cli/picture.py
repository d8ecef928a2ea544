"""`--plot FILE`."""

import argparse
from pathlib import Path

from streamcss import ArgumentError, Cells, Selection
from streamcss.data.description import Description
from streamcss.extras import require
from streamcss_adapters import plots
from streamcss_adapters.cli.overwriting import Output, add_overwrite

_FORMATS = (".png", ".svg", ".pdf")


def add_plot(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--plot", type=Path, metavar="FILE", help="draw it: .png, .svg or .pdf")
    add_overwrite(parser)


class Picture:
    """Made before a run, so that what would stop the drawing is found before anything is paid."""

    def __init__(self, arguments: argparse.Namespace) -> None:
        path: Path = arguments.plot
        if path.suffix.lower() not in _FORMATS or not path.parent.is_dir():
            raise ArgumentError(f"--plot needs a {', '.join(_FORMATS)} file in an existing folder")
        self._output = Output(path, arguments)
        self._output.check()
        self._figure = require("matplotlib.figure", "plot").Figure()

    def of_result(self, result: Selection) -> None:
        plots.plot_selection(result, self._figure)
        self._save()

    def of_cells(self, cells: Cells, matrix: Description) -> None:
        plots.draw_cells(cells, matrix, self._figure.subplots())
        self._save()

    def _save(self) -> None:
        with self._output.open(binary=True) as file:
            self._figure.savefig(file, format=self._output.path.suffix[1:].lower(), dpi=200)
