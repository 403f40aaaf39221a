"""The measurements answer the probe at another time than the loop expects."""

import math

import numpy as np

from ppdzd_blocks.diagrams.diagnosis.evidence import Evidence, Found
from ppdzd_blocks.diagrams.diagnosis.past_dither import JUST_AFTER, WAVES, declared_lag
from ppdzd_blocks.diagrams.diagnosis.response import Response, typical
from ppdzd_blocks.diagrams.loops.cautions import Finding
from ppdzd_blocks.diagrams.loops.wiring import Part, Wiring
from ppdzd_blocks.support.checks import Array

BROKEN, WEAKENED = 0.35, 0.7  # of the gradient, left by a delay: always reported, or if it shows
WHOLE_SAMPLE = 0.8  # the same for a clocked loop, which one sample of delay always breaks
CLEAR, EXACT = 0.3, 0.9  # of a reading's variation: a lag that explains it is believed; is right
AS_GOOD, NEARLY = 0.96, 0.7  # of the best fit: another lag ties; another measurement has a say
SLOW = 4  # times for which an input is held: a plant with a longer time constant cannot follow
MATTERS, BETTER = 0.2, 0.4  # of the largest effect; of the misfit, left once signs are reversed
PORTS, OPENING = ("carrier", "f", "g"), "There is a delay that was not declared"


def delay(seen: Evidence, unwell: bool) -> Found:
    """A lag that only weakens the gradient is reported if the loop is `unwell` in another way."""
    least, known, allowed = WEAKENED if unwell else BROKEN, dict[str, set[float]](), 0.0
    for probe, mixer in ((p.probe, p.demodulator) for p in seen.paths if p.probe and p.demodulator):
        carrier, f, g = (_delays(seen.wiring, mixer.inputs.get(s, ""), known) for s in PORTS)
        allowed, declared = max([allowed, *carrier]), declared_lag(probe) + max(carrier, default=0)
        for actual in sorted(f | g):
            if actual and _correlation(probe, actual - declared).min() < least:
                return _finding(probe, actual, declared.max(), "")
    if allowed or not (response := seen.response) or response.lags.size < 2:
        return None
    probe, lags, shares = seen.probes[0], response.lags, response.shares
    *scores, declared, curved = typical(shares)
    most = np.max([*scores, declared], axis=0)
    if probe.clocked:
        pasts = [response.applied(lag) for lag in lags]
        times = SLOW * (response.period + probe.numbers("settle")[0]) * 2.0 ** np.arange(-3, 3)
        fits = [response.short.explained(np.tensordot(np.exp(-lags / t), pasts, 1)) for t in times]
        gains = (typical(fits + 0 * shares[0]) - most).max(axis=1)
        if gains.max() > CLEAR and gains.argmax() >= times.size / 2:
            problem = f"{OPENING}: the plant has a time constant of roughly "
            problem += f"{times[gains.argmax()]:.2g} s, and the loop does not wait for it."
            return Finding("delay", problem, "Give the loop the plant's settling time as settle.")
    if most.max() < CLEAR:
        return None
    chosen = most >= NEARLY * most.max()
    score, counted = np.array(scores)[:, chosen].mean(axis=1), np.isfinite(shares[0]) & chosen
    good = np.flatnonzero(score >= min(AS_GOOD * score.max(), score.max())).tolist()
    best = next((i for i in good if not _backwards(response, lags[i], counted)), good[0])
    while not response.period and best + 1 < score.size and score[best + 1] >= score[best] - 1e-9:
        best += 1
    at_best, at_declared = shares[best][counted], shares[-2][counted]
    # In some stretches the rows catch only a part of the probe's cycle, where a wrong lag fits too.
    ratios = np.clip(at_declared / np.maximum(at_best, CLEAR), 0, 1)[at_best > CLEAR]
    kept = math.sqrt(np.quantile(ratios, BROKEN)) if ratios.size else 1
    bends = curved[chosen].mean() >= AS_GOOD * score[best]  # curvature can mimic a delay
    fine = kept >= max(least, WHOLE_SAMPLE * probe.clocked)
    fine |= bends and (at_declared.max() > EXACT or not unwell)
    if _backwards(response, response.declared, counted):  # as a moving plant can make it seem
        fine = any(bins.any() for bins in seen.sources.values()) and not unwell
    return None if fine else _finding(probe, lags[best], response.declared.max(), "about ")


def _delays(wiring: Wiring, signal: str, known: dict[str, set[float]]) -> set[float]:
    """The total time in delay blocks on each way from a probe to this signal."""
    if signal not in known and (part := wiring.makers.get(signal)):
        known[signal] = {0.0} if part.role == "probe" else set()  # which also ends a way round
        if part.role not in ("probe", "integrator", "demodulator"):
            own = float(part.numbers("time")[0]) * (part.role == "delay")
            ports = part.inputs.keys() - {"x" * (part.role == "actuator")}
            before = set().union(*(_delays(wiring, part.inputs[port], known) for port in ports))
            known[signal] = {own + time for time in sorted(before)[-8:]}
    return known.get(signal, set())


def _correlation(probe: Part, error: Array) -> Array:
    """For each channel, the share of the gradient that is left if the carrier is this far off."""
    if period := probe.numbers("period")[0]:
        return 1 - 1.5 * np.where(error > 0, error - probe.numbers("settle")[0], -error) / period
    wave = WAVES["TriangleProbe" if probe.kind == "SquareProbe" else "SineProbe"]
    return wave(probe.numbers("frequencies") * error + 0.25)


def _backwards(response: Response, lag: Array | float, counted: np.ndarray) -> bool:
    """Whether slow moves of some input act against the slope that its dither shows at this lag."""
    fit, inputs = response.short, response.applied(lag)
    slow, actual = (v - fit.fast(v) for v in (inputs, fit.values))
    slow, actual = (v - v.mean(axis=1, keepdims=True) for v in (slow, actual))
    weight = counted / np.sqrt(fit.total)
    effects = np.einsum("sri,sim,sm->srmi", slow, fit.solve(inputs)[0], weight)
    effects, actual = effects.reshape(-1, slow.shape[2]), (actual * weight[:, None]).ravel()
    sizes = np.linalg.norm(effects, axis=0)
    if not response.aligned or sizes.max() < 1:  # no input has moved by as much as its dither
        return False
    matters, signs = sizes > MATTERS * sizes.max(), np.ones(sizes.size)
    factors = np.linalg.lstsq(effects[:, matters] / sizes[matters], actual, rcond=0.03)[0]
    signs[matters] = np.where(factors < 0, -1, 1)
    misfit = [np.linalg.norm(actual - effects @ each) for each in (signs, signs**2, 0 * signs)]
    return bool(misfit[0] < BETTER * min(misfit[1], 2 * misfit[2]))


def _finding(probe: Part, actual: float, declared: float, about: str) -> Finding:
    tick, unit = (probe.numbers("period")[0], "samples") if probe.clocked else (1, "s")
    remedy = f"Give the probe delay={actual:.3g}, or make that a small part of its period."
    if probe.clocked:
        remedy = f"Give the loop delay={math.ceil(actual / tick - JUST_AFTER)}, or else settle."
    problem = f"{OPENING}: the measurements answer the probe {about}{actual / tick:.3g} {unit} late"
    return Finding("delay", f"{problem}, and {declared / tick:.3g} are allowed for.", remedy)
