"""What `safe` adds to a step, so that the applied input stays within the measured limits.

A measurement at the step d, with t times the probe w on top, is taken to be at most

    model(d) + (the step's error) + linear t + quadratic t^2

A filter's variances are only as good as its prior, and a few readings say little about a Hessian
H. So beyond the variances, H is taken to be wrong by as much as its own norm, in any direction.
And a model that has missed a lag has next to no slopes, so without clear ones x creeps.
"""

from __future__ import annotations

from math import sqrt

from ppdzd_blocks.blocks.adaptive import thresholds as th
from ppdzd_blocks.blocks.adaptive.basis import Terms, regressors, response
from ppdzd_blocks.blocks.adaptive.layout import square
from ppdzd_blocks.blocks.adaptive.signals import Estimate, is_noisy
from ppdzd_blocks.blocks.adaptive.steering.lagrangian import Local
from ppdzd_blocks.blocks.adaptive.steering.program import Constraint
from ppdzd_blocks.blocks.adaptive.steering.room import Room
from ppdzd_blocks.blocks.numerics.vectors import clip
from ppdzd_blocks.linalg import copy, dot
from ppdzd_blocks.model.kernels import compact, kernel
from ppdzd_blocks.model.records import Vector

WAITING_GROWTH = 0.25  # first probes, for each frame of hold: slowly, so that the model keeps up
WAITING_AMPLITUDE = 0.025  # under a larger probe, a sharp limit's curvature passes for noise
HEARD = 7.0  # times 1 + the root of n: squared deviations by which slopes must stand out
HIDDEN_LAG = 50.0  # samples: in its first hundred or two, a search may miss a lag this long,
HIDDEN_ANSWER = 30.0  # and with it a steady answer to the probe of so many times the noise


@kernel
def _hessian_norm(theta: Terms, local: Local, room: Room) -> float:
    """Frobenius's norm of the Hessian in the inputs that the step moves."""
    total, n = 0.0, room.scale.size
    for i in range(n):
        total += 0.0 if room.is_whole[i] else square(theta.curvatures[i])
    for h, pair in enumerate(local.move.pairs):
        if pair.j < n and not (room.is_whole[pair.i] or room.is_whole[pair.j]):
            total += 2 * square(theta.couplings[h])
    return sqrt(total)


@kernel
def _swing(local: Local, room: Room, j: int, i: int) -> float:
    """The farthest that measurement j travels after a unit step of input i."""
    return max(abs(local.theta[j + 1].slopes[i]), room.swing[j, i] if len(room.swing) else 0.0)


@kernel
def _step_error(model: Estimate, local: Local, room: Room, j: int) -> float:
    """By how much measurement j may differ from its model after the local move, or on the way."""
    compact()
    step, variance, overshoot = local.move.phi_d, 0.0, 0.0
    for term, regressor in zip(response(model.variances[j + 1]), response(step)):  # noqa: B905
        variance += term * regressor * regressor
    for i in range(room.scale.size):
        beyond = _swing(local, room, j, i) - abs(local.theta[j + 1].slopes[i])
        overshoot += beyond * abs(step.slopes[i])
    bend = 0.5 * _hessian_norm(model.theta[j + 1], local, room) * dot(step.slopes, step.slopes)
    return th.SAFE_MARGIN * sqrt(variance) + bend + overshoot


@kernel
def _probe_effect(model: Estimate, local: Local, room: Room, j: int) -> tuple[float, float, float]:
    """What the probe may add to measurement j: linear, quadratic, and linear with the step."""
    compact()
    variances, d = model.variances[j + 1], local.move.d
    swing, slope_variance, curvature_variance, length = 0.0, 0.0, 0.0, 0.0
    for i, scale in enumerate(room.scale):
        w = room.probe[i] / scale
        swing += _swing(local, room, j, i) * w
        slope_variance += variances.slopes[i] * w * w
        curvature_variance += variances.curvatures[i] * square(0.5 * w * w)
        length += w * w
    norm = _hessian_norm(model.theta[j + 1], local, room)
    quadratic = 0.5 * norm * length + th.SAFE_MARGIN * sqrt(curvature_variance)
    return swing + sqrt(slope_variance), quadratic, 2 * norm * sqrt(dot(d, d) * length)


@kernel
def _level_error(model: Estimate, j: int) -> float:
    return th.SAFE_MARGIN * sqrt(model.variances[j + 1].level)


@kernel
def _clearance(local: Local, room: Room, j: int, d: Vector, share: float) -> float:
    """Set the local move to a share of d. Returns how far inside its limits the model is there."""
    compact()
    move = local.move
    copy(d, move.d[: d.size])
    move.d *= share
    regressors(move.d, move.pairs, move.phi_d)
    value = dot(local.theta[j + 1].flat, move.phi_d.flat)
    return min(room.sides.upper[j] - value, value - room.sides.lower[j])


