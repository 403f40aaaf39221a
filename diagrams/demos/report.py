"""What a demo hands to the `ppdzd` command, and the parts that the demos share."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ppdzd_blocks.blocks.sets.hard_set import Box
from ppdzd_blocks.model.diagram import Diagram
from ppdzd_blocks.results.result import Result
from ppdzd_blocks.support.checks import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SIZE = (7.0, 6.0)  # inches: both columns of a paper


@dataclass(frozen=True, kw_only=True)
class Report:
    """A finished demo. The first row of `table` is its headings."""

    summary: str
    table: Sequence[Sequence[str]]
    loop: Diagram
    runs: Mapping[str, Result]
    figure: Figure


def slsqp(cost: Callable[[Array], float], slack: Callable[[Array], Array], box: Box) -> Array:
    """The point of the box with the least cost and no negative slack, by SciPy with a model."""
    from scipy.optimize import Bounds, minimize

    found = minimize(
        cost,
        box.nearest(np.zeros(box.lower.size)),
        method="SLSQP",
        bounds=Bounds(box.lower, box.upper),
        constraints={"type": "ineq", "fun": slack},
        options={"ftol": 1e-10, "eps": 1e-6, "maxiter": 300},
    )
    if not found.success:
        raise RuntimeError(f"SLSQP found no optimum to compare with: {found.message}")
    return found.x


def rows(names: Sequence[str], ours: ArrayLike, best: ArrayLike, digits: int) -> list[list[str]]:
    """Rows of a table that sets the loop's figures beside the optimum's."""
    pairs = zip(names, np.ravel(ours), np.ravel(best), strict=True)
    return [[name, f"{a:z.{digits}f}", f"{b:z.{digits}f}"] for name, a, b in pairs]


def mark_optima(figure: Figure, solver: str, *optima: ArrayLike) -> None:
    """In each panel, point at each line's optimum from the right. A single one also gets a line."""
    for axes, values in zip(figure.axes, optima, strict=True):
        lines = [line for line in axes.lines if line.get_gid() == "signal"]
        edge: Any = {"transform": axes.get_yaxis_transform(), "clip_on": False, "in_layout": False}
        for line, value in zip(lines, np.ravel(values), strict=True):
            axes.plot(1.008, value, "<", color=line.get_color(), markersize=3.5, **edge)
            if len(lines) == 1:
                axes.axhline(value, color="0.15", linewidth=0.8, linestyle=":")
        note: Any = {"rotation": 90, "va": "center", "fontsize": 7, "color": "0.3"}
        axes.text(1.025, 0.5, f"optimum by {solver}", transform=axes.transAxes, **note)
