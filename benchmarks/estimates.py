"""The error estimate's interval, and the regularised coefficients beside the paper's estimator."""

import numpy as np

from common import row, table
from matrices import command_line, load
from streamcss import reconstruction_error, select
from streamcss.numerics.coefficients import coefficients, least_squares_coordinates

RUNS = 200

if __name__ == "__main__":
    folder = command_line(__doc__).data
    table("matrix", "columns", "error", "by least squares", "interval holds it", "width / error")
    for name, count in [("camera", 25), ("pkis1", 16), ("davis", 8), ("hapmap", 10)]:
        matrix, runs = load(folder, name), []
        for seed in range(RUNS):
            result = select(matrix, count, budget=0.3, seed=seed)
            error, (_, low, high) = reconstruction_error(matrix, result), result.estimated_error
            result.coefficients = coefficients(
                result._sample, np.array(result.columns), result.C, least_squares_coordinates
            )
            plain = reconstruction_error(matrix, result)
            runs.append((error, plain, low <= error <= high, (high - low) / error))
        error, plain, held, width = np.mean(runs, axis=0)
        row(name, count, f"{error:.3f}", f"{plain:.3f}", f"{held:.1%}", f"{width:.0%}")
