"""A sweep in one figure: its runs overlaid, or their measures against its parameters."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from matplotlib.figure import Figure

from ppdzd_blocks.plots.sweep.measures import plot_measures
from ppdzd_blocks.plots.sweep.overlay import plot_runs
from ppdzd_blocks.plots.sweep.parameters import parameters_of
from ppdzd_blocks.results.result import Result


def plot_sweep(
    outcomes: Sequence[Any],
    cases: Sequence[Mapping[str, Any]],
    signals: Sequence[Any],
    *,
    by: str | Sequence[str] | None,
    measure: Any,
    window: Sequence[float | None] | None,
    time_unit: str,
    title: str | None,
    size: Sequence[float] | None,
    ax: Any,
) -> Figure:
    """See `Sweep.plot`."""
    if len(outcomes) != len(cases):
        raise ValueError(
            f"the list has {len(outcomes)} results for its {len(cases)} cases: "
            "to leave one out, put None in its place"
        )
    good = [i for i, o in enumerate(outcomes) if o is not None and not isinstance(o, Exception)]
    if not good:
        raise ValueError("no case of the sweep has finished, so there is nothing to plot")
    parameters = parameters_of(cases, by)
    if measure is not None or not isinstance(outcomes[good[0]], Result):
        if signals or window:
            raise ValueError(
                "signals and a window are for overlaid runs, which a sweep with a summary does not "
                "keep: to plot measures, leave them out"
            )
        return plot_measures(outcomes, good, parameters, measure, title, size, ax)
    return plot_runs(outcomes, good, parameters, signals, window, time_unit, title, size, ax)
