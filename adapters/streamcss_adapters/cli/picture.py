"""`--plot FILE`."""

import argparse
from pathlib import Path

from streamcss import ArgumentError, Cells, Selection
from streamcss.description import Description
from streamcss.extras import require
from streamcss_adapters import plots
from streamcss_adapters.cli.output import say
from streamcss_adapters.files.output.writing import replacing

_FORMATS = (".png", ".svg", ".pdf")


def add_plot(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--plot", type=Path, metavar="FILE", help="draw it: .png, .svg or .pdf")


class Picture:
    """Made before a run, so that what would stop the drawing is found before anything is paid."""

    def __init__(self, path: Path) -> None:
        if path.suffix.lower() not in _FORMATS or not path.parent.is_dir():
            raise ArgumentError(f"--plot needs a {', '.join(_FORMATS)} file in an existing folder")
        self._path, self._figure = path, require("matplotlib.figure", "plot").Figure()

    def of_result(self, result: Selection) -> None:
        plots.plot_selection(result, self._figure)
        self._save()

    def of_cells(self, cells: Cells, matrix: Description) -> None:
        plots.draw_cells(cells, matrix, self._figure.subplots())
        self._save()

    def _save(self) -> None:
        with replacing(self._path, binary=True) as file:
            self._figure.savefig(file, format=self._path.suffix[1:].lower(), dpi=200)
        say(f"Wrote {self._path}.")
