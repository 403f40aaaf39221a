"""What a block declares about time: when it jumps, and how long a step it can take."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass
from enum import Enum, auto
from fractions import Fraction

from ppdzd_blocks.support.errors import DiagramError


@functools.lru_cache(maxsize=1024, typed=True)
def snap(value: float | Fraction) -> Fraction:
    """The simple fraction that a float stands for: 347.99999999999994 is 348."""
    exact = Fraction(value)
    if isinstance(value, Fraction) or exact == 0:
        return exact
    for digits in range(0, 19, 2):
        near = exact.limit_denominator(10**digits)
        if abs(near - exact) <= 1e-14 * abs(exact):
            return near
    return exact


class Event(Enum):
    """What a block's `guard` and `jump` stand for.

    For all but JUMP, the guard comes just before `evaluate`, which reads `fired` and so answers at
    once. Their `jump` is called after every evaluation, to make lasting what `evaluate` has shown.
    """

    JUMP = auto()  # the states jump when an entry rises through 0
    GATE = auto()  # a subsystem runs or restarts when an entry rises through 0
    RELAY = auto()  # a mode changes when an entry is above 0 at a step's start
    SWITCH = auto()  # the same, but the mode is kept inside a step only while the solver asks


@dataclass(frozen=True, kw_only=True)
class Timing:
    """A block's needs for the steps of a run, in seconds. Returned by `Block.timing`.

    Attributes:
        step: The longest step that resolves the block well. The default step of a run is the
            shortest of these. `math.inf` says that any will do, None that the block cannot tell.
        limit: A longer `dt` is refused.
        reason: What a longer `dt` would do, for that error: "would leave the hard set".
        every: Pairs (period, offset). The outputs jump at offset + k period, and steps end there.
        at: Single times at which they jump.
        delay: The outputs repeat the inputs this much later, so steps also end that long after each
            jump upstream. The block's array `history` is repeated for every step in that time.
    """

    step: float | None = None
    limit: float = math.inf
    reason: str = "would give a wrong answer"
    every: tuple[tuple[float | Fraction, float | Fraction], ...] = ()
    at: tuple[float, ...] = ()
    delay: float = 0.0

    def __post_init__(self) -> None:
        lengths = (
            self.limit if self.step is None else self.step,
            self.limit,
            *(p for p, _ in self.every),
        )
        if not all(length > 0 for length in lengths) or not self.delay >= 0:
            raise DiagramError(f"{self} has a time that is not positive: give seconds above zero")
