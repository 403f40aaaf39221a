"""A signal's limits as dashed lines."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from ppdzd_blocks.plots.panel import Panel
from ppdzd_blocks.plots.style import LIMIT

FLAT = 1e-9  # a signal that varies less than this, relatively, is shown as a constant


def limits_of(panel: Panel) -> dict[float, Any]:
    """Each limit's colour: that of its channel, if it is one channel's alone among several."""
    owners: dict[float, set[int | None]] = {}
    for picked, _, channels in panel.parts:
        for value in set(picked.info.limits) - {*picked.info.lower, *picked.info.upper}:
            owners.setdefault(value, set()).add(None)
        for side in picked.bounds():
            for channel, value in zip(channels, side.tolist(), strict=True):
                if math.isfinite(value):
                    owners.setdefault(value, set()).add(channel)
    colours = dict.fromkeys(sorted(owners), LIMIT["color"])
    if len(panel.labels) > 1 and not panel.by_run:
        for value, (owner, *others) in owners.items():
            if owner is not None and not others:
                colours[value] = panel.style(owner, 0)["color"]
    return colours


def draw_limits(
    axes: Axes, colours: Mapping[float, Any], low: float, high: float, near: float
) -> None:
    """One far from the data, `low` to `high`, does not widen the view, which would flatten them."""
    if high - low <= FLAT * abs(high):
        low, high = low - 0.05 * abs(low), high + 0.05 * abs(high)
        axes.update_datalim([(0, low), (0, high)], updatex=False)
    reach = near * (high - low)
    for value, colour in colours.items():
        line = Line2D([0, 1], [value, value], transform=axes.get_yaxis_transform(), **LIMIT)
        line.set(in_layout=False, gid="limit", color=colour)
        axes.add_artist(line)
        if low - reach <= value <= high + reach:
            axes.update_datalim([(0, value)], updatex=False)
    axes.autoscale_view()
