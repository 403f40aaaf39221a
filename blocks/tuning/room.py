"""Room to probe inside any hard set, for a probe whose amplitude changes.

A box shrinks exactly. Any other set shrinks toward a centre c that has room for a box of
half-widths r: by convexity, c + (1 - share) (p - c) has room for share r, for every p in the set.
That needs nothing of the set but its projection.
"""

from __future__ import annotations

import functools
import math
from typing import Any

import numpy as np

from ppdzd_blocks.blocks.numerics.vectors import clip
from ppdzd_blocks.blocks.sets.hard_set import HardSet
from ppdzd_blocks.blocks.tuning import thresholds as th
from ppdzd_blocks.blocks.tuning.frames import largest_share
from ppdzd_blocks.model.kernels import Kernel, compact, compiled_if, kernel, status
from ppdzd_blocks.model.recipe import Recorded
from ppdzd_blocks.support.checks import Array
from ppdzd_blocks.support.errors import DiagramError

FAR = 1e300  # projecting a point this far out finds a separable set's bounds


def bounding_box(hard_set: HardSet, n: int) -> tuple[Array, Array]:
    """Like `bounds`, but exact for a separable set, which need not have stated its own."""
    if not hard_set.separable:
        return hard_set.bounds(n)
    lower, upper = (hard_set.nearest(np.full(n, far)) for far in (-FAR, FAR))
    return np.where(lower > -FAR, lower, -math.inf), np.where(upper < FAR, upper, math.inf)


class Room(Recorded):
    """A hard set's bounding box, and for any but a box a centre and the room around it.

    Attributes:
        lower, upper: The bounding box.
        width: The half-widths of the widest box that fits, at `centre`. Infinite where a box is,
            and zero for an input that equal bounds pin.
        centre: Empty for a box.
    """

    def __init__(self, hard_set: HardSet, x0: Array, scale: Array) -> None:
        self.hard_set = hard_set
        self.lower, self.upper = bounding_box(hard_set, x0.size)
        self.width, self.centre = self.upper / 2 - self.lower / 2, np.zeros(0)
        if not self.width.any():
            raise DiagramError("the hard set has no room to probe: it fixes every input. Widen it")
        if not hard_set.separable:
            shape = np.where(np.isfinite(self.width), self.width, scale / 2)
            self.width = th.ROOM_SAFETY * self._largest_multiple(shape) * shape
            self.centre = hard_set.shrink(self.width).nearest(x0)

    def arrays(self) -> dict[str, Any]:
        """What the kernels here need, for a block's `setup`."""
        n = self.lower.size
        return {
            "limits": self.hard_set.data(n),
            "room": np.concatenate([self.lower, self.upper, self.width, self.centre]),
            "stretched": np.zeros(n),
        }

    def _fits(self, reach: Array) -> bool:
        try:
            self.hard_set.shrink(reach)
        except DiagramError:
            return False
        return True

    def _largest_multiple(self, shape: Array) -> float:
        if self._fits(2.0 ** (th.ROOM_OCTAVES / 2) * shape):
            return 1.0  # there is no largest
        if not self._fits(2.0**-th.ROOM_OCTAVES * shape):
            raise DiagramError(
                f"the hard set {self.hard_set!r} has no room to probe: give it some thickness in "
                "every direction, and state an equality as two constraints of the plant"
            )
        low, high = -float(th.ROOM_OCTAVES), th.ROOM_OCTAVES / 2
        while high - low > th.ROOM_TOLERANCE:
            middle = (low + high) / 2
            low, high = (middle, high) if self._fits(2.0**middle * shape) else (low, middle)
        return 2.0**low


@kernel
def inner_bounds(wanted: Array, room: Array, out: Array) -> None:
    """The lower and then the upper corner of a box around the points that `pull_inside` gives."""
    compact()
    n = wanted.size
    centre = room[3 * n :]
    kept = 1 - th.MARGIN * largest_share(wanted, room[2 * n :])
    for i in range(n):
        if centre.size:
            out[i] = centre[i] + kept * (room[i] - centre[i])
            out[n + i] = centre[i] + kept * (room[n + i] - centre[i])
        else:
            margin = th.MARGIN * wanted[i]
            out[i], out[n + i] = room[i] + margin, room[n + i] - margin


@functools.cache
def pull_inside(project: Kernel) -> Kernel:
    """A kernel that projects v to where a probe of `MARGIN * wanted` fits."""

    @compiled_if(project)
    def pull(
        v: Array, wanted: Array, room: Array, limits: Array, stretched: Array, out: Array
    ) -> int:
        compact()
        n = v.size
        centre = room[3 * n :]
        if not centre.size:
            for i in range(n):
                margin = th.MARGIN * wanted[i]
                out[i] = clip(v[i], room[i] + margin, room[n + i] - margin)
            return 0
        kept = 1 - th.MARGIN * largest_share(wanted, room[2 * n :])
        for i in range(n):
            stretched[i] = centre[i] + (v[i] - centre[i]) / kept
        failed = status(project(stretched, limits, out))
        for i in range(n):
            inside = out[i] == stretched[i]
            out[i] = v[i] if inside else centre[i] + kept * (out[i] - centre[i])
        return failed

    return pull


@functools.cache
def fit_probe(project: Kernel) -> Kernel:
    """A kernel that cuts the amplitude wanted to the room that there is at x.

    `known` is a share of the centre's room that x is known to have.
    """

    @compiled_if(project)
    def fit(
        x: Array, wanted: Array, known: float, room: Array, limits: Array, stretched: Array,
        amplitude: Array,
    ) -> None:  # fmt: skip
        compact()
        n = x.size
        width, centre = room[2 * n : 3 * n], room[3 * n :]
        if not centre.size:
            for i in range(n):
                amplitude[i] = min(wanted[i], x[i] - room[i], room[n + i] - x[i])
            return
        share = largest_share(wanted, width)
        while share > known:
            for i in range(n):
                stretched[i] = centre[i] + (x[i] - centre[i]) / (1 - share)
            outside = status(project(stretched, limits, amplitude)) != 0
            for i in range(n):
                outside |= amplitude[i] != stretched[i]
            if not outside:
                break
            share = max(known, share / math.sqrt(2))
        for i in range(n):
            amplitude[i] = min(wanted[i], share * width[i])

    return fit
