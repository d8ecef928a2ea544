"""From a run's cells to its result: at its end, and on the way."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from streamcss.algorithms.observations import Observations
from streamcss.arguments import column_list
from streamcss.cells import Cells
from streamcss.data.spec import Spec
from streamcss.goals import goal_for
from streamcss.goals.panel import panel_rules
from streamcss.goals.tuning import ROWS_PER_COLUMN
from streamcss.goals.window import Window
from streamcss.model.choice_of_scale import with_scale_chosen, without_signed_logs
from streamcss.model.fit import fit, modelled, well_measured_rows
from streamcss.model.transform import Transform
from streamcss.numerics.arrays import DENSE_CELLS, evenly
from streamcss.numerics.projection import exact_coordinates, full_rows, span
from streamcss.results.inference import Provenance
from streamcss.results.outcome import Progress, StopReason
from streamcss.selection import Selection

if TYPE_CHECKING:
    from streamcss.algorithms.base import Algorithm

_MOSTLY = 0.7  # of a column's cells; with fewer, cross-validation cannot judge it yet


class Findings(NamedTuple):
    """What `choose` returns if it has more to say than its columns."""

    columns: Sequence[int]
    spec: Spec = Spec()
    stop_reason: StopReason | None = None
    provenance: Provenance = Provenance()
    progress: Progress = ()


def selection_from(run: "Algorithm", found: Findings) -> Selection:
    """Drops the columns that are of no use, and says why the run ended."""
    seen, chosen = run.seen, column_list("the method's choice", found.columns, run.shape[1])
    columns = [j for j in chosen if seen.sample().counts[j] or j in run.include]
    reason: StopReason = "n_columns" if len(columns) >= run.n_columns else "no_candidates"
    if (needed := explaining(seen, columns, run.n_columns, found.spec)) is not None:
        columns, reason = [j for j in columns if j in needed or j in run.include], "explained"
    elif found.stop_reason and columns == chosen:
        reason = found.stop_reason
    facts = run.run_state.matrix, run.method, run.seed, columns, reason, seen.spent
    provenance = found.provenance._replace(batches=seen.batches)
    return Selection(*facts, seen.index, found.spec, provenance, found.progress)


def provisional(run: "Algorithm", cells: Cells, spec: Spec) -> Selection:
    """What an unfinished run would choose from these cells. Nothing, while there is no value."""
    (n_rows, n_cols), count, matrix = run.shape, run.n_columns, run.run_state.matrix
    seen = Observations(run.shape, 0, cells.indexed(n_rows))
    settled = take_stock(seen, spec.for_matrix(matrix))
    spec = replace(settled, limits=None)
    sample, columns, can_be_scored = modelled(seen.sample(), spec)[0], [], False
    if len(sample.keys):
        in_use = spec.grown_from.columns if spec.grown_from else []
        kept = np.array(in_use or spec.include, np.int64)
        height = max(DENSE_CELLS // n_cols, ROWS_PER_COLUMN * count)
        rows = evenly(well_measured_rows(sample, kept), height)
        shares = np.isfinite(sample.dense(np.arange(n_cols), rows)).mean(axis=0)
        pool = run.candidates() & (sample.counts > 0)
        # Columns that have been measured as candidates are safer than any that only look good.
        if (tried := pool & (shares > _MOSTLY)).sum() + len(kept) >= count:
            pool = tried
        fitted = partial(fit, sample, spec, kept, n_columns=count)
        window, rules = Window.of(sample, rows, spec, count, fitted), panel_rules(spec, pool, count)
        columns = goal_for(spec, n_cols).choose(window, pool, count, rules, in_use)
        can_be_scored = shares[columns].sum() > _MOSTLY * len(columns)
    stored = {} if can_be_scored else dict.fromkeys(["estimated_r2", "r2_of_others", "score"])
    spent = len(cells) - len(run.run_state.settings.known)
    facts = matrix, run.method, run.seed, columns
    basis = seen.index, settled, Provenance(compared_columns=True)
    return Selection(*facts, "n_columns", spent, *basis, stored=stored, provisional=True)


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


def explaining(seen: Observations, columns: list[int], wanted: int, spec: Spec) -> list[int] | None:
    """Fewer than `wanted` of these columns that explain every measured cell, if any do."""
    transform, center = Transform.of(seen.sample(), spec), bool(spec.center)
    chosen = transform.forward(seen.in_hand(columns), np.array(columns, np.int64))
    design = np.column_stack([np.full(len(chosen), float(center)), np.nan_to_num(chosen)])
    spanning = span(design * full_rows(chosen)[:, None])[1]
    independent = [columns[place - 1] for place in spanning if place]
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
    return None if exact_coordinates(sample, chosen, center, seen.whole) is None else independent
