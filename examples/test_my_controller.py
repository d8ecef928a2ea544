"""Testing your own controller against a simulated oracle. Run it with pytest-asyncio."""

import pytest

from streamcss import GreedySelection, Ledger, Meter, Retry, selection_error
from streamcss_adapters import SimulatedMatrix, synthetic


async def my_controller(instrument):
    algorithm = GreedySelection(instrument.shape, n_columns=5, budget=0.3, seed=0)
    async for request in algorithm.run():
        request.fulfil(await instrument.measure(request.rows, request.cols))
    return algorithm.result


@pytest.mark.asyncio
async def test_it_finds_good_columns_on_a_noisy_flaky_instrument():
    truth = synthetic.coherent((100, 150), rank=5)
    instrument = SimulatedMatrix(truth, noise=1e-5, latency=0.001, failure_rate=0.2, seed=1)
    ledger = Ledger()

    result = await my_controller(Meter(Retry(instrument, backoff=0.001), ledger))

    assert selection_error(truth, result) < 0.05
    assert ledger.sent - ledger.retried <= 0.3 * truth.size
