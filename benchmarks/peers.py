"""Selectors that read the whole matrix. Each takes (matrix, count) and gives column indices."""

import numpy as np
from scipy.linalg import qr
from scipy.linalg.interpolative import interp_decomp
from skmatter.feature_selection import CUR


def full_greedy(matrix, count):
    """Forward selection, written plainly."""
    residual, chosen = matrix.astype(float), []
    for _ in range(count):
        norms = (residual**2).sum(axis=0)
        reach = ((residual.T @ residual) ** 2).sum(axis=0)
        gains = np.where(norms > 1e-20 * norms.max(), reach / np.maximum(norms, 1e-300), -1)
        chosen.append(int(gains.argmax()))
        direction = residual[:, chosen[-1]] / np.sqrt(norms[chosen[-1]])
        residual -= np.outer(direction, direction @ residual)
    return chosen


PEERS = {
    "pivoted QR": lambda matrix, count: qr(matrix, mode="r", pivoting=True)[1][:count],
    "interp_decomp": lambda matrix, count: interp_decomp(matrix, count)[0][:count],
    "skmatter CUR": lambda matrix, count: CUR(n_to_select=count).fit(matrix).selected_idx_,
    "full greedy": full_greedy,
}
