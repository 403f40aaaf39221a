"""The check for a delay that the carrier does not allow for."""

from __future__ import annotations

import numpy as np

from ppdzd_blocks.diagrams.diagnosis.evidence import Evidence
from ppdzd_blocks.diagrams.diagnosis.past_dither import correlation, declared_lag, sample_period
from ppdzd_blocks.diagrams.loops.cautions import Finding
from ppdzd_blocks.diagrams.loops.wiring import Part

BROKEN, WEAKENED = 0.35, 0.7  # of the gradient, left by a delay: always reported, or if it shows
WHOLE_SAMPLE = 0.8  # the same for a clocked loop, which one sample of delay always breaks


def undeclared_delay(seen: Evidence, unwell: bool) -> Finding | None:
    """The measurements answer the probe at another time than the carrier expects.

    `Delay` blocks are added up from the wiring. A delay inside the plant is found from the samples.
    A lag that only weakens the gradient is reported if the loop is `unwell` in some other way too.
    """
    least = WEAKENED if unwell else BROKEN
    for path in seen.paths:
        if not (path.probe and path.demodulator):
            continue
        ports, delays = path.demodulator.inputs, seen.wiring.delays
        declared = declared_lag(path.probe) + max(delays(ports["carrier"]), default=0.0)
        for actual in sorted({t for port in ("f", "g") for t in delays(ports.get(port, ""))}):
            if actual and correlation(path.probe, actual - declared).min() < least:
                return _delay(path.probe, actual, declared.max(), "")
    lag = seen.lag
    if lag and lag.kept < 0 and seen.drivers and not unwell:
        return None  # an outside input, too, can move f against its slope
    if (
        lag is None
        or lag.kept >= max(least, WHOLE_SAMPLE * seen.tunes_itself)
        or (lag.curved and (lag.ever_right or not unwell))
    ):
        return None
    if any(
        part.kind == "Delay" for part in seen.wiring.upstream(_carriers(seen), lambda p: p.is_probe)
    ):
        return None
    if lag.time_constant:
        problem = (
            "There is a delay that was not declared: the plant responds gradually, with a time "
            f"constant of roughly {lag.time_constant:.2g} s, and the loop does not wait for it."
        )
        return Finding("delay", problem, "Give self_tuning the plant's settling time as settle.")
    return _delay(seen.probes[0], lag.seconds, declared_lag(seen.probes[0]).max(), "about ")


def _carriers(seen: Evidence) -> list[str]:
    return [path.demodulator.inputs["carrier"] for path in seen.paths if path.demodulator]


def _delay(probe: Part, actual: float, declared: float, about: str) -> Finding:
    def said(seconds: float) -> str:
        if probe.kind != "FrameProbe":
            return f"{seconds:.3g} s"
        samples = f"{seconds / sample_period(probe):.3g}"
        return f"{samples} sample{'s' * (samples != '1')}"

    remedy = (
        f"Give the probe delay={actual:.3g}, or slow it until that is a small part of a period."
    )
    if probe.kind == "FrameProbe":
        samples = int(np.ceil(actual / sample_period(probe) - 1e-6))
        remedy = f"Give self_tuning delay={samples}, or settle if the plant responds gradually."
    expected = f"{said(declared)} is" if declared else "none is"
    return Finding(
        "delay",
        f"There is a delay that was not declared: the measurements answer the probe {about}"
        f"{said(actual)} late, and {expected} allowed for.",
        remedy,
    )
