"""From what a method found to the result: drop what is useless, and say why the run ended."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from streamcss.algorithms.observations import Observations
from streamcss.algorithms.settings import Settings
from streamcss.arguments import column_list
from streamcss.data.description import Description
from streamcss.data.spec import Spec
from streamcss.model.choice_of_scale import with_scale_chosen, without_signed_logs
from streamcss.model.transform import Transform
from streamcss.numerics.projection import exact_coordinates, full_rows, span
from streamcss.results.inference import Provenance
from streamcss.selection import Progress, Selection, StopReason


class Findings(NamedTuple):
    """What `choose` returns if it has more to say than its columns."""

    columns: Sequence[int]
    stop_reason: StopReason | None = None
    provenance: Provenance = Provenance()
    progress: Progress = ()
    spec: Spec = Spec()


def selection_from(
    found: Findings, method: str, settings: Settings, seen: Observations, matrix: Description
) -> Selection:
    chosen = column_list("the method's choice", found.columns, settings.shape[1])
    values, required = seen.in_hand(chosen), settings.include
    useful = ~np.isnan(values).all(axis=0) | np.isin(chosen, required)
    columns = [column for column, keep in zip(chosen, useful, strict=True) if keep]
    reason: StopReason = "n_columns" if len(columns) >= settings.n_columns else "no_candidates"
    needed = _enough(seen, columns, settings.n_columns, found.spec)
    if needed is not None:
        columns = [j for at, j in enumerate(columns) if at in needed or j in required]
        reason = "explained"
    elif found.stop_reason and useful.all():
        reason = found.stop_reason
    facts = (method, settings.seed, columns, reason, seen.spent)
    provenance = found.provenance._replace(batches=seen.batches)
    return Selection(matrix, *facts, seen.index, found.spec, provenance, found.progress)


def take_stock(seen: Observations, spec: Spec, in_passing: bool = False) -> Spec:
    """Sets aside the readings that look wrong, and returns the spec with the scale that the others
    call for. On another scale, other readings stand out.

    Between two rounds, `in_passing`, a look at the last one is enough.
    """
    seen.screen(spec, in_passing)
    chosen = without_signed_logs(with_scale_chosen(spec, seen.sample()), seen.sample())
    if (chosen.scale, chosen.log) != (spec.scale, spec.log) and (chosen.scale or chosen.log):
        seen.screen(chosen)
    return chosen


def is_explained(seen: Observations, columns: list[int], spec: Spec) -> bool:
    return _enough(seen, columns, len(columns) + 1, spec) is not None


def _enough(seen: Observations, columns: list[int], wanted: int, spec: Spec) -> list[int] | None:
    """The places of fewer than `wanted` columns that explain every measured cell, if any do."""
    transform = Transform.of(seen.sample(), spec)
    chosen = transform.forward(seen.in_hand(columns), np.array(columns, dtype=np.int64))
    design = np.column_stack(
        [np.full(len(chosen), float(bool(spec.center))), np.nan_to_num(chosen)]
    )
    spanning = span(design * full_rows(chosen)[:, None])[1]
    independent = [place - 1 for place in spanning if place]
    if len(independent) >= wanted:
        return None
    if len(spanning) >= full_rows(chosen).sum() > 0:
        # They fit these rows whatever the other columns hold, which says nothing of new rows.
        if spec.predicts_new_rows:
            return None
        if len(spanning) == seen.shape[0]:
            return independent
    sample = transform.of_sample(seen.sample())
    if not len(sample.keys) or not seen.asked.all():
        return None
    exact = exact_coordinates(sample, chosen, bool(spec.center), seen.whole)
    return None if exact is None else independent
