"""Adds rows or columns to a session's matrix, and logs the run that goes on to measure them."""

import warnings
from collections.abc import Callable, Sequence
from contextlib import nullcontext, suppress
from dataclasses import replace
from math import prod
from typing import Any

import numpy as np

from streamcss import Algorithm, ArgumentError, BudgetError, FollowUp, ProtocolError, RowStream
from streamcss.algorithms.greedy.purse import TooLittleMoney
from streamcss.algorithms.labelled import by_position
from streamcss.arguments import budget_in_cells, matrix_shape
from streamcss.description import Axis, Description
from streamcss.matching import after_growth, without_new_lines
from streamcss.prices import Prices
from streamcss_adapters.errors import StorageError
from streamcss_adapters.identity import difference, plain_labels
from streamcss_adapters.sessions.account import (
    Account,
    amount,
    is_limited_by_cells,
    planned_money,
    with_new_limit,
)
from streamcss_adapters.sessions.by_hand import advance
from streamcss_adapters.sessions.history import History
from streamcss_adapters.sessions.replaying import read_outline
from streamcss_adapters.sessions.successors import follow_on, last_round, latest_in_line
from streamcss_adapters.storage.database import FilePath
from streamcss_adapters.storage.keys import positions
from streamcss_adapters.storage.lock import run_lock
from streamcss_adapters.storage.money import load_limit, save_limit
from streamcss_adapters.storage.store import Store


async def planned_growth(
    store: Store,
    row_labels: Sequence[Any],
    col_labels: Sequence[Any],
    shape: Any,
    max_spend: float | None = None,
) -> tuple[History, Description] | None:
    """The latest run, and the matrix with what is added to it. None if that was added before."""
    history = await (await History.load(store, None)).of_the_choice()
    old, now = history.matrix, store.matrix
    sizes, first = (None, None) if shape is None else matrix_shape(shape), history.line[0]
    later = {*now.rows.names()[first.n_rows :]}, {*now.cols.names()[first.n_cols :]}
    had = {*plain_labels(row_labels)} <= later[0] and {*plain_labels(col_labels)} <= later[1]
    had &= shape is None or (shape[0] <= old.shape[0] and shape[1] <= old.shape[1])
    if had and old.shape == now.shape != (first.n_rows, first.n_cols):
        warnings.warn("the matrix has grown by these already, so nothing is added", stacklevel=3)
        if max_spend is not None and max_spend > (await store.read(load_limit) or 0.0):
            await store.write(save_limit, max_spend)  # for a run that the limit has stopped
        return None
    if history.run.result is None and history.run.method in (RowStream.method, FollowUp.method):
        raise ProtocolError(f"run {history.run.id} has to finish before the matrix can grow")
    rows = _grown(old.rows, now.rows, row_labels, sizes[0])
    cols = _grown(old.cols, now.cols, col_labels, sizes[1])
    if (rows.size, cols.size) == old.shape:
        raise ArgumentError("nothing is added: name the new rows or columns, or give the new shape")
    if history.is_outdated() and history.run.method not in (RowStream.method, FollowUp.method):
        await advance(store, history.run.id)  # or a column that a wrong value brought in would stay
        history = await History.load(store, await latest_in_line(store, history.run.id))
    labels: dict[str, Any] = {"row_labels": rows.labels, "col_labels": cols.labels}
    return history, replace(now, shape=matrix_shape((rows.size, cols.size)), **labels)


async def has_grown_from(path: FilePath, matrix: Description) -> bool:
    """Whether the file's matrix was this one for an earlier run."""
    with suppress(StorageError):  # opening the file in earnest will tell what is wrong
        now, runs = await read_outline(path)
        if (
            now
            and now.shape != matrix.shape
            and matrix.shape in [(r.n_rows, r.n_cols) for r in runs]
        ):
            return not difference(now.resized(matrix.shape), matrix)
    return False


