"""A reading that changes more slowly than the inputs account for, through the lags allowed for.

x's own way from the start is a far larger and longer step than any probe, so it shows lags that are
too slow for the probe to show. But it is made only once, and a load may have changed meanwhile.
"""

import itertools
from typing import NamedTuple

import numpy as np

from ppdzd_blocks.diagrams.diagnosis.evidence import MARGIN, ROUNDING, Evidence, seconds
from ppdzd_blocks.diagrams.diagnosis.motion import BINS, LATE, Motion
from ppdzd_blocks.diagrams.diagnosis.slow_answer import remedy_for_lag
from ppdzd_blocks.diagrams.diagnosis.slow_fit import ALLOWED, FEWEST_ROWS, slow_change
from ppdzd_blocks.diagrams.loops.cautions import Finding
from ppdzd_blocks.support.checks import Array

MOST_ROWS, MOST_DIRECTIONS, MOST_READINGS = 6000, 8, 12  # more would take over a second
FADED = 0.1  # of a change, left for the last third of the time: a load seldom dies away like that


class Creep(NamedTuple):
    """`proven` is whether it is a lag. If not, it may as well be a load."""

    finding: Finding
    proven: bool


def creep(seen: Evidence) -> Creep | None:
    """The whole run shows the slowest lags. The time judged, if that is shorter, shows the rest."""
    u, y = seen.inputs, seen.readings
    if not (seen.tunes_itself and u and y and seen.frame) or seen.lags is None:
        return None
    if u.final.size != seen.unit.size or not seen.probes[0].clocked:
        return None
    wired = np.flatnonzero(np.any([np.zeros(BINS), *seen.sources.values()], axis=0))
    starts = {seen.start + seen.span * (wired[-1] + 1) / BINS} if wired.size else {0, seen.start}
    found = [each for start in sorted(starts) for each in _after(seen, u, y, start)]
    return max(found, key=lambda each: each.proven, default=None)


def _after(seen: Evidence, u: Motion, y: Motion, start: float) -> list[Creep]:
    """The readings that creep from this time on."""
    probe, found = seen.probes[0], list[Creep]()
    period, delay = probe.number("period"), probe.lag.item()
    row = period * max(1, np.ceil((y.end - start) / period / MOST_ROWS))
    edges = y.end - row * np.arange((y.end - start - delay) // row, -1, -1)
    merged = np.diff(y.t[y.t >= start]).max(initial=0)  # a jump within such a row looks like a lag
    if edges.size < FEWEST_ROWS or FEWEST_ROWS * merged > y.end - start:
        return found
    inputs, readings = u.between(edges - delay) / seen.unit, y.between(edges)
    inputs, readings = (v - v[-int(LATE * len(v)) :].mean(axis=0) for v in (inputs, readings))
    directions = np.linalg.eigh(inputs.T @ inputs)[1]
    way = np.linalg.norm(np.ptp(inputs, axis=0)) or 1
    inputs, hidden = inputs @ directions / way, _hidden_dither(seen, u, edges - delay) / way**2
    rest, inputs = inputs[:, :-MOST_DIRECTIONS], inputs[:, -MOST_DIRECTIONS:]
    if rest.size:  # the cost of the probes in all other directions goes by their length
        inputs = np.column_stack([inputs, np.linalg.norm(rest, axis=1)])
    for j, learnt in itertools.islice(seen.deciding.items(), MOST_READINGS):
        # A lag that is far from the others may have been learnt wrongly.
        lag = max(np.clip(learnt, seen.lag / MARGIN, MARGIN * seen.lag), probe.hold / ALLOWED)
        moves = y.travel[j] > ROUNDING * abs(y.final[j])
        rows = max(lag / row, 0.5)
        if slow := moves and slow_change(inputs, hidden, readings[:, j] / y.travel[j], rows):
            change, time = slow.change * y.travel[j], slow.time * row
            problem = f"{y.label(j)} changed slowly, by {np.ptp(change):.2g} more than x explains"
            faded = np.ptp(change[-change.size // 3 :]) < FADED * np.ptp(change)
            slower = time > ALLOWED * max(learnt, merged)
            proven = bool(faded and slower and seen.unit.size <= MOST_DIRECTIONS)
            if proven:
                problem = f"The plant is slower than the loop allows for: {y.label(j)} goes on "
                problem += f"answering x with a time constant of roughly {seconds(time)}, so x "
                problem += "may rest at the wrong point."
            found.append(Creep(y.blame([j], "delay", problem, remedy_for_lag(seen)), proven))
    return found


def _hidden_dither(seen: Evidence, u: Motion, edges: Array) -> Array:
    """The dither's variance within each row. The mean input hides it, but not its cost."""
    x = seen.x
    times, power = np.append(x.t, x.end), ((seen.dither / seen.unit) ** 2).sum(axis=1)
    energy = np.interp(edges, times, np.append(0, np.cumsum(power * np.diff(times))))
    shown = (((u.between(edges) - x.between(edges)) / seen.unit) ** 2).sum(axis=1)
    return np.diff(energy) / np.diff(edges) - shown
