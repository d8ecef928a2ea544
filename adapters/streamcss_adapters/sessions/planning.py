"""Logs new runs. There is one rule for what comes next: plan again from all the cells in hand,
those that are out, the spec, and what is left to spend. Extending, growing, correcting, late
results and a new revision of a method are all that rule."""

import hashlib
import json
import platform
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import replace
from math import inf, isclose, prod
from typing import Any

import numpy as np

import streamcss
from streamcss import Algorithm, ArgumentError, BudgetError, Cells
from streamcss.algorithms.base import option_defaults
from streamcss.algorithms.greedy.funds import TooLittleMoney
from streamcss.arguments import budget_in_cells, optional_count, optional_truth, real_number
from streamcss.data.description import Description
from streamcss.data.labelled import by_position
from streamcss.data.options import log_columns, with_holes
from streamcss.data.prices import Prices
from streamcss.data.spec import OPEN_OPTIONS, SCALE_OPTIONS
from streamcss_adapters.sessions.events import Described, Event, Measured, Note
from streamcss_adapters.sessions.journal import Journal
from streamcss_adapters.sessions.money import Spending, checked_limit
from streamcss_adapters.sessions.state import STOPPED, Run, State
from streamcss_adapters.sessions.view import DECIDED, RunView, made
from streamcss_adapters.storage.connection import now
from streamcss_adapters.storage.keys import joined, keys_of, positions, within
from streamcss_adapters.storage.lock import run_lock

# A new plan takes further rounds. So cells that were told unasked must be worth that, and enough
# must be left to plan with. Both are shares of the budget.
_LEAST_TOLD, _LEAST_LEFT = 0.05, 0.5


# A run that the caller asks for


def start(journal: Journal, algorithm: Algorithm, limit: float | None) -> int:
    """The run that the same call has started before, or else a new one."""
    matrix = journal.state.matrix
    shape = matrix.shape if algorithm.row_by_row else algorithm.shape

    def earlier() -> list[Run]:
        runs = journal.state.runs
        return [run for run in runs if run.shape == shape and _is_same_call(run, algorithm)]

    def begin(state: State) -> list[Event]:
        if earlier():  # another task has made the same call meanwhile
            return []
        run, money = new_run(state, algorithm, shape, "new"), state.spending(limit)
        known = Cells.in_index(algorithm.run_state.settings.known, algorithm.shape[0])
        if not algorithm.row_by_row:
            run.pending = np.setdiff1d(within(state.on_worklists(), shape), keys_of(known))
        if money.left is not None and money.left < (algorithm.max_spend or 0.0):
            run.called_with["max_spend"], run.options["max_spend"] = algorithm.max_spend, money.left
        if len(run.pending) or run.called_with:
            known = with_holes(known, *positions(run.pending), shape)
            run.decided = _decided(_afforded(run, known, "another run", money))
        return [*state.new_limit(limit), run, Measured(run.id, known, given=True)]

    if found := earlier():  # which may be from before the matrix grew
        algorithm.run_state.apply_to(matrix.resized(shape))
        journal.write(journal.state.higher_limit(limit))
    else:
        algorithm.run_state.apply_to(matrix)
        journal.load()
        journal.write(begin)
    return (found or earlier())[-1].id


def _is_same_call(run: Run, algorithm: Algorithm) -> bool:
    is_drawn = algorithm.run_state.settings.seed_was_drawn
    has_seed = run.seed_drawn if is_drawn else run.seed == algorithm.seed
    if not (has_seed and run.origin == "new" and run.method == algorithm.method):
        return False
    logged, given = run.options | run.called_with, _plain_options(algorithm)
    if not run.has_revision_of(algorithm):
        if algorithm.arguments:
            # The result that it starts from is often worked out anew, and then has other columns. A
            # new stream would go back to rows that are over, and a new follow-up would buy more.
            is_alike = algorithm.row_by_row or run.budget == algorithm.budget
            return is_alike and all(logged.get(name) == given[name] for name in algorithm.arguments)
        # An option that is left open now may have been fixed there.
        logged |= {name: None for name in OPEN_OPTIONS if given.get(name) is None}
    usual = option_defaults(type(algorithm).__mro__)

    def unusual(options: dict[str, Any]) -> dict[str, Any]:
        """An option that a later release adds is absent from older runs."""
        return {k: value for k, value in options.items() if value not in (None, usual.get(k))}

    call = algorithm.n_columns, algorithm.budget, _known_hash(algorithm), unusual(given)
    return call == (run.n_columns, run.budget, run.known_hash, unusual(logged))


def new_run(
    state: State, algorithm: Algorithm, shape: tuple[int, int], origin: str, **facts: Any
) -> Run:
    versions = {
        "streamcss": streamcss.__version__,
        "method": str(algorithm.revision),
        "numpy": np.__version__,
        "python": platform.python_version(),
        "platform": platform.platform(terse=True),
    }
    return Run(
        len(state.runs) + 1,
        origin,
        now(),
        algorithm.method,
        algorithm.n_columns,
        algorithm.budget,
        algorithm.seed,
        algorithm.run_state.settings.seed_was_drawn,
        _plain_options(algorithm),
        _known_hash(algorithm),
        versions,
        *shape,
        decided=_decided(algorithm),
        **facts,
    )


