import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from PIL import Image

from streamcss import select
from streamcss_adapters import synthetic
from streamcss_adapters.plots import plot_cells, plot_columns, plot_selection

M = synthetic.low_rank((40, 60), 5, noise=0.2)
FRAME = pd.DataFrame(M).add_prefix(r"$\oops{$ ")
RESULT = select(FRAME, 5, budget=0.5, seed=0)
RUN = ["--columns", 5, "--budget", 0.5, "--seed", 0]


def test_the_pictures_show_the_result(tmp_path):
    figure = plot_selection(RESULT, Figure())
    cells, columns, error = figure.axes[:3]
    mask = np.zeros(M.shape)
    mask[RESULT.measured.rows, RESULT.measured.cols] = 1
    np.testing.assert_array_equal(cells.images[0].get_array(), mask)
    np.testing.assert_array_equal(columns.images[0].get_array(), RESULT.C)
    assert [label.get_text() for label in columns.get_xticklabels()] == RESULT.labels
    assert error.lines[0].get_xydata()[-1].tolist() == [
        RESULT.cells_measured,
        RESULT.estimated_error.value,
    ]
    np.testing.assert_array_equal(figure.axes[3].lines[0].get_ydata()[1:], RESULT.r2_curve.value)
    figure.savefig(tmp_path / "labels-are-not-formulas.png")


def test_a_large_matrix_is_binned():
    result = select(np.ones((3, 5000)), 1, budget=1.0, method="uniform")
    shares = plot_cells(result, Figure().subplots()).images[0].get_array()
    assert shares.shape[1] <= 600
    assert (shares == 1).all()


@pytest.mark.slow
@pytest.mark.parametrize("matrix", [np.zeros((9, 9)), M * 1e300, M[:, :1]])
def test_odd_results_can_be_drawn(matrix, tmp_path):
    plot_selection(select(matrix, 1, budget=1.0), Figure()).savefig(tmp_path / "odd.png")
    assert np.asarray(Image.open(tmp_path / "odd.png").convert("L")).min() < 50


@pytest.mark.slow
def test_plot_on_select_and_show(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("m.npy", M)
    assert (
        "--plot needs" in cli("select", "m.npy", *RUN, "--session", "r.db", "--plot", "a.doc").err
    )
    assert not (tmp_path / "r.db").exists()
    cli("select", "m.npy", *RUN, "--session", "r.db", "--plot", "a.png")
    cli("show", "r.db", "--plot", "b.png")
    np.testing.assert_array_equal(Image.open("a.png"), Image.open("b.png"))
    cli("init", "new.db", "--shape", 40, 60, *RUN)
    assert cli("show", "new.db", "--plot", "c.svg").code == 0
    assert "0 cells measured" in (tmp_path / "c.svg").read_text()


def test_a_result_as_data_frames():
    assert RESULT.to_frame()["label"].tolist() == RESULT.labels
    pd.testing.assert_frame_equal(
        RESULT.to_frame("C"), FRAME[RESULT.labels], check_index_type=False
    )
    rebuilt = RESULT.to_frame("C") @ RESULT.to_frame("coefficients")
    assert list(rebuilt.columns) == list(FRAME.columns)
    np.testing.assert_allclose(rebuilt, RESULT.reconstruct(), atol=1e-15)


def test_a_missing_extra_gives_one_line(tmp_path):
    program = "import sys; sys.modules['matplotlib'] = None; import streamcss_adapters.__main__"
    words = ["select", "m.npy", *map(str, RUN), "--plot", "a.png"]
    done = subprocess.run(
        [sys.executable, "-c", program, *words], capture_output=True, text=True, cwd=tmp_path
    )
    (line,) = done.stderr.splitlines()
    assert 'this needs matplotlib: run pip install ".[plot]"' in line


def test_few_rows_are_labelled_and_cells_are_not_smoothed():
    frame = pd.DataFrame(synthetic.low_rank((12, 60), 2, noise=0.1)).rename(index="site {}".format)
    for draw in (plot_cells, plot_columns):
        ax = draw(select(frame, 2, budget=0.5, seed=0), Figure().subplots())
        assert [label.get_text() for label in ax.get_yticklabels()] == list(frame.index)
        assert ax.images[0].get_interpolation() == "none"
