"""Signals against time: `Result.plot`."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ppdzd_blocks.envelope import BINS, Envelope, envelope
from ppdzd_blocks.errors import choices
from ppdzd_blocks.plot_channels import (
    Channels,
    end_of,
    interval,
    labelled,
    pick,
    rows_within,
    with_unit,
)
from ppdzd_blocks.plot_inset import add_inset, mark_inset
from ppdzd_blocks.plot_style import BAND_OPACITY, COLOURS, LIMIT, PATTERNS, Sheet
from ppdzd_blocks.result import Result

SECONDS = {"ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
USUAL = ("x_hat", "f", "g", "lambda")
MOST_PANELS = 16
MOST_NAMED = 16  # channels in a legend; more are coloured along a ramp
NEAR = 1.5  # a limit further from the data than this many times its range stays out of view

Entry = tuple[Artist, str]


@dataclass
class Panel:
    """One pair of axes: for each run's label, the channels to draw."""

    runs: dict[str, list[Channels]]

    @property
    def signals(self) -> list[Channels]:
        return max(self.runs.values(), key=lambda picks: sum(len(p.columns) for p in picks))

    @property
    def labels(self) -> list[str]:
        alone = len({picked.name for picked in self.signals}) == 1
        return [label for picked in self.signals for label in picked.labels(alone=alone)]

    def axis_label(self) -> str:
        signals = self.signals
        units = {picked.info.unit for picked in signals}
        if len(units) > 1:
            return ", ".join(dict.fromkeys(with_unit(p.title, p.info.unit) for p in signals))
        title = ", ".join(dict.fromkeys(picked.title for picked in signals))
        if len(self.labels) == 1 and not (signals[0].info.label or signals[0].info.channels):
            title = self.labels[0]
        return with_unit(title, units.pop())


