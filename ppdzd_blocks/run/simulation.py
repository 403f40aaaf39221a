"""Run a diagram."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import ExitStack
from typing import Any, Literal

from ppdzd_blocks.compiler.layout import Layout
from ppdzd_blocks.compiler.netlist import Netlist, Pin
from ppdzd_blocks.compiler.program import build_program
from ppdzd_blocks.compiler.recording import Recording
from ppdzd_blocks.compiler.schedule import Schedule
from ppdzd_blocks.engine.delays import reserve_history
from ppdzd_blocks.engine.grid import Grid
from ppdzd_blocks.engine.jit import loop
from ppdzd_blocks.engine.machine import Machine
from ppdzd_blocks.engine.methods import STAGES
from ppdzd_blocks.engine.recorder import Recorder, count_rows
from ppdzd_blocks.hosting.interpreter import Interpreter
from ppdzd_blocks.model.diagram import Diagram
from ppdzd_blocks.results.result import Result
from ppdzd_blocks.run.driver import Driver
from ppdzd_blocks.stock.foreign import WrongWidth
from ppdzd_blocks.support.checks import count, positive_number
from ppdzd_blocks.support.errors import DiagramError, Interrupted, SimulationError, choices
from ppdzd_blocks.support.version import __version__

ENGINES = ("compiled", "bdsim")


def simulate(
    diagram: Diagram,
    T: float,
    *,
    dt: float | None = None,
    method: str = "euler",
    record: Iterable[str] | None = None,
    points: int | Literal["all"] = 5000,
    seed: int = 0,
    engine: str = "compiled",
    progress: bool | None = None,
) -> Result:
    """Run a diagram from t = 0 to T. The diagram is not changed, so a second call gives the same.

    Args:
        diagram: What to run.
        T: The length of the run in seconds. It may take at most 10**11 steps.
        dt: The longest step. By default the blocks choose it. Steps also end on every probe edge
            and clock tick.
        method: "euler" calls the plant once a step, and once more at T. "ssprk3", a third-order
            Runge-Kutta method that also keeps to the hard set, calls it three times a step.
        record: The signals to keep. By default, all that have a name.
        points: The most rows to keep, or "all" for one per step. At most 10**7 rows, and 10**8
            rows times channels.
        seed: Fixes all noise.
        engine: "compiled", or "bdsim" to take the same steps in bdsim's interpreter.
        progress: Whether to show a bar. By default a long run in a terminal or notebook does.

    Raises:
        DiagramError: The diagram or a setting is wrong.
        SimulationError: A block failed. Its `partial` is the run so far.
        Interrupted: Ctrl-C. It is a `KeyboardInterrupt`, and its `partial` is the run so far.
    """
    if not isinstance(diagram, Diagram) or not diagram.blocklist:
        raise DiagramError(f"cannot run {diagram!r}: give a ppdzd_blocks.Diagram with blocks in it")
    for name, value, known in (("method", method, tuple(STAGES)), ("engine", engine, ENGINES)):
        if value not in known:
            raise DiagramError(f"there is no {name} {value!r}: {choices(value, known)}")
    settings: dict[str, Any] = {
        "T": positive_number("T", T),
        "dt": None if dt is None else positive_number("dt", dt),
        "method": method,
        "engine": engine,
        "seed": count("seed", seed),
    }
    rows = None if isinstance(points, str) and points == "all" else count("points", points, 2)
    names = record if record is None or isinstance(record, str) else list(record)

    # A user's function is never called to learn its width. If the first evaluation shows another
    # width than was assumed, the run starts again with that one.
    seen: dict[Pin, int] = {}
    while True:
        netlist = Netlist(diagram)
        given = {**seen, **netlist.given_widths}
        schedule = Schedule(netlist, given, T=settings["T"], seed=settings["seed"])
        if diagram._replaced and diagram._review and not seen:
            diagram._review(diagram)
        try:
            with ExitStack() as cleanup:
                for task in schedule.tasks.values():
                    cleanup.callback(task.form.teardown)
                return _run(schedule, Recording(diagram, netlist, names), settings, rows, progress)
        except SimulationError as error:
            surprise = error.__cause__
            if not isinstance(surprise, WrongWidth) or error.time or error.block is None:
                raise
            pin = Pin(error.block, list(schedule.tasks[error.block].form.outputs)[surprise.port])
            if pin in given:
                raise
            seen[pin] = surprise.width


def _run(
    schedule: Schedule,
    recording: Recording,
    settings: dict[str, Any],
    points: int | None,
    progress: bool | None,
) -> Result:
    T, pins, compiled = settings["T"], recording.pins, settings["engine"] == "compiled"
    grid = Grid(schedule, T, settings["dt"])
    rows = count_rows(points, grid.most_steps, sum(schedule.widths[pin] for pin in pins.values()))
    info = recording.info(schedule)
    metadata = {**settings, "dt": grid.dt, "version": __version__, **recording.metadata()}

    reserve_history(schedule, grid.steps_within)
    layout = Layout(schedule, pins.values(), share=compiled)
    program = build_program(layout) if compiled else Interpreter(layout).program()
    recorder = Recorder(layout, pins, rows, T, grid.most_steps)
    machine = Machine(layout, program, settings["method"], recorder)
    driver = Driver(machine, grid)

    def result(complete: bool) -> Result:
        steps, kept = machine.cursor[[loop.STEPS, loop.ROWS]].tolist()
        recorded = recorder.finish(kept, driver.now)
        return Result(
            *recorded, steps=steps, info=info, metadata={**metadata, "complete": complete}
        )

    try:
        driver.run(T, progress)
    except SimulationError as error:
        error.partial = result(complete=False)
        raise
    except KeyboardInterrupt:
        stopped = Interrupted(
            f"stopped at t = {driver.now:.6g} of {T:g} s. The run so far is this exception's "
            ".partial (at a prompt or in a notebook, sys.last_value.partial)"
        )
        stopped.partial = result(complete=False)
        raise stopped from None
    return result(complete=True)
