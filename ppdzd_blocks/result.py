"""What a run recorded."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from ppdzd_blocks.checks import Array
from ppdzd_blocks.errors import choices
from ppdzd_blocks.signals import SignalInfo


class Trace(NamedTuple):
    """One signal, each part (rows, width). A row covers the steps from its time to the next row's."""

    values: Array
    low: Array
    high: Array
    mean: Array


class Result:
    """The signals of a run, as `simulate` returns them.

    `run[name]` has shape (rows, width) and holds the values at the times `t`. A row stands for all
    the steps from its time to the next row's, and `low`, `high` and `mean` cover every one of them.

    Attributes:
        t: The time of each row. In a finished run the last is exactly T.
        steps: The number of steps taken.
        info: Each signal's label, unit, channel names and limits.
        metadata: How the run was made, as plain data: `diagram`, `T`, `dt`, `method`, `engine`,
            `seed`, `version`, `complete`, `blocks` (each one's kind, parameters and the sources of
            its inputs) and `scopes` (the signals wired into each).
    """

    def __init__(
        self,
        t: Array,
        durations: Array,
        traces: Mapping[str, Trace],
        *,
        steps: int,
        info: Mapping[str, SignalInfo],
        metadata: Mapping[str, Any],
    ) -> None:
        self.t = t
        self.steps = steps
        self.info = dict(info)
        self.metadata = dict(metadata)
        self._durations = durations
        self._traces = dict(traces)

    def __getitem__(self, name: str) -> Array:
        return self._trace(name).values

    def __iter__(self) -> Iterator[str]:
        return iter(self._traces)

    def __contains__(self, name: object) -> bool:
        return name in self._traces

    def __repr__(self) -> str:
        names = ", ".join(list(self)[:12]) + (", ..." if len(self._traces) > 12 else "")
        return f"<Result: {self.steps:,} steps in {self.t.size:,} rows of {names}>"

    def low(self, name: str) -> Array:
        """For each row, the least value over its steps."""
        return self._trace(name).low

    def high(self, name: str) -> Array:
        """For each row, the greatest value over its steps."""
        return self._trace(name).high

    def means(self, name: str) -> Array:
        """For each row, the time average over its steps."""
        return self._trace(name).mean

    def mean(self, name: str, last: float | None = None) -> Array:
        """The time average over every step of the last `last` seconds, or of the whole run.

        The shape is (width,). The window is rounded to whole rows.
        """
        means, timed = self.means(name), np.flatnonzero(self._durations)
        if not timed.size:
            raise ValueError("the run took no step, so it has no mean")
        end = self.t[-1] + self._durations[-1]
        if last is not None and not 0 < last <= end * (1 + 1e-9):
            raise ValueError(f"last is {last!r}: give a time above 0 and at most {end:g} s")
        first = 0 if last is None else timed[np.argmin(np.abs(self.t[timed] - (end - last)))]
        weights = self._durations[first:]
        return weights @ np.ascontiguousarray(means[first:]) / weights.sum()

    def _trace(self, name: str) -> Trace:
        if name not in self._traces:
            raise KeyError(f"no signal {name!r} was recorded: {choices(name, self._traces)}")
        return self._traces[name]
