"""The nonlinear DistFlow equations of a radial network, solved by backward and forward sweeps.

Bus i has the squared voltage ``v_i`` and takes ``P_i + j Q_i`` from the line to its parent::

    P_i = p_i + g_i v_i + sum over children c of (P_c + r_c l_c)
    Q_i = q_i - b_i v_i + sum over children c of (Q_c + x_c l_c)
    l_i = (P_i^2 + Q_i^2) / v_i
    ratio_i v_parent = v_i + 2 (r_i P_i + x_i Q_i) + (r_i^2 + x_i^2) l_i

The backward sweep carries, with each subtree's demand, its slope in the voltage that feeds it.
A pair of sweeps is then a Newton step that costs O(buses): it converges quadratically, and up to
the point of voltage collapse, where the plain sweep stalls.

Everything is per unit on a base of 1 MVA, so powers read as MW and Mvar. Arrays are flat float64,
indices included, because that is all that a block's kernel is given.
"""

from __future__ import annotations

from ppdzd_blocks.engine.jit.calling import cached_njit
from ppdzd_blocks.support.checks import Array

# ``network`` holds FIELDS numbers per bus, parents before children. A substation has PARENT -1,
# no impedance, and the square of its set voltage as RATIO.
PARENT, R, X, RATIO, G, B = range(6)
FIELDS = 6

# ``work`` holds WORK numbers per bus: the demand, its slopes in v, and the Newton step
# written as OFFSET + GAIN * (the parent's step).
_P, _Q, _DP, _DQ, _OFFSET, _GAIN = range(6)
WORK = 6

CONVERGED, DIVERGED = 0, 1
TOLERANCE = 1e-10  # on the last Newton step in v; the error left is about its square
MAX_SWEEPS = 60


@cached_njit
def solve(network: Array, p: Array, q: Array, v: Array, work: Array) -> int:
    """Overwrite the squared voltages ``v`` with the solution for the net demands ``p`` and ``q``.

    The sweeps start from ``v``, and from the no-load voltages if that fails or ``v`` is all zero.
    Returns CONVERGED or DIVERGED. After DIVERGED, ``v`` is zero.
    """
    if v[0] > 0.0 and _newton(network, p, q, v, work):
        return CONVERGED
    for i in range(v.size):
        parent = int(network[FIELDS * i + PARENT])
        v[i] = network[FIELDS * i + RATIO] * (v[parent] if parent >= 0 else 1.0)
    if _newton(network, p, q, v, work):
        return CONVERGED
    for i in range(v.size):
        v[i] = 0.0
    return DIVERGED


@cached_njit
def series_losses(network: Array, v: Array, work: Array) -> float:
    """The active power lost in the lines, from the ``v`` and ``work`` that ``solve`` left."""
    total = 0.0
    for i in range(v.size):
        active, reactive = work[WORK * i + _P], work[WORK * i + _Q]
        total += network[FIELDS * i + R] * (active * active + reactive * reactive) / v[i]
    return total


@cached_njit
def _newton(network: Array, p: Array, q: Array, v: Array, work: Array) -> bool:
    buses = v.size
    for _ in range(MAX_SWEEPS):
        for i in range(buses):
            at, own = FIELDS * i, WORK * i
            work[own + _P] = p[i] + network[at + G] * v[i]
            work[own + _Q] = q[i] - network[at + B] * v[i]
            work[own + _DP] = network[at + G]
            work[own + _DQ] = -network[at + B]

        for i in range(buses - 1, -1, -1):
            at, own = FIELDS * i, WORK * i
            parent = int(network[at + PARENT])
            r, x, ratio = network[at + R], network[at + X], network[at + RATIO]
            if parent < 0:
                work[own + _OFFSET] = ratio - v[i]
                continue
            active, reactive = work[own + _P], work[own + _Q]
            d_active, d_reactive = work[own + _DP], work[own + _DQ]
            inverse, z2 = 1.0 / v[i], r * r + x * x
            current = (active * active + reactive * reactive) * inverse
            d_current = (2.0 * (active * d_active + reactive * d_reactive) - current) * inverse
            sent = v[i] + 2.0 * (r * active + x * reactive) + z2 * current
            d_sent = 1.0 + 2.0 * (r * d_active + x * d_reactive) + z2 * d_current
            if not d_sent > 0.0:  # past the nose of the P-V curve, or NaN
                return False
            stiffness = 1.0 / d_sent
            offset, gain = (ratio * v[parent] - sent) * stiffness, ratio * stiffness
            work[own + _OFFSET], work[own + _GAIN] = offset, gain
            d_active += r * d_current
            d_reactive += x * d_current
            up = WORK * parent
            work[up + _P] += active + r * current + d_active * offset
            work[up + _Q] += reactive + x * current + d_reactive * offset
            work[up + _DP] += d_active * gain
            work[up + _DQ] += d_reactive * gain

        largest = 0.0
        for i in range(buses):
            own = WORK * i
            parent = int(network[FIELDS * i + PARENT])
            step = work[own + _OFFSET]
            if parent >= 0:
                step += work[own + _GAIN] * work[WORK * parent + _OFFSET]
            work[own + _OFFSET] = step
            v[i] += step
            if not v[i] > 0.0:
                return False
            largest = max(largest, abs(step))
        if largest < TOLERANCE:
            return True
    return False
