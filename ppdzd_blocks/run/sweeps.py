"""Run many cases in parallel."""

from __future__ import annotations

import inspect
import os
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent import futures
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ppdzd_blocks.compiler.netlist import Netlist
from ppdzd_blocks.compiler.schedule import ROLES
from ppdzd_blocks.model.diagram import Diagram
from ppdzd_blocks.model.kernels import compiles, kernel_of
from ppdzd_blocks.results.result import Result
from ppdzd_blocks.run.driver import STOP, progress_bar
from ppdzd_blocks.run.identity import identity
from ppdzd_blocks.run.simulation import simulate
from ppdzd_blocks.support.checks import count, positive_number
from ppdzd_blocks.support.errors import DiagramError, Interrupted, SimulationError, choices

Build = Callable[..., Diagram]
Outcome = Result | Exception
POLL_SECONDS = 0.2  # waiting without a timeout would hold up Ctrl-C on Windows


def sweep(
    build: Build,
    cases: Iterable[Mapping[str, Any]],
    T: float,
    *,
    executor: Any = None,
    folder: str | os.PathLike[str] | None = None,
    seed: int = 0,
    progress: bool | None = None,
    **options: Any,
) -> list[Outcome]:
    """Simulate `build(**case)` for each case. The results come in the order of `cases`.

    A case that fails has its exception in its place, and one warning lists them all.

    Args:
        build: Returns a diagram. It may be called more than once for a case.
        cases: A dict of `build`'s arguments for each run.
        T: The length of each run in seconds.
        executor: Any `concurrent.futures` executor, or a Dask client. By default all cores are
            used: by threads if the diagram is all compiled, and otherwise by processes.
        folder: Save each result here as it finishes. A later call loads those whose diagram,
            parameters and settings are unchanged, and runs only the rest.
        seed: With a case's place in `cases`, it fixes that case's own seed, which its result has
            as `metadata["seed"]`.
        progress: Whether to show a bar. By default a long sweep in a terminal or notebook does.
        options: `dt`, `method`, `record`, `points` and `engine`, as for `simulate`.

    Raises:
        Interrupted: Ctrl-C. Its `partial` is the list so far.
    """
    listed = _checked(build, cases, options)
    if options.get("record") is not None and not isinstance(options["record"], str):
        options["record"] = list(options["record"])
    common = {"T": positive_number("T", T), **dict(sorted(options.items()))}
    settings = [{**common, "seed": _case_seed(count("seed", seed), i)} for i in range(len(listed))]
    outcomes: list[Any] = [None] * len(listed)
    bar = progress_bar(progress, total=len(listed), unit="case")
    try:
        paths = {} if folder is None else _paths(Path(folder), build, listed, settings)
        for i, path in paths.items():
            outcomes[i] = _saved(path)
        todo = {i: (listed[i], settings[i]) for i, done in enumerate(outcomes) if done is None}
        if bar is not None:
            bar.update(len(listed) - len(todo))

        def keep(i: int, outcome: Outcome) -> None:
            outcomes[i] = outcome
            if i in paths and isinstance(outcome, Result):
                _save(outcome, paths[i])
            if bar is not None:
                bar.update()

        if todo:
            _run_all(build, todo, executor, keep)
    except KeyboardInterrupt:
        finished = sum(outcome is not None for outcome in outcomes)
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


def _case_seed(seed: int, place: int) -> int:
    return int(np.random.SeedSequence([seed, place]).generate_state(1, np.uint64)[0]) >> 11


def _paths(
    folder: Path, build: Build, cases: list[Mapping[str, Any]], settings: list[dict[str, Any]]
) -> dict[int, Path]:
    """A file for each case that builds, named so that a changed case never finds an old result."""
    folder.mkdir(parents=True, exist_ok=True)
    paths = {}
    for i, case in enumerate(cases):
        if isinstance(diagram := _built(build, case), Diagram):
            digest = identity(diagram, {**settings[i], "case": dict(sorted(case.items()))})
            paths[i] = folder / f"case-{i:05d}-{digest[:16]}.npz"
    return paths


def _saved(path: Path) -> Result | None:
    try:
        return Result.load(path) if path.exists() else None
    except ValueError as error:
        warnings.warn(f"running a case again: {error}", RuntimeWarning, stacklevel=3)
        return None


def _save(result: Result, path: Path) -> None:
    try:
        result.save(path)
    except OSError as error:
        warnings.warn(f"a result is returned but not saved: {error}", RuntimeWarning, stacklevel=5)


def _built(build: Build, case: Mapping[str, Any]) -> Diagram | DiagramError:
    try:
        return build(**case)
    except DiagramError as error:
        return error
    except Exception as error:
        failure = DiagramError(f"build raised {type(error).__name__}: {error}")
        failure.__cause__ = error
        return failure


def _run_case(
    build: Build, case: Mapping[str, Any], settings: Mapping[str, Any], stop: Any = None
) -> Outcome:
    diagram = _built(build, case)
    if isinstance(diagram, Exception):
        return diagram
    token = STOP.set(stop)
    try:
        return simulate(diagram, progress=False, **settings)
    except (DiagramError, SimulationError) as error:
        return error
    finally:
        STOP.reset(token)


def _run_all(
    build: Build, todo: dict[int, Any], executor: Any, keep: Callable[[int, Outcome], None]
) -> None:
    stop = threading.Event()
    with _pool(executor, build, todo) as pool:
        extra = [stop] if isinstance(pool, futures.ThreadPoolExecutor) else []
        pending: dict[futures.Future[Outcome], int] = {}
        try:
            for i, (case, settings) in todo.items():
                pending[pool.submit(_run_case, build, case, settings, *extra)] = i
            while pending:
                done, _ = futures.wait(pending, POLL_SECONDS, futures.FIRST_COMPLETED)
                for future in sorted(done, key=pending.__getitem__):
                    error = future.exception()
                    keep(
                        pending.pop(future),
                        error if isinstance(error, Exception) else future.result(),
                    )
        finally:
            stop.set()
            for future in pending:
                future.cancel()


@contextmanager
def _pool(executor: Any, build: Build, todo: dict[int, Any]) -> Iterator[Any]:
    if hasattr(executor, "get_executor"):
        yield executor.get_executor(pure=False)
        return
    if executor is not None:
        if not hasattr(executor, "submit"):
            raise DiagramError(f"executor is {executor!r}: give an Executor or a Dask client")
        yield executor
        return
    import loky

    from ppdzd_blocks.run.processes import Processes

    workers = min(loky.cpu_count(), len(todo))
    if workers > 1 and _calls_python(build, todo.values()):
        with Processes(workers) as pool:
            if pool.can_receive(build, todo):
                yield pool
                return
        workers = 1  # threads would gain nothing, and the user's code may not be safe in them
    with futures.ThreadPoolExecutor(workers) as threads:
        yield threads


def _calls_python(build: Build, jobs: Iterable[Any]) -> bool:
    """Whether the first case that builds needs the interpreter, and so a process of its own."""
    for case, settings in jobs:
        if isinstance(diagram := _built(build, case), Diagram):
            forms = [node.form for node in Netlist(diagram).nodes.values()]
            kernels = [
                found for form in forms for role in ROLES if (found := kernel_of(form, role))
            ]
            return settings.get("engine") == "bdsim" or not all(map(compiles, kernels))
    return False
