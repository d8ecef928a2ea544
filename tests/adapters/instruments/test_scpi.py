import ast
import contextlib
import os
import re
import socketserver
import struct
import threading
import time
from collections import Counter
from pathlib import Path

import anyio
import numpy as np
import pytest
from pyvisa.resources import MessageBasedResource

from streamcss import (
    ArgumentError,
    DataWarning,
    GreedySelection,
    InstrumentError,
    IterativeNormSampling,
    MeasurementError,
    Retry,
    TransientError,
    drive,
    select,
)
from streamcss_adapters import ScpiInstrument, Session, check_oracle, synthetic
from support import posix_only, sql

M = synthetic.low_rank((5, 40), 3, noise=0.1)
LABELS = {"row_labels": range(1, 6), "col_labels": range(1, 41)}
CLOSE = "ROUT:CLOS (@{row_label}{col_label:02})"
QUERY = f"ROUT:OPEN:ALL;:{CLOSE};:MEAS:VOLT:DC?"
MANUAL = re.findall(
    r"```py\n(.*?)```", (Path(__file__).parents[3] / "docs/hardware.md").read_text("utf-8"), re.S
)


class HangUp(OSError):
    pass


def wait_until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.001)


class Mainframe:
    """A multimeter with five switch cards. Its relays stay closed until they are opened."""

    def __init__(self):
        self.banner, self.units = "Acme,DMM 1,0,1.0", ""
        self.closed, self.errors, self.readings = set(), [], 0
        self.error_query, self.on_unknown = "SYST:ERR?", None
        self.no_error, self.skips_after_error = '+0,"No error"', False
        self.rejected, self.delays, self.replies = {}, {}, {}  # by cell
        self.unread, self.hang_ups = [], {}
        self.held = {}  # by cell: how often the client connects anew before the reading comes
        self.late = set()  # queries whose next answer comes only with that of the line after
        self.lock, self.connections, self.awaited = threading.Lock(), 0, 0
        self.heard = Counter()  # by connection: the lines that it is done with

    def respond(self, line):
        """The lines that go out after this one has come in."""
        answers = []
        for command in line.strip().split(";"):
            before = len(self.errors)
            if (answer := self.execute(command.lstrip(":"))) is not None:
                answers.append(answer)
            if self.skips_after_error and len(self.errors) > before:
                break
        lines, self.unread = self.unread + [";".join(answers)] * bool(answers), []
        if line.strip() in self.late:
            self.late.remove(line.strip())
            lines, self.unread = [], lines
        return "".join(f"{line}\n" for line in lines).encode()

    def execute(self, command):
        if self.hang_ups.get(command):
            self.hang_ups[command] -= 1
            raise HangUp
        if command == self.error_query:
            return self.errors.pop(0) if self.errors else self.no_error
        if command in ("*IDN?", "*OPC?"):
            return self.banner if command == "*IDN?" else "1"
        if command == "MEAS:VOLT:DC?":
            return self.reading()
        if command == "ROUT:OPEN:ALL":
            return self.closed.clear()
        if channel := re.fullmatch(r"ROUT:CLOS(:EXCL)? \(@(\d)(\d\d)\)", command):
            return self.close((int(channel[2]) - 1, int(channel[3]) - 1), bool(channel[1]))
        self.errors.append('-113,"Undefined header"')
        return self.on_unknown

    def close(self, cell, exclusive):
        if cell in self.rejected or cell not in np.ndindex(M.shape):
            self.errors.append(self.rejected.get(cell, '-222,"Data out of range"'))
        else:
            self.closed = {c for c in self.closed if not (exclusive and c[0] == cell[0])} | {cell}

    def reading(self):
        self.readings += 1
        time.sleep(sum(self.delays.pop(cell, 0) for cell in self.closed))
        if held := sum(self.held.pop(cell, 0) for cell in self.closed):
            self.awaited = self.connections + held
            wait_until(lambda: self.connections >= self.awaited)
        if odd := self.closed & self.replies.keys():
            return self.replies[odd.pop()]
        return f"{np.mean([M[cell] for cell in self.closed] or [0]):+.17E}{self.units}"


class Gateway(socketserver.StreamRequestHandler):
    """Like a serial gateway, it sends each reply to whichever client connected last."""

    disable_nagle_algorithm = True

    def handle(self):
        meter, self.server.client = self.server.meter, self.wfile
        number = meter.connections = meter.connections + 1
        with contextlib.suppress(OSError):
            for line in self.rfile:
                with meter.lock:
                    reply = meter.respond(line.decode())
                    with contextlib.suppress(OSError, ValueError):
                        self.server.client.write(reply)
                meter.heard[number] += 1
        meter.heard[number] = np.inf


