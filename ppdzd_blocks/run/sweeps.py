"""Run many cases in parallel."""

from __future__ import annotations

import functools
import inspect
import itertools
import os
import reprlib
import threading
import time
import uuid
import warnings
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping, Sequence
from concurrent import futures
from contextlib import closing, contextmanager, nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ppdzd_blocks.compiler.netlist import Netlist
from ppdzd_blocks.compiler.schedule import ROLES
from ppdzd_blocks.model.diagram import Diagram
from ppdzd_blocks.model.kernels import compiles, kernel_of
from ppdzd_blocks.results.result import Result
from ppdzd_blocks.run.identity import LIBRARY, Identity, identity, imported
from ppdzd_blocks.run.pacing import STOP, progress_bar
from ppdzd_blocks.run.reads import reads_of
from ppdzd_blocks.run.simulation import simulate
from ppdzd_blocks.run.sweep_folder import Folder
from ppdzd_blocks.support.checks import count, positive_number
from ppdzd_blocks.support.errors import DiagramError, Interrupted, SimulationError, choices

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Build = Callable[..., Diagram]
Case = Mapping[str, Any]
POLL_SECONDS = 0.2  # waiting without a timeout would hold up Ctrl-C on Windows
QUEUED_PER_WORKER = 4  # enough to keep each busy; more would only pile up results in memory
PLAIN_NUMBERS = 100  # the most in an array of a case that a result's metadata holds in full


class Sweep(list[Any]):
    """The list that `sweep` returns. `cases` has the case of each place in it."""

    def __init__(self, outcomes: Iterable[Any] = (), cases: Iterable[Case] = ()) -> None:
        super().__init__(outcomes)
        self.cases = list(cases)

    def sort(self, *, key: Any = None, reverse: bool = False) -> None:
        keys = self if key is None else [*map(key, self)]
        self._arrange(sorted(range(len(self)), key=keys.__getitem__, reverse=reverse))

    def reverse(self) -> None:
        self._arrange(range(len(self))[::-1])

    def _arrange(self, order: Sequence[int]) -> None:
        if len(self.cases) == len(self):
            self.cases = [self.cases[i] for i in order]
        self[:] = [self[i] for i in order]

    def plot(
        self,
        *signals: str | Sequence[str],
        by: str | Sequence[str] | None = None,
        measure: Any = None,
        window: tuple[float | None, float | None] | None = None,
        time_unit: str = "s",
        title: str | None = None,
        size: tuple[float, float] | None = None,
        ax: Any = None,
    ) -> Figure:
        """The runs overlaid and coloured by a parameter, or a measure against one or two.

        Args:
            by: One or two names in the cases. By default, those whose values vary.
            measure: A function of a result that gives a number or a dict of them, or a dict of such
                functions by label. Summaries are plotted as they are, or chosen by their keys.
            signals, window, time_unit, title, size, ax: As for `Result.plot`.
        """
        from ppdzd_blocks.plots.sweep import plot_sweep

        look: dict[str, Any] = {"time_unit": time_unit, "title": title, "size": size, "ax": ax}
        return plot_sweep(self, self.cases, signals, by=by, measure=measure, window=window, **look)


