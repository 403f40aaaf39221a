"""What a recorded probe was sending at any time, also between the rows of a run."""

from collections.abc import Callable

import numpy as np

from ppdzd_blocks.blocks.tuning.probe import FrameProbe
from ppdzd_blocks.diagrams.loops.wiring import Part, rebuilt
from ppdzd_blocks.model.diagram import Diagram
from ppdzd_blocks.results.result import Result
from ppdzd_blocks.run.simulation import simulate
from ppdzd_blocks.support.checks import Array

MOST_INPUTS = 24  # channels that are fitted. One more is kept, to show that there are more
MOST_REPLAYED = 200_000  # samples of a clocked probe, which take a second
SOME = slice(MOST_INPUTS + 1)
JUST_AFTER = 1e-6  # of a period: a time on an edge belongs to what follows it

Dither = Callable[[Array, Array], Array]  # (times, lag) -> the dither that long before each

WAVES: dict[str, Callable[[Array], Array]] = {
    "SineProbe": lambda turns: np.sin(2 * np.pi * turns),
    "SquareProbe": lambda turns: np.where(turns % 1 < 0.5, 1.0, -1.0),
    "TriangleProbe": lambda turns: 1 - 4 * np.abs((turns + 0.25) % 1 - 0.5),
}


def declared_lag(probe: Part) -> Array:
    """The delay in seconds that the probe allows for, in all channels or in each."""
    in_samples = "settle" in probe.parameters
    return probe.numbers("delay") * (probe.numbers("period") if in_samples else 1)


def place(times: Array, t: Array) -> np.ndarray:
    """The row that holds each time."""
    return np.maximum(np.searchsorted(times, t, side="right") - 1, 0)


def periodic(probe: Part) -> Dither | None:
    """That of one of the library's waves or codes."""
    size, frequencies = probe.numbers("amplitude")[SOME], probe.numbers("frequencies")[SOME]
    if probe.kind in WAVES and frequencies.all():
        return lambda t, lag: size * WAVES[probe.kind]((t[:, None] - lag[SOME]) * frequencies)
    if not hasattr(block := rebuilt(probe.kind, probe.parameters), "codes"):
        return None
    levels = (block.amplitude * block.codes)[:, SOME]

    def earlier(t: Array, lag: Array) -> Array:
        rows = np.floor((t[:, None] - lag[SOME]) / block.period).astype(int)
        return levels[rows % len(levels), np.arange(levels.shape[1])]

    return earlier


def replayed(run: Result, probe: Part) -> tuple[Dither, np.ndarray] | None:
    """A `FrameProbe`'s codes between the rows, from running it alone, and the rows that count."""
    if probe.kind != FrameProbe.__name__ or (amplitude := probe.inputs["amplitude"]) not in run:
        return None
    period, delay, settle = (probe.numbers(key)[0] for key in ("period", "delay", "settle"))
    block, model = FrameProbe(period, delay=delay, settle=settle), Diagram("probe")
    width, names = run[amplitude].shape[1], ["probe.dither", "probe.carrier"]
    model.wire(model.add(block, "probe"), amplitude=model.CONSTANT(np.ones(width)))
    end = min(run.t[-1], period * MOST_REPLAYED * min(1, MOST_INPUTS / width))
    alone = simulate(model, end, record=names, points="all", progress=False)

    def earlier(t: Array, lag: Array) -> Array:
        return run[amplitude][place(run.t, t - lag)] * alone[names[0]][place(alone.t, t - lag)]

    # The loop reads a measurement in the last step of a period, so only those rows are what it saw.
    t = run.t[:-1][run.t[:-1] < end] + JUST_AFTER * period
    late = t / period % 1 >= min(0.5, 1 - float(run.metadata["dt"]) / period)
    return earlier, np.flatnonzero((alone[names[1]][place(alone.t, t), 0] != 0) & late)