class HiSlip(socketserver.StreamRequestHandler):
    """Both channels of IVI-6.1, as far as opening, clearing and asking need them."""

    disable_nagle_algorithm = True
    HEADER, DATA_END, MAX_SIZE = struct.Struct("!2sBBIQ"), 7, 15

    def handle(self):
        responses = {0: 1, 7: 7, 8: 9, 15: 16, 17: 18, 19: 23}
        with contextlib.suppress(OSError):
            while header := self.rfile.read(self.HEADER.size):
                _, kind, _, parameter, length = self.HEADER.unpack(header)
                payload = self.rfile.read(length)
                if kind == self.DATA_END:
                    if not (payload := self.server.meter.respond(payload.decode())):
                        continue
                else:
                    parameter, payload = 0, payload if kind == self.MAX_SIZE else b""
                header = self.HEADER.pack(b"HS", responses[kind], 0, parameter, len(payload))
                self.wfile.write(header + payload)


@contextlib.contextmanager
def served(handler, address):
    meter = Mainframe()
    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), handler) as server:
        server.daemon_threads, server.block_on_close, server.meter = True, False, meter
        meter.name = address.format(server.server_address[1])
        meter.open = lambda query=QUERY, **more: ScpiInstrument(
            meter.name, query, M.shape, visa_library="@py", **LABELS, **more
        )
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield meter
        server.shutdown()


@pytest.fixture
def meter():
    with served(Gateway, "TCPIP::127.0.0.1::{}::SOCKET") as meter:
        yield meter


@pytest.fixture
def in_step(meter, monkeypatch):
    """A write returns only when the meter has dealt with it, or holds a reading back on purpose.

    Any reply is then waiting, so a short timeout ends only a real silence, under any load.
    """
    write, sent = MessageBasedResource.write, Counter()

    def write_and_wait(port, line):
        sent[port] += 1
        number = len(sent)  # each port is a new connection, and only the latest is used
        wait_until(lambda: meter.connections >= number)
        write(port, line)
        wait_until(lambda: meter.heard[number] >= sent[port] or meter.connections < meter.awaited)

    monkeypatch.setattr(MessageBasedResource, "write", write_and_wait)


async def first_cells(oracle):
    return list(await Retry(oracle, attempts=1).measure([0] * 4, range(4)))


async def test_a_whole_run(meter):
    async with meter.open() as instrument:
        await check_oracle(instrument)
        result = await drive(IterativeNormSampling(M.shape, 3, budget=0.6, seed=0), instrument)
    assert result == select(M, 3, budget=0.6, seed=0, method="iterative")


async def test_the_manuals_example_reads_each_cell_alone(meter, monkeypatch):
    monkeypatch.setenv("PYVISA_LIBRARY", "@py")
    source, replaced = re.subn(r"TCPIP::.*SOCKET", meter.name, MANUAL[0])
    assert replaced == 1
    runs = []

    async def remembering_drive(algorithm, oracle):
        runs.append(algorithm)
        return await drive(algorithm, oracle)

    names = {thing.__name__: thing for thing in (ScpiInstrument, GreedySelection, Retry)}
    code = compile(source, "manual", "exec", ast.PyCF_ALLOW_TOP_LEVEL_AWAIT)
    await eval(code, names | {"drive": remembering_drive})
    cells = runs[0].measured
    assert meter.readings == len(cells.values) > 40
    np.testing.assert_array_equal(cells.values, M[cells.rows, cells.cols])


async def test_overload_and_nan_are_not_readings(meter):
    texts = ["+9.90000000E+37", "-9.9E37", "9.91e+37", "9.89999993E37", "1E30"]
    meter.replies = {(0, col): text for col, text in enumerate(texts)}
    async with meter.open() as instrument:
        np.testing.assert_array_equal(
            await instrument.measure([0] * 5, range(5)), [np.nan] * 4 + [1e30]
        )


