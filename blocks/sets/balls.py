"""Round hard sets."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike

from ppdzd_blocks.blocks.numerics.vectors import EPS
from ppdzd_blocks.blocks.sets.hard_set import Box, HardSet, no_room
from ppdzd_blocks.model.kernels import kernel
from ppdzd_blocks.support.checks import Array, fit, positive, positive_number, show, vector
from ppdzd_blocks.support.errors import DiagramError

__all__ = ["Ball", "InverterSet"]

# A ball's data: the radius within which a point stays as it is, the slightly smaller one to which
# any other is moved, then the centre and the reach.
KEEP, AIM, CENTER = range(3)
THINNEST = 1e-11  # the least radius, as a share of the centre's size


@kernel
def _project_ball(v: Array, data: Array, out: Array) -> None:
    """Project onto norm(|x - center| + reach) <= radius.

    With p = |v - center| + reach, the answer has |x - center| + reach = max(reach, s p) for one
    number s. Each pass lowers s to the value that is right if no more channels stop at the centre.
    """
    n = v.size
    total = largest = 0.0
    for i in range(n):
        p = (abs(v[i] - data[CENTER + i]) + data[CENTER + n + i]) / data[KEEP]
        total += p * p
        out[i] = v[i]
    if not total > 1:  # a NaN passes through, to be reported
        return
    for i in range(n):
        out[i] = abs(v[i] - data[CENTER + i]) + data[CENTER + n + i]
        largest = max(largest, out[i])
    for i in range(n):
        out[i] /= largest
    s = math.inf
    for _ in range(n + 1):
        room, free = 1.0, 0.0
        for i in range(n):
            reach = data[CENTER + n + i] / data[AIM]
            if s * out[i] > reach:
                free += out[i] * out[i]
            else:
                room -= reach * reach
        lower = math.sqrt(max(room, 0.0) / free) if free else 0.0
        if not lower < s:
            break
        s = lower
    for i in range(n):
        distance = max(s * out[i] * data[AIM] - data[CENTER + n + i], 0.0)
        out[i] = data[CENTER + i] + (distance if v[i] > data[CENTER + i] else -distance)


class Ball(HardSet):
    """The set norm(x - center) <= radius, in the Euclidean norm.

    Shrunken by a probe it is no longer a ball: it is all x with
    norm(|x - center| + reach) <= radius, which keeps the dither's farthest corner inside.

    Args:
        center: One value for each channel. With a single number the ball fits any width.
        radius: A positive number.
    """

    project = staticmethod(_project_ball)

    def __init__(self, center: ArrayLike, radius: float) -> None:
        self.center, self.radius = vector("center", center), positive_number("radius", radius)
        if np.ndim(center):
            self.width = self.center.size
        self._reach = np.zeros(1)
        if self.radius < THINNEST * math.hypot(*self.center):
            raise DiagramError(
                f"{self!r} is too thin to tell from rounding: enlarge the radius, or measure x "
                "from a nearer origin"
            )

    def __repr__(self) -> str:
        return f"Ball({show(self.center)}, {show(self.radius)}){_less(self._reach)}"

    def bounds(self, n: int) -> tuple[Array, Array]:
        center, reach = fit("center", self.center, n), fit("reach", self._reach, n) / self.radius
        half = self.radius * (np.sqrt(1 - (reach @ reach - reach**2)) - reach)
        return center - half, center + half

    def data(self, n: int) -> Array:
        center, reach = fit("center", self.center, n), fit("reach", self._reach, n)
        # A norm is wrong by up to `error` in any order of summation, and a point by `spacing`.
        error, spacing = (n + 4) * EPS * self.radius, EPS * math.hypot(*center)
        keep = self.radius - (3 * error + spacing if reach.any() else error)
        return np.concatenate([[keep, keep - error - spacing], center, reach])

    def shrink(self, reach: Array) -> Ball:
        reach = positive("reach", reach, zero=True)
        inner = self._without(reach)
        if not inner._has_room():
            raise no_room(self, reach, lambda less: self._without(less)._has_room())
        return inner

    def _without(self, reach: Array) -> Ball:
        n = reach.size if self.width is None else self.width
        return self._with(width=n, _reach=fit("reach", self._reach, n) + fit("reach", reach, n))

    def _has_room(self) -> bool:
        return math.hypot(*self._reach) < self.data(self._reach.size)[AIM]

    def _sizes(self, n: int) -> Array:
        return np.full(n, self.radius + math.hypot(*fit("center", self.center, n)))


class InverterSet(HardSet):
    """The powers x = (p, q) that an inverter can give: a disc, cut by limits on active power.

        p^2 + q^2 <= rating^2,  p_min <= p <= p_max

    For several inverters, put one of these for each in a `ProductSet`.

    Args:
        rating: The largest apparent power.
        p_min: The least active power. For a battery it is negative.
        p_max: The most active power. By default only the rating limits it.
    """

    width = 2

    def __init__(self, rating: float, p_min: float = 0.0, p_max: float = math.inf) -> None:
        self.rating = positive_number("rating", rating)
        self.p_min, self.p_max = _limit("p_min", p_min), _limit("p_max", p_max)
        self._disc, self._range = Ball([0, 0], self.rating), (self.p_min, self.p_max)
        if max(self.p_min, -self.rating) > min(self.p_max, self.rating):
            raise DiagramError(
                f"{self!r} is empty: give a p_min below both p_max and the rating, and a p_max "
                "above minus the rating"
            )
        if not self._has_room():
            raise DiagramError(
                f"{self!r} is too thin, a single point: widen the range of p, or raise the rating"
            )

    def __repr__(self) -> str:
        numbers = ", ".join(map(show, (self.rating, self.p_min, self.p_max)))
        return f"InverterSet({numbers}){_less(self._disc._reach)}"

    def bounds(self, n: int) -> tuple[Array, Array]:
        widest = self._disc.bounds(2)[1][0]
        low, high = max(self._range[0], -widest), min(self._range[1], widest)
        reach = fit("reach", self._disc._reach, 2)
        p = (max(low, -high, 0) + reach[0]) / self.rating
        q = self.rating * math.sqrt(max(1 - p * p, 0)) - reach[1]
        return np.array([low, -q]), np.array([high, q])

    def data(self, n: int) -> Array:
        return np.concatenate([self._disc.data(2), self._range])

    def shrink(self, reach: Array) -> InverterSet:
        reach = fit("reach", positive("reach", reach, zero=True), 2)
        if (inner := self._without(reach)) is None:
            raise no_room(self, reach, lambda less: self._without(less) is not None)
        return inner

    def _without(self, reach: Array) -> InverterSet | None:
        try:
            strip = Box(*self._range).shrink(reach[:1])
        except DiagramError:
            return None
        inner = self._with(
            _disc=self._disc._without(reach), _range=(strip.lower[0], strip.upper[0])
        )
        return inner if inner._has_room() else None

    def _has_room(self) -> bool:
        reach, p = fit("reach", self._disc._reach, 2), max(self._range[0], -self._range[1], 0)
        return math.hypot(p + reach[0], reach[1]) < self._disc.data(2)[AIM]

    def _sizes(self, n: int) -> Array:
        return self._disc._sizes(2)

    @staticmethod
    @kernel
    def project(v: Array, data: Array, out: Array) -> None:
        # If the disc's nearest point is past a limit on p, the set's is on that limit.
        _project_ball(v, data, out)
        low, high = data[CENTER + 4], data[CENTER + 5]
        if out[0] < low or out[0] > high:
            out[0] = low if out[0] < low else high
            p = (abs(out[0]) + data[CENTER + 2]) / data[AIM]
            q = max(data[AIM] * math.sqrt(max((1 - p) * (1 + p), 0.0)) - data[CENTER + 3], 0.0)
            out[1] = -q if v[1] < -q else q if v[1] > q else v[1]


def _limit(name: str, value: float) -> float:
    given = vector(name, value, infinite=True)
    if given.size != 1:
        raise DiagramError(
            f"{name} is {show(given)}: give one number, and each inverter its own InverterSet"
        )
    return float(given[0])


def _less(reach: Array) -> str:
    return f".shrink({show(reach)})" if reach.any() else ""