def sweep(
    build: Build,
    cases: Iterable[Mapping[str, Any]],
    T: float,
    *,
    executor: Any = None,
    folder: str | os.PathLike[str] | None = None,
    seed: int = 0,
    progress: bool | None = None,
    summary: Callable[[Result], Any] | None = None,
    **options: Any,
) -> Sweep:
    """Simulate `build(**case)` for each case. The results come in the order of `cases`.

    A case that fails has its exception in its place, and one warning lists them all. Each
    result has its case as `metadata["case"]`, and the list has `cases` and `plot`.

    Args:
        build: Returns a diagram. It may be called more than once for a case.
        cases: A dict of `build`'s arguments for each run.
        T: The length of each run in seconds.
        executor: Any `concurrent.futures` executor, or a Dask client. By default all cores are
            used: by threads if the diagram is all compiled, and otherwise by processes.
        folder: Save each result here as it finishes. A later call runs only the cases that it
            cannot prove unchanged, and warns why. Past the first 16 MB, results stay in their
            files and are read when they are used.
        seed: With a case's place in `cases`, it fixes that case's own seed, which its result has
            as `metadata["seed"]`.
        progress: Whether to show a bar. By default a long sweep in a terminal or notebook does.
        summary: A function of a `Result`, called where the case ran. The list then holds what it
            returns, so that memory does not grow with the runs.
        options: `dt`, `method`, `record`, `points` and `engine`, as for `simulate`.

    Raises:
        Interrupted: Ctrl-C. Its `partial` is the list so far.
    """
    listed = _checked(build, cases, options)
    if summary is not None and not callable(summary):
        raise DiagramError(f"summary is {summary!r}: give a function of a Result")
    if options.get("record") is not None and not isinstance(options["record"], str):
        options["record"] = list(options["record"])
    common = {"T": positive_number("T", T), **dict(sorted(options.items()))}
    job = Job(build, common, count("seed", seed), summary, uuid.uuid4().hex)
    saved = None if folder is None else Folder(Path(folder))
    outcomes = Sweep([None] * len(listed), listed)
    todo: dict[int, tuple[Case, list[str] | None]] = {}
    bar = progress_bar(progress, total=len(listed), unit="case")
    finished = 0

    def keep(place: int, result: Result | None, outcome: Any) -> None:
        nonlocal finished
        outcomes[place] = saved.held(place, result) if saved and result and not summary else outcome
        finished += 1
        if bar is not None:
            bar.update()

    try:
        for place, case in enumerate(listed):
            now = job.identity(place, case) if saved else None
            if saved and now and (result := saved.find(place, now)):
                keep(place, result, job.outcome(result))
            else:
                todo[place] = case, now.files if now else None
        if saved and saved.again:
            warnings.warn(_why_again(saved.again, len(listed)), RuntimeWarning, stacklevel=2)
        with closing(_run_all(job, todo, executor)) as runs:
            for place, result, outcome in runs:
                if saved and result:
                    saved.save(place, result)
                keep(place, result, outcome)
    except KeyboardInterrupt:
        stopped = Interrupted(
            f"stopped after {finished} of {len(listed)} cases, which are this exception's .partial"
        )
        stopped.partial = outcomes
        raise stopped from None
    finally:
        if bar is not None:
            bar.close()

    if failed := [i for i, outcome in enumerate(outcomes) if isinstance(outcome, Exception)]:
        warnings.warn(
            f"{len(failed)} of {len(listed)} cases failed, and have their exceptions in their "
            f"places: {failed[:20]}. The first: {outcomes[failed[0]]}",
            RuntimeWarning,
            stacklevel=2,
        )
    return outcomes


def _checked(build: Build, cases: Any, options: Mapping[str, Any]) -> list[Mapping[str, Any]]:
    if not callable(build):
        raise DiagramError(f"build is {build!r}: give a function that returns a diagram")
    listed = list(cases) if isinstance(cases, Iterable) else [cases]
    if not all(isinstance(case, Mapping) for case in listed):
        raise DiagramError('cases must be a list of dicts, such as [{"k": 1}, {"k": 2}]')
    known = list(inspect.signature(simulate).parameters)[2:]
    for name in options:
        if name not in known:
            raise DiagramError(f"sweep has no option {name!r}: {choices(name, known)}")
    return listed


def _plain(value: Any) -> Any:
    """A value of a case as a file can hold it: itself, or else words for it."""
    if isinstance(value, np.ndarray | np.generic) and value.size <= PLAIN_NUMBERS:
        value = value.tolist()
    if isinstance(value, list | tuple) and len(value) <= PLAIN_NUMBERS:
        return [*map(_plain, value)]
    if isinstance(value, str | int | float | None):
        return value
    return getattr(value, "__name__", None) or reprlib.repr(value)


def _why_again(reasons: Mapping[int, str], total: int) -> str:
    places: dict[str, list[int]] = {}
    for place, reason in reasons.items():
        places.setdefault(reason, []).append(place)
    listed = [f"{some[:20]}: {reason}" for reason, some in places.items()]
    return f"{len(reasons)} of {total} cases were saved, and run again. {'. '.join(listed[:5])}"


@dataclass(frozen=True)
class Job:
    """What all the cases of a sweep have in common. It is sent to the workers."""

    build: Build
    settings: dict[str, Any]
    seed: int
    summary: Callable[[Result], Any] | None
    name: str
    doubt: str = ""

    def diagram(self, case: Case) -> Diagram | DiagramError:
        try:
            return self.build(**case)
        except DiagramError as error:
            return error
        except Exception as error:
            failure = DiagramError(f"build raised {type(error).__name__}: {error}")
            failure.__cause__ = error
            return failure

    def identity(self, place: int, case: Case) -> Identity | None:
        diagram = self.diagram(case)
        if not isinstance(diagram, Diagram):
            return None
        return identity(diagram, case, self._settings(place))

    def outcome(self, result: Result) -> Any:
        try:
            return self.summary(result) if self.summary else result
        except Exception as error:
            error.add_note("It was raised by the sweep's summary.")
            return error.with_traceback(None)  # which holds the result

    def run(
        self, place: int, case: Case, files: list[str] | None, stop: Any = None
    ) -> tuple[Result | None, Any]:
        """The result if it is to be saved, which `files` that the case names says; the outcome."""
        diagram = self.diagram(case)
        if isinstance(diagram, Exception):
            return None, diagram
        token, reads = STOP.set(stop), reads_of(self.name)
        try:
            with nullcontext() if files is None else reads.watching(files) as read:
                result = simulate(diagram, progress=False, **self._settings(place))
        except (DiagramError, SimulationError) as error:
            return None, error
        finally:
            STOP.reset(token)
        result.metadata["case"] = {name: _plain(value) for name, value in case.items()}
        if files is not None:
            result.metadata["sweep"] = {"files": read, "doubt": self.doubt or reads.doubt}
        return None if files is None else result, self.outcome(result)

    def _settings(self, place: int) -> dict[str, Any]:
        state = np.random.SeedSequence([self.seed, place]).generate_state(1, np.uint64)
        return {**self.settings, "seed": int(state[0]) >> 11}


