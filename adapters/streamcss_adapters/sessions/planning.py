"""Logs new runs. There is one rule for what comes next: plan again from all the cells in hand,
those that are out, the spec, and what is left to spend. Extending, growing, correcting, late
results and a new revision of a method are all that rule."""

import hashlib
import json
import platform
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, field
from math import inf, isclose, prod
from typing import Any

import numpy as np

import streamcss
from streamcss import Algorithm, ArgumentError, BudgetError, Cells
from streamcss.algorithms.greedy.funds import TooLittleMoney
from streamcss.algorithms.settings import option_defaults
from streamcss.arguments import budget_in_cells, optional_count, optional_truth, real_number
from streamcss.data.description import Description
from streamcss.data.options import log_columns, with_holes
from streamcss.data.prices import Prices
from streamcss.data.spec import OPEN_OPTIONS, SCALE_OPTIONS
from streamcss.numerics.arrays import Ints
from streamcss_adapters.sessions.events import Described, Event, Note, Started
from streamcss_adapters.sessions.journal import Journal
from streamcss_adapters.sessions.money import check_money, how_to_afford, new_limit
from streamcss_adapters.sessions.state import STOPPED, Run, Spending, State
from streamcss_adapters.sessions.view import RunView, made
from streamcss_adapters.storage.connection import now
from streamcss_adapters.storage.keys import NO_KEYS, joined, keys_of, positions
from streamcss_adapters.storage.lock import run_lock

# A new plan takes further rounds. So cells that were told unasked must be worth that, and enough
# must be left to plan with. Both are shares of the budget.
_LEAST_TOLD, _LEAST_LEFT = 0.05, 0.5


@dataclass
class Plan:
    """What the next run is to have."""

    origin: str
    cells: int
    money: float | None  # its own; the session's limit holds as well
    n_columns: int | None = None
    options: dict[str, Any] = field(default_factory=dict)  # that change
    matrix: Description | None = None  # if that grows
    limit: float | None = None  # the session's, if that changes
    called_with: dict[str, Any] = field(default_factory=dict)
    reason: str = ""
    check: Callable[[Algorithm], None] | None = None


def start(journal: Journal, algorithm: Algorithm, limit: float | None = None) -> int:
    """The run that the same call has started before, or else a new one."""
    state, shape = journal.state, journal.state.matrix.shape
    # It may be a run from before the matrix grew.
    earlier = [run for run in state.runs if _is_same_call(journal, run, algorithm, shape)]
    algorithm.run_state.apply_to(state.matrix.resized(earlier[-1].shape if earlier else shape))
    if earlier:
        if limit is not None and limit > (state.limit or 0.0):
            journal.write(new_limit(state, limit))
        return earlier[-1].id

    state = journal.load(whole=True)
    shape = shape if algorithm.row_by_row else algorithm.shape  # a new row need not be the last
    call, money, before = (
        started(state, algorithm, shape, "new"),
        state.spending(limit),
        len(state.runs),
    )
    if not algorithm.row_by_row:
        call.pending = np.setdiff1d(_within(state.on_worklists(), shape), keys_of(call.known))
    if money.left is not None and money.left < (algorithm.max_spend or 0.0):
        call.called_with, call.options["max_spend"] = {"max_spend": algorithm.max_spend}, money.left
    if len(call.pending) or call.called_with:
        call.known = with_holes(call.known, *positions(call.pending), shape)
        try:
            call.decided = _decided(
                made(call, shape, call.n_columns, call.budget, call.known, call.options)
            )
        except TooLittleMoney as error:
            raise _too_little("another run", error, money) from None

    def add(state: State) -> list[Event]:
        names = "origin", "seed", "options", "known_hash", "budget", "n_columns"
        for run in state.runs[before:]:  # another task may have made the same call
            if all(getattr(run, name) == getattr(call, name) for name in names):
                call.run = run.id
                return []
        call.run = len(state.runs) + 1
        return [*new_limit(state, limit), call]

    journal.write(add)
    assert call.run is not None
    return call.run


def _within(keys: Ints, shape: tuple[int, int]) -> Ints:
    rows, cols = positions(keys)
    return np.unique(keys[(rows < shape[0]) & (cols < shape[1])])


