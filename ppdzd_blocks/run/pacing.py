"""How a run spends the wall clock's time: in short bursts, or in step with it."""

from __future__ import annotations

import sys
import threading
import time
from contextvars import ContextVar
from typing import Any

import numpy as np

from ppdzd_blocks.support.checks import Array

BURST_SECONDS = 0.05  # between two bursts, Ctrl-C, progress bars and scopes get their turn
QUIET_SECONDS = 2.0  # a run shorter than this shows no bar unless asked to
SHORTEST_SLEEP = 1e-3  # shorter steps are taken several at a time
JITTER = 0.02  # seconds late that a desktop's scheduler explains, and that are no overrun
PAUSE = 0.25  # seconds behind, at the start of an advance, that mean the user has paused the run

# Ctrl-C reaches only the main thread, so a run in another one stops when this event is set.
STOP: ContextVar[threading.Event | None] = ContextVar("stop", default=None)
# For a block's plain Python kernels: the simulated seconds per second of the wall clock that the
# run keeps to, or None if it goes as fast as it can, as `simulate` and `sweep` always do.
PACE: ContextVar[float | None] = ContextVar("pace", default=None)


def progress_bar(wanted: bool | None, **options: Any) -> Any:
    """A tqdm bar on stderr, or None. Unless told, only a terminal or a notebook gets one."""
    watched = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
    if not (watched if wanted is None else wanted):
        return None
    from tqdm import tqdm

    return tqdm(delay=0 if wanted else QUIET_SECONDS, leave=bool(wanted), **options)


class Bursts:
    """The number of steps that take about BURST_SECONDS."""

    def __init__(self) -> None:
        self.steps = 1

    def took(self, steps: int, seconds: float) -> None:
        rate = steps / max(seconds, 1e-9)
        self.steps = max(1, min(int(rate * BURST_SECONDS), 8 * self.steps)) if steps else self.steps


class WallClock:
    """Says when each step is due. All times count from one origin, so lateness never adds up.

    Attributes:
        overruns: The steps that began when the next one was already due.
        worst: The most seconds by which one of those began late.
    """

    def __init__(self, pace: float) -> None:
        self.pace = pace
        self.overruns, self.worst = 0, 0.0
        self._origin: float | None = None

    def keeps_on(self, pace: float, now: float) -> bool:
        """Whether an advance from `now` follows on from the last one, with no pause between."""
        self.overruns, self.worst = 0, 0.0
        return pace == self.pace and self._early(now) > -PAUSE

    def due(self, times: Array) -> int:
        """How many of the steps between `times` may be taken. If none, after a short sleep."""
        if (early := self._early(times[0])) > 0:
            time.sleep(min(max(early, SHORTEST_SLEEP), BURST_SECONDS))
            return 0
        shown = times[0] - early * self.pace
        if late := int(np.searchsorted(times[1:], shown - JITTER * self.pace)):
            self.overruns, self.worst = self.overruns + late, max(self.worst, -early)
        return int(np.searchsorted(times[:-1], shown, side="right"))

    def wait_for(self, now: float) -> None:
        time.sleep(max(self._early(now), 0))

    def report(self) -> str:
        """What to tell the user about overruns, if there were any."""
        return bool(self.overruns) * (
            f"the run fell behind the wall clock by up to {self.worst:.3g} s, and "
            f"{self.overruns:,} steps overran: lower realtime (now {self.pace:g}), "
            "or lengthen the steps"
        )

    def _early(self, now: float) -> float:
        """The seconds until a time is due. The first time asked about is due at once."""
        wall = time.monotonic() - now / self.pace
        if self._origin is None:
            self._origin = wall
        return self._origin - wall
