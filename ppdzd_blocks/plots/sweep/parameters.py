"""The parameters of a sweep's cases, as axes and colours."""

from __future__ import annotations

import math
import numbers
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ppdzd_blocks.plots.labels import symbol
from ppdzd_blocks.plots.style import literal
from ppdzd_blocks.support.checks import Array
from ppdzd_blocks.support.errors import choices

LONGEST_LABEL = 28  # characters
WIDE = 8  # the ratio of the largest value to the least from which a logarithmic axis is considered


class Parameter:
    """One parameter over the cases. `levels` are its distinct values, and `level` each case's."""

    def __init__(self, name: str, values: Sequence[Any]) -> None:
        self.label = _typeset(name)
        self.numeric = all(
            isinstance(v, numbers.Real) and not isinstance(v, bool) and math.isfinite(v)
            for v in values
        )
        keys = [float(v) if self.numeric else str(getattr(v, "__name__", v)) for v in values]
        distinct: list[Any] = sorted(set(keys)) if self.numeric else list(dict.fromkeys(keys))
        places = {key: i for i, key in enumerate(distinct)}
        self.level = np.array([places[key] for key in keys])
        self.levels: Array = np.array(distinct if self.numeric else range(len(distinct)), float)
        self.names = _short(distinct) if not self.numeric else _digits(distinct)
        self.log = self.numeric and _is_geometric(self.levels)

    def __len__(self) -> int:
        return self.levels.size

    def mark(self, axes: Any, which: str) -> None:
        """Make it the "x" or "y" axis."""
        axis = getattr(axes, f"{which}axis")
        if self.log:
            axes.set(**{f"{which}scale": "log"})
            axis.set_major_formatter("{x:g}")
            axis.set_minor_formatter("")
        if not self.numeric or len(self) <= (6 if self.log else 3):
            wrapped = [textwrap.fill(name, 14, break_long_words=False) for name in self.names]
            axis.set_ticks(self.levels, wrapped)
            axis.set_ticks([], minor=True)
        if which == "x" and not self.numeric and sum(map(len, self.names)) > 45:
            axis.set_tick_params(labelrotation=90)

    def edges(self) -> Array:
        """The borders of a map's cells around the levels."""
        middles = np.log(self.levels) if self.log else self.levels
        halves = np.diff(middles) / 2 if len(self) > 1 else np.array([0.5])
        edges = np.append(
            middles - np.append(halves[0], halves)[: len(self)], middles[-1] + halves[-1]
        )
        return np.exp(edges) if self.log else edges


def parameters_of(
    cases: Sequence[Mapping[str, Any]], by: str | Sequence[str] | None
) -> list[Parameter]:
    """The one or two parameters that `by` names, or else those that vary from case to case."""
    known = list(dict.fromkeys(name for case in cases for name in case))
    names = known if by is None else [by] if isinstance(by, str) else list(by)
    for name in names:
        if name not in known:
            raise ValueError(f"by names {name!r}, which no case has: {choices(name, known)}")
    found = {name: Parameter(name, [case.get(name, "default") for case in cases]) for name in names}
    if by is None:
        varying: dict[str, Parameter] = {}
        for name, own in found.items():  # one that changes in step with another says nothing new
            if len(own) > 1 and not any(_in_step(own, other) for other in varying.values()):
                varying[name] = own
        found = varying or {"case": Parameter("case", range(len(cases)))}
    if len(found) not in (1, 2):
        raise ValueError(
            f"a plot takes one or two parameters, and there are {len(found)}: name them with by=, "
            f"out of {', '.join(known)}"
        )
    return list(found.values())


def _typeset(name: str) -> str:
    """A name as `symbol` sets it, but that alpha_x or k_lambda gets a subscript."""
    parts = [symbol(part) for part in name.split("_")]
    if len(parts) == 2 and all(part.startswith("$") for part in parts):
        return f"{parts[0][:-1]}_{{{parts[1][1:-1]}}}$"
    return symbol(name)


def _in_step(one: Parameter, other: Parameter) -> bool:
    pairs = len(set(zip(one.level, other.level, strict=True)))
    # Values drawn at random are all distinct too, but come in no common order.
    order = np.diff(other.level[np.argsort(one.level)])
    ordered = not (one.numeric and other.numeric) or np.all(order >= 0) or np.all(order <= 0)
    return bool(pairs == len(one) == len(other) and ordered)


def _is_geometric(levels: Array) -> bool:
    if levels.size < 3 or levels[0] <= 0 or levels[-1] < WIDE * levels[0]:
        return False
    middle = np.median(levels)
    by_ratio = math.log(middle / levels[0]) / math.log(levels[-1] / levels[0])
    return bool(abs(by_ratio - 0.5) < abs((middle - levels[0]) / np.ptp(levels) - 0.5))


def _digits(values: list[float]) -> list[str]:
    """The fewest digits, from three on, that tell the values apart."""
    for digits in range(3, 18):
        names = [f"{float(f'{value:.{digits}g}'):.{max(digits, 6)}g}" for value in values]
        if len(set(names)) == len(names):
            break
    return names


def _short(texts: list[str]) -> list[str]:
    cut = [t if len(t) <= LONGEST_LABEL else t[: LONGEST_LABEL - 1] + "…" for t in texts]
    numbered = len(set(cut)) < len(cut)
    return [literal(f"{i + 1}: {text}" if numbered else text) for i, text in enumerate(cut)]
