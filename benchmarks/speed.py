"""The whole `select` call beside tools that read every cell."""

from functools import partial

from scipy.linalg.interpolative import interp_decomp

from common import large_matrix, row, seconds, table
from streamcss import select, selection_error

if __name__ == "__main__":
    matrix = large_matrix()
    peer = seconds(partial(interp_decomp, matrix, 50), 3)
    table("2,000 x 20,000, 50 columns", "seconds", "times faster than interp_decomp", "error")
    row("interp_decomp", f"{peer:.2f}", 1, "")
    for method in ("iterative", "norm", "leverage"):
        run = partial(select, matrix, 50, budget=0.1, method=method, seed=0)
        ours = seconds(run, 3)
        row(method, f"{ours:.2f}", f"{peer / ours:.1f}", f"{selection_error(matrix, run()):.3f}")
