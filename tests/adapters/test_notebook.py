import nbformat
import pytest
from nbclient import NotebookClient


@pytest.mark.slow
def test_a_result_is_a_table_and_a_plot_is_drawn_once(tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    start = """
import pandas, streamcss
from streamcss_adapters import plots, synthetic
frame = pandas.DataFrame(synthetic.low_rank((30, 20), 2, noise=0.1)).add_prefix("<i>$")
result = streamcss.select(frame, 2, budget=0.5, seed=0, include=["<i>$7"])
result
"""
    plots = [
        "plots.plot_selection(result)",
        "f = plots.plot_selection(result)",
        "plots.plot_r2(result)",
    ]
    book = nbformat.v4.new_notebook(cells=[*map(nbformat.v4.new_code_cell, [start, *plots])])
    first, *others = NotebookClient(book, timeout=120).execute().cells
    html = first.outputs[-1].data["text/html"]
    assert "Estimated R² of the other columns in new rows: 0.9" in html
    assert "<td>7</td><td>&lt;i&gt;<span>$</span>7</td>" in html
    assert [sum("image/png" in out.get("data", ()) for out in c.outputs) for c in others] == [1] * 3
