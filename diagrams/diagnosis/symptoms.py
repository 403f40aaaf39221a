"""One check for each thing that can be wrong with a run. Each returns a finding, or None."""

from __future__ import annotations

from typing import Any

import numpy as np

from ppdzd_blocks.blocks.sets.hard_set import HardSet
from ppdzd_blocks.diagrams.diagnosis.evidence import Evidence
from ppdzd_blocks.diagrams.diagnosis.lag import audibility
from ppdzd_blocks.diagrams.diagnosis.motion import LATE, TENTH, Motion, seconds
from ppdzd_blocks.diagrams.loops.cautions import Finding, slowest_frequency
from ppdzd_blocks.diagrams.loops.wiring import Part, rebuilt
from ppdzd_blocks.support.checks import Array
from ppdzd_blocks.support.errors import DiagramError

SIGNIFICANT = 4  # standard errors
LOST = 0.15  # of the distance covered: with more jitter than this, x is lost in noise
HEARD = 8  # standard errors
LASTING = 0.6  # of its amplitude: an oscillation that keeps more over a quarter of the run lasts


def _worst_first(faulty: np.ndarray, size: Array) -> list[int]:
    return sorted(np.flatnonzero(faulty).tolist(), key=lambda channel: -size[channel])


def _others(channels: list[int], noun: str) -> str:
    more = len(channels) - 1
    return f" The same goes for {more} more {noun}{'s' * (more > 1)}." if more else ""


def drifting(seen: Evidence) -> np.ndarray:
    """The inputs that are not at rest late in the run, by more than noise accounts for."""
    x = seen.x
    distance = np.maximum(x.late_range, np.abs(x.ahead))
    # A loop that starts at its optimum covers no distance, so its dither gives the scale.
    fading = (np.abs(x.ahead) <= 3 * np.abs(x.change)) & (distance < 0.02 * seen.amplitude)
    if seen.averaging:  # it has found its own steps too small to tell from noise
        steady = np.abs(x.ahead) > 3 * np.abs(x.change)
        return (x.late_range > LOST * seen.reach) & (steady | (x.late_range > seen.amplitude))
    chance = x.wander_if_noisy if seen.noisy else x.wander
    return (distance > seen.tolerance) & (x.late_range > SIGNIFICANT * chance) & ~fading