def _is_same_call(journal: Journal, run: Run, algorithm: Algorithm, shape: tuple[int, int]) -> bool:
    settings = algorithm.run_state.settings
    has_seed = run.seed_drawn if settings.seed_was_drawn else run.seed == algorithm.seed
    if (run.origin, run.method, True) != ("new", algorithm.method, has_seed):
        return False
    if run.shape != (shape if algorithm.row_by_row else algorithm.shape):
        return False
    logged, given = run.options | run.called_with, _plain_options(algorithm)
    is_current = run.versions.get("method", "1") == str(algorithm.revision)
    if not is_current and algorithm.arguments:
        # The result that it starts from is often worked out anew, and then has other columns. A new
        # stream would go back to rows that are over, and a new follow-up would buy more cells.
        is_alike = algorithm.row_by_row or run.budget == algorithm.budget
        return is_alike and all(logged.get(name) == given[name] for name in algorithm.arguments)
    # An option that a later release adds is absent from older runs, and may have been fixed there.
    usual = option_defaults(type(algorithm).__mro__)
    names = {*logged, *given} - {n for n in OPEN_OPTIONS if not is_current and given.get(n) is None}
    return (run.n_columns, run.budget, run.known_hash) == (
        algorithm.n_columns,
        algorithm.budget,
        _known_hash(algorithm),
    ) and all(
        logged.get(name) == given.get(name)
        or all(each.get(name) in (None, usual.get(name)) for each in (logged, given))
        for name in names
    )


def started(
    state: State,
    algorithm: Algorithm,
    shape: tuple[int, int],
    origin: str,
    parent: int | None = None,
) -> Started:
    settings = algorithm.run_state.settings
    versions = {
        "streamcss": streamcss.__version__,
        "method": str(algorithm.revision),
        "numpy": np.__version__,
        "python": platform.python_version(),
        "platform": platform.platform(terse=True),
    }
    return Started(
        run=len(state.runs) + 1,
        origin=origin,
        started=now(),
        method=algorithm.method,
        n_columns=settings.n_columns,
        budget=settings.budget,
        seed=settings.seed,
        seed_drawn=settings.seed_was_drawn,
        options=_plain_options(algorithm),
        known_hash=_known_hash(algorithm),
        versions=versions,
        n_rows=shape[0],
        n_cols=shape[1],
        decided=_decided(algorithm),
        known=Cells.in_index(settings.known, settings.shape[0]),
        parent=parent,
        carried=0,
    )


def _decided(algorithm: Algorithm) -> dict[str, Any]:
    return {name: getattr(algorithm.spec, name) for name in (*OPEN_OPTIONS, "reasons")}


def _plain_options(algorithm: Algorithm) -> dict[str, Any]:
    try:
        return dict(json.loads(json.dumps(algorithm.options, allow_nan=False)))
    except (TypeError, ValueError) as error:
        raise ArgumentError(f"a logged method's options must be plain JSON: {error}") from error


def _known_hash(algorithm: Algorithm) -> str:
    keys, values = algorithm.run_state.settings.known.entries()
    return hashlib.sha256(keys.astype(">i8").tobytes() + values.astype(">f8").tobytes()).hexdigest()


