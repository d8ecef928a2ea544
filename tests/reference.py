"""The paper's formulas, written plainly on dense arrays. They share no code with the package."""

import numpy as np


def selection_error(matrix, columns):
    chosen = matrix[:, list(columns)]
    left = matrix - chosen @ np.linalg.lstsq(chosen, matrix, rcond=None)[0]
    return np.linalg.norm(left) / np.linalg.norm(matrix)


def fit_on_samples(matrix, mask, chosen):
    """Algorithm 2's approximation: each column by least squares on its own sampled rows."""
    fitted = np.zeros(matrix.shape)
    for j in range(matrix.shape[1]):
        rows = mask[:, j]
        fitted[:, j] = chosen @ np.linalg.lstsq(chosen[rows], matrix[rows, j], rcond=None)[0]
    return fitted


def iterative_probabilities(matrix, mask, columns):
    """Algorithm 2, lines 5 to 7: every column's residual, brought up to date."""
    fitted = fit_on_samples(matrix, mask, matrix[:, list(columns)]) if len(columns) else 0
    residuals = (((matrix - fitted) * mask) ** 2).sum(axis=0) / mask.sum(axis=0)
    return residuals / residuals.sum()


def leverage_scores(rows, k):
    return (np.linalg.svd(rows, full_matrices=False)[2][:k] ** 2).sum(axis=0)


def full_greedy(matrix, count):
    chosen = []
    for _ in range(count):
        others = [j for j in range(matrix.shape[1]) if j not in chosen]
        chosen.append(min(others, key=lambda j: selection_error(matrix, [*chosen, j])))
    return chosen


def block_omp(matrix, mask, count):
    filled, chosen = matrix * mask, []
    residual = filled
    for _ in range(count):
        scores = np.linalg.norm(filled.T @ (mask * residual), axis=1)
        scores[chosen] = -1
        chosen.append(int(scores.argmax()))
        residual = filled - filled[:, chosen] @ np.linalg.pinv(filled[:, chosen]) @ filled
    return chosen


def cross_approximation(matrix, count):
    """From `count` rows and columns, with complete pivoting, which has to read every cell."""
    residual = matrix.copy()
    for _ in range(count):
        row, col = np.unravel_index(np.abs(residual).argmax(), residual.shape)
        residual -= np.outer(residual[:, col], residual[row]) / residual[row, col]
    return matrix - residual


def row_and_column_effects(holes):
    seen, rows, overall = ~np.isnan(holes), np.zeros((len(holes), 1)), np.nanmean(holes)
    for _ in range(10):
        cols = np.nansum(holes - overall - rows, axis=0) / (seen.sum(axis=0) + 1)
        rows = (np.nansum(holes - overall - cols, axis=1) / (seen.sum(axis=1) + 1))[:, None]
    return np.where(seen, holes, overall + rows + cols)
