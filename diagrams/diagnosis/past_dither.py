"""What a recorded probe was sending at any time, also between the rows of a run."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ppdzd_blocks.blocks.tuning.probe import FrameProbe
from ppdzd_blocks.diagrams.loops.wiring import Part, rebuilt
from ppdzd_blocks.model.diagram import Diagram
from ppdzd_blocks.results.result import Result
from ppdzd_blocks.run.simulation import simulate
from ppdzd_blocks.support.checks import Array

MOST_INPUTS = 24  # channels that are fitted. One more is kept, to show that there are more
MOST_REPLAYED = 200_000  # samples of a clocked probe

Dither = Callable[[Array, Array], Array]  # (times, lag) -> the dither that long before each

WAVES: dict[str, Callable[[Array], Array]] = {
    "SineProbe": lambda turns: np.sin(2 * np.pi * turns),
    "SquareProbe": lambda turns: np.where(turns % 1 < 0.5, 1.0, -1.0),
    "TriangleProbe": lambda turns: 1 - 4 * np.abs((turns + 0.25) % 1 - 0.5),
}


def sample_period(probe: Part) -> float:
    """The seconds between a clocked or coded probe's changes, or 0 for a wave."""
    return float(probe.numbers("period")[0])


def declared_lag(probe: Part) -> Array:
    """The delay in seconds that the probe's carrier allows for, in all channels or in each."""
    delay = probe.numbers("delay")
    return delay * sample_period(probe) if probe.kind == "FrameProbe" else delay


def correlation(probe: Part, error: Array) -> Array:
    """For each channel, the share of the gradient that is left if the carrier is this far off."""
    if period := sample_period(probe):
        settle = float(probe.numbers("settle")[0])
        missed = np.where(error > 0, error - settle, -error)
        return 1 - np.clip(1.5 * missed / period, 0, 1)
    turns = probe.numbers("frequencies") * error
    if probe.kind == "SquareProbe":
        return WAVES["TriangleProbe"](turns + 0.25)
    return np.cos(2 * np.pi * turns)


def periodic(probes: list[Part]) -> Dither | None:
    dithers = [_wave(p) if p.kind in WAVES else _code(p) for p in probes[: MOST_INPUTS + 1]]
    known = [dither for dither in dithers if dither]
    if len(known) < len(dithers):
        return None
    return lambda t, lag: np.hstack([dither(t, lag) for dither in known])


def _wave(probe: Part) -> Dither:
    some = slice(MOST_INPUTS + 1)
    amplitude, frequencies = probe.numbers("amplitude")[some], probe.numbers("frequencies")[some]
    return lambda t, lag: amplitude * WAVES[probe.kind]((t[:, None] - lag[some]) * frequencies)


def _code(probe: Part) -> Dither | None:
    if probe.kind != "CodeProbe" or not (block := rebuilt(probe.kind, probe.parameters)):
        return None
    levels = (block.amplitude * block.codes)[:, : MOST_INPUTS + 1]

    def earlier(t: Array, lag: Array) -> Array:
        rows = np.floor((t[:, None] - lag[: MOST_INPUTS + 1]) / block.period).astype(int)
        return levels[rows % len(levels), np.arange(levels.shape[1])]

    return earlier


def recorded(run: Result, inputs: list[str]) -> Dither:
    def earlier(t: Array, lag: Array) -> Array:
        rows = np.maximum(np.searchsorted(run.t, t - lag[0], side="right") - 1, 0)
        return np.hstack([run[name][rows] for name in inputs[: MOST_INPUTS + 1]])

    return earlier


def replayed(run: Result, probe: Part) -> tuple[Dither | None, np.ndarray]:
    """A clocked probe's codes between the rows, from running it alone, and the rows that count."""
    period, amplitude = sample_period(probe), probe.inputs["amplitude"]
    if amplitude not in run:
        return None, np.arange(run.t.size - 1)
    delay, settle = (probe.numbers(key)[0] for key in ("delay", "settle"))
    block = FrameProbe(period, delay=delay, settle=settle)
    model, width = Diagram("probe"), run[amplitude].shape[1]
    model.wire(model.add(block, "probe"), amplitude=model.CONSTANT(np.ones(width)))
    end = min(run.t[-1], period * min(MOST_REPLAYED, 20 * MOST_REPLAYED // width))
    names = ["probe.dither", "probe.carrier"]
    alone = simulate(model, end, record=names, points="all", progress=False)

    def place(times: Array, t: Array) -> np.ndarray:
        return np.maximum(np.searchsorted(times, t, side="right") - 1, 0)

    def earlier(t: Array, lag: Array) -> Array:
        return run[amplitude][place(run.t, t - lag)] * alone[names[0]][place(alone.t, t - lag)]

    # The loop reads a measurement in the last step of a period, so only those rows are what it saw.
    t = run.t[:-1][run.t[:-1] < end]
    heard = alone[names[1]][place(alone.t, t + 1e-6 * period), 0] != 0
    late = (t / period + 1e-6) % 1 >= min(0.5, 1 - float(run.metadata["dt"]) / period)
    return earlier, np.flatnonzero(heard & late)