@pytest.mark.filterwarnings("ignore:.*counts as missing")
@pytest.mark.parametrize(
    "error", ['-222,"Data out of range;(@102)"', '+112,"Channel number out of range"']
)
@pytest.mark.parametrize("between", ["", ";*OPC?", ";:SYST:ERR?"])
async def test_a_rejected_channel_does_not_get_the_previous_value(meter, between, error):
    meter.rejected[0, 1] = error
    query = CLOSE.replace("CLOS", "CLOS:EXCL") + between + ";:MEAS:VOLT:DC?"
    async with meter.open(query) as instrument:
        values = await Retry(instrument, on_failure="missing").measure([0] * 3, range(3))
        np.testing.assert_array_equal(values, [M[0, 0], np.nan, M[0, 2]])
        with pytest.raises(MeasurementError, match=re.escape(error)) as caught:
            await instrument.measure([0], [1])
    assert not isinstance(caught.value, TransientError)


async def test_the_queue_explains_a_reply_that_never_comes(meter, in_step):
    meter.skips_after_error, meter.rejected[0, 1] = True, '-222,"Data out of range"'
    async with meter.open(timeout=0.1) as instrument:
        with pytest.raises(MeasurementError, match="out of range"):
            await instrument.measure([0], [1])
        assert await instrument.measure([0], [2]) == [M[0, 2]]


async def test_a_mistyped_template_stops_the_run(meter):
    async with meter.open(QUERY.replace("OPEN", "OPNE")) as instrument:
        with pytest.raises(InstrumentError, match="Undefined header"):
            await Retry(instrument, on_failure="missing").measure([0], [0])
    assert meter.readings == 1


async def test_broken_hardware_does_not_pass_for_missing_cells(meter):
    meter.rejected = dict.fromkeys(np.ndindex(M.shape), '-240,"Hardware error"')
    async with meter.open() as instrument:
        with pytest.raises(InstrumentError, match="Hardware error"):
            await Retry(instrument, attempts=1, on_failure="missing").measure([0], [0])


@pytest.mark.parametrize(
    "error", ['+501,"Isolator UART framing"', '-221,"Settings conflict"', '-222,"Out of range"']
)
async def test_a_meter_that_fails_midway_stops_the_run(meter, error):
    algorithm = IterativeNormSampling(M.shape, 3, budget=0.6, seed=0)

    def parse(reply):
        if meter.readings == 15:
            meter.rejected = dict.fromkeys(np.ndindex(M.shape), error)
        return float(reply)

    async with meter.open(parse=parse) as instrument:
        with (
            pytest.warns(DataWarning, match=re.escape(error)),
            pytest.raises(InstrumentError, match=f"4 cells in a row.*{re.escape(error)}"),
        ):
            await drive(algorithm, Retry(instrument, on_failure="missing"))
    assert (len(algorithm.measured), np.isnan(algorithm.measured.values).sum()) == (18, 3)


async def test_channels_refused_with_a_makers_code_are_missing_and_warned_of_once(meter):
    meter.rejected = {(0, col): '+112,"Channel number out of range"' for col in range(1, 7)}
    async with meter.open() as instrument:
        with pytest.warns(DataWarning, match=r"cell \(0, 1\).*\+112") as caught:
            values = await Retry(instrument, on_failure="missing").measure([0] * 8, range(8))
    np.testing.assert_array_equal(values, [M[0, 0], *[np.nan] * 6, M[0, 7]])
    assert [each.category for each in caught].count(DataWarning) == 1


async def test_channels_that_are_not_wired_are_missing_unless_all_are(meter):
    meter.rejected = dict.fromkeys(np.ndindex(M.shape), '-222,"Data out of range"')
    async with meter.open() as instrument:
        with pytest.raises(InstrumentError, match="nothing at all"):
            await Retry(instrument, on_failure="missing").measure([0], [0])
        for col in range(40):
            del meter.rejected[4, col]
        assert np.isnan(await Retry(instrument, on_failure="missing").measure([0], [0]))


async def test_readings_before_a_failure_are_kept(meter):
    meter.rejected[0, 2] = '-222,"Data out of range"'
    async with meter.open() as instrument:
        with pytest.raises(MeasurementError) as caught:
            await instrument.measure([0] * 4, range(4))
    assert caught.value.measured.cols.tolist() == [0, 1]
    assert caught.value.measured.values.tolist() == list(M[0, :2])


async def test_old_errors_are_not_blamed_on_a_cell(meter):
    meter.errors += ['-222,"Data out of range"'] * 19 + ['-350,"Queue overflow"']
    async with meter.open() as instrument:
        assert instrument.error_query == "SYST:ERR?"
        meter.errors.append('-221,"Settings conflict"')
        assert await first_cells(instrument) == list(M[0, :4])
    assert meter.readings == 4


