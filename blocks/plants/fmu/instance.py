"""One running copy of a co-simulation FMU, the same for FMI 2 and 3. FMPy does the calls."""

from __future__ import annotations

import contextlib
import ctypes
import functools
import logging
import math
import os
import shutil
import tempfile
import threading
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ppdzd_blocks.support.checks import Array

WARNING, DISCARD, FATAL = 1, 2, 4  # FMI's statuses

_LOG = logging.getLogger("ppdzd_blocks.fmu")
_LOADING = threading.Lock()  # FMPy changes the working directory while it loads a library
_listener = threading.local()  # `messages` is the log of the instance that this thread is calling


class FMUError(RuntimeError):
    """The FMU refused a call. The text ends with what it logged."""


def size_of(variable: Any) -> int:
    """How many numbers a variable holds. FMI 3 has arrays."""
    return math.prod(variable.shape or ())


def _log(status: int, message: bytes | None) -> None:
    text = (message or b"").decode(errors="replace").strip()
    messages = getattr(_listener, "messages", None)
    if messages is not None and status > WARNING:
        messages.append(text)
    else:
        _LOG.log(logging.WARNING if status else logging.INFO, "%s", text)


@functools.cache
def _fmi2_logger() -> Any:
    """Never freed: FMPy's native formatter keeps one pointer to it for the whole process."""
    from fmpy import fmi2

    def logger(_: Any, name: bytes, status: int, category: bytes, message: bytes) -> None:
        if getattr(_listener, "messages", None) is None:  # an FMU that the user runs through FMPy
            fmi2.printLogMessage(_, name, status, category, message)
        else:
            _log(status, message)

    return fmi2.fmi2CallbackLoggerTYPE(logger)


def _fmi2_callbacks() -> Any:
    from fmpy import calloc, fmi2, free

    callbacks = fmi2.fmi2CallbackFunctions()
    callbacks.logger = _fmi2_logger()
    callbacks.allocateMemory = fmi2.fmi2CallbackAllocateMemoryTYPE(calloc)
    callbacks.freeMemory = fmi2.fmi2CallbackFreeMemoryTYPE(free)
    with contextlib.suppress(OSError):  # without the formatter, messages keep their "%s"
        from fmpy.logging import addLoggerProxy

        addLoggerProxy(ctypes.byref(callbacks))
    return callbacks


class _Group:
    """Variables that are read or written together, in one call for each type."""

    def __init__(self, variables: Sequence[Any], is_fmi2: bool) -> None:
        self.size = 0
        self.calls: dict[str, tuple[list[int], list[int]]] = {}
        for variable in variables:
            kind = variable.type
            if kind == "Enumeration":
                kind = "Integer" if is_fmi2 else "Int64"
            references, places = self.calls.setdefault(kind, ([], []))
            references.append(variable.valueReference)
            places.extend(range(self.size, self.size + size_of(variable)))
            self.size += size_of(variable)


