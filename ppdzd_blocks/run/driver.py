"""Run a machine to the end in short bursts, so that Ctrl-C, progress bars and threads work."""

from __future__ import annotations

import sys
import threading
import time
from contextvars import ContextVar
from typing import Any

import numpy as np

from ppdzd_blocks.engine.grid import Grid
from ppdzd_blocks.engine.jit import loop
from ppdzd_blocks.engine.jit.cache import sheltered
from ppdzd_blocks.engine.machine import Machine

BURST_SECONDS = 0.05
BATCH = 65_536  # step times made at once; with fewer, threads wait for the GIL too often
QUIET_SECONDS = 2.0  # a run shorter than this shows no bar unless asked to

# Ctrl-C reaches only the main thread, so a run in another one stops when this event is set.
STOP: ContextVar[threading.Event | None] = ContextVar("stop", default=None)


def progress_bar(wanted: bool | None, **options: Any) -> Any:
    """A tqdm bar on stderr, or None. Unless told, only a terminal or a notebook gets one."""
    watched = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
    if not (watched if wanted is None else wanted):
        return None
    from tqdm import tqdm

    return tqdm(delay=0 if wanted else QUIET_SECONDS, leave=bool(wanted), **options)


class Driver:
    def __init__(self, machine: Machine, grid: Grid) -> None:
        self._machine, self._grid = machine, grid
        self._times = np.zeros(int(min(BATCH, grid.most_steps + 2)) + 1)

    @property
    def now(self) -> float:
        """The time up to which steps are complete."""
        return float(self._times[self._machine.cursor[loop.NEXT]])

    def _begin(self) -> None:
        """Make the first step times, and take no step. The first run compiles the loop here."""
        self._grid.fill(self._times[1:])
        self._machine.advance(self._times, 0)

    def run(self, T: float, progress: bool | None) -> None:
        machine, times, cursor = self._machine, self._times, self._machine.cursor
        layout = "{l_bar}{bar}| t = {n:.4g} of {total:.4g} s [{elapsed}<{remaining}]"
        bar = progress_bar(progress, total=T, bar_format=layout)
        burst, finished, stopped = 1, False, STOP.get()
        try:
            sheltered(self._begin)
            while not finished:
                if stopped is not None and stopped.is_set():
                    raise KeyboardInterrupt
                if cursor[loop.NEXT] == times.size - 1:
                    times[0] = times[-1]
                    cursor[loop.NEXT] = 0
                    self._grid.fill(times[1:])
                began, first = time.perf_counter(), int(cursor[loop.NEXT])
                stop = min(first + burst, times.size - 1)
                finished = machine.advance(times, stop)
                rate = (stop - first) / max(time.perf_counter() - began, 1e-9)
                burst = max(1, min(int(rate * BURST_SECONDS), 8 * burst))
                if not finished:
                    machine.speed_up()
                if bar is not None:
                    bar.update(self.now - bar.n)
        finally:
            if bar is not None:
                bar.close()
