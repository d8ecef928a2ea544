import pytest
from bluesky import RunEngine
from ophyd.sim import SynAxis, SynSignal

from streamcss import select
from streamcss.algorithms.registry import make_algorithm
from streamcss_adapters import synthetic
from streamcss_adapters.bluesky import select_columns
from support import METHODS

M = synthetic.low_rank((8, 10), 3, noise=0.1)


@pytest.mark.parametrize("method", METHODS)
def test_a_plan_that_breaks_off_and_is_run_again(method):
    y, x, documents = SynAxis(name="y"), SynAxis(name="x"), []

    def read():
        if len(documents) == 12:
            raise OSError("beam lost")
        return M[round(y.readback.get() * 2), round(x.readback.get())]

    detector, engine = SynSignal(read, name="counts"), RunEngine(context_managers=[])
    algorithm = make_algorithm(method, M.shape, 2, budget=0.5, seed=0)

    def run():
        positions = [row / 2 for row in range(8)]
        plan = select_columns(algorithm, [detector], y, x, row_positions=positions, md={"a": 1})
        engine(plan, lambda name, document: documents.append((name, document)))

    with pytest.raises(OSError, match="beam lost"):
        run()
    run()
    assert algorithm.result == select(M, 2, budget=0.5, seed=0, method=method)
    events = [document["data"] for name, document in documents if name == "event"]
    assert len({(e["y"], e["x"]) for e in events}) == len(events) == algorithm.result.cells_measured
    assert (documents[0][1]["streamcss"]["method"], documents[0][1]["a"]) == (method, 1)
    assert documents[-1][1]["exit_status"] == "success"
