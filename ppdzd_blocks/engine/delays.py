"""What a run does for the blocks that declare `Timing.delay`."""

from __future__ import annotations

import functools
from collections.abc import Callable
from fractions import Fraction

import numpy as np

from ppdzd_blocks.compiler.program import clocked, reachable
from ppdzd_blocks.compiler.schedule import Schedule
from ppdzd_blocks.model.timing import snap
from ppdzd_blocks.support.errors import DiagramError

MAX_HISTORY = 10**8  # numbers, over all the delays of a diagram

Jumps = frozenset[tuple[Fraction, Fraction]]  # (period, offset); a period of 0 is a single time


def delayed_jumps(schedule: Schedule) -> Jumps:
    """The times at which a jump comes out of a delay."""
    delays = [name for name, task in schedule.tasks.items() if task.timing.delay]
    upstream = reachable(schedule.graph.reverse(copy=False), delays)

    @functools.cache
    def shifted(jumps: Jumps, delay: Fraction) -> Jumps:
        return frozenset((p, (o + delay) % p if p else o + delay) for p, o in jumps)

    found: dict[str, Jumps] = {}
    for name, task in schedule.tasks.items():
        if name not in upstream:
            continue
        timing = task.timing
        arriving = frozenset().union(*(found[source] for source in schedule.graph.pred[name]))
        own = [(snap(period), snap(offset)) for period, offset in timing.every]
        own += [(clock.period, clock.offset) for clock in clocked([task])]
        own += [(Fraction(0), snap(time)) for time in timing.at if 0 < time < np.inf]
        found[name] = (shifted(arriving, snap(timing.delay)) if timing.delay else arriving).union(
            own
        )
    return frozenset().union(*(found[name] for name in delays))


def reserve_history(schedule: Schedule, steps_within: Callable[[float], float]) -> None:
    """Repeat each delay's `history` once for every step that it may have to remember."""
    total = 0
    for task in schedule.tasks.values():
        if delay := task.timing.delay:
            rows = int(steps_within(delay)) + 3
            total += rows * task.arrays["history"].size
            if total > MAX_HISTORY:
                raise DiagramError(
                    f"{task.name}: its delay of {delay:g} s spans {rows:.3g} steps, and the delays "
                    f"may keep {MAX_HISTORY:.0e} numbers in all: shorten it, or lengthen dt"
                )
            task.arrays["history"] = np.tile(task.arrays["history"], rows)