def _decided(algorithm: Algorithm) -> dict[str, Any]:
    return {name: getattr(algorithm.spec, name) for name in DECIDED}


def _plain_options(algorithm: Algorithm) -> dict[str, Any]:
    try:
        return dict(json.loads(json.dumps(algorithm.options, allow_nan=False)))
    except (TypeError, ValueError) as error:
        raise ArgumentError(f"a logged method's options must be plain JSON: {error}") from error


def _known_hash(algorithm: Algorithm) -> str:
    keys, values = algorithm.run_state.settings.known.entries()
    return hashlib.sha256(keys.astype(">i8").tobytes() + values.astype(">f8").tobytes()).hexdigest()


def _afforded(run: Run, known: Cells, what: str, money: Spending) -> Algorithm:
    """The algorithm for this plan. If the session's limit stands in its way, the error says so."""
    try:
        return made(run, known)
    except TooLittleMoney as error:
        if run.options["max_spend"] != money.left:
            raise
        raise BudgetError(money.how_to_afford(what, error.money), least=error.least) from None


# A run that follows on from another


def replan(
    view: RunView,
    origin: str,
    cells: int,
    own_money: float | None,
    changes: dict[str, Any],
    *,
    n_columns: int | None = None,
    matrix: Description | None = None,
    limit: float | None = None,
    check: Callable[[Algorithm], None] | None = None,
    **facts: Any,
) -> int:
    """Log the run that follows on from this one, with these `changes` to its options.

    The `matrix` and the session's `limit` are given if they change too. `check` may refuse it.
    """
    state = view.journal.load()
    view = RunView(view.journal, view.run.id)
    run, method, shape = view.run, view.method, (matrix or view.matrix).shape
    before, logged = (len(state.runs), run.n_rounds), view.logged(view.all_cells)
    options = run.options | method.following(logged, origin) | changes
    if options.get("settled") and changes.keys() & SCALE_OPTIONS:  # the rest is decided anew
        options["settled"] = options["settled"] | dict.fromkeys(SCALE_OPTIONS)
    count = n_columns or run.n_columns
    options["include"] = list(dict.fromkeys(options["include"]))[:count]
    money, events = state.spending(limit), state.new_limit(limit)
    if options.get("prices") is not None:
        limits = [each for each in (own_money, money.left) if each is not None]
        options["max_spend"] = min(limits, default=None)

    carried = cells_spent(state, run)
    if method.row_by_row:  # its successor asks for the open row again
        known, carried = method.remembered(logged)[1], carried - len(logged.open_columns)
    else:
        facts["pending"] = pending = within(state.keys_out(), shape)
        facts["awaited"] = joined(state.open_rounds(run.id).values())
        known = with_holes(view.all_cells.within(shape), *positions(pending), shape)
    plan = replace(run, n_columns=count, budget=cells, options=options)
    plan.shape = shape
    what = "the new rows and columns" if matrix else f"going on to {count} columns"
    algorithm = _afforded(plan, known, what, money)
    if check:
        check(algorithm)
    if matrix:
        events.append(Described(None, matrix, state.source))
    new = new_run(state, algorithm, shape, origin, parent=run.id, carried=carried, **facts)

    def add(state: State) -> Sequence[Event]:
        if (len(state.runs), state.run(run.id).n_rounds) != before:
            raise state.error(f"run {run.id} has been taken further meanwhile; try again")
        return *events, new, Measured(new.id, known, given=True)

    is_held = origin == "diverged" or run.result  # or has no need of a lock
    with nullcontext() if is_held else run_lock(view.journal.path, run.id):
        view.journal.write(add)
    return new.id


def _counted(state: State, run: Run) -> list[Run]:
    """The run, and the follow-ups and suggestions since, which count towards its total."""
    later = state.runs[run.id :] if run.algorithm_class.chooses else []
    return [run, *(each for each in later if each.is_follow_up)]


def cells_spent(state: State, run: Run) -> int:
    return run.carried + sum(map(state.cells_used, _counted(state, run)))


def money_left(run: Run) -> float | None:
    """Of the run's own `max_spend`."""
    own = run.asked_for.max_spend
    return own and max(own - _price(run, [run]), 0.0)


def _price(payer: Run, runs: list[Run]) -> float:
    keys = np.unique(joined(keys for run in runs for keys in run.round_keys()))
    return float(Prices(payer.asked_for.prices, payer.shape)(*positions(keys)).sum())


def replace_run(view: RunView, reason: str, money: float | None = None) -> int:
    """For one that cannot go on as planned. If it had finished, it buys only what it must."""
    run = view.run
    left = run.budget - view.state.cells_used(run)
    cells, money = 0 if run.result else left, money_left(run) if money is None else money
    try:
        successor = replan(view, "diverged", cells, money, {})
    except BudgetError as error:
        if not cells < error.least <= left:
            raise
        successor = replan(view, "diverged", error.least, money, {})
    view.journal.write([Note(run.id, "diverged", {"reason": reason})])
    return successor


