"""Minimises ‖Y − Y X‖² + λ Σ ‖row i of X‖ over X with a zero diagonal, given G = YᵀY.

Since ‖x‖ is the minimum of (‖x‖² / η + η) / 2 over η ≥ 0, X has a closed form (a ridge regression)
once each row's norm η is fixed. What remains is smooth and convex in those few numbers, and L-BFGS
solves it even when columns are nearly collinear, where proximal steps crawl. Rows join a working
set when they break the optimality condition.
"""

import numpy as np

from streamcss.numerics.arrays import Floats, Ints, Mask

_JOINING = 10  # rows at a time
_SLACK = 1e-6


class RowSparseFit:
    """Each `solve` starts from the last. `rows` are the rows of X that `coefficients` holds."""

    def __init__(self, gram: Floats, usable: Mask) -> None:
        self._gram, self._usable = gram, usable
        self._norms = np.zeros(len(gram))
        self.rows: Ints = np.empty(0, dtype=np.int64)
        self.coefficients: Floats = np.empty((0, len(gram)))
        self.largest_penalty = float(self._pulls().max())  # at and above it, X is zero

    def solve(self, penalty: float) -> Floats:
        """The norm of each row of X."""
        from scipy.optimize import minimize

        rows = np.flatnonzero(self._norms)
        while True:
            if len(rows):
                self._norms[rows] = minimize(
                    self._objective,
                    self._norms[rows],
                    args=(rows, penalty),
                    jac=True,
                    method="L-BFGS-B",
                    bounds=[(0, None)] * len(rows),
                    options={"maxiter": 300, "ftol": 1e-14, "gtol": _SLACK, "maxcor": 30},
                ).x
            self.rows, self.coefficients = rows, self._ridge(self._norms[rows], rows, penalty)
            pulls = self._pulls()
            pulls[rows] = 0.0
            joining = np.argsort(-pulls, kind="stable")[:_JOINING]
            joining = joining[pulls[joining] > penalty * (1 + _SLACK)]
            if not len(joining):
                return self._norms.copy()
            rows = np.union1d(rows, joining)

    def _pulls(self) -> Floats:
        """The norm of the loss's gradient in each row. A row may be zero while it is below λ."""
        gradient = self._gram - self._gram[:, self.rows] @ self.coefficients
        np.fill_diagonal(gradient, 0.0)
        return np.asarray(2 * np.linalg.norm(gradient, axis=1) * self._usable)

    def _ridge(self, norms: Floats, rows: Ints, penalty: float) -> Floats:
        root, own = np.sqrt(2 * norms / penalty)[:, None], np.arange(len(rows))
        inverse = np.linalg.inv(np.eye(len(rows)) + root * self._gram[np.ix_(rows, rows)] * root.T)
        solution = inverse @ (root * self._gram[rows])
        solution[:, rows] -= inverse * (solution[own, rows] / inverse[own, own])  # zero diagonal
        return np.asarray(root * solution)

    def _objective(self, norms: Floats, rows: Ints, penalty: float) -> tuple[float, Floats]:
        """Less a constant, and in units of λ / 2."""
        solution, gram = self._ridge(norms, rows, penalty), self._gram[rows]
        pull = 2 / penalty * (gram - gram[:, rows] @ solution)
        pull[np.arange(len(rows)), rows] = 0.0
        return norms.sum() - 2 / penalty * np.vdot(gram, solution), 1 - (pull**2).sum(axis=1)
