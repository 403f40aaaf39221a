"""The `Optimizer` as a generator of the gest-api standard, which Xopt and libEnsemble use."""

from __future__ import annotations

import functools
import math
from typing import Any

import numpy as np

from ppdzd_blocks.blocks.plants.wrapping import require
from ppdzd_blocks.blocks.sets.hard_set import Box
from ppdzd_blocks.diagrams.controller.controller import Controller
from ppdzd_blocks.diagrams.loops.optimizer import Optimizer

__all__ = ["gest_generator"]


def gest_generator(vocs: Any, **options: Any) -> Any:
    """An `Optimizer` as a `gest_api.Generator`. It needs the extra `gest`.

    It suggests one point at a time, and the same one until a result is ingested. Results at points
    that it did not suggest are learnt from too. Contextual variables are its `context`, taken from
    the latest result. Its attribute `controller` has the set point, the health and the history.

    Args:
        vocs: Continuous variables, one objective to minimise or maximise, and any constraints. The
            variables' domains are the hard set. Each starts at its default, or in the middle.
        options: Those of `Optimizer`, such as `x0`, `safe` or `seed`.
    """
    return _generator_class()(vocs, **options)


@functools.cache
def _generator_class() -> type:
    base = require("gest_api.generator", "gest_generator", "gest-api").Generator
    return type("OptimizerGenerator", (_Generator, base), {"__module__": __name__})


class _Generator:
    def __init__(self, vocs: Any, **options: Any) -> None:
        from gest_api import vocs as kinds

        self._validate_vocs(vocs)
        self.vocs = vocs
        observed = kinds.ContextualVariable
        self._context = [name for name, v in vocs.variables.items() if isinstance(v, observed)]
        self._inputs = [name for name in vocs.variables if name not in self._context]
        expected = [_start(vocs.variables[name]) for name in self._context]
        self._latest: dict[str, Any] = {"context": expected} if expected else {}
        variables = [vocs.variables[name] for name in self._inputs]
        lower, upper = np.transpose([variable.domain for variable in variables])
        (objective,) = vocs.objectives.values()
        settings: dict[str, Any] = {
            "x0": list(map(_start, variables)),
            "maximize": isinstance(objective, kinds.MaximizeObjective),
            "context": len(self._context),
        }
        if sides := [_sides(constraint) for constraint in vocs.constraints.values()]:
            settings["limits"] = tuple(np.transpose(sides))
        optimizer = Optimizer(Box(lower, upper), len(sides), **(settings | options))
        self.controller = Controller.of(optimizer)

    def _validate_vocs(self, vocs: Any) -> None:
        from gest_api import vocs as kinds

        if not isinstance(vocs, kinds.VOCS):
            raise ValueError(f"vocs is a {type(vocs).__name__}: give a gest_api.vocs.VOCS")
        for name, variable in vocs.variables.items():
            is_real = variable.dtype in (None, float, "float", "float64")
            if not (isinstance(variable, kinds.ContinuousVariable) and is_real):
                raise ValueError(f"{name} is not one real number: give continuous variables only")
        if all(isinstance(v, kinds.ContextualVariable) for v in vocs.variables.values()):
            raise ValueError("there is no variable to optimise: give a continuous one")
        goals = kinds.MinimizeObjective | kinds.MaximizeObjective
        if [isinstance(objective, goals) for objective in vocs.objectives.values()] != [True]:
            raise ValueError("the Optimizer takes one objective, MINIMIZE or MAXIMIZE: give one")

    def suggest(self, num_points: int | None = None) -> list[dict[str, Any]]:
        if num_points not in (None, 0, 1):
            raise ValueError(f"cannot suggest {num_points} points, since each depends on the last")
        point = dict(zip(self._inputs, self.controller.ask(**self._latest).tolist(), strict=True))
        constants = {name: constant.value for name, constant in self.vocs.constants.items()}
        return [] if num_points == 0 else [point | constants]

    def ingest(self, results: list[dict[str, Any]]) -> None:
        groups = self._inputs, self._context, self.vocs.objectives, self.vocs.constraints
        try:
            rows = [[[result[name] for name in names] for names in groups] for result in results]
        except KeyError as error:
            raise ValueError(f"a result has no {error}: give it, as NaN if it is missing") from None
        for x, context, (f,), g in rows:
            self._latest = {"context": context} if context else {}
            self.controller.ask(**self._latest)
            self.controller.tell(f, g, applied=x)


def _start(variable: Any) -> float:
    if variable.default_value is not None:
        return variable.default_value
    low, high = variable.domain
    return (low + high) / 2 if math.isfinite(high - low) else min(max(0.0, low), high)


def _sides(constraint: Any) -> tuple[float, float]:
    from gest_api import vocs as kinds

    if isinstance(constraint, kinds.BoundsConstraint):
        return tuple(constraint.range)
    below = isinstance(constraint, kinds.LessThanConstraint)
    return (-math.inf, constraint.value) if below else (constraint.value, math.inf)
