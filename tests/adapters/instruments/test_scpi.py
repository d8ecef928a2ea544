import contextlib
import re
import socketserver
import threading
import time

import numpy as np
import pytest

from streamcss import ArgumentError, IterativeNormSampling, Retry, TransientError, drive, select
from streamcss_adapters import ScpiInstrument, check_oracle, synthetic

M = synthetic.low_rank((10, 12), 3, noise=0.1)
QUERY = "ROUT:CLOS (@{row},{col});:MEAS:VOLT?"


class Meter(socketserver.StreamRequestHandler):
    """Like a serial gateway, it sends each reply to whichever client connected last."""

    disable_nagle_algorithm = True

    def handle(self):
        server = self.server
        server.client = self.wfile
        with contextlib.suppress(OSError):
            for line in self.rfile:
                with server.busy:
                    reply = "Acme,DMM 1,0,1.0"
                    if cell := re.search(rb"@(\d+),(\d+)", line):
                        cell = (int(cell[1]), int(cell[2]))
                        time.sleep(server.delays.pop(cell, 0))
                        reply = server.replies.get(cell, f"{M[cell]:+.17E}")
                    with contextlib.suppress(OSError, ValueError):
                        server.client.write(f"{reply}\n".encode())


@pytest.fixture
def meter():
    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Meter) as server:
        server.daemon_threads, server.block_on_close = True, False
        server.busy, server.delays, server.replies = threading.Lock(), {}, {}
        name = f"TCPIP::127.0.0.1::{server.server_address[1]}::SOCKET"
        server.open = lambda **more: ScpiInstrument(
            name, QUERY, M.shape, visa_library="@py", **more
        )
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield server
        server.shutdown()


async def test_a_whole_run(meter):
    async with meter.open() as instrument:
        await check_oracle(instrument)
        result = await drive(IterativeNormSampling(M.shape, 3, budget=0.6, seed=0), instrument)
    assert result == select(M, 3, budget=0.6, seed=0, method="iterative")


async def test_overload_and_nan_are_not_readings(meter):
    texts = ["+9.90000000E+37", "-9.9E37", "9.91e+37", "9.89999993E37", "1E30"]
    meter.replies = {(0, col): text for col, text in enumerate(texts)}
    async with meter.open() as instrument:
        np.testing.assert_array_equal(
            await instrument.measure([0] * 5, range(5)), [np.nan] * 4 + [1e30]
        )


@pytest.mark.parametrize("delay", [0.8, 2.0])
async def test_a_late_reply_is_never_taken_for_the_next_cells(meter, delay):
    meter.delays[0, 0] = delay
    async with meter.open(timeout=0.5) as instrument:
        with pytest.raises(TransientError, match="VI_ERROR_TMO"):
            await instrument.measure([0], [0])
        patient = Retry(instrument, attempts=20, backoff=0)
        for col in range(1, 6):
            assert await patient.measure([0], [col]) == M[0, col]


async def test_nor_is_the_reply_to_a_cancelled_call(meter):
    meter.delays[0, 0] = 0.3
    async with meter.open() as instrument:
        hasty = Retry(instrument, timeout=0.1, attempts=1, on_failure="missing")
        assert np.isnan(await hasty.measure([0], [0]))
        assert await instrument.measure([0], [1]) == [M[0, 1]]


async def test_a_reply_that_is_no_number(meter):
    meter.replies[0, 0] = "1.5 VDC"
    async with meter.open() as instrument:
        with pytest.raises(TransientError, match="VDC"):
            await instrument.measure([0], [0])
    async with meter.open(parse=lambda reply: float(reply.split()[0])) as instrument:
        assert await instrument.measure([0], [0]) == [1.5]


@pytest.mark.parametrize(
    ("query", "message"),
    [
        ("MEAS? {row_label}", "could change the command"),
        ("MEAS? {col_label}", "no col_labels"),
        ("MEAS? {well}", "well"),
        ("MEAS? {row};*OPC?", "exactly one"),
    ],
)
def test_bad_templates_are_refused_before_connecting(query, message):
    with pytest.raises(ArgumentError, match=message):
        ScpiInstrument("unused", query, (2, 2), row_labels=["A1", "A2;*RST"])