@kernel
def keep_clear(model: Estimate, local: Local, room: Room, j: int, out: Constraint) -> None:
    """Narrow measurement j's limits by its errors and its probe, and take only part of the rest.

    The step's error may slow the approach, but never drives x back, since a shorter step cures it.
    """
    compact()
    linear, quadratic, on_the_way = _probe_effect(model, local, room, j)
    level, standing = local.theta[j + 1].level, _level_error(model, j) + linear + quadratic
    spare = max(min(out.ceiling - level, level - out.floor) - standing, 0.0)
    margin = standing + min(_step_error(model, local, room, j) + on_the_way, 0.5 * spare)
    margin = min(margin, 0.5 * (out.ceiling - out.floor))
    out.floor, out.ceiling = out.floor + margin, out.ceiling - margin
    out.floor += (1 - th.SAFE_APPROACH) * max(out.value - out.floor, 0.0)
    out.ceiling -= (1 - th.SAFE_APPROACH) * max(out.ceiling - out.value, 0.0)


@kernel
def _heard(model: Estimate, local: Local, room: Room, j: int) -> float:
    """From 0 to 1, how sure it is that no lag which is still looked for hides measurement j."""
    compact()
    theta, n, clearness = model.theta[j + 1], room.scale.size, 0.0
    noisy = is_noisy(local.R[j + 1], model.report[j + 1], theta.level)
    if not (room.pace.slow and noisy) or dot(room.swing[j], room.swing[j]):
        return 1.0
    for i in range(n):
        clearness += square(theta.slopes[i]) / (model.variances[j + 1].slopes[i] + th.TINY)
    return square(clip(clearness / (HEARD * (1 + sqrt(n))) - 1, 0.0, 1.0))


@kernel
def _longest_blind_step(local: Local, room: Room, j: int, clearance: float) -> float:
    """A step so short that the steepest slope which noise could hide takes a long lag to do harm.

    Such a lag shows only as the level's trend, so what that will add is no longer room.
    """
    compact()
    theta, frames, sides = local.theta[j + 1], HIDDEN_LAG / room.pace.frame, room.sides
    later = theta.level + frames * theta.trend
    left = clip(min(sides.upper[j] - later, later - sides.lower[j]), 0.0, abs(clearance))
    steepest = HIDDEN_ANSWER * sqrt(local.R[j + 1]) / WAITING_AMPLITUDE
    return (left if clearance > 0 else -clearance) / steepest * (1 + room.pace.time) / frames


@kernel
def shorten_if_unsafe(model: Estimate, local: Local, room: Room, d: Vector) -> None:
    """Halve d until each limit that holds now would surely still hold, with room to spare."""
    compact()
    for j in range(local.lam.size):
        before = _clearance(local, room, j, d, 0.0)
        for _ in range(th.SAFE_HALVINGS if before > 0 else 0):
            after = _clearance(local, room, j, d, 1.0)
            if after - _step_error(model, local, room, j) >= th.SAFE_KEEP * before:
                break
            d *= 0.5
        heard = _heard(model, local, room, j)
        if heard < 1:
            blind = _longest_blind_step(local, room, j, before)
            d *= min(1.0, heard + blind / (sqrt(dot(d, d)) + th.TINY))


@kernel
def fit_probe(model: Estimate, local: Local, room: Room, d: Vector, out: Vector) -> None:
    """Write the largest amplitudes that surely fit within the limits at both ends of the step.

    Beyond a limit the probe may be as large as the excess, since it has to find the way back.
    While x waits for the limits to answer, the probe grows without the steps' radius.
    """
    compact()
    multiple = th.MISSING
    for j in range(local.lam.size):
        for share in range(2 if room.sides.lower[j] < room.sides.upper[j] else 0):
            spare = abs(_clearance(local, room, j, d, 1.0 * share)) - _level_error(model, j)
            spare = min(max(spare - _step_error(model, local, room, j), 0.0), th.MISSING)
            linear, quadratic, on_the_way = _probe_effect(model, local, room, j)
            linear += on_the_way
            if linear:
                root = sqrt(linear * linear + 4 * quadratic * spare)
                multiple = min(multiple, 2 * spare / (linear + root))
    grown = min(th.SAFE_RADIUS * (1 + WAITING_GROWTH * room.pace.hold), WAITING_AMPLITUDE)
    widest = max(room.radius, grown) if room.pace.waiting else room.radius
    for i, scale in enumerate(room.scale):
        least = th.SAFE_LEAST * min(room.probe[i], th.SAFE_RADIUS * scale)
        out[i] = min(max(multiple * room.probe[i], least), widest * scale)
