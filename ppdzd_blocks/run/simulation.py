"""A run in progress, and `simulate`, which is one advance of it."""

from __future__ import annotations

import copy
import math
import os
import time
import warnings
import weakref
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal

from ppdzd_blocks.compiler.hard_limits import warn_after_actuator, warn_of_old_inputs
from ppdzd_blocks.compiler.netlist import Pin
from ppdzd_blocks.engine import delays
from ppdzd_blocks.engine.divergence import Divergence
from ppdzd_blocks.engine.grid import longest_step
from ppdzd_blocks.engine.jit.loop import SAME_TIME
from ppdzd_blocks.engine.recorder import require_room
from ppdzd_blocks.model.diagram import Diagram
from ppdzd_blocks.model.timing import snap
from ppdzd_blocks.results.result import Result
from ppdzd_blocks.run import changes, saved
from ppdzd_blocks.run.context import Context
from ppdzd_blocks.run.pacing import PACE, STOP, Bursts, WallClock, progress_bar
from ppdzd_blocks.run.settings import CONTROLLED, Settings, checked, require_diagram
from ppdzd_blocks.stock.foreign import WrongWidth
from ppdzd_blocks.support.checks import Array, positive_number
from ppdzd_blocks.support.errors import DiagramError, Interrupted, SimulationError
from ppdzd_blocks.support.shapes import stored

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Simulation:
    """A run in progress: advance it, look at it, change it, save it.

    It works on its own copy of the diagram. Use it in a `with` block, or `close` it, so that plants
    release what they have opened. Pieces that end on steps give the bits of the run made at once.

    Args:
        diagram: What to run.
        T: When the run will end, if that is known. Blocks can then check that their data lasts, and
            the steps and rows are those of `simulate(diagram, T)` however the run is cut.
        dt, method, record, points, seed, rtol, atol: As for `simulate`.

    Raises:
        DiagramError: The diagram or a setting is wrong.
    """

    def __init__(
        self,
        diagram: Diagram,
        *,
        T: float | None = None,
        dt: float | None = None,
        method: str = "auto",
        record: Iterable[str] | None = None,
        points: int | Literal["all"] = 5000,
        seed: int = 0,
        rtol: float | None = None,
        atol: float | None = None,
    ) -> None:
        settings = checked(diagram, T, (dt, method, rtol, atol), "compiled", record, points, seed)
        self._start(_reviewed(Context(copy.copy(diagram), settings)))

    @classmethod
    def _of(cls, context: Context) -> Simulation:
        simulation = cls.__new__(cls)
        simulation._start(context)
        return simulation

    def _start(self, context: Context) -> None:
        self._context = context
        self._teardown = weakref.finalize(self, context.teardown)
        self._changes: list[dict[str, Any]] = []
        self._last: tuple[float, Array] | None = None  # the last time evaluated, and its row
        self._complete, self._stopped_by, self._overruns = True, "", 0
        self._clock: WallClock | None = None
        self._scopes: list[Any] = []
        self._busy = False
        self._doubt, self._diverged = "", False  # the one warning about accuracy, or a graver one
        self._divergence = Divergence(context.layout, context.machine.steps)

    @property
    def t(self) -> float:
        """The time that the run has reached, in seconds."""
        return self._context.machine.now

    def __getitem__(self, signal: str) -> Array:
        """The value of any signal now, recorded or not, with shape (width,) or (rows, columns)."""
        self._context.places(signal)
        if not self._context.machine.evaluated:
            _require_pace(self._context, self._pace)
            with self._running():
                self._evaluate()
        context = self._context
        return context.layout.buffer[context.places(signal)].reshape(context.shape(signal))

    def advance(
        self, seconds: float, *, until: str | None = None, realtime: float | None = None
    ) -> None:
        """Run on for so many seconds, or until a `STOP` block ends the run.

        Args:
            seconds: How far. With `until` or `realtime` it may be `math.inf`.
            until: A signal's name. Stop at the first step where any of its channels is above 0.
            realtime: Simulated seconds per second of the wall clock. One warning reports the steps
                that were late, and the result's `metadata["overruns"]` counts them.

        Raises:
            SimulationError: A block failed, which closes the run. Its `partial` is the run so far.
            Interrupted: Ctrl-C. The run is kept, and can go on.
        """
        pace = None if realtime is None else positive_number("realtime", realtime)
        open_ended = until is not None or pace is not None or bool(self._context.stops)
        if not (open_ended and isinstance(seconds, float) and seconds == math.inf):
            seconds = positive_number("seconds", seconds, zero=True)
        if until is not None:
            self._context.places(until)
        self._require_open()
        _require_pace(self._context, pace)
        stop = self._plan(seconds, open_ended)
        self._advance(stop, until, pace, False if pace or self._scopes else None)

    def set(self, path: str, /, **arguments: Any) -> None:
        """Give a block other arguments from now on, as `Diagram.set` does. The states carry on.

        A `hard_set` goes both to an actuator and to the block that gives it its set point.

        Raises:
            DiagramError: An argument is wrong, or would change a width or the structure. The run is
                as it was.
        """
        self._require_open()
        context = before = self._context
        diagram = copy.copy(context.diagram)
        edits = changes.completed(context, path, arguments)
        for name, given in edits.items():
            diagram.set(name, **given)
        try:
            context = self._rebuild(context.settings, diagram, changes.affected(context, edits))
        except DiagramError as error:
            raise DiagramError(
                f"cannot set {', '.join(arguments)} of {path} during a run: {error}. "
                "Choose other values, or set them in the diagram and start a new Simulation"
            ) from error
        if "hard_set" in arguments:
            changes.move_inside(context, edits)
        self._changes += changes.described(context, edits)
        if self.t:
            warn_of_old_inputs(before.schedule, context.schedule)

    def result(self) -> Result:
        """The run so far. It is a copy, and no plant is called for it."""
        return self._result(final=False)

    def scope(self, *signals: str) -> Figure:
        """A figure that follows the run, in a window or a notebook.

        Args:
            signals: Recorded signals or channels, as for `Result.plot`.
        """
        from ppdzd_blocks.plots.live import LiveScope

        self._scopes.append(LiveScope(self.result, signals))
        return self._scopes[-1].figure

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the states and the record so far, with no code. A failed write leaves the old file.

        Raises:
            DiagramError: A block has state that a file cannot hold, as an FMU has.
        """
        self._require_open()
        notes = {"changes": self._changes, "overruns": self._overruns}
        saved.write(path, self._context, notes, self._last_row())

    @classmethod
    def load(cls, path: str | os.PathLike[str], diagram: Diagram) -> Simulation:
        """A run that goes on bit for bit as the saved one would have.

        Args:
            path: A file from `save`.
            diagram: The diagram that the run began with. What `set` changed is changed again.

        Raises:
            DiagramError: The run was saved from another diagram.
            ValueError: The file is not a saved run, is damaged, or is from a later release.
        """
        require_diagram(diagram)
        context, notes, last = saved.read(path, copy.copy(diagram))
        simulation = cls._of(context)
        simulation._changes, simulation._overruns = notes["changes"], notes["overruns"]
        simulation._last = None if last is None else (simulation.t, last)
        return simulation

    def close(self) -> None:
        """End the run, and let the blocks release what they have opened. The result stays."""
        self._teardown()

    def __enter__(self) -> Simulation:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __repr__(self) -> str:
        state = "" if self._teardown.alive else ", closed"
        return (
            f"<Simulation at t = {self.t:g} s, after {self._context.machine.steps:,} steps{state}>"
        )

    def __reduce__(self) -> Any:
        raise TypeError("a Simulation cannot be copied or pickled: use its save() and load()")

    @property
    def _pace(self) -> float | None:
        return None if self._clock is None else self._clock.pace

    def _require_open(self) -> None:
        if self._busy:
            raise RuntimeError("the run is in the middle of a step: wait until advance() returns")
        if not self._teardown.alive:
            raise RuntimeError(
                f"the run was closed at t = {self.t:g} s: its result() remains. To go on, start a "
                "new Simulation or load a saved one"
            )

    def _plan(self, seconds: float, open_ended: bool) -> float:
        """The time at which an advance ends, once it is known to be within the limits."""
        context, settings, stop = self._context, self._context.settings, self.t + seconds
        if self.t and stop < math.inf:
            stop = float(snap(stop))
        if settings.T:
            if settings.T * (1 + SAME_TIME) < stop < math.inf:
                raise DiagramError(
                    f"cannot advance to t = {stop:g} s in a run of T = {settings.T:g} s: advance "
                    f"by at most {settings.T - self.t:g} s, or give the Simulation no T"
                )
            return min(stop, settings.T)
        begun = context.machine.steps > 0
        if (2 * settings.horizon if begun else 0) < stop < math.inf:
            longer = replace(settings, horizon=stop)
            controlled = settings.method == CONTROLLED
            if controlled or longest_step(context.schedule, stop, settings.dt) != context.grid.dt:
                context = self._rebuild(longer)
        if not open_ended:
            context.grid.require_reachable("seconds", seconds)
            if settings.points is None:
                rows = context.machine.rows + context.grid.most_steps(seconds)
                require_room(rows, context.recorder.columns.size)
        return stop

    def _rebuild(
        self, settings: Settings, diagram: Diagram | None = None, changed: Collection[str] = ()
    ) -> Context:
        old = self._context
        diagram = old.diagram if diagram is None else diagram
        return self._use(Context(diagram, settings, previous=old, changed=changed))

    def _use(self, context: Context) -> Context:
        self._teardown.detach()
        self._context, self._teardown = context, weakref.finalize(self, context.teardown)
        self._divergence.use(context.layout)
        return context

    @contextmanager
    def _running(self) -> Iterator[None]:
        """Around whatever calls the blocks: a failure closes the run, and Ctrl-C keeps it."""
        self._require_open()
        self._busy, token = True, PACE.set(self._pace)
        try:
            self._context.machine.warm_up()
            yield
        except KeyboardInterrupt:
            raise self._interrupted() from None
        except BaseException as error:
            self._complete = False
            if isinstance(error, SimulationError):
                if doubt := self._divergence.doubt(self._context.machine.steps):
                    error.add_note(doubt)
                error.partial = self.result()
                error.partial.metadata["error"] = str(error)
            self.close()
            raise
        finally:
            self._busy = False
            PACE.reset(token)

    def _interrupted(self) -> Interrupted:
        T, self._complete = self._context.settings.T, False
        stopped = Interrupted(
            f"stopped at t = {self.t:.6g}{f' of {T:g}' if T else ''} s. The run so far is this "
            "exception's .partial (at a prompt or in a notebook, sys.last_value.partial)"
        )
        stopped.partial = self.result()
        if self._context.machine.mid_step:
            self.close()
        return stopped

    def _advance(
        self, stop: float, until: str | None, pace: float | None, progress: bool | None
    ) -> None:
        if pace is None or self._clock is None or not self._clock.keeps_on(pace, self.t):
            self._clock = None if pace is None else WallClock(pace)
        layout = "{l_bar}{bar}| t = {n:.4g} of {total:.4g} s [{elapsed}<{remaining}]"
        bar = progress_bar(stop < math.inf and progress, total=stop, bar_format=layout)
        try:
            with self._running():
                self._run(stop, until, bar)
        finally:
            if bar is not None:
                bar.close()
            if self._clock is not None:
                self._overruns += self._clock.overruns
        context = self._context
        raised = [name for name, place in context.stops.items() if context.layout.buffer[place]]
        self._complete, self._stopped_by = True, next(iter(raised), "")
        for scope in self._scopes:
            scope.refresh(self.result, last=True)
        if self._clock is not None and (late := self._clock.report()):
            warnings.warn(late, RuntimeWarning, stacklevel=3)
        if not self._diverged and (doubt := self._divergence.doubt(context.machine.steps)):
            self._doubt, self._diverged = doubt, True
            warnings.warn(doubt, RuntimeWarning, stacklevel=3)
        if not self._doubt and (doubt := context.machine.doubt(context.settings.strict)):
            self._doubt = doubt
            warnings.warn(doubt, RuntimeWarning, stacklevel=3)

    def _run(self, stop: float, until: str | None, bar: Any) -> None:
        """The run loop."""
        bursts, clock, asked_to_stop = Bursts(), self._clock, STOP.get()

        def burst(context: Context) -> bool:
            machine = context.machine
            machine.watched = context.watched(until)
            times = machine.upcoming(stop, self._divergence.allowed(machine.steps, bursts.steps))
            steps = times.size - 1 if clock is None else clock.due(times)
            began = time.perf_counter()
            halted = steps > 0 and machine.take(times, steps, stop)
            bursts.took(steps, time.perf_counter() - began)
            if clock is None and not halted:
                machine.speed_up()
            return halted

        halted = False
        while not halted and self.t < stop * (1 - SAME_TIME):
            if asked_to_stop is not None and asked_to_stop.is_set():
                raise KeyboardInterrupt
            halted = self._patiently(burst)
            if bar is not None:
                bar.update(self.t - bar.n)
            for scope in self._scopes:
                scope.refresh(self.result)
        if clock is not None:
            clock.wait_for(self.t)
        self._evaluate()

    def _evaluate(self) -> None:
        """Bring the wires up to now. The next step uses them, so no plant is called twice."""
        while not self._context.machine.evaluated:
            self._patiently(lambda context: context.machine.evaluate())
        self._last = self.t, self._context.layout.buffer[self._context.recorder.places]

    def _patiently(self, work: Callable[[Context], bool]) -> bool:
        """Do the work, or else rebuild what was too small for it and return False."""
        context = self._context
        try:
            return work(context)
        except delays.Full:
            self._rebuild(context.settings)
        except SimulationError as error:
            # A user's function is never called to learn its width. If the first evaluation shows
            # another width than was assumed, the run starts again with that one.
            surprise = error.__cause__
            if not isinstance(surprise, WrongWidth) or error.time or error.block is None:
                raise
            pin = Pin(error.block, list(context.tasks[error.block].form.outputs)[surprise.port])
            seen = [Pin(*each[:2]) for each in context.settings.widths]
            if pin in seen or pin in context.netlist.given_widths:
                raise
            widths = [*context.settings.widths, (*pin, stored(surprise.width))]
            self._use(Context(context.diagram, replace(context.settings, widths=widths)))
            context.teardown()
        return False

    def _last_row(self) -> Array | None:
        return self._last[1] if self._last and self._last[0] == self.t else None

    def _result(self, *, final: bool) -> Result:
        T = self._context.settings.T
        notes = {"changes": self._changes, "overruns": self._overruns, "stop": self._stopped_by}
        notes["warning"] = self._doubt
        metadata = {
            "T": T if T and not self._complete else self.t,
            "complete": self._complete,
            **{key: copy.deepcopy(note) for key, note in notes.items() if note},
        }
        return self._context.result(self._last_row(), metadata, final=final)


def simulate(
    diagram: Diagram,
    T: float,
    *,
    dt: float | None = None,
    method: str = "auto",
    record: Iterable[str] | None = None,
    points: int | Literal["all"] = 5000,
    seed: int = 0,
    engine: str = "compiled",
    progress: bool | None = None,
    rtol: float | None = None,
    atol: float | None = None,
) -> Result:
    """Run a diagram from t = 0 to T. The diagram is not changed, so a second call gives the same.

    Args:
        diagram: What to run.
        T: The length of the run in seconds. It may take at most 10**11 steps. A `STOP` block can
            end it sooner.
        dt: The longest step, for a run with fixed steps. Without it, error control chooses them,
            but the P-PDZD loops take the fixed steps that their blocks ask for. Steps always end
            on every probe edge and clock tick.
        method: For fixed steps. "euler", which "auto" then stands for, calls the plant once a step,
            and once more at T. "ssprk3", a third-order Runge-Kutta method that also keeps to the
            hard set, calls it three times a step.
        record: The signals to keep. By default, all that have a name.
        points: The most rows to keep, or "all" for one per step. At most 10**7 rows, and 10**8
            rows times channels.
        seed: Fixes all noise.
        engine: "compiled", or "bdsim" to take the same steps in bdsim's interpreter.
        progress: Whether to show a bar. By default a long run in a terminal or notebook does.
        rtol, atol: A step's error in each state is at most atol, by default 0, plus rtol, by
            default 1e-6, times its range so far. Either one turns error control on in any loop.

    Warns:
        RuntimeWarning: The run may be off by more than 0.1%, or with fixed steps is far off.
            Or a loop that a `UnitDelay` breaks has diverged.

    Raises:
        DiagramError: The diagram or a setting is wrong.
        SimulationError: A block failed. Its `partial` is the run so far.
        Interrupted: Ctrl-C. It is a `KeyboardInterrupt`, and its `partial` is the run so far.
    """
    T = positive_number("T", T)
    settings = checked(diagram, T, (dt, method, rtol, atol), engine, record, points, seed)
    with Simulation._of(_reviewed(Context(diagram, settings))) as run:
        _require_pace(run._context, None)
        run._advance(T, None, None, progress)
        return run._result(final=True)


def _reviewed(context: Context) -> Context:
    diagram = context.diagram
    warn_after_actuator(context.schedule)
    if diagram._replaced and diagram._review:
        diagram._review(diagram)
    return context


def _require_pace(context: Context, pace: float | None) -> None:
    for name in context.equipment if pace is None else ():
        raise DiagramError(
            f"{name} is real equipment, which runs only in real time: "
            "use Simulation(diagram).advance(seconds, realtime=1)"
        )
