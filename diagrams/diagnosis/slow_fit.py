"""What explains a reading best, beyond a quadratic of the inputs through the lags allowed for.

The rivals are a slower copy of the inputs, a load that changes smoothly, a jump of the load, and
nothing. Time counts rows. The inputs are about their last place, in lengths of the way that they
have come, and the reading is in its own range.
"""

from typing import NamedTuple

import numpy as np
import scipy

from ppdzd_blocks.diagrams.diagnosis.motion import MAD
from ppdzd_blocks.support.checks import Array

MEANS, STRETCHES = 600, 40  # of the rows are fitted; longer means show a misfit that lasts
FEWEST_ROWS = 2 * STRETCHES
ALLOWED = 3  # time constants of a lag that are allowed for: a twentieth of its answer is then left
FINER = 8  # slow copies that are tried about the best of those that are an octave apart
PRIOR = 3.0  # the usual size of a term: a bowl that x has come down has slopes of up to 2
BENDS, LOAD = 12, 0.05  # a load's degree in Chebyshev's polynomials, and their share of that size
EXACT, CUBIC = 3e-4, 0.1  # the least misfit of such a model, and that for the cube of a distance
PROOF = 20.0  # nats by which a rival must beat nothing, since none of them is exact
SLIGHT = 0.02  # a smaller change may be the model's misfit, or that of rows that were merged


class Slow(NamedTuple):
    """A slow change of a reading. `time` is the lag's time constant, or 0 if a load fits better."""

    change: Array
    time: float


class Fit(NamedTuple):
    """The two parts of -log(marginal likelihood), the rival's part of the fit, and its errors."""

    misfit: float
    price: float
    change: Array
    left: Array


def slow_change(u: Array, hidden: Array, reading: Array, lag: float, first: int = 0) -> Slow | None:
    """What is slower than this lag, from this row and from the last jump on, if it matters.

    `hidden` is the variance of the inputs within each row, which shifts a reading that is curved.
    """
    doublings = np.log2(reading.size / 2 / ALLOWED / lag)
    if reading.size - first < FEWEST_ROWS or doublings <= 0:
        return None
    far = _lagged(CUBIC * np.linalg.norm(u, axis=1) ** 3, lag)
    parts = reading, far + _lagged(far, lag), u, _quick(u, hidden, lag)
    y, far, present, quick = (_means(part[first:], MEANS) for part in parts)
    load = LOAD * np.cos(np.outer(np.arccos(np.linspace(-1, 1, y.size)), range(BENDS + 1)))
    errors = np.hypot(EXACT, far)
    for _ in range(2):
        left = _fit(quick, load, y, errors).left * errors
        errors = np.hypot(max(np.median(abs(left)) / MAD, EXACT), far)

    def behind(time: float) -> Fit:
        return _fit(quick, _means(_lagged(u, time)[first:], MEANS), y, errors)

    times = np.geomspace(ALLOWED * lag, reading.size / 2, int(doublings) + 2)
    k = int(np.argmin([behind(time).misfit for time in times]))
    near = {"bounds": times.take([k - 1, k + 1], mode="clip"), "options": {"maxiter": FINER}}
    time = scipy.optimize.minimize_scalar(lambda time: behind(time).misfit, **near).x
    still, loaded = (_fit(quick, rival, y, errors) for rival in (load[:, :0], load))
    lagged = behind(time)
    after = np.arange(y.size)[:, None] - abs(loaded.left[2:] - loaded.left[:-2]).argmax() - 1
    jumped = _fit(quick, np.hstack([after == 0, after > 0, (after > 0) * present]), y, errors)

    worth = _worth(min(loaded, lagged, jumped, key=lambda fit: fit.misfit).left)
    best = min(loaded, lagged, jumped, key=lambda fit: worth * fit.misfit + fit.price)
    if worth * (still.misfit - best.misfit) < best.price - still.price + PROOF:
        return None
    if best is jumped:
        kept = after[-1, 0] * ((reading.size - first) // y.size)
        return slow_change(u, hidden, reading, lag, reading.size - kept)
    # If it is a lag, the load's terms fit more closely only by what they make of the noise.
    is_lag = best is lagged and worth * (lagged.misfit - loaded.misfit) < BENDS
    return Slow(best.change, time * is_lag) if np.ptp(best.change) > SLIGHT else None


def _worth(left: Array) -> float:
    """What a row is worth, if these errors are larger than 1, or last."""
    lasting = _means(left, STRETCHES)
    excess = np.mean(lasting**2) * (left.size // lasting.size)
    return 1 / float(np.max([1, np.mean(left**2), excess]))


def _quick(u: Array, hidden: Array, lag: float) -> Array:
    """The terms of a quadratic, with the lag before it, after it, or both."""
    copies = [u]
    for _ in range(2 * ALLOWED):  # in series, they also make a dead time or a swing
        copies.append(_lagged(copies[-1], lag / 2))
    i, j = np.triu_indices(u.shape[1])
    products = np.column_stack([hidden, *(v[:, i] * v[:, j] for v in (u, _lagged(u, lag)))])
    copies += [_lagged(u, lag / 2 / ALLOWED), products, _lagged(products, lag)]
    return np.hstack([*copies, np.ones((len(u), 1))])


def _fit(quick: Array, rival: Array, y: Array, errors: Array) -> Fit:
    """Bayesian least squares."""
    terms, y = np.hstack([quick, rival]) * (PRIOR / errors[:, None]), y / errors
    factor = scipy.linalg.cho_factor(terms.T @ terms + np.eye(terms.shape[1]))
    weights = scipy.linalg.cho_solve(factor, terms.T @ y)
    left, change = y - terms @ weights, PRIOR * rival @ weights[quick.shape[1] :]
    misfit = (left @ left + weights @ weights) / 2
    return Fit(misfit, np.log(factor[0].diagonal()).sum(), change, left)


def _lagged(values: Array, time: float) -> Array:
    kept = np.exp(-1 / time)
    return values[0] + scipy.signal.lfilter([1 - kept], [1, -kept], values - values[0], axis=0)


def _means(values: Array, count: int) -> Array:
    """The means of at least so many equal stretches, which end with the last row."""
    each = max(1, len(values) // count)
    return values[len(values) % each :].reshape(-1, each, *values.shape[1:]).mean(axis=1)
