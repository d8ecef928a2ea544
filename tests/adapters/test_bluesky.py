import asyncio
import contextlib

import numpy as np
import pytest
from bluesky import RunEngine, RunEngineInterrupted
from bluesky.preprocessors import SupplementalData
from bluesky.simulators import RunEngineSimulator, check_limits, summarize_plan
from bluesky.suspenders import SuspendBoolLow
from bluesky.utils import NoReplayAllowed
from ophyd import Signal, SoftPositioner
from ophyd.sim import SynAxis, SynSignal
from ophyd.status import Status
from ophyd.utils import LimitError

from streamcss import ArgumentError, GreedySelection, select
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


SMALL = np.array([[1.0, -2.0, 3.0], [-4.0, 5.0, -6.0]])  # without beam, a detector sees 0
SMALL_RESULT = select(SMALL, 1, budget=1.0, seed=0)


class Beamline:
    """Calls `interrupt` as the RunEngine takes up a message, counted from the first move."""

    def __init__(self, engine, detector, interrupt=None, at=()):
        self.engine, self.commands, self.events = engine, [], []
        self.beam = Signal(name="beam", value=1)
        self.y, self.x = (SoftPositioner(name=name, init_pos=0) for name in "yx")
        self.detector = detector(self)
        self.algorithm = GreedySelection(SMALL.shape, 1, budget=1.0, seed=0)

        def on_message(message):
            if message.command == "_start_suspender":
                engine.loop.call_soon(self.beam.put, 1)
            if self.commands or message.command == "set":
                self.commands.append(message.command)
                if len(self.commands) - 1 in at:
                    interrupt(self)

        engine.msg_hook = on_message
        engine.clear_suspenders()
        engine.install_suspender(SuspendBoolLow(self.beam))

    def counts(self):
        return SMALL[self.y.position, self.x.position] * self.beam.get()

    def plan(self, **more):
        return select_columns(self.algorithm, [self.detector], self.y, self.x, **more)

    def run(self):
        with contextlib.suppress(RunEngineInterrupted):
            self.engine(self.plan(), {"event": lambda _, event: self.events.append(event["data"])})

    def lose_beam(self):
        self.beam.put(0)

    def pause(self, defer=False):
        # request_pause waits for the event loop, so it cannot be called from there.
        self.pausing = self.engine.loop.create_task(self.engine._request_pause_coro(defer))

    def check(self):
        cells = self.algorithm.measured
        np.testing.assert_array_equal(cells.values, SMALL[cells.rows, cells.cols])
        assert self.algorithm.result == SMALL_RESULT
        last = {(e["y"], e["x"]): e["counts"] for e in self.events if "counts" in e}
        assert last == {cell: SMALL[cell] for cell in zip(cells.rows, cells.cols, strict=True)}


class Gauge:
    """Has no trigger: its value is that of the moment when it is read."""

    name, parent = "counts", None

    def __init__(self, beamline):
        self.value = beamline.counts

    def describe(self):
        return {self.name: {"source": "test", "dtype": "number", "shape": []}}

    async def read(self):
        reading = {self.name: {"value": self.value(), "timestamp": 0}}
        await asyncio.sleep(0)
        return reading


class Counter(Gauge):
    def __init__(self, beamline):
        self.counts = beamline.counts

    def trigger(self):
        counts, status = self.counts(), Status()
        self.value = lambda: counts
        status.set_finished()
        return status


class NotRewindable(Counter):
    rewindable = Signal(name="rewindable", value=False)


class NoReplay(Counter):
    def pause(self):
        raise NoReplayAllowed

    def resume(self):
        pass


DETECTORS = pytest.mark.parametrize("detector", [Gauge, Counter, NotRewindable, NoReplay])


@pytest.fixture
def engine():
    return RunEngine(context_managers=[])


def messages_of_a_run(engine, detector):
    calm = Beamline(engine, detector)
    calm.run()
    calm.check()
    return calm.commands[: calm.commands.index("close_run")]


@pytest.mark.slow
@DETECTORS
def test_a_suspender_that_trips_at_any_message_of_the_first_or_last_point(engine, detector):
    commands = messages_of_a_run(engine, detector)
    last_point = len(commands) - commands[::-1].index("set") - 4
    for at in [*range(commands.index("checkpoint") + 2), *range(last_point, len(commands))]:
        beamline = Beamline(engine, detector, Beamline.lose_beam, [at])
        beamline.run()
        beamline.check()
        assert len(beamline.events) <= len(beamline.algorithm.measured.values) + 1


def test_a_second_suspension_while_the_point_is_taken_again(engine):
    first = messages_of_a_run(engine, Counter).index("trigger")
    for later in range(10, 26):
        beamline = Beamline(engine, Counter, Beamline.lose_beam, [first, first + later])
        beamline.run()
        beamline.check()
        assert beamline.commands.count("_start_suspender") == 2


@pytest.mark.parametrize(
    ("detector", "abort"), [(Gauge, False), (Counter, False), (NoReplay, False), (Counter, True)]
)
def test_a_pause_at_any_message_of_a_point(engine, detector, abort):
    def close_shutter_and_pause(beamline):
        beamline.engine.clear_suspenders()
        beamline.lose_beam()
        beamline.pause()

    for at in range(messages_of_a_run(engine, detector).index("checkpoint") + 2):
        beamline = Beamline(engine, detector, close_shutter_and_pause, [at])
        beamline.run()
        assert engine.state == "paused"
        beamline.beam.put(1)
        if abort:
            engine.abort()
            beamline.run()
        else:
            engine.resume()
        beamline.check()


def test_a_deferred_pause_keeps_the_finished_point(engine):
    beamline = Beamline(engine, Counter, lambda beamline: beamline.pause(defer=True), [0])
    beamline.run()
    assert len(beamline.algorithm.measured.values) == len(beamline.events) > 0
    engine.resume()
    beamline.check()
    assert len(beamline.algorithm.measured.values) == len(beamline.events)


def test_other_streams_are_not_taken_for_the_cell(engine):
    beamline, monitor = Beamline(engine, Counter), Signal(name="ring", value=0.0)
    engine.preprocessors.append(SupplementalData(baseline=[beamline.beam], monitors=[monitor]))
    engine.msg_hook = lambda message: monitor.put(monitor.get() + 1)
    beamline.run()
    beamline.check()


def test_a_field_that_no_detector_has(engine):
    with pytest.raises(ArgumentError, match="counts"):
        engine(Beamline(engine, Counter).plan(field="cuonts"))


def test_simulating_leaves_the_algorithm_alone(engine, capsys):
    beamline, simulator = Beamline(engine, Counter), RunEngineSimulator()
    summarize_plan(beamline.plan())
    assert "x -> 2" in capsys.readouterr().out
    check_limits(beamline.plan())
    simulator.add_read_handler_for(beamline.detector, 7.0)
    assert "read" in [message.command for message in simulator.simulate_plan(beamline.plan())]
    assert len(beamline.algorithm.measured.values) == 0
    beamline.run()
    beamline.check()


@pytest.mark.parametrize("positions", [{"row_positions": [0, 9]}, {"col_positions": [0, 9, 1]}])
def test_check_limits_sees_every_position(engine, positions):
    beamline = Beamline(engine, Counter)
    beamline.y, beamline.x = (SoftPositioner(name=name, limits=(0, 5)) for name in "yx")
    with pytest.raises(LimitError):
        check_limits(beamline.plan(**positions))
