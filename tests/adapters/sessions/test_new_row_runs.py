"""A new row in a session: what was paid for is kept, and the run goes on and replays."""

import numpy as np
import pytest

from benchmark_data import right_and_wrong
from streamcss import Cells, GreedySelection, LimitError, NewRow, select
from streamcss_adapters import Session, replay
from support import Rig, answer, output_of, python

ANSWERS = right_and_wrong(0, (23, 50))
OPTIONS = {"budget": 0.6, "goal": "mean", "seed": 0}
RESULT = select(ANSWERS[:20], 6, **OPTIONS)

DYING = f"""
    import asyncio, os, sys
    from benchmark_data import right_and_wrong
    from streamcss import NewRow, select
    from streamcss_adapters import Session
    from support import Rig

    answers = right_and_wrong(0, (23, 50))
    rig = Rig(answers, fail=lambda number, *_: number == 3 and os._exit(0))

    async def main():
        async with Session(rig, sys.argv[1]) as session:
            await session.drive(NewRow(select(answers[:20], 6, **{OPTIONS}), 12, 4))

    asyncio.run(main())
"""


def new_row(**options):
    return NewRow(RESULT, 12, 4, **options)


def unbroken(matrix=ANSWERS, **options):
    answer(algorithm := new_row(**options), matrix)
    return algorithm


def asked(result, row=20):
    return result.measured.cols[result.measured.rows == row].tolist()


@pytest.mark.slow
@pytest.mark.filterwarnings("error::UserWarning")
async def test_after_a_kill_it_goes_on_without_the_result_and_buys_nothing_twice(tmp_path):
    output_of(python(DYING, path := tmp_path / "run.db"))
    async with Session(rig := Rig(ANSWERS), path) as session:
        result = await session.resume()
    assert rig.cells_sent == 4
    assert asked(result) == asked(await replay(path)) == asked(unbroken().result)


@pytest.mark.parametrize("row", [None, 0])
async def test_the_same_call_again_is_the_same_run_and_measures_nothing(tmp_path, row):
    matrix = ANSWERS if row is None else ANSWERS[20:21]
    rig = Rig(matrix, identity="a benchmark")
    for _ in range(2):
        async with Session(rig, tmp_path / "run.db") as session:
            await session.drive(algorithm := new_row(row=row))
            status = await session.status()
        assert algorithm.mean == unbroken().mean
    assert rig.cells_sent == 12 and len(status.runs) == 1
    assert len(str(status.runs)) < 3000  # the model is left out


@pytest.mark.slow
async def test_several_new_rows_follow_the_run_that_chose_the_columns(tmp_path):
    path, labels = tmp_path / "run.db", [f"model {number}" for number in range(23)]
    old = Rig(ANSWERS[:20], row_labels=labels[:20], identity="a benchmark")
    async with Session(old, path) as session:
        result = await session.drive(GreedySelection(old.shape, 6, **OPTIONS))
    async with Session(Rig(ANSWERS, row_labels=labels, identity="a benchmark"), path) as session:
        for row in (20, 21):
            await session.drive(algorithm := NewRow(result, 12, 4, row=row))
            assert algorithm.latest.row_labels == [f"model {row}"]
            assert algorithm.mean == unbroken(row=row).mean
        table = (await session.status()).result.complete()
    assert table.measured[20:].sum(axis=1).tolist() == [12, 12]
    for run in (1, 2, 3):
        assert (await replay(path, run)).columns == result.columns


async def test_by_worklists_with_a_corrected_answer(tmp_path):
    async with Session.open(tmp_path / "run.db", shape=(21, 50)) as session:
        first = await session.ask(new_row())
        await session.tell(first, 1 - ANSWERS[first.rows, first.cols])
        right = Cells(first.rows, first.cols, ANSWERS[first.rows, first.cols])
        await session.tell(right, correct=True)
        while len(worklist := await session.ask()):
            await session.tell(worklist, ANSWERS[worklist.rows, worklist.cols])
        cells = session.measured
    assert len(cells) == 12 and (cells.rows == 20).all()
    assert new_row(known=cells).next_request() is None


async def test_the_sessions_limit_on_money_holds(tmp_path):
    result = select(ANSWERS[:20], 6, prices=np.full(50, 2.0), **OPTIONS)
    async with Session(rig := Rig(ANSWERS), tmp_path / "run.db", max_spend=13) as session:
        with pytest.raises(LimitError):
            await session.drive(NewRow(result, 12, 4))
        assert rig.cells_sent == 4
        await session.resume(max_spend=24)
        assert (await session.spending()).total == 24