def plot(
    run: Result,
    signals: Sequence[str | Sequence[str]],
    *,
    compare: Any,
    window: Sequence[float | None] | None,
    inset: Sequence[float] | Mapping[str, Sequence[float]] | None,
    time_unit: str,
    title: str | None,
    size: Sequence[float] | None,
    ax: Any,
) -> Figure:
    """See `Result.plot`."""
    if time_unit not in SECONDS:
        raise ValueError(f"there is no time_unit {time_unit!r}: {choices(time_unit, SECONDS)}")
    runs, scale = labelled(run, compare), SECONDS[time_unit]
    start, stop = interval("window", window, max(map(end_of, runs.values())))
    groups = _groups(run, signals)
    if isinstance(ax, Axes) or (ax is not None and np.size(ax) == 1):
        groups = [[name for group in groups for name in group]]
    if len(groups) > MOST_PANELS and ax is None:
        raise ValueError(
            f"{len(groups)} panels are too many for one figure: name at most {MOST_PANELS} "
            "signals, or put several in one panel with a tuple"
        )
    panels = [Panel({key: [pick(r, n) for n in g] for key, r in runs.items()}) for g in groups]
    zooms = _zooms(inset, groups, start, stop)

    heights = [
        1.0 + 0.12 * min(len(p.labels) // 2, 1) + 0.6 * (i in zooms) for i, p in enumerate(panels)
    ]
    extra = 0.5 + 0.6 / len(panels) + 0.2 * bool(title) + 0.15 * (len(runs) > 1)
    sheet = Sheet(ax, len(panels), size, sum(heights) + extra)
    if sheet.own:
        grid: Any = sheet.axes[0].get_gridspec()
        grid.set_height_ratios([1 + 0.6 * (i in zooms) for i in range(len(panels))])
    explained = None
    for i, (axes, panel) in enumerate(zip(sheet.axes, panels, strict=True)):
        by_colour = len(runs) > (1 if len(panel.labels) == 1 else len(PATTERNS))
        entries, drawn = _draw(axes, panel, start, stop, scale, by_colour, sheet.own)
        _limits(axes, panel, drawn)
        if stop > start:
            axes.set_xlim(start / scale, stop / scale)
        axes.set_ylabel(_folded(panel.axis_label(), len(panels)), **sheet.font)
        named = len(entries) > 1 or (len(panel.labels) == 1 and panel.signals[0].info.channels)
        entries = entries if named and not (by_colour and len(entries) > 1) else []
        if len(runs) > 1 and explained != by_colour:
            entries, explained = entries + _run_entries(list(runs), by_colour), by_colour
        sheet.legend(axes, entries)
        if i in zooms:
            inner = add_inset(axes, drawn, sheet.own)
            _, zoomed = _draw(inner, panel, *zooms[i], scale, by_colour, sheet.own, BINS // 2)
            _limits(inner, panel, zoomed, near=0.1)
            inner.set_xlim(zooms[i][0] / scale, zooms[i][1] / scale)
            mark_inset(axes, inner)
    sheet.axes[-1].set_xlabel(f"Time ({time_unit})", **sheet.font)
    if sheet.own:
        sheet.figure.align_ylabels(sheet.axes)
    sheet.title(title)
    return sheet.figure


def _groups(run: Result, signals: Sequence[str | Sequence[str]]) -> list[list[str]]:
    """The names in each panel. A scope stands for the signals that are wired into it."""
    scopes = run.metadata.get("scopes", {})
    if not signals:
        usual = [n if n in run or n != "x_hat" else "x" for n in USUAL]
        usual = [name for name in usual if name in run]
        signals = list(scopes) or (usual if len(usual) > 2 else list(run)[:MOST_PANELS])
    groups: list[list[str]] = []
    for wanted in signals:
        if isinstance(wanted, str) and wanted in scopes and wanted not in run:
            groups += [[name] for name in scopes[wanted] if [name] not in groups]
        else:
            groups.append(list(wanted) if isinstance(wanted, list | tuple) else [wanted])  # type: ignore[list-item]
    groups = [group for group in groups if any(pick(run, name).columns for name in group)]
    if not groups:
        raise ValueError("there is nothing to plot: name a recorded signal that has channels")
    return groups


def _zooms(
    inset: Any, groups: list[list[str]], start: float, stop: float
) -> dict[int, tuple[float, float]]:
    """The interval of each panel's inset."""
    if not isinstance(inset, Mapping):
        inset = {} if inset is None else {groups[0][0]: inset}
    zooms = {}
    for name, times in inset.items():
        place = next((i for i, group in enumerate(groups) if name in group), None)
        if place is None:
            plotted = (name for group in groups for name in group)
            raise ValueError(
                f"inset names {name!r}, which is not plotted: {choices(name, plotted)}"
            )
        zooms[place] = interval("inset", times, stop)
        if zooms[place][0] < start:
            raise ValueError(f"inset is {times!r}: keep it inside the window, from {start:g} s")
    return zooms


def _draw(
    axes: Axes,
    panel: Panel,
    start: float,
    stop: float,
    scale: float,
    by_colour: bool,
    own: bool,
    bins: int = BINS,
) -> tuple[list[Entry], list[Envelope]]:
    """Draw the lines and bands. Return the channels' legend entries, and what was drawn."""
    entries: dict[int, Entry] = {}
    labels, drawn = panel.labels, []
    many = len(labels) > MOST_NAMED
    width = (1.0 if len(labels) <= 4 else 0.8) * (1 if own else 1.25)
    taken = 0 if own else sum(line.get_gid() == "signal" for line in axes.lines)
    for r, picks in enumerate(panel.runs.values()):
        first = 0
        for picked in (picked for picked in picks if picked.columns):
            run, count = picked.run, len(picked.columns)
            rows = rows_within(run, start, stop)
            shape = envelope(
                run.t[rows], run._durations[rows], picked.trace(rows), bins // (1 + 2 * many)
            )
            shape = shape._replace(t=shape.t / scale, edges=shape.edges / scale)
            drawn.append(shape)
            channels = range(first, first + count)
            first += count
            styles = [
                _style(c + taken, len(labels), r, len(panel.runs), by_colour) for c in channels
            ]
            if many:
                _draw_bundle(axes, shape, styles)
            for j, (c, style) in enumerate(zip(channels, styles, strict=True)):
                if not many:
                    _draw_channel(axes, shape, j, {**style, "linewidth": width}, labels[c])
                if not many or c in np.linspace(0, len(labels) - 1, 4).round():
                    plain: Any = {**style, "linestyle": "-"} if len(panel.runs) > 1 else style
                    entries.setdefault(c, (Line2D([], [], linewidth=1.3, **plain), labels[c]))
    return list(entries.values()), drawn


def _style(channel: int, channels: int, run: int, runs: int, by_colour: bool) -> dict[str, Any]:
    index, count = (run, runs) if by_colour else (channel, channels)
    pattern = PATTERNS[(run if runs > 1 else index // len(COLOURS)) % len(PATTERNS)]
    if count > (MOST_NAMED if runs == 1 else len(COLOURS)):
        colour = mpl.colormaps["viridis"](0.9 * index / (count - 1))
        return {"color": colour, "linestyle": "-" if by_colour or runs == 1 else pattern}
    return {"color": COLOURS[index % len(COLOURS)], "linestyle": pattern}


def _run_entries(labels: list[str], by_colour: bool) -> list[Entry]:
    entries: list[Entry] = []
    shown = np.unique(np.linspace(0, len(labels) - 1, min(len(labels), MOST_NAMED)).round())
    for r in map(int, shown):
        style = _style(0, 1, r, len(labels), by_colour) | ({} if by_colour else {"color": "0.15"})
        entries.append((Line2D([], [], linewidth=1.1, **style), labels[r]))
    return entries


def _draw_channel(axes: Axes, shape: Envelope, i: int, style: dict[str, Any], label: str) -> None:
    low, high, colour = shape.low[:, i], shape.high[:, i], style["color"]
    face, edge = to_rgba(colour, BAND_OPACITY), to_rgba(colour, 2 * BAND_OPACITY)
    axes.fill_between(shape.edges, low, high, facecolor=face, edgecolor=edge, linewidth=0.25)
    drawing = "steps-post" if shape.held else "default"
    marker = "." if shape.t.size == 1 else ""
    axes.plot(
        shape.t,
        shape.line[:, i],
        drawstyle=drawing,
        marker=marker,
        label=label,
        gid="signal",
        **style,
    )


def _draw_bundle(axes: Axes, shape: Envelope, styles: list[dict[str, Any]]) -> None:
    """Many channels as thin lines over one band."""
    low, high = shape.low.min(axis=1), shape.high.max(axis=1)
    axes.fill_between(shape.edges, low, high, facecolor="0.5", alpha=BAND_OPACITY / 2, linewidth=0)
    lines = [np.column_stack([shape.t, line]) for line in shape.line.T]
    colours, pattern = [style["color"] for style in styles], styles[0]["linestyle"]
    axes.add_collection(LineCollection(lines, colors=colours, linewidths=0.5, linestyles=[pattern]))


def _limits(axes: Axes, panel: Panel, drawn: list[Envelope], near: float = NEAR) -> None:
    """Dashed lines. One far from the data does not widen the view, which would flatten the data."""
    low, high = min(s.low.min() for s in drawn), max(s.high.max() for s in drawn)
    reach = near * ((high - low) or abs(high))
    every = {v for picks in panel.runs.values() for picked in picks for v in picked.info.limits}
    for value in sorted(every):
        line = Line2D([0, 1], [value, value], transform=axes.get_yaxis_transform(), **LIMIT)
        line.set_in_layout(False)
        axes.add_artist(line)
        if low - reach <= value <= high + reach:
            axes.update_datalim([(0, value)], updatex=False)
    axes.autoscale_view()


def _folded(label: str, panels: int) -> str:
    """An axis label, in lines that are no longer than the panel is high."""
    if "$" in label.replace(r"\$", ""):
        return label
    return textwrap.fill(label, 17 if panels > 1 else 28, break_long_words=False)
