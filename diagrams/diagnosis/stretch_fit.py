"""Fits of the readings to the inputs. Arrays are (stretch, sample, channel)."""

import numpy as np
import scipy

from ppdzd_blocks.support.checks import Array

ROUNDING, EPS, TINY = 1e-12, 2e-16, 1e-300  # of a value: no variation; its last bit; not quite 0
RIDGE = 1e-9  # keeps inputs that move alike from making the fit singular
ALIASED = 0.15  # of its steps: an input that varies less was sampled at nearly one phase
SLOW_TERMS = 4  # a cubic in time stands for all that is slower than the probe
LENGTH = 6  # of the inputs' spread: how far a surface goes before it bends
NOISES = np.logspace(-12, 2, 15)[:, None, None, None]  # of its variance: rounding to all noise


def linear(t: Array, readings: Array, inputs: Array) -> tuple[Array, ...]:
    """The slopes and their errors, (stretch, input, reading), and the variance that is left."""
    slow = np.linalg.qr(_spread(t[..., None]) ** np.arange(SLOW_TERMS))[0]
    u, y = (v - v[:, :1] for v in (inputs, readings))
    u, y = (v - slow @ (slow.swapaxes(1, 2) @ v) for v in (u, y))
    step, size = np.abs(np.diff(inputs, axis=1)).max(axis=1), np.abs(inputs).max(axis=1)
    moves = u.std(axis=1) > ROUNDING * size
    sizes = np.where(moves, np.linalg.norm(u, axis=1), np.inf)[..., None]
    unit = u.swapaxes(1, 2) / sizes
    inverse = np.linalg.inv(unit @ unit.swapaxes(1, 2) + RIDGE * np.eye(u.shape[2]))
    slopes = inverse @ (unit @ y)
    left = (y - unit.swapaxes(1, 2) @ slopes) ** 2 + (EPS * readings) ** 2 + TINY
    left = left.sum(axis=1) / (u.shape[1] - SLOW_TERMS - u.shape[2])
    errors = np.sqrt(np.einsum("sii,sm->sim", inverse, left)) / sizes
    told = (u.std(axis=1) > ALIASED * step) & moves
    return slopes / sizes, np.where(told[..., None], errors, np.inf), left


def surface(t: Array, readings: Array, inputs: Array) -> tuple[Array, Array]:
    """The log likelihood of each reading, and the variance of its noise, as a smooth function of
    the inputs, or of them and time. That is a Gaussian process, so a needless input costs."""
    places = _spread(inputs), np.dstack([_spread(inputs), _spread(t[..., None])])
    apart = np.array([[scipy.spatial.distance.cdist(u, u) for u in each] for each in places])
    sizes, shapes = np.linalg.eigh(1 / (1 + (apart / LENGTH) ** 2 / 2))
    y = readings - readings.mean(axis=1, keepdims=True)
    variances = sizes.clip(0) + NOISES
    scale = np.einsum("rksi,ksim->rksm", 1 / variances, (shapes.swapaxes(2, 3) @ y) ** 2)
    scale = scale / t.shape[1] + TINY
    likely = -(t.shape[1] * np.log(scale) + np.log(variances).sum(axis=3, keepdims=True)) / 2
    best = likely.max(axis=(0, 1))
    noise = (scale * NOISES * (likely == best)).max(axis=(0, 1))
    return best * (np.ptp(y, axis=1) > ROUNDING * np.abs(readings).max(axis=1)), noise


def _spread(values: Array) -> Array:
    """Each stretch about its mean, at an RMS distance of 1."""
    values = values - values.mean(axis=1, keepdims=True)
    size = np.sqrt(values.var(axis=1).sum(axis=1))[:, None, None]
    return values / np.where(size > 0, size, 1)