async def grow(
    history: History,
    matrix: Description,
    cells: int | float,
    prices: Any,
    features: dict[str, Any],
    max_spend: float | None = None,
    check: Callable[[Algorithm], None] | None = None,
) -> int:
    """`cells` is a number, or a share of the new ones. Returns the number.

    `features` may have `row_features` and `column_features`.
    """
    changes = {}
    for old, new_axis in ((history.matrix.rows, matrix.rows), (history.matrix.cols, matrix.cols)):
        name = f"{old.noun}_features"
        stored, given = history.run.options.get(name), features.get(name)
        if given is not None:
            changes[name] = after_growth(stored, given, old, new_axis).plain()
        elif stored is not None:
            changes[name] = without_new_lines(stored, old, new_axis).plain()
    new = prod(matrix.shape) - prod(history.matrix.shape)
    count = budget_in_cells(cells, (new, 1) if isinstance(cells, float) else matrix.shape)
    prices = by_position({"prices": prices}, matrix)["prices"]
    own = history.run.options.get("prices")
    if prices is None and own is not None and np.shape(own) not in (matrix.shape, matrix.shape[1:]):
        raise ArgumentError(
            f"the new cells have no prices: give one for each of the {matrix.shape[1]:,} columns, "
            "old and new, or for each cell, with --prices (in Python, prices)"
        )
    is_priced = prices is not None or own is not None
    account = await with_new_limit(history.store, max_spend, is_priced)
    store, run = history.store, history.run
    with run_lock(store.database.path, run.id) if run.result is None else nullcontext():
        if run.result is None:  # it may have gone further before it was locked
            history = await History.load(store, run.id)
            if await latest_in_line(store, run.id) != run.id:
                raise store.database.error(f"run {run.id} has been replaced meanwhile; try again")
        budget, money = run.carried + history.answered() + count, None
        if history.run.result is None:
            budget, money, account = _pooled(history, matrix, count, prices, account)
        if is_priced and account.limit is not None:
            money = account.left if money is None else min(money, account.left)
        plan: dict[str, Any] = {
            "money": money,
            "prices": prices,
            "changes": changes,
            "account": account,
            "check": check,
        }
        try:
            await follow_on(history, "grown", run.n_columns, budget, matrix, **plan)
        except TooLittleMoney as error:
            raise BudgetError(
                f"the run's own money and the price of {count:,} new cells come to "
                f"{amount(money or 0.0)}, but it needs at least {amount(error.money)}; "
                "give it more cells",
                least=error.least,
            ) from None
    store.matrix = matrix
    return count


def _pooled(
    history: History, matrix: Description, count: int, prices: Any, account: Account
) -> tuple[int, float | None, Account]:
    """An unfinished run's budget and own money, with `count` new cells added to each; and the
    account, with the round that is out paid for."""
    run, old_size, size = history.run, prod(history.matrix.shape), prod(matrix.shape)
    budget, table = run.carried + run.budget + count, run.options.get("prices")
    if table is None and prices is None:
        return budget, None, account
    grown = Prices(table if prices is None else prices, matrix.shape)
    out = last_round(history)
    account = replace(
        account,
        rounds=account.rounds | {run.id: 0.0},
        worklists=account.worklists | {run.id: out[~history.store.index.find(out)[0]]},
        prices=grown,
    )
    if (money := planned_money(run)) is None:
        return budget, None, account
    own = Prices(table, history.matrix.shape)
    money -= sum(float(own(*positions(each.keys)).sum()) for each in history.requests)
    old_part = np.broadcast_to(grown.table, matrix.shape)[: run.n_rows, : run.n_cols].sum()
    money += count * (grown.total - float(old_part)) / (size - old_size)
    # A run that money alone limits stays so: a limit on cells would keep it from the cheap ones.
    return budget if is_limited_by_cells(run) else size, max(money, 0.0), account


def _grown(old: Axis, now: Axis, added: Sequence[Any], size: int | None) -> Axis:
    """`now` is the file's, which a larger oracle may have made longer than the run's."""
    if isinstance(added, str):
        raise ArgumentError(f"the new {old.noun} labels must be a list, not {added!r}")
    if now.labels is None:
        if len(added):
            raise ArgumentError(f"the matrix has no {old.noun} labels; give its new shape instead")
        if size is not None and size < now.size:
            raise ArgumentError(f"the matrix has {now.size:,} {old.noun}s, and cannot shrink")
        return replace(now, size=size or now.size)
    added, labels = plain_labels(added), list(now.labels)
    if list(map(str, added)) != list(map(str, labels[old.size :])):
        taken = set(map(str, labels))
        for label in map(str, added):
            if label in taken:
                raise ArgumentError(f"the matrix would have the {old.noun} {label!r} twice")
            taken.add(label)
        labels += added
    if size not in (None, len(labels)):
        raise ArgumentError(f"the shape says {size:,} {old.noun}s, but {len(labels):,} have labels")
    return Axis(old.noun, len(labels), labels)
