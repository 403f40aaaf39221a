"""What was applied is not what was asked for: stuck, clipped or rounded."""

import numpy as np

from ppdzd_blocks.diagrams.diagnosis.evidence import LATE, Evidence, Found
from ppdzd_blocks.support.checks import Array

OFTEN = 0.2  # of the late rows: a clip that is met less often hardly biases the slope
COARSE = 0.5  # of the amplitude: a finer step does not hide the probe
SAME = 1e-6  # of the range covered: float32 on a field bus rounds by less


def actuator(seen: Evidence) -> Found:
    plants = [part.inputs.get("x", "") for part in seen.wiring.parts if part.role == "plant"]
    reported, asked = seen.port("applied"), seen.inputs
    applied = reported or seen.role(plants[:1])
    if not (applied and asked and applied.final.size == asked.final.size):
        return None
    before = seen.wiring.upstream(asked.names, "plant")
    allowed = max((part.numbers("resolution").max() for part in before), default=0)
    late, found = asked.rows(LATE), {}
    for i in range(asked.final.size):
        wanted, got = asked.trace.values[:, i], applied.trace.values[:, i]
        small = max(SAME * seen.reach[i], SAME * abs(asked.final[i]), allowed / 2)
        if np.abs(wanted - got)[late].max() <= small:
            continue
        gap = abs(asked.final[i] - applied.final[i])
        if words := _fault(wanted, got, late, small, seen.amplitude[i]):
            found[i] = words
        elif reported and gap > max(seen.amplitude[i], seen.tolerance[i], asked.late_range[i]):
            found[i] = f"is stuck near {applied.final[i]:.4g}"
    if not found:
        return None
    i = next(iter(found))
    problem = (
        f"An actuator does not follow: {applied.label(i)} {found[i]}, while {asked.label(i)} asks "
        f"for about {asked.final[i]:.4g}."
    )
    remedy = "Free the actuator, put its true range in the hard set, or declare its resolution."
    return applied.blame(list(found), "actuator", problem, remedy)


def _fault(wanted: Array, got: Array, late: slice, small: float, amplitude: float) -> str | None:
    """A lag, a delay or a change of units is none of these."""
    error, step = wanted - got, np.diff(np.unique(got)).min(initial=np.inf)
    if COARSE * amplitude < step < np.inf and np.abs(error).max() <= step / 2 + small:
        return f"is rounded to steps of {step:.3g}"
    for side, end in ((1, got.max()), (-1, got.min())):
        beyond = (got == end) & (side * error > small)
        if (
            step < np.inf
            and beyond[late].mean() > OFTEN
            and (abs(error) <= small)[got != end].all()
        ):
            return f"is clipped at {end:.4g}"
    return None if np.ptp(got[late]) or not np.ptp(wanted[late]) else f"is stuck at {got[-1]:.4g}"
