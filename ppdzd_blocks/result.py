"""What a run recorded."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ppdzd_blocks.checks import Array
from ppdzd_blocks.errors import choices
from ppdzd_blocks.signals import SignalInfo

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Trace(NamedTuple):
    """One signal, each part (rows, width). A row covers the steps until the next row."""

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

    def plot(
        self,
        *signals: str | Sequence[str],
        compare: Mapping[str, Result] | Iterable[Result] | Result | None = None,
        window: tuple[float | None, float | None] | None = None,
        inset: tuple[float, float] | Mapping[str, tuple[float, float]] | None = None,
        time_unit: str = "s",
        title: str | None = None,
        size: tuple[float, float] | None = None,
        ax: Axes | Iterable[Axes] | None = None,
    ) -> Figure:
        """Signals against time, one panel each, as a matplotlib figure.

        A band contains every step. Dither too fast to draw fills the band, and the line then
        follows the local average. Limits are dashed lines.

        Args:
            signals: A signal ("x"), some of its channels ("x[0]", "x[0, 2]", "x[1:4]", or by name,
                "v[node 54]"), a tuple of these to share a panel, or a scope's name. By default the
                diagram's scopes, else `x_hat`, `f`, `g` and `lambda`, else the first 16 signals.
            compare: Runs to overlay, by their labels. Include this one to label it too.
            window: The times (start, stop) to show, in seconds. None stands for either end.
            inset: The times (start, stop) to magnify in the first panel, or such times by signal.
            time_unit: The unit of the time axis: "ms", "s", "min", "h" or "d".
            title: Words above the figure.
            size: The figure's (width, height) in inches. By default it is one column wide, 3.5.
            ax: Your own axes: one for each panel, or one for all the signals.
        """
        from ppdzd_blocks.plot_time import plot

        return plot(
            self,
            signals,
            compare=compare,
            window=window,
            inset=inset,
            time_unit=time_unit,
            title=title,
            size=size,
            ax=ax,
        )

    def _trace(self, name: str) -> Trace:
        if name not in self._traces:
            raise KeyError(f"no signal {name!r} was recorded: {choices(name, self._traces)}")
        return self._traces[name]