def violated(seen: Evidence) -> list[int]:
    """The constraints that do not hold at the end, the worst first."""
    if (g := seen.g) is None:
        return []
    clear = (g.final > SIGNIFICANT * g.error) & (g.final > 0.05 * g.ripple)
    clear &= g.local[-TENTH:].reshape(4, TENTH // 4, -1).mean(axis=1).min(axis=0) > 0
    if seen.drivers:
        large = g.final > np.maximum(0.1 * g.travel, 2 * g.ripple * (not seen.noisy))
    else:
        stays = (g.final > g.ripple) & (g.ahead > -g.final / 2) & (g.final > 1e-5 * g.travel)
        large = (g.final > 0.01 * g.travel) | stays
    return _worst_first(clear & large, g.final / np.maximum(g.travel + g.ripple, 1e-300))


def infeasible(seen: Evidence) -> Finding | None:
    """A constraint stays violated, and a growing multiplier no longer improves it."""
    if (g := seen.g) is None or not (faulty := violated(seen)):
        return None
    still = np.abs(g.change) <= np.maximum(0.02 * g.travel, SIGNIFICANT * g.error)
    stuck = still & (10 * g.change > -g.final / 2 - 10 * SIGNIFICANT * g.error)
    if not seen.drivers:  # the top of a swing is flat too, but not for long
        stuck &= (
            g.local[-4 * TENTH :].reshape(4, TENTH, -1).mean(axis=1).min(axis=0) > 0.6 * g.final
        )
    if drifting(seen).any():  # then only a constraint that once did improve is known to be stuck
        stuck &= g.local.max(axis=0) > 1.1 * g.final + 3 * g.jitter
        stuck &= g.late_range < 0.1 * g.final + 3 * SIGNIFICANT * g.error
    if not (faulty := [j for j in faulty if stuck[j]]) or _about_to_move(seen):
        return None
    return Finding(
        "infeasible",
        f"The problem looks infeasible: constraint {g.label(faulty[0])} stays violated by "
        f"{g.final[faulty[0]]:.3g}, and pushing harder no longer lowers it."
        + _others(faulty, "constraint"),
        "Widen the hard set or relax the constraint. If it is not convex, try another x0.",
        *g.blame(faulty),
    )


def _about_to_move(seen: Evidence) -> bool:
    """Whether growing multipliers are cancelling the gradient that holds an input on its bound."""
    if (xi := seen.xi) is None or seen.tunes_itself:
        return False
    size, change = np.abs(xi.final) * seen.unit, xi.change * seen.unit
    shrinking = -np.sign(xi.final) * change > 0.2 * np.abs(change).max()
    clear = np.abs(xi.change) > np.maximum(SIGNIFICANT * xi.error, 1e-9 * np.abs(xi.final))
    resting = seen.x.late_range <= seen.tolerance
    return bool((shrinking & clear & resting & (size > 0.05 * size.max())).any())


def oscillating(seen: Evidence) -> list[Finding]:
    """x swings regularly, more slowly than the probe, and the swing does not die away."""
    x, probe = seen.x, min(map(slowest_frequency, seen.probes), default=0)
    size = np.maximum(x.late_range / 2, x.ripple)
    for i in _worst_first(size > seen.tolerance, size / seen.unit)[:3]:
        swing = x.swing(i, probe)
        least = max(seen.tolerance[i], 0.01 * seen.amplitude[i], 0.5 * x.ripple[i])
        if not swing or swing.kept < LASTING or swing.amplitude < least:
            continue
        by_chance = (
            seen.noisy and swing.period > seen.end / 7 and swing.amplitude < seen.reach[i] / 5
        )
        if by_chance or 0 < probe * swing.period < 3 or _driven_at(seen, swing.period):
            continue
        trend = "grows" if swing.kept > 1.2 else "does not die away"
        problem = (
            f"It is oscillating: {x.label(i)} swings by ±{swing.amplitude:.3g} every "
            f"{seconds(swing.period)}, and the swing {trend}."
        )
        remedy = (
            "Raise rho in Gains, which damps the multipliers (a linear problem needs it), or lower "
            "k_lambda."
        )
        if seen.tunes_itself:
            remedy = "Limit max_move, or give settle if the plant is slow to respond."
        elif not (seen.lam and seen.lam.late_range.any()):
            remedy = "Lower k_x or alpha_x."
        found = [Finding("oscillating", problem, remedy, *x.blame([i]))]
        eps_g = max((p.filter.numbers("tau").max() for p in seen.paths if p.filter), default=0)
        if 2 * np.pi * eps_g > 0.5 * swing.period:
            problem = (
                f"The time scales are too close: x moves about as fast as its filters, with "
                f"eps_g = {eps_g:g} s, can follow."
            )
            found.append(Finding("time_scales", problem, "Lower eps_g, or k_x and k_lambda."))
        return found
    return []


def _driven_at(seen: Evidence, period: float) -> bool:
    """Whether a source outside the loop could be the cause of a swing with this period."""
    if any(part.signal not in seen.run or part.kind == "Time" for part in seen.drivers):
        return True
    if not seen.drivers:
        return False
    sources = Motion(seen.run, [part.signal for part in seen.drivers])
    swings = filter(None, map(sources.swing, range(min(sources.final.size, 16))))
    return period > seen.end / 10 or any(period > swing.period / 3 for swing in swings)


def too_quick(seen: Evidence) -> Finding | None:
    """x moves within a period of the probe by about as much as the probe does."""
    x, period = seen.x, 1 / (min(map(slowest_frequency, seen.probes), default=0) or np.inf)
    if not period or seen.inputs == x.names or not seen.amplitude.all():
        return None
    rows = seen.run.t >= (1 - LATE) * seen.end
    t = seen.run.t[rows][-20_000:]
    firsts = np.unique(np.searchsorted(t, np.arange(t[0], t[-1], max(period, np.ptp(t) / 200))))
    if firsts.size < 2 or np.ptp(t) / firsts.size > max(period, seen.end / 100) * 1.5:
        return None
    low, high = (
        np.hstack([part(name)[rows][-20_000:] for name in x.names])
        for part in (seen.run.low, seen.run.high)
    )
    shaking = np.median(np.maximum.reduceat(high, firsts) - np.minimum.reduceat(low, firsts), 0) / 2
    if seen.noisy or not (faulty := _worst_first(shaking > seen.amplitude, shaking / seen.unit)):
        return None
    i = faulty[0]
    return Finding(
        "time_scales",
        f"The time scales are too close: {x.label(i)} shakes by ±{shaking[i]:.2g}, more than the "
        f"probe's ±{seen.amplitude[i]:.2g}, so the gradient estimate is distorted.",
        "Lower k_x or alpha_x, raise eps_g or the probe's frequencies, or add a washout.",
        *x.blame(faulty),
    )


def lost_in_noise(seen: Evidence) -> Finding | None:
    """x wanders at random over a large part of all the distance that it has covered."""
    x = seen.x
    if seen.tunes_itself:
        return _unheard(seen)
    jitter = np.minimum(x.jitter, 2 * x.rough if seen.drivers else 2 * x.wander)
    # A random walk is rough, yet strays further than one rough step, and gets nowhere much.
    adrift = (x.jitter > 1.5 * x.rough) & (x.jitter < x.wander) & (not seen.drivers)
    adrift &= seen.progress < np.where(seen.progress < seen.amplitude, 16, 7) * x.jitter
    lost = ((jitter > LOST * seen.reach) & (jitter > seen.amplitude / 2)) | (adrift & seen.noisy)
    if not seen.noisy:
        lost &= not seen.drivers
    elif seen.xi and not seen.drivers:
        # Noise that the projection clips carries x along, with no gradient to account for it.
        late = seen.xi.local[-5 * TENTH :].mean(axis=0)
        lost |= drifting(seen) & (np.abs(late) < 2 * seen.xi.error).all()
    if not (faulty := _worst_first(lost, jitter / seen.unit)):
        return None
    i = faulty[0]
    wandering = (
        f"{x.label(i)} wanders by ±{x.jitter[i]:.2g}, and has covered {x.travel[i]:.2g} in all."
    )
    if not seen.noisy:
        remedy = "Lower k_x and k_lambda."
        return Finding(
            "oscillating", f"It is oscillating irregularly: {wandering}", remedy, *x.blame(faulty)
        )
    remedy = "Raise the probe's amplitude, or lower k_x and k_lambda and run for longer."
    return Finding("noise", f"The probe is lost in noise: {wandering}", remedy, *x.blame(faulty))


def _unheard(seen: Evidence) -> Finding | None:
    """A self-tuning loop slows down in noise, so ask whether the probe can be heard at all."""
    if not seen.averaging or (seen.progress > 4 * seen.amplitude).any():
        return None
    needed = [("f", 0)] if "f" in seen.run else []
    if seen.g and seen.lam and seen.g.final.size == seen.lam.final.size:
        needed += [
            seen.g.places[j] for j in np.flatnonzero(seen.lam.local[-5 * TENTH :].all(axis=0))
        ]
    for name, channel in needed:
        if (heard := audibility(seen.run, seen.inputs, seen.x.names, name, channel)) < HEARD:
            which = (
                name
                if name == "f" or not seen.g
                else seen.g.label(seen.g.places.index((name, channel)))
            )
            return Finding(
                "noise",
                f"The probe is lost in noise: in the whole run, the response of {which} to it is "
                f"only {heard:.1f} standard errors.",
                "Unless x started at its optimum, allow a larger amplitude, filter the "
                "measurement, or run for longer.",
                name,
                (channel,),
            )
    return None


def moving(seen: Evidence) -> Finding | None:
    """x or a multiplier is still on its way, or a constraint is not met yet."""
    x, lam, g, late = seen.x, seen.lam, seen.g, seconds(LATE * seen.end)
    problems: list[str] = []
    blamed: list[Any] = []
    slow = False
    if not seen.drivers and (faulty := _worst_first(drifting(seen), x.late_range / seen.unit)):
        i = faulty[0]
        problems.append(f"{x.label(i)} moved by {x.late_range[i]:.2g} in the last {late}")
        blamed.append(x.blame(faulty))
        slow = abs(x.ahead[i]) > 5 * abs(x.change[i])
    if g and (faulty := violated(seen)):
        problems.append(f"constraint {g.label(faulty[0])} is violated by {g.final[faulty[0]]:.3g}")
        blamed.append(g.blame(faulty))
        slow |= 10 * g.change[faulty[0]] > -g.final[faulty[0]]
    if lam and not (problems or seen.drivers or seen.tunes_itself):
        falling = -lam.ahead > 0.1 * np.maximum(lam.final, 0.1 * lam.travel.max())
        if faulty := _worst_first(falling & (-lam.change > SIGNIFICANT * lam.wander), -lam.change):
            problems.append(f"the multiplier {lam.label(faulty[0])} is still unwinding")
            blamed.append(lam.blame(faulty))
    if not problems:
        return None
    remedy = "Run for longer."
    if slow and not seen.tunes_itself:
        gains = "k_lambda or alpha_lambda" if violated(seen) else "k_x or alpha_x"
        remedy = f"At this pace it has far to go: run much longer, or raise {gains}."
        if violated(seen):
            remedy += " A g in small units, such as p.u., needs a large gain."
    opening = "It does not keep up with its input" if seen.drivers else "It is still moving"
    return Finding("moving", f"{opening}: {', and '.join(problems)}.", remedy, *blamed[0])


def held_off_bound(seen: Evidence) -> Finding | None:
    """x rests short of a bound, although the mean gradient pushes it there."""
    if (xi := seen.xi) is None or seen.drivers:
        return None
    x, gaps = seen.x, np.zeros(seen.x.final.size)
    pushed = (np.abs(xi.final) > SIGNIFICANT * xi.error) & (xi.ripple > 0.5 * np.abs(xi.final))
    for path, own in seen.spans():
        if not (pushed[own].any() and (part := path.integrator)):
            continue
        # Away from the boundary, this push would have moved x much further than it went.
        speed = part.numbers("k") * part.numbers("alpha", 1.0) * np.abs(xi.final[own])
        held = pushed[own] & (speed * LATE * seen.end > 10 * (x.late_range + seen.tolerance)[own])
        if held.any() and (inner := _shrunken(part, seen.amplitude[own])):
            furthest = 6 * x.ripple[own] + 2 * part.numbers("alpha") * xi.ripple[own]
            gaps[own] = _gaps(inner, x.final[own], -xi.final[own] * held, furthest)
    least = np.maximum(2 * seen.tolerance, 0.2 * seen.amplitude)
    if not (faulty := _worst_first(gaps > least, gaps / seen.unit)):
        return None
    i, first = faulty[0], "Raise" if seen.paths[0].washout else "Add a washout to Gains, raise"
    return Finding(
        "ripple",
        f"Ripple holds x off a bound: {x.label(i)} rests at {x.final[i]:.4g}, {gaps[i]:.2g} short "
        f"of it, because xi swings by ±{xi.ripple[i]:.2g} about {xi.final[i]:.2g} and the "
        "projection clips only one side." + _others(faulty, "input"),
        f"{first} the probe's frequency or amplitude, or lower alpha_x at fixed k_x alpha_x.",
        *x.blame(faulty),
    )


def _shrunken(integrator: Part, amplitude: Array) -> HardSet | None:
    """The set that an integrator keeps to, if it is one of the library's."""
    facts = integrator.parameters["hard_set"]
    hard_set = rebuilt(facts["kind"], facts) if isinstance(facts, dict) else None
    try:
        return hard_set and hard_set.shrink(amplitude * ("reach" in integrator.inputs))
    except DiagramError:
        return None


def _gaps(inner: HardSet, x: Array, push: Array, furthest: Array) -> Array:
    """Each input's distance from the boundary that `push` faces, or 0 if past `furthest`."""
    if inner.separable:
        step = furthest * np.sign(push)
        gaps = np.abs(inner.nearest(x + step) - x)
        return np.where(gaps < 0.99 * np.abs(step), gaps, 0.0)
    step = np.linalg.norm(furthest) * push / np.linalg.norm(push)
    outward = x + step - inner.nearest(x + step)
    if not outward.any():
        return np.zeros(x.size)
    normal = outward / np.linalg.norm(outward)
    return np.abs(normal) * ((step - outward) @ normal)
