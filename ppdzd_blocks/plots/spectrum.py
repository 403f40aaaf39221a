"""Amplitude against frequency: `Result.plot_spectrum`."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, NullLocator
from scipy import fft

from ppdzd_blocks.plots.labels import labelled
from ppdzd_blocks.plots.panel import Panel, legends_of, panels_of
from ppdzd_blocks.plots.style import SMALL_FONT, Sheet
from ppdzd_blocks.results.envelope import BINS, resampled
from ppdzd_blocks.results.result import Result
from ppdzd_blocks.results.selection import Channels, end_of, interval, rows_within
from ppdzd_blocks.support.checks import Array

OVERSAMPLING = 16  # even samples for each row, since steps are uneven
PADDING = 4  # which brings the top of a peak within 1% of the true amplitude
SEGMENT = 2**18  # samples in one transform; a longer window averages several
FEWEST_ROWS, MOST_ROWS, MOST_VALUES = 16, 10**6, 10**7
DOUBT = 0.25  # of the highest peak: if rows may hide more, no spectrum is drawn
DEPTH = 1e-3  # of the highest peak: the bottom of the view
NOTABLE = 0.25  # of the highest peak: by default, the view reaches past the last peak this high


class Spectrum(NamedTuple):
    """`amplitude` is (frequencies, channels). Below `doubt`, a peak may be an alias."""

    frequency: Array
    amplitude: Array
    doubt: float


def spectrum(picked: Channels, start: float, stop: float) -> Spectrum:
    """The amplitude of the sine at each frequency, of the signal held over each row."""
    run, stop = picked.run, min(stop, end_of(picked.run))
    rows = rows_within(run, start, stop)
    t, durations, trace = run.t[rows], run._durations[rows], picked.trace(rows)
    advice = 'simulate with points="all"'
    if t.size < FEWEST_ROWS:
        raise ValueError(f"{t.size} rows are too few for a spectrum: widen the window, or {advice}")
    if t.size > MOST_ROWS + 1 or trace.mean.size > MOST_VALUES:
        raise ValueError(
            f"{t.size:,} rows of {picked.name} are past a spectrum's limits of {MOST_ROWS:,} rows "
            f"and {MOST_VALUES:,} values: narrow the window, or pick fewer channels"
        )
    edges, step = np.linspace(start, stop, OVERSAMPLING * (t.size - 1) + 1, retstep=True)
    length = min(edges.size - 1, SEGMENT)
    padded = fft.next_fast_len(PADDING * length, real=True)
    frequency, row_rate = fft.rfftfreq(padded, step), 1 / (OVERSAMPLING * step)
    merged = run.t.size < run.steps
    frequency = frequency[frequency <= row_rate * (0.5 if merged else 2)]
    taper = np.sin(np.pi * (np.arange(length) + 0.5) / length) ** 2
    taper /= taper.sum()
    segments = math.ceil(2 * (edges.size - 1) / length) - 1
    firsts = np.linspace(0, edges.size - 1 - length, segments).astype(int)
    power = np.zeros((frequency.size, len(picked.columns)))
    for i in range(power.shape[1]):
        even = resampled(t, durations, trace.mean[:, i], edges)
        for first in firsts:
            part = even[first : first + length]
            waves = fft.rfft((part - part @ taper) * taper, padded)[: frequency.size]
            power[:, i] += np.abs(2 * waves) ** 2 / segments
    amplitude = np.sqrt(power)

    # Within a row, a signal's deviation has an RMS of at most half its range there.
    weights = np.sin(np.pi * np.clip((t + durations / 2 - start) / (stop - start), 0, 1)) ** 2
    weights = durations * (weights if segments == 1 else 1)
    hidden = np.sqrt(2 * weights @ ((trace.high - trace.low) / 2) ** 2 / weights.sum())
    if hidden.max() > max(DOUBT * amplitude.max(), 1e-12 * np.abs(trace.mean).max()):
        raise ValueError(
            f"{picked.name} moves too fast for its {row_rate:.3g} rows a second, so its spectrum "
            f"would be aliased: {advice}, with a shorter T or record=[{picked.name!r}] if need be"
        )
    return Spectrum(frequency, amplitude, float(hidden.max()))


def plot_spectrum(
    run: Result,
    signals: Sequence[str | Sequence[str]],
    *,
    compare: Any,
    window: Sequence[float | None] | None,
    up_to: float | None,
    title: str | None,
    size: Sequence[float] | None,
    ax: Any,
) -> Figure:
    """See `Result.plot_spectrum`."""
    runs = labelled(run, compare)
    start, stop = interval("window", window, min(map(end_of, runs.values())))
    panels = panels_of(run, runs, signals or ["x_hat"] * ("x_hat" in run), ax)
    spectra = [[spectrum(part.picked, start, stop) for part in panel.parts] for panel in panels]
    highest = min(found.frequency[-1] for row in spectra for found in row)
    if up_to is None:
        up_to = min(highest, 1.25 * max(_last_peak(found) for row in spectra for found in row))
    elif not 0 < up_to <= highest * 1.001:
        raise ValueError(
            f"up_to is {up_to!r}: give a frequency above 0 and at most the {highest:.4g} Hz that "
            "the rows reach, or simulate with more points or a shorter dt"
        )
    sheet = Sheet(ax, panels[-1].place + 1, size, 1.3 * len(panels) + 0.9 + 0.2 * bool(title))
    for i, panel in enumerate(panels):
        axes = sheet.axes_for(panel.place, panel.unit)
        panel.colours_taken = sum(len(p.labels) for p in panels[:i] if p.place == panel.place)
        _draw(sheet, axes, panel, spectra[i], up_to)
        axes.set_ylabel(panel.axis_label("Amplitude of ", len(panels)), **sheet.font)
    for axes, entries in zip(sheet.axes, legends_of(panels), strict=True):
        sheet.legend(axes, entries)
    sheet.axes[-1].set_xlabel("Frequency (Hz)", **sheet.font)
    return sheet.finish(title)


def _last_peak(found: Spectrum) -> float:
    top = found.amplitude.max(axis=1)
    last = np.flatnonzero(top >= NOTABLE * top.max())[-1]
    return float(found.frequency[min(max(last, 40 * PADDING), top.size - 1)])


def _draw(sheet: Sheet, axes: Any, panel: Panel, spectra: list[Spectrum], up_to: float) -> None:
    top = max(found.amplitude[found.frequency <= up_to].max() for found in spectra) or 1.0
    floor = DEPTH * top
    for part, found in zip(panel.parts, spectra, strict=True):
        shown = int(np.searchsorted(found.frequency, up_to)) + 1
        frequency, amplitude = found.frequency[:shown], found.amplitude[:shown]
        groups = np.array_split(np.arange(frequency.size), min(BINS, frequency.size))
        peaks = np.array([group[0] + amplitude[group].argmax(axis=0) for group in groups])
        for j, channel in enumerate(part.channels):
            heights = np.maximum(amplitude[peaks[:, j], j], floor / 10)
            style: Any = panel.style(channel, part.run) | {"label": panel.labels[channel]}
            axes.add_line(Line2D(frequency[peaks[:, j]], heights, linewidth=0.8, **style))
    axes.set(yscale="log", xlim=(0, up_to), ylim=(floor, 2 * top))
    if sheet.own:
        axes.yaxis.set_major_locator(LogLocator(numticks=8))
        axes.yaxis.set_minor_locator(NullLocator())
    if (doubt := max(found.doubt for found in spectra)) > floor:
        axes.axhspan(floor, doubt, color="0.5", alpha=0.2, linewidth=0, zorder=2.5)
        place = {"transform": axes.get_yaxis_transform(), "ha": "right", "va": "bottom"}
        axes.text(0.99, doubt, "grey: may be aliased", fontsize=SMALL_FONT, color="0.3", **place)
