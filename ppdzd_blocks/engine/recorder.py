"""The rows of a run: a fixed number of them, each with the extremes and mean of its steps."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from ppdzd_blocks.compiler.layout import Layout
from ppdzd_blocks.compiler.netlist import Pin
from ppdzd_blocks.engine.jit import loop
from ppdzd_blocks.results.result import Trace
from ppdzd_blocks.support.checks import Array
from ppdzd_blocks.support.errors import DiagramError

MAX_ROWS = 10**7
MAX_VALUES = 10**8  # rows times recorded channels; each takes 32 bytes

# A run starts with rows finer than `points` asks for, and merges them as it goes. So one that
# fails or is stopped early still has a useful number of rows.
FINE_ROWS = 512
MERGE = 8


def count_rows(points: int | None, most_steps: float, channels: int) -> int:
    """The rows to make room for, or an error past the limits. None keeps every step."""
    rows = int(min(points or math.inf, most_steps + 2))
    if rows > MAX_ROWS or rows * channels > MAX_VALUES:
        raise DiagramError(
            f"recording up to {rows:,} rows of {channels:,} channels is past the limits of "
            f"{MAX_ROWS:,} rows and {MAX_VALUES:,} values: lower points (low, high and mean "
            "still cover every step), or name fewer signals in record"
        )
    return rows


class Recorder:
    """Holds the arrays that the loop records into."""

    def __init__(
        self, layout: Layout, pins: Mapping[str, Pin], rows: int, T: float, most_steps: float
    ) -> None:
        columns = {name: layout.columns(pin) for name, pin in pins.items()}
        self._widths = {name: places.size for name, places in columns.items()}
        every = np.concatenate([np.zeros(0, dtype=np.int64), *columns.values()])
        self.columns = every - layout.recorded.start
        self.running = layout.buffer[layout.running.start : layout.running.stop].reshape(3, -1)
        self.times = np.empty(rows)
        self.rows = np.empty((4, rows, every.size))
        self.marks = np.array([T, 0.0, -1.0])
        self._level = 0
        if 0 < rows <= most_steps + 1:
            self._level = math.ceil(math.log(max(most_steps / rows, 1), MERGE)) * (rows > FINE_ROWS)
            self.marks[loop.SCALE] = (rows - 1) / T * (1 + 1e-13) * MERGE**self._level

    @property
    def capacity(self) -> int:
        return FINE_ROWS if self._level else self.times.size

    def merge(self, cursor: loop.Ints) -> None:
        """Make the rows so far one level coarser, and tell the cursor how many are left."""
        if not self._level:
            raise RuntimeError("the run took more steps than the grid foresaw")
        count = cursor[loop.ROWS]
        self._level -= 1
        self.marks[loop.SCALE] /= MERGE
        cells = np.floor(self.times[:count] * self.marks[loop.SCALE])
        firsts = np.flatnonzero(np.diff(cells, prepend=-1))
        times, rows, left = self.times[firsts], self.rows[:, firsts], firsts.size
        for layer, how in ((loop.LOW, np.minimum), (loop.HIGH, np.maximum), (loop.TOTAL, np.add)):
            rows[layer] = how.reduceat(self.rows[layer, :count], firsts)
        # One statement with no call in it: Python takes a Ctrl-C before it or after it.
        self.times[:left], self.rows[:, :left], cursor[loop.ROWS] = times, rows, left
        self.marks[loop.CELL], cursor[loop.CAPACITY] = cells[-1], self.capacity

    def finish(self, count: int, now: float) -> tuple[Array, Array, dict[str, Trace]]:
        """The rows' times and durations, and each signal's trace, for a run that got to `now`."""
        if count and now > self.times[count - 1]:
            loop.close_row(self.running, self.rows, self.columns, count - 1)
        times = self.times[:count].copy()
        durations = np.diff(times, append=max(now, *times[-1:], 0.0))[:count]
        low, high, mean, values = self.rows[:, :count]
        timed = durations > 0
        np.divide(mean, durations[:, None], out=mean, where=timed[:, None])
        mean[~timed] = values[~timed]
        traces, start = {}, 0
        for name, width in self._widths.items():
            part = slice(start, start + width)
            traces[name] = Trace(values[:, part], low[:, part], high[:, part], mean[:, part])
            start += width
        return times, durations, traces
