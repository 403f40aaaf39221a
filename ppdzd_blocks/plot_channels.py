"""Which channels, runs and times a plot shows, and what they are called."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ppdzd_blocks.errors import choices
from ppdzd_blocks.plot_style import literal
from ppdzd_blocks.result import Result, Trace
from ppdzd_blocks.signals import SignalInfo

GREEK = set(
    "alpha beta gamma delta epsilon zeta eta theta kappa lambda mu nu xi pi rho sigma tau phi chi "  # noqa: SIM905
    "psi omega".split()
)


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
    def title(self) -> str:
        return literal(self.info.label) or symbol(self.name)

    def trace(self, rows: slice = slice(None)) -> Trace:
        whole = self.columns == tuple(range(self.run[self.name].shape[1]))
        columns = slice(None) if whole else list(self.columns)
        return Trace(*(part[rows, columns] for part in self.run._trace(self.name)))

    def labels(self, *, alone: bool = True) -> list[str]:
        """Each channel's name. Beside other signals, it says which signal it belongs to."""
        if self.run[self.name].shape[1] == 1 and not self.info.channels:
            return [self.title] * len(self.columns)
        if not self.info.channels:
            return [f"{symbol(self.name)}[{i}]" for i in self.columns]
        prefix = "" if alone else f"{symbol(self.name)}, "
        return [prefix + literal(self.info.channels[i]) for i in self.columns]


def symbol(name: str) -> str:
    """A signal's name as it is typeset: x_hat gets its hat, and lambda is Greek."""
    found = re.fullmatch(r"([\w .-]+\.)?([A-Za-z]+)(_hat)?", name, re.ASCII)
    if not found or not (found[2] in GREEK or len(found[2]) == 1):
        return literal(name)
    letter = "\\" + found[2] if found[2] in GREEK else found[2]
    return (found[1] or "") + (rf"$\hat{{{letter}}}$" if found[3] else f"${letter}$")


def with_unit(title: str, unit: str) -> str:
    return f"{title} ({literal(unit)})" if unit else title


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


def labelled(run: Result, compare: Mapping[Any, Result] | Iterable[Result] | None) -> dict:
    """The runs of an overlay by their labels, `run` first unless `compare` places it."""
    others = [compare] if isinstance(compare, Result) else [] if compare is None else compare
    pairs = list(others.items()) if isinstance(others, Mapping) else [(None, r) for r in others]
    if not all(isinstance(other, Result) for _, other in pairs):
        raise TypeError("compare must hold results, as in {'square': run, 'sine': other}")
    if not any(other is run for _, other in pairs):
        pairs.insert(0, (None, run))
    names = [r.metadata.get("diagram") or "run" if key is None else str(key) for key, r in pairs]
    return {
        literal(name if names.count(name) == 1 else f"{name} {i + 1}"): pairs[i][1]
        for i, name in enumerate(names)
    }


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
