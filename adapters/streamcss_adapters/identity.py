"""A matrix's description as files and servers keep it, and whether two are of one matrix."""

import math
from dataclasses import replace
from typing import Any

from streamcss import Oracle
from streamcss.data.description import Description, describe


def identify(oracle: Oracle) -> Description:
    """With its identity."""
    about, identity = describe(oracle), getattr(oracle, "identity", None)
    rows, cols = (each and plain_labels(each) for each in (about.row_labels, about.col_labels))
    identity = None if identity is None else str(identity)
    return replace(about, row_labels=rows, col_labels=cols, identity=identity)


def plain_labels(labels: Any) -> list[Any]:
    """A label that is neither text nor a plain number becomes text."""

    def plain(label: Any) -> Any:
        number = type(label) in (int, float) and abs(label) < 2**63 and math.isfinite(label)
        return label if number else str(label)

    return list(map(plain, labels.tolist() if hasattr(labels, "tolist") else labels))


def difference(stored: Description, other: Description) -> str | None:
    if stored.shape != other.shape:
        return f"its shape is {stored.shape}, not {other.shape}"
    for ours, theirs in ((stored.rows, other.rows), (stored.cols, other.cols)):
        if (ours.labels is None) != (theirs.labels is None):
            return f"it has {'no ' * (ours.labels is None)}{ours.noun} labels, unlike this one"
        for place, (a, b) in enumerate(zip(ours.labels or (), theirs.labels or (), strict=True)):
            if str(a) != str(b):
                return f"its {ours.noun} {place} is labelled {a!r}, not {b!r}"
    if stored.identity != other.identity:
        return f"its identity is {stored.identity!r}, not {other.identity!r}"
    return None


def has_grown(matrix: Description, stored: Description, shapes: Any, instrument: Oracle) -> bool:
    """Whether it begins with the stored one, which has had these shapes."""
    common = min(matrix.shape[0], stored.shape[0]), min(matrix.shape[1], stored.shape[1])
    if difference(stored, replace(matrix.resized(common), identity=stored.identity)):
        return False
    of_part = getattr(instrument, "identity_of_part", None)
    if of_part and getattr(instrument, "identity", None) == matrix.identity != stored.identity:
        return stored.identity in map(of_part, shapes)
    # With neither labels nor an identity, a longer side may as well be a finer grid.
    sides = zip((matrix.rows, matrix.cols), stored.shape, strict=True)
    is_labelled = all(side.labels is not None or side.size == size for side, size in sides)
    return matrix.identity == stored.identity and (is_labelled or stored.identity is not None)