def replan(view: RunView, plan: Plan) -> int:
    """Log the run that follows on from this one."""
    view.journal.load(whole=True)
    view = RunView(view.journal, view.run.id)
    state, run, method, shape = (
        view.state,
        view.run,
        view.method,
        (plan.matrix or view.matrix).shape,
    )
    before, logged = (len(state.runs), run.n_rounds), view.logged(view.all_cells)
    options = run.options | method.following(logged, plan.origin) | plan.options
    if options.get("settled") and plan.options.keys() & SCALE_OPTIONS:  # the rest is decided anew
        options["settled"] = options["settled"] | dict.fromkeys(SCALE_OPTIONS)
    count = plan.n_columns or run.n_columns
    options["include"] = list(dict.fromkeys(options["include"]))[:count]
    money, limit = state.spending(plan.limit), new_limit(state, plan.limit)
    if options.get("prices") is not None:
        most = min(each for each in (plan.money, money.left, inf) if each is not None)
        options["max_spend"] = None if most == inf else most

    carried, pending, awaited = cells_spent(view), NO_KEYS, NO_KEYS
    if method.row_by_row:  # its successor asks for the open row again
        known, carried = method.remembered(logged)[1], carried - len(logged.open_columns)
    else:
        pending = _within(joined(state.out().values()), shape)
        awaited = joined(view.open_rounds.values())
        known = with_holes(view.all_cells.within(shape), *positions(pending), shape)
    try:
        algorithm = made(run, shape, count, plan.cells, known, options)
    except TooLittleMoney as error:
        if money.left is None or options["max_spend"] < money.left:
            raise
        what = "the new rows and columns" if plan.matrix else f"going on to {count} columns"
        raise _too_little(what, error, money) from None
    if plan.check is not None:
        plan.check(algorithm)
    event = started(state, algorithm, shape, plan.origin, run.id)
    event.carried, event.called_with = carried, plan.called_with
    event.pending, event.awaited = pending, awaited

    def add(state: State) -> list[Event]:
        if (len(state.runs), state.run(run.id).n_rounds) != before:
            raise state.error(f"run {run.id} has been taken further meanwhile; try again")
        grown = [Described(None, plan.matrix, state.source)] * bool(plan.matrix)
        why = [Note(run.id, "diverged", {"reason": plan.reason})] * bool(plan.reason)
        return [*limit, *grown, *why, event]

    is_held = plan.origin == "diverged" or run.result is not None  # or has no need of a lock
    with nullcontext() if is_held else run_lock(view.journal.path, run.id):
        view.journal.write(add)
    return before[0] + 1


def _too_little(what: str, error: TooLittleMoney, money: Spending) -> BudgetError:
    return BudgetError(how_to_afford(what, error.money, money), least=error.least)


def _counted(view: RunView) -> list[Run]:
    """The run, and the follow-ups and suggestions since, which count towards its total."""
    later = (RunView(view.journal, run.id) for run in view.state.runs[view.run.id :])
    others = [each.run for each in later if not (each.method.chooses or each.method.row_by_row)]
    return [view.run, *others * view.method.chooses]


def cells_spent(view: RunView) -> int:
    return view.run.carried + sum(map(view.state.cells_used, _counted(view)))


def money_left(view: RunView) -> float | None:
    """Of the run's own `max_spend`."""
    if (own := view.spec.max_spend) is None:
        return None
    return max(own - _price(view, [view.run]), 0.0)


def _price(view: RunView, runs: list[Run]) -> float:
    keys = np.unique(joined(each.keys for run in runs for each in run.rounds))
    return float(Prices(view.spec.prices, view.run.shape)(*positions(keys)).sum())


def replace_run(view: RunView, reason: str, money: float | None = None) -> int:
    """For one that cannot go on as planned. If it had finished, it buys only what it must."""
    left = view.run.budget - view.state.cells_used(view.run)
    money = money_left(view) if money is None else money
    plan = Plan("diverged", 0 if view.run.result else left, money, reason=reason)
    try:
        return replan(view, plan)
    except BudgetError as error:
        if not plan.cells < error.least <= left:
            raise
        plan.cells = error.least
        return replan(view, plan)


def has_late_results(journal: Journal, run: Run) -> bool:
    """Whether cells that were told unasked call for a new plan."""
    view = RunView(journal, run.id)
    if not view.method.chooses or view.open_rounds:
        return False
    unasked = np.setdiff1d(
        run.unasked, joined([keys_of(view.known), *(r.keys for r in run.rounds)])
    )
    if not (len(unasked) and run.rounds):
        return bool(len(unasked))
    worth, left = len(unasked) / run.budget, 1 - run.asked / run.budget
    if own := view.spec.max_spend:
        worth = max(worth, view.state.price_of(unasked) / own)
        left = min(left, (money_left(view) or 0.0) / own)
    rounds_left = (view.spec.max_rounds or inf) - run.n_rounds
    return worth >= _LEAST_TOLD and left >= _LEAST_LEFT and rounds_left >= 2


def chooser(journal: Journal, number: int | None) -> RunView:
    """That run; or, for a follow-up, the latest earlier one that chose columns, if there is one."""
    view = RunView(journal, journal.state.going_on(number).id)
    if not (view.method.chooses or view.method.row_by_row):
        for run in reversed(view.state.runs[: view.run.id]):
            if (earlier := RunView(journal, run.id)).method.chooses:
                return earlier
    return view