class Instance:
    """`start`, then `set`, `advance` and `get` in turn, then `close` however it went.

    Each instance unpacks the FMU anew and so loads a library of its own: those that allow one
    instance in a process still run in parallel.
    """

    def __init__(
        self, path: str, description: Any, inputs: Sequence[Any], outputs: Sequence[Any]
    ) -> None:
        self._path, self._description = path, description
        self._is_fmi2 = description.fmiVersion == "2.0"
        self._inputs, self._outputs = _Group(inputs, self._is_fmi2), _Group(outputs, self._is_fmi2)
        self._folder: str | None = None
        self._fmu: Any = None
        self._messages: list[str] = []
        self._running = self._fatal = False

    def start(self, time: float, stop: float | None, values: Mapping[str, Any], u: Array) -> None:
        """Load and initialise the FMU, with these start values and first inputs."""
        from fmpy import simulation

        with self._calling("start"):
            self._load()
            fmu, description = self._fmu, self._description
            if self._is_fmi2:
                fmu.instantiate(callbacks=_fmi2_callbacks())
                fmu.setupExperiment(startTime=time, stopTime=stop)
            else:
                fmu.instantiate(logMessage=lambda _, status, category, text: _log(status, text))
            simulation.apply_start_values(fmu, description, dict(values))
            when = {} if self._is_fmi2 else {"startTime": time, "stopTime": stop}
            fmu.enterInitializationMode(**when)
            self._set(u)
            fmu.exitInitializationMode()
            self._running = True

    def set(self, u: Array) -> None:
        with self._calling("take its inputs"):
            self._set(u)

    def advance(self, time: float, step: float) -> None:
        with self._calling("take a step"):
            outcome = self._fmu.doStep(time, step)
            if not self._is_fmi2 and (outcome[1] or outcome[2]):
                raise FMUError(f"it asked to stop at its time {outcome[3]:g}")

    def get(self) -> Array:
        values = np.zeros(self._outputs.size)
        with self._calling("give its outputs"):
            for kind, (references, places) in self._outputs.calls.items():
                sizes = () if self._is_fmi2 else (len(places),)
                values[places] = getattr(self._fmu, f"get{kind}")(references, *sizes)
        return values

    def close(self) -> None:
        """Free all. The standard forbids `terminate` after an error, and any call after a fatal."""
        fmu = self._fmu
        try:
            if self._running:
                try:
                    with self._calling("terminate"):
                        fmu.terminate()
                except FMUError as error:  # the run's results are complete, and worth more
                    _LOG.warning("%s", error)
            if fmu is not None and not self._fatal:
                with self._calling("unload"):
                    fmu.freeInstance() if fmu.component else fmu.freeLibrary()
        finally:
            self._fmu, self._running = None, False
            if self._folder:
                shutil.rmtree(self._folder, ignore_errors=True)

    def _load(self) -> None:
        import fmpy
        from fmpy import fmi2, fmi3

        self._folder = tempfile.mkdtemp(prefix="ppdzd-fmu-")
        if os.path.isdir(self._path):
            shutil.copytree(self._path, self._folder, dirs_exist_ok=True)
        else:
            fmpy.extract(self._path, self._folder)
        with _LOADING, contextlib.chdir("."):  # a failed load does not change back
            self._fmu = (fmi2.FMU2Slave if self._is_fmi2 else fmi3.FMU3Slave)(
                guid=self._description.guid,
                modelIdentifier=self._description.coSimulation.modelIdentifier,
                unzipDirectory=self._folder,
            )

    def _set(self, u: Array) -> None:
        for kind, (references, places) in self._inputs.calls.items():
            values = u[places].tolist()
            if kind != "Real" and not kind.startswith("Float"):
                allowed = "0 or 1" if kind == "Boolean" else "whole numbers"
                if any(v != round(v) or (kind == "Boolean" and v not in (0, 1)) for v in values):
                    raise FMUError(f"its {kind} inputs take {allowed}, not {values}")
                values = [int(value) for value in values]
            getattr(self._fmu, f"set{kind}")(references, values)

    @contextlib.contextmanager
    def _calling(self, purpose: str) -> Iterator[None]:
        _listener.messages = self._messages
        try:
            yield
        except Exception as error:  # FMPy raises plain Exception for much that goes wrong
            status = getattr(error, "status", None)
            self._running &= status == DISCARD or isinstance(error, FMUError)
            self._fatal |= status == FATAL
            text = f"the FMU could not {purpose}: {str(error).rstrip('.')}"
            if status == DISCARD:
                text += ". It has ended the simulation, or it needs a shorter step"
            if self._messages:
                text += f". It logged: {' | '.join(self._messages[-5:])}"
                self._messages.clear()
            raise FMUError(text) from error
        finally:
            _listener.messages = None
            while self._messages:  # logged as errors, though the call succeeded
                _LOG.warning("%s", self._messages.pop(0))