@pytest.mark.parametrize(
    "habit",
    [
        {},
        {"on_unknown": "ERROR"},
        {"on_unknown": "0"},
        {"on_unknown": "0 VDC"},
        {"on_unknown": "No error queue"},
        {"on_unknown": "Acme,DMM 1,0,1.0"},
        {"on_unknown": '-113,"Undefined header"'},
        {"hang_ups": {"SYST:ERR?": 99}},
    ],
    ids=str,
)
async def test_an_instrument_without_an_error_queue(meter, in_step, habit):
    vars(meter).update(habit, error_query=None)
    with pytest.warns(UserWarning, match="unchecked.*error_query=None") as caught:
        async with meter.open(timeout=0.1) as instrument:
            assert await first_cells(instrument) == list(M[0, :4])
            assert instrument.error_query is None
    assert sum("unchecked" in str(each.message) for each in caught) == 1


@pytest.mark.parametrize("answer", ["ERROR", "0"])
async def test_an_error_query_that_was_given_is_never_dropped(meter, answer):
    meter.error_query, meter.on_unknown = None, answer
    with pytest.raises(InstrumentError, match=f"error_query 'SYST:ERR.*'{answer}'"):
        await meter.open(error_query="SYST:ERR?").__aenter__()


@pytest.mark.filterwarnings("error:.*unchecked", "ignore:.*counts as missing")
@pytest.mark.parametrize(
    ("between", "given"), [("", {}), ("", {"error_query": "SYST:ERR?"}), (";:SYST:ERR?", {})]
)
@pytest.mark.parametrize(
    ("no_error", "error"),
    [
        ("0 No Error", "-222 Data out of range"),
        ("0  No Error\r", '-222,"Data out of range"'),
        ("0 - No error", "-222 - Data out of range"),
        ("0", "-222"),
        ("+0", "-222"),
        ('"0, No error"', '"-222, Data out of range"'),
        ("No error", "-222: Data out of range"),
        (':SYST:ERR 0,"No error"', ':SYSTEM:ERROR -222,"Data out of range"'),
    ],
)
async def test_other_forms_of_the_queues_entries(meter, no_error, error, between, given):
    meter.no_error, meter.rejected[0, 1] = no_error, error
    meter.on_unknown = "ERROR"  # silence would take a second
    query = CLOSE.replace("CLOS", "CLOS:EXCL") + between + ";:MEAS:VOLT:DC?"
    async with meter.open(query, **given) as instrument:
        lenient = Retry(instrument, on_failure="missing")
        values = [(await lenient.measure([0], [col]))[0] for col in range(3)]
    np.testing.assert_array_equal(values, [M[0, 0], np.nan, M[0, 2]])
    assert meter.readings == 3


@pytest.mark.parametrize("hang_ups", [0, 99])
async def test_bare_codes_from_one_that_is_silent_or_hangs_up_on_the_unknown(
    meter, in_step, hang_ups
):
    meter.no_error, meter.rejected[0, 1], meter.hang_ups["STREAMCSS?"] = "0", "-222", hang_ups
    async with meter.open(timeout=0.1) as instrument:
        with pytest.raises(MeasurementError, match="-222"):
            await instrument.measure([0], [1])


async def test_a_stray_zero_is_no_empty_queue_where_entries_have_texts(meter):
    meter.replies[0, 1], meter.rejected[0, 2] = "1\n0", '-222,"Data out of range"'
    async with meter.open() as instrument:
        with pytest.raises(TransientError, match="'0' came in place"):
            await instrument.measure([0], [1])
        assert await instrument.measure([0], [3]) == [M[0, 3]]


@pytest.mark.parametrize("mishap", [{"late": {"SYST:ERR?"}}, {"hang_ups": {"SYST:ERR?": 1}}])
async def test_one_mishap_does_not_switch_the_check_off(meter, in_step, mishap):
    vars(meter).update(mishap)
    async with meter.open(timeout=0.1) as instrument:
        assert await first_cells(instrument) == list(M[0, :4])
        assert instrument.error_query == "SYST:ERR?"


async def test_another_error_query_or_none(meter):
    meter.error_query, meter.rejected[0, 1] = "STAT:QUE?", '-222,"Data out of range"'
    async with meter.open(error_query="STAT:QUE?") as instrument:
        with pytest.raises(MeasurementError, match="out of range"):
            await instrument.measure([0], [1])
    async with meter.open(error_query=None) as instrument:
        assert await instrument.measure([0], [0]) == [M[0, 0]]
    assert not meter.errors  # SYST:ERR? would have left one
    with pytest.raises(InstrumentError, match="error_query 'ERR"):
        await meter.open(error_query="ERR?").__aenter__()


