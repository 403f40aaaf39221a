"""Find room for a zoomed inset where it hides no data."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.patches import Rectangle
from matplotlib.ticker import MaxNLocator

from ppdzd_blocks.plots.style import SMALL_FONT, tidy
from ppdzd_blocks.results.envelope import Envelope

# As fractions of the panel: the inset, and the room for its tick labels to the left and below.
WIDTH, HEIGHT = 0.42, 0.3
LEFT, BELOW, GAP = 0.12, 0.1, 0.025
STRETCHES = (0.0, 0.1, 0.2, 0.35, 0.5, 0.7, 0.9)  # of the view, added above or below for room


def add_inset(axes: Axes, drawn: Sequence[Envelope], own: bool) -> Axes:
    """Empty axes in a free part of the panel. If no part is free, the view grows until one is."""
    left, bottom = _free_corner(axes, drawn)
    inner = axes.inset_axes((left, bottom, WIDTH, HEIGHT), zorder=6)
    # A legend that looks for a free place avoids patches, but not insets.
    room = Rectangle((left - LEFT, bottom - BELOW), WIDTH + LEFT, HEIGHT + 2 * BELOW, visible=False)
    room.set(transform=axes.transAxes, in_layout=False)
    axes.add_artist(room)
    tidy(inner, SMALL_FONT - 1 if own else SMALL_FONT)
    inner.spines[:].set_visible(True)
    inner.grid(False)
    inner.tick_params(length=2, pad=1.5)
    inner.xaxis.set_major_locator(MaxNLocator(3, steps=[1, 2, 5, 10], prune="upper"))
    inner.yaxis.set_major_locator(MaxNLocator(3, steps=[1, 2, 5, 10]))
    return inner


def mark_inset(axes: Axes, inner: Axes) -> None:
    """Frame the magnified part, and join its side that faces the inset to the inset."""
    to_panel = (axes.transScale + axes.transLimits).transform
    x0, y0, x1, y1 = np.clip(to_panel(inner.viewLim.get_points()).ravel(), 0, 1)
    corners = inner.get_axes_locator()(inner, None).transformed(axes.figure.transSubfigure)  # type: ignore[arg-type]
    a0, b0, a1, b1 = corners.transformed(axes.transAxes.inverted()).extents
    if b0 >= y1 or (y0 < b1 and x0 < a1 and a0 < x1 and b0 + b1 > y0 + y1):
        joins = [((x0, y1), (a0, b0)), ((x1, y1), (a1, b0))]
    elif b1 <= y0 or (x0 < a1 and a0 < x1):
        joins = [((x0, y0), (a0, b1)), ((x1, y0), (a1, b1))]
    else:
        x, a = (x1, a0) if a0 >= x1 else (x0, a1)
        joins = [((x, y0), (a, b0)), ((x, y1), (a, b1))]
    frame = [(x0, y0), (x1, y0), (x1, y1), (x0, y1), (x0, y0)]
    lines = LineCollection([frame, *joins], colors=["0.15", "0.6", "0.6"], linewidths=0.5, zorder=3)
    lines.set_transform(axes.transAxes)
    axes.add_collection(lines, autolim=False)


def _free_corner(axes: Axes, drawn: Sequence[Envelope]) -> tuple[float, float]:
    (start, stop), (floor, ceiling) = axes.get_xlim(), axes.get_ylim()
    lefts = np.linspace(1 - WIDTH - GAP, LEFT + GAP, 6)
    bottoms = np.linspace(1 - HEIGHT - GAP, BELOW + GAP, 24)
    limits = [np.asarray(line.get_ydata())[0] for line in axes.lines if line.get_gid() == "limit"]
    taken = []  # for each place from left to right, the range of every channel that passes it
    for left in lefts:
        first, last = start + (stop - start) * np.array([left - LEFT, left + WIDTH + GAP])
        ranges = [(value, value) for value in limits]
        for shape in drawn:
            under = slice(
                max(np.searchsorted(shape.edges, first) - 1, 0),
                np.searchsorted(shape.edges, last) + 1,
            )
            ranges += zip(shape.low[under].min(axis=0), shape.high[under].max(axis=0), strict=True)
        taken.append(np.array(ranges).T)
    for stretch in STRETCHES:
        height = (ceiling - floor) * (1 + stretch)
        for base in (floor, ceiling - height):
            for left, (low, high) in zip(lefts, taken, strict=True):
                under_it = base + height * (bottoms[:, None] - BELOW)
                over_it = base + height * (bottoms[:, None] + HEIGHT + GAP)
                free = np.flatnonzero(((high < under_it) | (low > over_it)).all(axis=1))
                if free.size:
                    axes.set_ylim(base, base + height)
                    return left, bottoms[free[np.argmin(np.abs(free - free.mean()))]]
    axes.set_ylim(floor, floor + 2 * (ceiling - floor))
    return lefts[0], bottoms[0]
