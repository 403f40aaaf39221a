"""How each reading answers a step of each input, in a loop that tunes itself.

The readings are regressed on the mean dither in windows of time that go further and further back.
x has terms of its own, since it follows the disturbances and so cannot show what is cause and what
is effect.
"""

from typing import NamedTuple

import numpy as np
import scipy

from ppdzd_blocks.diagrams.diagnosis.evidence import Evidence
from ppdzd_blocks.diagrams.diagnosis.motion import Motion, place
from ppdzd_blocks.diagrams.diagnosis.stretch_fit import RIDGE, SLOW_TERMS, TINY
from ppdzd_blocks.support.checks import Array

START = 0.2  # of the time judged is left out: the slopes that count are those where x has arrived
LONGEST, WINDOWS, WIDER = 0.1, 6, 3.0  # of that time is looked back over, in ever wider windows
EARLY = np.array([1 / 16, 1 / 8, 1 / 4, 1 / 2])  # of a hold: the windows before the loop reads
APART = 1.4  # the least ratio of two times, since a thinner window has nothing to fit
ROWS_EACH, MOST_TERMS, MOST_ROWS = 4, 300, 3000  # rows for each term; more would take seconds
IN_A_HOLD = 8  # rows that are enough, where there are too many
COUPLED = 6  # up to so many inputs, the products of two are terms too
MEMORIES = (1.0, 0.9, 0.5, 0.0)  # of the whitening filter: from white noise to a random walk
BLOCKS = 20  # stretches of the run, each of which the jackknife leaves out once


class StepResponse(NamedTuple):
    """The response to a step of one `Evidence.unit`.

    Attributes:
        times: Seconds after the step.
        read: The one of them at which the loop reads, or soon after.
        values: (block, time, input, reading), fitted without each of `BLOCKS` in turn. Their spread
            gives errors by which a jump of the load, or a misfit that lasts, proves nothing.
    """

    times: Array
    read: float
    values: Array


def step_response(seen: Evidence) -> StepResponse | None:
    """None if the rows are too few to show it."""
    x, n = seen.x, seen.unit.size
    if not ((y := seen.readings) and (u := seen.inputs) and u is not x and u.final.size == n):
        return None
    probe, run = seen.probes[0], seen.run
    edges, sound = _rows(y, seen.start + START * seen.span, probe.hold)
    if sound.sum() < BLOCKS * ROWS_EACH:
        return None
    row = float(np.median(np.diff(edges)))
    # A row of one fixed step is a reading. Any other is a mean, which trails the row's end.
    exact = "rtol" not in run.metadata and row < run.metadata["dt"] * (1 + RIDGE)
    read = max(probe.hold, row) + row * (not exact)
    early = np.append(row, read * EARLY[read * EARLY > APART * row])
    early = early[APART * early < read]
    i, j = np.triu_indices(n) if n <= COUPLED else np.diag_indices(n)
    room = (min(sound.sum() // ROWS_EACH, MOST_TERMS) - i.size - SLOW_TERMS) // (2 * n)
    longest = LONGEST * seen.span
    count = min(room - early.size - 1, WINDOWS, int(np.log2(longest / read)))
    if count < 1:
        return None
    late = np.geomspace(2 * read, min(longest, 2 * read * WIDER ** (count - 1)), count)
    times = np.r_[early, read, late]

    back = np.vstack([edges[1:], edges[:-1] + row - times[:, None]]) - probe.lag.item()
    sent, kept = u.between(back), x.between(back)
    present = sent[0] - sent[0].mean(axis=0)
    slow = np.linspace(-1, 1, sound.size)[:, None] ** np.arange(SLOW_TERMS)
    terms = np.hstack([*(sent - kept), *kept, present[:, i] * present[:, j], slow])
    blocks = _blocks(terms[sound, :n])
    weights = _jackknife(terms[sound], y.between(edges)[sound], blocks)[:, : times.size * n]
    values = weights.reshape(BLOCKS, times.size, n, -1).cumsum(axis=1) * seen.unit[:, None]
    return StepResponse(times, read, values)


def _rows(y: Motion, start: float, hold: float) -> tuple[Array, np.ndarray]:
    """The edges of the latest rows, some merged if they are many; and which have sound readings."""
    t = y.t[place(y.t, start) :]
    merged = min(np.ceil(t.size / MOST_ROWS), hold / IN_A_HOLD * t.size / (y.end - t[0]))
    edges = np.unique(t[:: max(1, int(merged))])[-MOST_ROWS:]
    faults = np.append(0, np.cumsum(~y.valid | y.wild.any(axis=1)))
    return edges, np.diff(faults[place(y.t, edges)]) == 0


def _blocks(dither: Array) -> list[np.ndarray]:
    """The rows in `BLOCKS` stretches with equal shares of the dither's energy.

    The jackknife has a degree of freedom only for each block that shows the probe. In equal
    stretches few may do so, since a code and its negative cancel in a row that merges them.
    """
    energy = (dither**2 + TINY) / (dither**2 + TINY).sum(axis=0)
    cuts = np.searchsorted(energy.mean(axis=1).cumsum(), np.arange(1, BLOCKS) / BLOCKS)
    return np.split(np.arange(len(dither)), cuts)


def _jackknife(terms: Array, y: Array, blocks: list[np.ndarray]) -> Array:
    """Least squares without each block in turn: (block, term, reading).

    Each reading's noise is taken for the mix of white noise and a random walk that fits it best.
    """
    weights, least = np.zeros((BLOCKS, terms.shape[1], y.shape[1])), np.full(y.shape[1], np.inf)
    for memory in MEMORIES:
        a, b = (scipy.signal.lfilter([1, -1], [1, -memory], v - v[0], axis=0) for v in (terms, y))
        a[:, -SLOW_TERMS] = memory ** np.arange(len(a))  # for the noise in the first row
        sizes = np.linalg.norm(a, axis=0) + TINY
        a /= sizes
        gram, moments = a.T @ a + RIDGE * np.eye(sizes.size), a.T @ b
        left = np.linalg.norm(b - a @ np.linalg.solve(gram, moments), axis=0)
        if (better := left < least).any():
            for k, rows in enumerate(blocks):
                rest = gram - a[rows].T @ a[rows], moments - a[rows].T @ b[rows]
                weights[k][:, better] = np.linalg.solve(*rest)[:, better] / sizes[:, None]
            least = np.minimum(least, left)
    return weights
