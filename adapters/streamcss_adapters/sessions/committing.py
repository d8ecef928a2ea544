"""Where a session's limit is kept: no round goes out until money is set aside for it.

That happens in one transaction, so the limit also holds between tasks and between processes.
"""

from dataclasses import replace

import numpy as np

from streamcss import Ledger, LimitError, Request, RowStream
from streamcss.numerics.arrays import Ints
from streamcss.prices import within_limit
from streamcss_adapters.sessions.account import (
    HOW,
    Account,
    SessionLimitError,
    amount,
    latest_prices,
    planned_money,
)
from streamcss_adapters.sessions.logged_run import LoggedRun
from streamcss_adapters.storage.database import Database
from streamcss_adapters.storage.keys import keys_of
from streamcss_adapters.storage.money import load_limit, save_commitment
from streamcss_adapters.storage.runs import load_runs
from streamcss_adapters.storage.store import Store


async def commit_worklist(store: Store, run: int, number: int, keys: Ints) -> None:
    """Before a person gets these cells of the run's request. A list that is out stays valid."""

    async def commit(database: Database) -> None:
        account = await Account.read(database, store)
        account = replace(account, rounds=account.rounds | {run: 0.0})  # a person takes it over
        cost = account.price_of(np.setdiff1d(keys, account.cells_out()))
        what = f"the {len(keys):,} cells of round {number}"
        if not account.allows(cost):
            raise account.refusal(what, cost)
        bills = account.total + account.committed
        if (
            cost
            and account.max_cost is not None
            and not within_limit(bills + cost, account.max_cost)
        ):
            raise LimitError(
                f"{what} would cost {amount(cost)}, but {amount(bills)} is spent or committed, and "
                f"--max-cost is {amount(account.max_cost)}; raise it with streamcss resume"
            )
        await save_commitment(database, run, request=number)

    await store.sync()
    await store.write(commit)


class Guard:
    """Commits the rounds of a run that an instrument, or the caller's own loop, answers."""

    def __init__(self, store: Store, logged_run: LoggedRun) -> None:
        self._store, self._logged_run = store, logged_run
        self._is_limited: bool | None = None

    async def commit(self, request: Request) -> None:
        """Before the file, and then the instrument, are asked for these cells."""
        store, watch = self._store, self._logged_run.watch
        if self._is_limited is None:
            self._is_limited = await store.read(load_limit) is not None
        if not self._is_limited or store.index.find(keys_of(request))[0].all():
            return
        await store.sync()
        if not watch.bill.has_price:
            await self._take_the_sessions_prices()
        run, lacking = self._logged_run.pending_log.run, ~store.index.find(keys_of(request))[0]
        if inherited := self._logged_run.inherited:
            # Whoever measures it, it is committed as its run's worklist, and so counts only once.
            keys = keys_of(request)[lacking]
            await commit_worklist(store, inherited.run, inherited.number, keys)
            if planned_money(run) is None:
                account = await Account.load(store)
                left = account.left + account.price_of(keys)
                watch.limit_round(_MoneyLeft(price=watch.bill.price, limit=left))
            return
        cost = watch.bill.quote(request.rows[lacking], request.cols[lacking])

        async def commit(database: Database) -> Account:
            for exact in (False, True):
                account = await Account.read(database, store, exact=exact)
                account = replace(  # this round takes the place of the run's last
                    account,
                    rounds=account.rounds | {run.id: 0.0},
                    worklists={r: keys for r, keys in account.worklists.items() if r != run.id},
                )
                if account.allows(cost):
                    await save_commitment(database, run.id, cost=account.costs[run.id] + cost)
                    return account
            raise account.refusal(f"the {lacking.sum():,} cells of round {watch.round}", cost)

        account = await store.write(commit)
        # A plan counts each cell once, and could never finish if failed calls used up its money.
        if planned_money(run) is None:
            watch.limit_round(_MoneyLeft(price=watch.bill.price, limit=max(account.left, cost)))

    async def _take_the_sessions_prices(self) -> None:
        """Or else the total would add up money and numbers of cells."""
        bill, run = self._logged_run.watch.bill, self._logged_run.pending_log.run
        bill.has_price = True
        if prices := latest_prices(await self._store.read(load_runs)):
            is_stream = run.method == RowStream.method  # whose rows lie beyond the table
            bill.price = (lambda _, cols: prices.of_columns[cols]) if is_stream else prices


class _MoneyLeft(Ledger):
    """Stops a round whose failed and repeated calls would pass the limit."""

    def refusal(self, cells: int, cost: float) -> LimitError:
        return SessionLimitError(
            f"a call of {cells:,} cells would cost {amount(cost)}, but this round's calls have "
            f"used up what the session's limit left. Raise it {HOW}"
        )