def has_late_results(view: RunView) -> bool:
    """Whether cells that were told unasked call for a new plan."""
    run = view.run
    if not (run.told and view.method.chooses) or view.state.open_rounds(run.id):
        return False
    unasked = np.setdiff1d(joined(run.told), joined([keys_of(view.known), *run.round_keys()]))
    if not (len(unasked) and run.rounds):
        return bool(len(unasked))
    worth, left = len(unasked) / run.budget, 1 - run.asked / run.budget
    if own := run.asked_for.max_spend:
        worth = max(worth, view.state.price_of(unasked) / own)
        left = min(left, (money_left(run) or 0.0) / own)
    rounds_left = (run.asked_for.max_rounds or inf) - run.n_rounds
    return worth >= _LEAST_TOLD and left >= _LEAST_LEFT and rounds_left >= 2


def extend(
    journal: Journal,
    run: int | None = None,
    n_columns: int | None = None,
    budget: int | float | None = None,
    max_spend: float | None = None,
    center: bool | None = None,
    scale: bool | None = None,
    log: Any = None,
) -> int:
    """The run to go on with: the same, unless these ask for more, or for another scale."""
    view, limit = RunView(journal, journal.state.chooser(run).id), checked_limit(max_spend)
    state, old, spec = view.state, view.run, view.spec
    asked = state.going_on(run)
    scales = {
        "center": optional_truth("center", center),
        "scale": optional_truth("scale", scale),
        "log": log_columns(by_position({"log": log}, state.matrix)["log"], old.n_cols),
    }
    scales = {name: value for name, value in scales.items() if value is not None}
    if not view.method.chooses and (n_columns or budget is not None or scales):
        raise ArgumentError(f"a {old.method} cannot be extended; start another from its result")
    count = optional_count("n_columns", n_columns, least=old.n_columns) or old.n_columns
    call = {"n_columns": count, "budget": budget, "limit": limit} | scales
    for later in state.runs:  # the same command again leads to the same run
        if (later.parent, later.called_with) == (old.id, call):
            return later.id

    spent, total, own = cells_spent(state, old), old.carried + old.budget, money_left(old)
    cells, money = max(total - spent, 0), own if state.limit is None else None
    is_more, size = count > old.n_columns, prod(old.shape)
    if spec.prices is not None and isinstance(budget, float):  # a share of the whole price
        prices, lacking = Prices(spec.prices, old.shape), old.options.get("unavailable") or []
        available = prices.total - prices(*np.array(lacking, np.int64).reshape(-1, 2).T).sum()
        share = real_number("budget", budget, 1) * float(available)
        paid = _price(old, state.line(old) + _counted(state, old))
        if _exceeds(paid, share):
            raise ArgumentError(f"the money is the new total, and must be at least {paid:g}")
        cells, money = size, max(share - paid, 0.0)
        is_more |= _exceeds(money, own or 0.0)
        state.spending(limit).check("the rest of that share", money * is_more)
    elif budget is not None:
        if (wanted := budget_in_cells(budget, old.shape)) < spent:
            raise ArgumentError(f"budget is the new total, and must be at least {spent} cells")
        cells, money = wanted - spent, None
        was_cut_short = old.result is not None and old.result["stop_reason"] in STOPPED
        was_out_of_money = own is not None and total > wanted
        is_more |= wanted > total or (cells > 0 and (was_cut_short or was_out_of_money))
    elif limit is not None and spec.prices is not None and asked.result and view.method.chooses:
        used = state.spending()
        allowed = used.total + used.committed + (own or 0.0) if old.limit is None else old.limit
        if _exceeds(limit, allowed):
            cells, money, is_more = size, None, True

    changes: dict[str, Any] = {}
    if any(getattr(spec, name) != value for name, value in scales.items()):
        changes |= scales
        cells *= is_more or old.result is None  # on its own, that measures nothing
    elif not is_more:
        journal.write(state.new_limit(limit))
        # A follow-up keeps its columns, so a correction has to reach the run that chose them.
        if run is None and asked.result and old is not asked and view.is_outdated():
            return replace_run(view, "a value was corrected")
        return asked.id
    if old.result:  # with more columns, those chosen stay, unless a wrong value had a say in them
        stay = count > old.n_columns and not view.is_outdated()
        changes["include"] = state.line(old)[0].options["include"] + old.result["columns"] * stay
    try:
        return replan(
            view, "extended", cells, money, changes, n_columns=count, limit=limit, called_with=call
        )
    except BudgetError as error:
        if error.least <= cells:
            raise
        raise BudgetError(
            f"{spent:,} cells are spent, and going on to {count} columns takes a budget of at "
            f"least {spent + error.least} cells in all, not {spent + cells}",
            least=spent + error.least,
        ) from None


def _exceeds(amount: float, other: float) -> bool:
    return amount > other and not isclose(amount, other)
