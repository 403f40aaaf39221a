"""The measurements answer the probe at another time than the loop expects."""

import numpy as np

from ppdzd_blocks.diagrams.diagnosis.evidence import Evidence, Found
from ppdzd_blocks.diagrams.diagnosis.past_dither import JUST_AFTER, WAVES
from ppdzd_blocks.diagrams.diagnosis.slow_answer import remedy_for_lag, slow_answer
from ppdzd_blocks.diagrams.diagnosis.stretch_fit import SLOW_TERMS, linear, surface
from ppdzd_blocks.diagrams.loops.cautions import Finding
from ppdzd_blocks.diagrams.loops.wiring import Part, Wiring
from ppdzd_blocks.support.checks import Array

BROKEN, WEAKENED = 0.35, 0.7  # of the gradient, left by a delay: always reported, or if it shows
CODE_LOSS = 1.5  # for each period of delay: a code meets its neighbour, which is often its negative
SLOW = 2.0 ** np.arange(-1, 5)  # time constants that are tried, in times for which an input is held
TOO_SLOW = 4  # a plant with such a time constant cannot follow
RIVALS, AS_GOOD = 6, 0.1  # lags that get a surface; the log of a linear misfit that still ties
BETTER = 0.1  # in log likelihood for each row, beyond 1 for each input: a tenth less misfit
SAMPLES, MOST_LAGS, CYCLES, PHASES = 32, 128, 2, 16  # tried: a code's; waves', their span and step
PORTS, OPENING = ("carrier", "f", "g"), "There is a delay that was not declared"


def delay(seen: Evidence, unwell: bool) -> Found:
    """A lag that only weakens the gradient is reported if the loop is `unwell` in another way."""
    if seen.lags is None:
        return None  # whatever lag there is may have been learnt
    dead = None if seen.lag else _dead_time(seen, unwell)  # a learnt lag includes the dead time
    return dead or slow_answer(seen)


def _dead_time(seen: Evidence, unwell: bool) -> Found:
    least, known, allowed = WEAKENED if unwell else BROKEN, dict[str, float](), 0.0
    for probe, mixer in ((p.probe, p.demodulator) for p in seen.paths if p.probe and p.demodulator):
        carrier, *readings = (_longest(seen.wiring, mixer.inputs.get(s, ""), known) for s in PORTS)
        allowed, declared = max(allowed, carrier), probe.lag + max(carrier, 0)
        for actual in sorted(readings):
            if actual > 0 and _correlation(probe, actual - declared).min() < least:
                return _finding(probe, actual, declared.max(), "")
    if allowed or not ((fit := seen.response) and fit.past.looks_back):
        return None
    if fit.inputs.shape[1] <= SLOW_TERMS + fit.inputs.shape[2]:
        return None  # so few rows fit any lag exactly
    probe, margin = seen.probes[0], BETTER * fit.chosen.shape[1] + fit.inputs.shape[2]
    lags = probe.number("period", seen.run.metadata["dt"]) * np.arange(SAMPLES + 1)
    if (waves := np.hstack([part.numbers("frequencies") for part in seen.probes])).all():
        lags = np.arange(0, CYCLES / waves.min(), 1 / (PHASES * waves.max()))[:MOST_LAGS]
    times = SLOW[: SLOW.size * probe.clocked] * (probe.number("period") + probe.number("settle"))
    pasts = [*map(fit.applied, lags)]
    pasts += [np.average(pasts, 0, np.exp(-lags / time)) for time in times]
    left = np.log([linear(*fit.samples, each)[2] for each in (fit.inputs, *pasts)])
    misfits = (left[1:] - left[0]).mean(axis=(1, 2))
    rivals = sorted(i for i in misfits.argsort()[:RIVALS] if misfits[i] < AS_GOOD)
    gains = np.array([(surface(*fit.samples, pasts[i])[0] - fit.surface[0]).mean() for i in rivals])
    if gains.max(initial=0) < margin:
        return None
    best = rivals[np.argmax(gains >= gains.max() - margin * (not probe.clocked))]  # the shortest
    if best >= lags.size:
        problem = f"{OPENING}: the plant has a time constant of roughly "
        problem += f"{times[best - lags.size]:.2g} s, and the loop does not wait for it."
        found = Finding("delay", problem, remedy_for_lag(seen))
        return found if SLOW[best - lags.size] >= TOO_SLOW else None
    if _correlation(probe, lags[best] - probe.lag).min() >= least:
        return None
    # An answer that comes partly on time and partly late is a lag, which no `delay` would mend.
    both = surface(*fit.samples, np.dstack([fit.inputs, pasts[best]]))[0]
    spread = (both - fit.surface[0]).mean() > gains.max() + margin
    slow = slow_answer(seen) if spread else None
    return slow or _finding(probe, lags[best], probe.lag.max(), "about ")


def _longest(wiring: Wiring, signal: str, known: dict[str, float]) -> float:
    """The most time in delay blocks on a way from a probe to this signal, or -inf with no way."""
    if signal not in known and (part := wiring.makers.get(signal)):
        known[signal] = 0.0 if part.role == "probe" else -np.inf  # which also ends a way round
        ports = part.inputs.keys() - {"x" * (part.role == "actuator")}
        if ports and part.role not in ("probe", "integrator", "demodulator"):
            before = max(_longest(wiring, part.inputs[port], known) for port in ports)
            known[signal] = before + part.number("time") * (part.role == "delay")
    return known.get(signal, -np.inf)


def _correlation(probe: Part, error: Array) -> Array:
    """For each channel, the share of the gradient that is left if the carrier is this far off."""
    if period := probe.number("period"):
        return 1 - CODE_LOSS * np.where(error > 0, error - probe.number("settle"), -error) / period
    wave = WAVES["TriangleProbe" if probe.kind == "SquareProbe" else "SineProbe"]
    return wave(probe.numbers("frequencies") * error + 1 / 4)


def _finding(probe: Part, actual: float, declared: float, about: str) -> Finding:
    tick, unit = (probe.number("period"), "samples") if probe.clocked else (1, "s")
    remedy = f"Give the probe delay={actual:.3g}, or make that a small part of its period."
    if probe.clocked:
        remedy = f"Give the loop delay={np.ceil(actual / tick - JUST_AFTER) + 0:g}, or else settle."
    problem = f"{OPENING}: the measurements answer the probe {about}{actual / tick:.3g} {unit} late"
    return Finding("delay", f"{problem}, and {declared / tick:.3g} are allowed for.", remedy)
