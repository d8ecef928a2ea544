"""Ridge regression on a kernel's landmarks, with the error of leaving each line out."""

import numpy as np

from streamcss.numerics.arrays import Floats, divide


def distances_between(points: Floats, landmarks: Floats) -> Floats:
    squares = (points**2).sum(axis=1)[:, None] + (landmarks**2).sum(axis=1)
    return np.asarray(np.sqrt(np.maximum(squares - 2 * points @ landmarks.T, 0.0)))


def whitening(among_landmarks: Floats) -> Floats:
    """Times this, a kernel's values at the landmarks are a basis in which it is a dot product."""
    powers, axes = np.linalg.eigh(among_landmarks)
    return np.asarray(axes[:, powers > 1e-8] / np.sqrt(powers[powers > 1e-8]))


class Ridge:
    """For many targets and penalties, on one `basis` of lines × terms."""

    def __init__(self, basis: Floats, is_orthogonal: bool = False) -> None:
        if is_orthogonal:
            self._powers, self._axes = (basis**2).sum(axis=0), np.eye(basis.shape[1])
        elif len(basis) < basis.shape[1]:  # far quicker, and few lines are the usual case
            powers, lines = np.linalg.eigh(basis @ basis.T)
            kept = powers > 1e-10 * powers.max(initial=0.0)
            self._powers, self._axes = powers[kept], basis.T @ lines[:, kept] / powers[kept] ** 0.5
        else:
            self._powers, self._axes = np.linalg.eigh(basis.T @ basis)
        self._basis = basis @ self._axes

    def best(
        self, targets: Floats, penalties: Floats, metric: Floats
    ) -> tuple[float, Floats, float]:
        """The penalty that errs least, by this metric, when each line is predicted from the others.
        With it come those errors, and the share of the targets' squares that it removes."""
        shrinkages = 1 / (self._powers + penalties[:, None])
        fitted = self._basis @ (shrinkages[:, :, None] * (self._basis.T @ targets))
        leverages = shrinkages @ self._basis.T**2
        errors = (targets - fitted) * divide(1, 1 - leverages)[:, :, None]
        squares = (errors @ metric * errors).sum(axis=(1, 2))
        at, whole = squares.argmin(), (targets @ metric * targets).sum()
        return penalties[at], errors[at], float(divide(whole - squares[at], whole))

    def doubt(self, basis: Floats, penalty: float) -> Floats:
        """Of the fit at these lines, as a multiple of the noise's variance."""
        inside = (basis @ self._axes) ** 2
        outside = np.maximum((basis**2).sum(axis=1) - inside.sum(axis=1), 0.0)
        return np.asarray(inside @ (1 / (self._powers + penalty)) + outside / penalty)

    def weights(self, targets: Floats, penalty: float) -> Floats:
        return np.asarray(self._axes / (self._powers + penalty) @ (self._basis.T @ targets))
