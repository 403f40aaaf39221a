"""What a recorded probe was sending at any time, also between the rows of a run."""

from collections.abc import Callable

import numpy as np

from ppdzd_blocks.blocks.tuning.probe import FrameProbe
from ppdzd_blocks.diagrams.diagnosis.motion import Motion
from ppdzd_blocks.diagrams.loops.wiring import Part, rebuilt
from ppdzd_blocks.model.diagram import Diagram
from ppdzd_blocks.results.result import Result
from ppdzd_blocks.run.simulation import simulate
from ppdzd_blocks.support.checks import Array

MOST_INPUTS = 40  # channels that are fitted. One more is kept, to show that there are more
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
    return probe.numbers("delay") * (probe.numbers("period") if probe.clocked else 1)


def place(times: Array, t: Array) -> np.ndarray:
    """The row that holds each time."""
    return np.maximum(np.searchsorted(times, t, side="right") - 1, 0)


def source(x: Motion, u: Motion, probes: list[Part]) -> tuple[list[Dither], np.ndarray, bool]:
    """Each probe's dither if it is known, the rows that count, and whether lags can be tried."""
    run, t, declared = x.run, x.run.t[:-1], declared_lag(probes[0])
    # In a controller's history the probe's own clock may have stood still.
    known = [] if "judged_from" in run.metadata else [*filter(None, map(_periodic, probes[SOME]))]
    if len(known) == len(probes[SOME]):
        return known, t >= 0, True
    if not whole(run) and probes[0].kind == "FrameProbe" and probes[0].inputs["amplitude"] in run:
        return _replayed(run, probes[0])
    sent = np.hstack([run[name] for name in u.names]) - np.hstack([run[name] for name in x.names])
    known = [lambda t, lag: sent[place(run.t, t - lag[0]), SOME]]
    if not whole(run):
        return known, (t >= 0) & (not declared.any()), False
    ends = np.diff(sent, axis=0)[place(run.t, t - declared[0])].any(axis=1)  # of an input's hold
    return known, ends & (np.diff(run.t) < 2 * run.metadata["dt"]), True


def whole(run: Result) -> bool:
    """Whether there is a row for every step that is judged."""
    return run.t.size > run.steps or "judged_from" in run.metadata


def _periodic(probe: Part) -> Dither | None:
    size, waves = probe.numbers("amplitude")[SOME], probe.numbers("frequencies")[SOME]
    if probe.kind in WAVES and waves.all():
        return lambda t, lag: size * WAVES[probe.kind]((t[:, None] - lag[SOME]) * waves)
    if not hasattr(block := rebuilt(probe.kind, probe.parameters), "codes"):
        return None
    levels, period = (block.amplitude * block.codes)[:, SOME], block.period
    rows, own = len(levels), np.arange(levels.shape[1])
    return lambda t, lag: levels[((t[:, None] - lag[SOME]) // period % rows).astype(int), own]


def _replayed(run: Result, probe: Part) -> tuple[list[Dither], np.ndarray, bool]:
    """A `FrameProbe`'s codes between the rows, from running it alone."""
    period, delay, settle = (probe.numbers(key)[0] for key in ("period", "delay", "settle"))
    block, model = FrameProbe(period, delay=delay, settle=settle), Diagram("probe")
    sizes, names = run[probe.inputs["amplitude"]], ["probe.dither", "probe.carrier"]
    model.wire(model.add(block, "probe"), amplitude=model.CONSTANT(np.ones(sizes.shape[1])))
    end = min(run.t[-1], period * MOST_REPLAYED * min(1, MOST_INPUTS / sizes.shape[1]))
    alone = simulate(model, end, record=names, points="all", progress=False)
    codes, t = alone[names[0]], run.t[:-1] + JUST_AFTER * period
    # The loop reads a measurement in the last step of a period, so only those rows are what it saw.
    read = (t < end) & (t / period % 1 >= min(0.5, 1 - float(run.metadata["dt"]) / period))
    read &= alone[names[1]][place(alone.t, t), 0] != 0
    return [lambda t, by: sizes[place(run.t, t - by)] * codes[place(alone.t, t - by)]], read, True