def _run_all(
    job: Job, todo: dict[int, Any], executor: Any
) -> Generator[tuple[int, Result | None, Any], None, None]:
    if not todo:
        return
    stop, waiting = threading.Event(), iter(todo.items())
    with _pool(executor, job, todo) as (pool, workers):
        extra = [stop] if isinstance(pool, futures.ThreadPoolExecutor) else []
        if executor is not None and not extra and (part := _differs_in(pool, job, todo)):
            job = replace(job, doubt=f"{part} was not the same in the executor's worker")
            warnings.warn(
                f"{job.doubt} as here, so the results may be of other code or data: restart the "
                "workers, and pass changed values in the cases",
                RuntimeWarning,
                stacklevel=3,
            )
        pending: dict[futures.Future[Any], int] = {}
        try:
            while True:
                room = QUEUED_PER_WORKER * workers() - len(pending)
                for place, arguments in itertools.islice(waiting, max(room, 0)):
                    pending[pool.submit(job.run, place, *arguments, *extra)] = place
                if not pending:
                    return
                done, _ = futures.wait(pending, POLL_SECONDS, futures.FIRST_COMPLETED)
                for future in sorted(done, key=pending.__getitem__):
                    error = future.exception()
                    failed = isinstance(error, Exception)
                    result, outcome = (None, error) if failed else future.result()
                    yield pending.pop(future), result, outcome
        finally:
            stop.set()
            for future in pending:
                future.cancel()


@contextmanager
def _pool(executor: Any, job: Job, todo: dict[int, Any]) -> Iterator[tuple[Any, Callable[[], int]]]:
    """An executor, and a function that says how many workers it has."""
    if hasattr(executor, "get_executor"):
        threads = functools.lru_cache(1)(lambda second: sum(executor.nthreads().values()))
        yield executor.get_executor(pure=False), lambda: max(threads(int(time.monotonic())), 4)
        return
    if executor is not None:
        if not hasattr(executor, "submit"):
            raise DiagramError(f"executor is {executor!r}: give an Executor or a Dask client")
        yield executor, lambda: getattr(executor, "_max_workers", None) or len(todo)
        return
    import loky

    from ppdzd_blocks.run.processes import Processes

    workers = min(loky.cpu_count(), len(todo))
    if workers > 1 and _calls_python(job, todo):
        with Processes(workers) as pool:
            if pool.can_receive(job, todo):
                if not (part := _differs_in(pool, job, todo)):
                    yield pool, lambda: workers
                    return
                warnings.warn(
                    f"the cases run here, one at a time, because {part} would not be the same in "
                    "another process: pass what was changed after its import in the cases",
                    RuntimeWarning,
                    stacklevel=5,
                )
        workers = 1  # threads would gain nothing, and the user's code may not be safe in them
    with futures.ThreadPoolExecutor(workers) as pool:
        yield pool, lambda: workers


def _differs_in(pool: Any, job: Job, todo: dict[int, Any]) -> str | None:
    """A block that is another in a worker, which imports the user's modules afresh."""
    place, (case, _) = next(iter(todo.items()))
    asked = pool.submit(_examined, job, place, case)
    code, here = _examined(job, place, case)
    while not futures.wait([asked], POLL_SECONDS).done:
        pass
    their_code, there = (None, None) if asked.exception() else asked.result()
    if not (here and there) or (code and code == their_code):
        return None
    if there.parts[LIBRARY] != here.parts[LIBRARY]:  # another machine's: nothing can be compared
        return None
    again = job.identity(place, case) or here
    steady = [part for part, digest in here.parts.items() if digest == again.parts.get(part)]
    return next((part for part in steady if there.parts.get(part) != here.parts[part]), None)


def _examined(job: Job, place: int, case: Case) -> tuple[str | None, Identity | None]:
    return imported([job.build, case]), job.identity(place, case)


def _calls_python(job: Job, todo: dict[int, Any]) -> bool:
    """Whether the first case that builds needs the interpreter, and so a process of its own."""
    for case, _ in todo.values():
        if isinstance(diagram := job.diagram(case), Diagram):
            forms = [node.form for node in Netlist(diagram).nodes.values()]
            kernels = [
                found for form in forms for role in ROLES if (found := kernel_of(form, role))
            ]
            return job.settings.get("engine") == "bdsim" or not all(map(compiles, kernels))
    return False