async def test_parse_gets_every_reading_and_nothing_else(meter):
    query = f"{QUERY};*OPC?;:MEAS:VOLT:DC?;:SYST:ERR?"
    async with meter.open(query, parse=lambda reply: sum(map(float, reply.split(";")))) as both:
        assert await both.measure([2], [3]) == [2 * M[2, 3]]


@pytest.mark.parametrize("error_query", ["SYST:ERR?", None])
@pytest.mark.parametrize(
    "unread",
    [
        ["+1.5E-03VDC"],
        ["+1.5E-03VDC,+11.664SECS,+236RDNG#,000"] * 3,
        ["NDCV+1.5E-3", "15 VDC", "OVERLOAD"],
        ["Acme,DMM 1,0,1.0", "1.5 VDC"],
        ['0,"No error"'],
    ],
    ids=str,
)
async def test_what_an_earlier_program_left_unread_shifts_nothing(meter, unread, error_query):
    meter.unread, meter.units = unread, "VDC"

    def any_number(reply):
        return float(re.search(r"[-+.\d][-+.\dE]*", reply)[0])

    async with meter.open(parse=any_number, error_query=error_query) as instrument:
        assert await first_cells(instrument) == list(M[0, :4])


@pytest.mark.parametrize("banner", ["3M,Meter,0,1", "homemade meter"])
async def test_an_unusual_name(meter, banner):
    meter.banner = banner
    async with meter.open() as instrument:
        assert await first_cells(instrument) == list(M[0, :4])


@pytest.mark.parametrize("error_query", ["SYST:ERR?", None])
@pytest.mark.parametrize("connections", [1, 3])
async def test_a_late_reply_is_never_taken_for_the_next_cells(
    meter, in_step, connections, error_query
):
    meter.held[0, 0] = connections
    async with meter.open(timeout=0.1, error_query=error_query) as instrument:
        with pytest.raises(TransientError, match="VI_ERROR_TMO"):
            await instrument.measure([0], [0])
        patient = Retry(instrument, attempts=20, backoff=0)
        for col in range(1, 6):
            assert await patient.measure([0], [col]) == M[0, col]


async def test_nor_is_the_reply_to_a_cancelled_call(meter):
    meter.delays[0, 0] = 0.3
    async with meter.open() as instrument:
        async with anyio.create_task_group() as tasks:
            tasks.start_soon(instrument.measure, [0], [0])
            while (0, 0) in meter.delays:  # until the meter is at work on it
                await anyio.sleep(0.005)
            tasks.cancel_scope.cancel()
        assert await instrument.measure([0], [1]) == [M[0, 1]]


async def test_a_reply_with_units_costs_one_reading_and_names_parse(meter):
    meter.units = "VDC,+11.664SECS,+236RDNG#"
    async with meter.open() as instrument:
        with pytest.raises(InstrumentError, match=r"VDC.*parse"):
            await Retry(instrument, on_failure="missing").measure([0], [0])
    assert meter.readings == 1
    exec(MANUAL[1], names := {})
    async with meter.open(parse=names["parse"]) as instrument:
        assert await first_cells(instrument) == list(M[0, :4])


async def test_a_garbled_reply_is_worth_another_try(meter):
    meter.replies = {(0, 0): "+1.#3E-0", (0, 2): "+1.2x4"}
    async with meter.open() as instrument:
        for garbled in (0, 2):
            with pytest.raises(TransientError, match="parse"):
                await instrument.measure([0], [garbled])
            assert await instrument.measure([0], [1]) == [M[0, 1]]


async def test_a_dropped_hislip_link_is_not_blamed_on_cells():
    with served(HiSlip, "TCPIP::127.0.0.1::hislip0,{}::INSTR") as meter:
        async with meter.open() as instrument:
            lenient = Retry(instrument, attempts=2, backoff=0, on_failure="missing")
            meter.hang_ups["MEAS:VOLT:DC?"] = 1
            assert list(await lenient.measure([0, 0], [0, 1])) == list(M[0, :2])
            meter.hang_ups["ROUT:CLOS (@103)"] = 99
            with pytest.raises(InstrumentError, match="cannot be reached"):
                await lenient.measure([0], [2])