def extend(
    journal: Journal,
    number: int | None,
    n_columns: int | None,
    budget: int | float | None,
    limit: float | None,
    scale: dict[str, Any],
) -> int:
    """The run to go on with: the same, unless these ask for more, or for another scale."""
    asked = RunView(journal, journal.state.going_on(number).id)
    scale = {name: value for name, value in scale.items() if value is not None}
    view, changes_plan = chooser(journal, number), bool(n_columns or budget is not None or scale)
    run, state, spec = view.run, view.state, view.spec
    if not view.method.chooses and changes_plan:
        raise ArgumentError(f"a {run.method} cannot be extended; start another from its result")
    for name, value in scale.items():
        scale[name] = (
            log_columns(value, run.n_cols) if name == "log" else optional_truth(name, value)
        )
    count = optional_count("n_columns", n_columns, least=run.n_columns) or run.n_columns
    spent, total, own = cells_spent(view), run.carried + run.budget, money_left(view)
    plan = Plan("extended", max(total - spent, 0), own if state.limit is None else None, count)
    plan.limit, plan.called_with = (
        limit,
        {"n_columns": count, "budget": budget, "limit": limit} | scale,
    )
    for later in state.runs[run.id :]:  # the same command again leads to the same run
        if (later.parent, later.called_with) == (run.id, plan.called_with):
            return later.id
    is_more, size = count > run.n_columns, prod(run.shape)
    if spec.prices is not None and isinstance(budget, float):  # a share of the whole price
        prices, lacking = Prices(spec.prices, run.shape), run.options.get("unavailable") or []
        available = prices.total - prices(*np.array(lacking, np.int64).reshape(-1, 2).T).sum()
        share = real_number("budget", budget, 1) * float(available)
        paid = _price(view, state.line(run)[:-1] + _counted(view))
        if share < paid and not isclose(share, paid):
            raise ArgumentError(f"the money is the new total, and must be at least {paid:g}")
        plan.cells, plan.money = size, max(share - paid, 0.0)
        is_more |= plan.money > (own or 0.0) and not isclose(plan.money, own or 0.0)
        check_money("the rest of that share", plan.money * is_more, state.spending(limit))
    elif budget is not None:
        if (wanted := budget_in_cells(budget, run.shape)) < spent:
            raise ArgumentError(f"budget is the new total, and must be at least {spent} cells")
        plan.cells, plan.money = wanted - spent, None
        was_cut_short = run.result is not None and run.result["stop_reason"] in STOPPED
        is_more |= wanted > total or (
            wanted > spent and (was_cut_short or (own is not None and total > wanted))
        )
    elif limit is not None and spec.prices is not None and asked.run.result and view.method.chooses:
        money = state.spending()
        allowed = money.total + money.committed + (own or 0.0) if run.limit is None else run.limit
        if limit > allowed and not isclose(limit, allowed):
            plan.cells, plan.money, is_more = size, None, True
    if any(getattr(spec, name) != value for name, value in scale.items()):
        plan.options = scale
        plan.cells *= is_more or run.result is None  # on its own, that measures nothing
    elif not is_more:
        journal.write(new_limit(state, limit))
        # A follow-up keeps its columns, so a correction has to reach the run that chose them.
        if number is None and asked.run.result and run is not asked.run and view.is_outdated():
            return replace_run(view, "a value was corrected")
        return asked.run.id

    plan.options = plan.options | _kept_columns(view, count)
    try:
        return replan(view, plan)
    except BudgetError as error:
        if error.least <= plan.cells:
            raise
        raise BudgetError(
            f"{spent:,} cells are spent, and going on to {count} columns takes a budget of at "
            f"least {spent + error.least} cells in all, not {spent + plan.cells}",
            least=spent + error.least,
        ) from None


def _kept_columns(view: RunView, count: int) -> dict[str, Any]:
    """With more columns, those chosen before stay, unless a wrong value had a say in them."""
    run = view.run
    if run.result is None:
        return {}
    stay = count > run.n_columns and not view.is_outdated()
    return {"include": view.state.line(run)[0].options["include"] + run.result["columns"] * stay}
