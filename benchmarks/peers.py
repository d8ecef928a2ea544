"""What a user could do instead. The selectors take (matrix, count) and give column indices."""

import numpy as np
from scipy.linalg import qr
from scipy.linalg.interpolative import interp_decomp
from sklearn.linear_model import RidgeCV
from skmatter.feature_selection import CUR


def full_greedy(matrix, count):
    """Forward selection, written plainly."""
    residual, chosen = matrix.astype(float), []
    for _ in range(count):
        norms = (residual**2).sum(axis=0)
        short = np.linalg.qr(residual, mode="r")
        reach = (short @ short.T @ short * short).sum(axis=0)
        gains = np.where(norms > 1e-20 * norms.max(), reach / np.maximum(norms, 1e-300), -1)
        chosen.append(int(gains.argmax()))
        direction = residual[:, chosen[-1]] / np.sqrt(norms[chosen[-1]])
        residual -= np.outer(direction, direction @ residual)
    return chosen


def greedy_and_ridge(whole_rows, count, new):
    """Predicts `new` from the columns that greedy selection finds in some whole rows."""
    chosen = full_greedy(whole_rows - whole_rows.mean(axis=0), count)
    inputs = whole_rows[:, chosen]
    ridge = RidgeCV(alphas=np.logspace(-7, 3, 21) * inputs.var(axis=0).mean())
    predicted = ridge.fit(inputs, whole_rows).predict(new[:, chosen])
    predicted[:, chosen] = new[:, chosen]
    return predicted


def soft_impute(holes, random):
    """Mazumder, Hastie and Tibshirani's, about column means, tuned on a tenth of the cells."""
    seen, means = ~np.isnan(holes), np.nan_to_num(np.nanmean(holes, axis=0))
    centred, check = np.nan_to_num(holes - means), seen & (random.random(holes.shape) < 0.1)

    def settle(use, penalty, guess):
        for _ in range(60):
            u, s, vt = np.linalg.svd(np.where(use, centred, guess), full_matrices=False)
            last, guess = guess, u * (s - penalty).clip(0) @ vt
            if np.linalg.norm(guess - last) <= 0.002 * np.linalg.norm(guess):
                break
        return guess

    penalty, guess, least = np.linalg.norm(centred * ~check, 2), 0 * centred, np.inf
    for _ in range(10):
        trial = settle(seen & ~check, 0.6 * penalty, guess)
        if (error := np.linalg.norm((trial - centred)[check])) > least:
            break
        penalty, guess, least = 0.6 * penalty, trial, error
    return np.where(seen, holes, settle(seen, penalty, guess) + means)


def row_and_column_effects(holes):
    """Each is shrunk a little, so that a line with one cell does not just repeat it."""
    seen, overall, rows = ~np.isnan(holes), np.nanmean(holes), np.zeros((len(holes), 1))
    for _ in range(20):
        cols = np.nansum(holes - overall - rows, axis=0) / (seen.sum(axis=0) + 0.5)
        rows = np.nansum(holes - overall - cols, axis=1, keepdims=True)
        rows /= seen.sum(axis=1, keepdims=True) + 1
    return np.where(seen, holes, overall + rows + cols)


def cross_approximation(matrix, count):
    """Bebendorf's, with partial pivoting. It reads `count` whole rows and as many columns."""
    residual, unused, row = matrix.copy(), np.ones(len(matrix), dtype=bool), 0
    for _ in range(count):
        unused[row] = False
        col = np.abs(residual[row]).argmax()
        column = residual[:, col].copy()
        residual -= np.outer(column, residual[row] / column[row])
        row = np.where(unused, np.abs(column), -1).argmax()
    return matrix - residual


PEERS = {
    "pivoted QR": lambda matrix, count: qr(matrix, mode="r", pivoting=True)[1][:count],
    "interp_decomp": lambda matrix, count: interp_decomp(matrix, count)[0][:count],
    "skmatter CUR": lambda matrix, count: CUR(n_to_select=count).fit(matrix).selected_idx_,
    "full greedy": full_greedy,
}