@posix_only
async def test_a_serial_port_at_another_speed():
    pytest.importorskip("serial")
    termios = pytest.importorskip("termios")
    meter, (ours, port) = Mainframe(), os.openpty()

    def serve():
        with contextlib.suppress(OSError), open(ours, "r+b", buffering=0) as wire:
            for line in wire:
                if termios.tcgetattr(port)[4] == termios.B115200:
                    wire.write(meter.respond(line.decode()))

    threading.Thread(target=serve, daemon=True).start()
    name, options = f"ASRL{os.ttyname(port)}::INSTR", {"baud_rate": 115200}
    try:
        async with ScpiInstrument(
            name, QUERY, M.shape, visa_library="@py", visa_options=options, **LABELS
        ) as instrument:
            assert await first_cells(instrument) == list(M[0, :4])
    finally:
        os.close(port)


async def test_an_option_that_pyvisa_does_not_know(meter):
    with pytest.raises(InstrumentError, match="'baud' is not a valid attribute"):
        await meter.open(visa_options={"baud": 115200}).__aenter__()


@pytest.mark.parametrize(
    ("query", "message"),
    [
        ("MEAS? {row_label}", "could change the command"),
        ("MEAS? {row_label[2]}", "could change the command"),
        ("MEAS? {col_label}", "no col_labels"),
        ("MEAS? {well}", "well"),
        ("ROUT:CLOS {row}", "ask for a reading"),
        ("ROUT:CLOS {row};*OPC?;:SYST:ERR?", "ask for a reading"),
        ("MEAS:VOLT? {row};:MEAS:CURR?", "give parse"),
        ("*OPC?\nMEAS? {row}", "one line"),
    ],
)
def test_bad_templates_are_refused_before_connecting(query, message):
    with pytest.raises(ArgumentError, match=message):
        ScpiInstrument("unused", query, (2, 2), row_labels=["A1", "A2;*RST"])


async def test_a_meter_that_gives_no_more_readings_is_warned_of_once(meter):
    meter.replies = {(0, col): "+9.91E+37" for col in range(1, 4)}
    async with meter.open() as instrument:
        with pytest.warns(DataWarning, match=r"@102.*9\.91e\+37") as caught:
            await first_cells(instrument)
    assert [each.category for each in caught].count(DataWarning) == 1


@pytest.mark.slow
@pytest.mark.parametrize("error", ['+521,"A/D failure"', '-313,"Calibration memory lost"'])
async def test_an_error_between_two_cells_stops_the_run_and_is_logged(meter, tmp_path, error):
    def spoil(event):
        if event["event"] == "request" and event["request"] == 2:
            meter.errors += ['-410,"Query INTERRUPTED"', error]

    algorithm = IterativeNormSampling(M.shape, 3, budget=0.6, seed=0)
    async with meter.open() as instrument, Session(Retry(instrument), tmp_path / "s.db") as session:
        with pytest.raises(InstrumentError, match=error[6:-1]):
            await session.drive(algorithm, on_event=spoil)
        assert meter.readings == len(session.measured)
        assert len((await session.resume()).columns) == 3
    (logged,) = sql(tmp_path / "s.db", "SELECT data FROM events WHERE event = 'run_failed'")
    assert error[6:-1] in logged[0]


async def test_so_does_a_lost_calibration_from_before_the_connection(meter):
    meter.errors.append('-313,"Calibration memory lost"')
    with pytest.raises(InstrumentError, match="Calibration"):
        await meter.open().__aenter__()


async def test_resuming_with_a_dead_meter_marks_no_more_cells(meter):
    algorithm = IterativeNormSampling(M.shape, 3, budget=0.6, seed=0)

    def parse(reply):
        if meter.readings == 5:
            meter.rejected = dict.fromkeys(np.ndindex(M.shape), '-222,"Data out of range"')
        return float(reply)

    for _ in range(2):
        async with meter.open(parse=parse) as instrument:
            with pytest.raises(InstrumentError, match="out of range"):
                await drive(algorithm, Retry(instrument, on_failure="missing"))
        assert np.isnan(algorithm.measured.values).sum() == 3


@pytest.mark.parametrize("no_error", ["0 No Error", "0", "No error", ':SYST:ERR 0,"No error"'])
async def test_an_old_entry_does_not_decide_the_form_of_the_empty_queue(meter, no_error):
    meter.no_error, meter.errors = no_error, ['-222,"Data out of range"']
    async with meter.open() as instrument:
        assert await first_cells(instrument) == list(M[0, :4])
