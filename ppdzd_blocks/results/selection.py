"""Which channels and times of a result a user's words stand for."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ppdzd_blocks.model.signals import SignalInfo
from ppdzd_blocks.results.result import Result, Trace
from ppdzd_blocks.support.checks import Array
from ppdzd_blocks.support.errors import choices


@dataclass(frozen=True)
class Channels:
    """Some channels of one recorded signal."""

    run: Result
    name: str
    columns: tuple[int, ...]

    @property
    def info(self) -> SignalInfo:
        return self.run.info.get(self.name, SignalInfo())

    @property
    def units(self) -> list[str]:
        return self._own("units", self.info.unit)

    def bounds(self) -> tuple[Array, Array]:
        """Each channel's own lower and upper limit."""
        return np.array(self._own("lower", -math.inf)), np.array(self._own("upper", math.inf))

    def _own(self, field: str, default: Any) -> list[Any]:
        given = getattr(self.info, field) or (default,)
        if len(given) not in (1, width := self.run[self.name].shape[1]):
            raise ValueError(
                f"{self.name} has {width} channels and {len(given)} values of {field}: "
                "describe it with one for all, or one for each"
            )
        return [given[i % len(given)] for i in self.columns]

    def trace(self, rows: slice = slice(None)) -> Trace:
        whole = self.columns == tuple(range(self.run[self.name].shape[1]))
        columns = slice(None) if whole else list(self.columns)
        return Trace(*(part[rows, columns] for part in self.run._trace(self.name)))


def pick(run: Result, wanted: str) -> Channels:
    """The channels that "x", "x[0]", "x[0, 2]", "x[1:4]" or "x[a channel's name]" stand for."""
    if not isinstance(wanted, str):
        raise TypeError(f"{wanted!r} is not a signal's name: give one such as 'x' or 'x[0]'")
    cuts = [i for i, c in enumerate(wanted) if c == "[" and wanted[:i] in run]
    if wanted in run or not (cuts and wanted.endswith("]")):
        return Channels(run, wanted, tuple(range(run[wanted].shape[1])))
    name, inside = wanted[: cuts[-1]], wanted[cuts[-1] + 1 : -1]
    every, named = range(run[name].shape[1]), run.info.get(name, SignalInfo()).channels
    columns: list[int] = []
    for part in [inside] if inside in named else map(str.strip, inside.split(",")):
        if re.fullmatch(r"-?\d+", part) and -len(every) <= int(part) < len(every):
            columns.append(every[int(part)])
        elif part in named:
            columns.append(named.index(part))
        elif re.fullmatch(r"(-?\d+)?:(-?\d+)?(:[1-9]\d*)?", part) and (
            some := every[slice(*(int(end) if end else None for end in part.split(":")))]
        ):
            columns += some
        else:
            names = f", or {choices(part, named)}" if named else ""
            raise KeyError(
                f"{name} has no channel {part!r}: give an index from 0 to {len(every) - 1}{names}"
            )
    return Channels(run, name, tuple(columns))


def end_of(run: Result) -> float:
    """The time that a run reached."""
    if not run.t.size:
        raise ValueError("the run failed before its first step, so it recorded nothing")
    return float(run.t[-1] + run._durations[-1])


def interval(name: str, given: Sequence[float | None] | None, end: float) -> tuple[float, float]:
    """The times (start, stop) that an argument asks for, cut to the run."""
    if given is None:
        return 0.0, end
    try:
        first, last = given
        start = 0.0 if first is None else max(float(first), 0.0)
        stop = end if last is None else min(float(last), end)
    except (TypeError, ValueError):
        start = stop = math.nan
    if not start < stop:
        raise ValueError(
            f"{name} is {given!r}: give (start, stop) in seconds, between 0 and {end:g}"
        )
    return start, stop


def rows_within(run: Result, start: float, stop: float) -> slice:
    """The rows that cover an interval, and the one after them."""
    first = max(int(np.searchsorted(run.t, start, side="right")) - 1, 0)
    return slice(first, int(np.searchsorted(run.t, stop)) + 1)
