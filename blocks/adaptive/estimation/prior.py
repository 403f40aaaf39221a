"""What a filter believes at the start. All of it scales with the channel's size, so has no unit."""

from __future__ import annotations

from math import sqrt

from ppdzd_blocks.blocks.adaptive import thresholds as th
from ppdzd_blocks.blocks.adaptive.basis import LEVEL, Basis, coupling_at, curvature_at, slope_at
from ppdzd_blocks.blocks.adaptive.estimation.covariance import (
    add_variance,
    forget,
    is_full,
    multiply,
    set_variance,
)
from ppdzd_blocks.blocks.adaptive.estimation.filter import Filter, Sample
from ppdzd_blocks.blocks.adaptive.layout import square
from ppdzd_blocks.linalg import dot
from ppdzd_blocks.model.kernels import compact, kernel
from ppdzd_blocks.model.records import Vector


@kernel
def _forget_term(kf: Filter, a: int) -> None:
    compact()
    kf.theta.flat[a] = 0.0
    forget(kf.P, a, square(th.CONTEXT_PRIOR * kf.report.size))


@kernel
def forget_context(kf: Filter, basis: Basis) -> None:
    """Put every term that involves the context back to its prior."""
    compact()
    n = basis.scale.size
    for i in range(n, kf.theta.slopes.size):
        _forget_term(kf, slope_at(i))
        _forget_term(kf, curvature_at(kf.theta, i))
    for h, pair in enumerate(basis.pairs):
        if pair.j >= n:
            _forget_term(kf, coupling_at(kf.theta, h))


@kernel
def _widen_hessian(kf: Filter, n: int, variance: float) -> None:
    """Add to the Hessian's variance, most of all along the identity of the n inputs."""
    compact()
    theta = kf.theta
    for i in range(theta.curvatures.size):
        add_variance(kf.P, curvature_at(theta, i), variance)
    for h in range(theta.couplings.size):
        add_variance(kf.P, coupling_at(theta, h), variance * th.COUPLING_PRIOR)
    if is_full(kf.P):
        for i in range(n):
            for j in range(n):
                kf.P.matrix[curvature_at(theta, i), curvature_at(theta, j)] += th.ALIKE * variance


@kernel
def _first_roughness(e: float, R: float) -> float:
    """In sizes, given a first answer e. Under noise one that is too large would not be unlearnt."""
    clear = e * e / (e * e + th.CLEAR_ANSWER * R + th.TINY)
    return th.NOISY_ROUGHNESS + clear * (th.ROUGHNESS_PRIOR - th.NOISY_ROUGHNESS)


@kernel
def begin(kf: Filter, sample: Sample, y: float, R: float, rough_slopes: Vector) -> None:
    """Average the level until the channel first answers a probe. Then set the prior.

    The channel's size comes from that answer, or from `rough_slopes` if the user gave any.
    """
    compact()
    theta, adaptation, n = kf.theta, kf.adaptation, sample.basis.scale.size
    if not sample.distances.probed and sample.distances.offset > square(th.SAME_INPUT):
        adaptation.averaged = 0.0  # the actuator is elsewhere, and the centre follows it
    if not adaptation.averaged:
        theta.level = y
    e, largest = y - theta.level, 0.0
    for slope in rough_slopes:
        largest = max(largest, abs(slope))
    answered = e * e + R > square(th.SIZE_ROUNDING * y) + th.TINY
    if not (sample.distances.probed > 0 and (largest > 0 or answered)):
        adaptation.averaged += 1
        theta.level += e / adaptation.averaged
        return
    if largest > 0:
        size = sqrt(dot(rough_slopes, rough_slopes) / n)
        curvature = th.JACOBIAN_CURVATURE * largest
        adaptation.roughness = square(curvature) / n
    else:
        signal = max(e * e - th.NOISE_ALONE * R, 0.0)
        size = sqrt((signal + th.NOISY_SIZE * R) / sample.distances.probed)
        curvature = th.CURVATURE_PRIOR * size * sample.sharpness
        adaptation.roughness = square(_first_roughness(e, R) * size * square(sample.sharpness))
    kf.report.size = size
    set_variance(kf.P, LEVEL, R / max(adaptation.averaged, 1.0))
    for i in range(n):
        sigma = th.SLOPE_PRIOR * size
        if largest > 0:
            theta.slopes[i] = rough_slopes[i]
            sigma = th.JACOBIAN_DOUBT * abs(rough_slopes[i]) + th.JACOBIAN_FLOOR * largest
        set_variance(kf.P, slope_at(i), sigma * sigma)
    _widen_hessian(kf, n, curvature * curvature)
    forget_context(kf, sample.basis)


@kernel
def widen(kf: Filter, sample: Sample, y: float, R: float) -> None:
    """Widen the prior if a later probe shows that the first happened to miss the channel's size."""
    compact()
    phi, Pphi = sample.phi.flat, sample.Pphi.flat
    multiply(kf.P, phi, Pphi)
    e, size = y - dot(kf.theta.flat, phi), kf.report.size
    if not e * e > square(th.EARLY_SURPRISE) * (dot(phi, Pphi) + R):
        return
    size = min(max(abs(e) / sqrt(sample.distances.probed), size), sqrt(th.MODEL_MOST) * size)
    for i in range(kf.theta.slopes.size):
        add_variance(kf.P, slope_at(i), size * size)
    _widen_hessian(kf, sample.basis.scale.size, square(th.CURVATURE_PRIOR * size))
    kf.report.size = size
    kf.adaptation.roughness = max(kf.adaptation.roughness, square(_first_roughness(e, R) * size))
