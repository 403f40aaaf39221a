"""The gains of the paper's loops."""

from __future__ import annotations

import math
from dataclasses import dataclass

from numpy.typing import ArrayLike

from ppdzd_blocks.blocks.control.integrators import ProjectionIntegrator, TangentIntegrator
from ppdzd_blocks.blocks.sets.hard_set import Box, HardSet
from ppdzd_blocks.model.block import Block
from ppdzd_blocks.support.checks import positive, positive_number
from ppdzd_blocks.support.errors import DiagramError, choices

__all__ = ["Gains"]

PER_INPUT = ("k_x", "alpha_x")
PER_CONSTRAINT = ("k_lambda", "alpha_lambda", "rho")


@dataclass(frozen=True, kw_only=True)
class Gains:
    """The gains of a loop. The discontinuous projection ignores the alphas.

    `k_x` and `alpha_x` are one number, or one for each input of the plant. `k_lambda`,
    `alpha_lambda` and `rho` are one number, or one for each entry of the signal g.

    Attributes:
        k_x: The rate of x, in 1/s.
        k_lambda: The rate of the multipliers, in 1/s.
        alpha_x: The step of x against the gradient, inside the projection.
        alpha_lambda: The step of the multipliers along the constraints.
        eps_g: The time constant of the filters for xi and mu, in seconds.
        rho: The penalty of the augmented Lagrangian, without which a linear problem never settles.
        washout: The time constant, in seconds, of a high-pass filter that keeps the steady part of
            f and g out of the gradient estimate. By default there is none.
    """

    k_x: ArrayLike
    k_lambda: ArrayLike
    alpha_x: ArrayLike
    alpha_lambda: ArrayLike
    eps_g: float
    rho: ArrayLike = 0
    washout: float | None = None

    def __post_init__(self) -> None:
        for name in (*PER_INPUT, *PER_CONSTRAINT):
            values = positive(name, getattr(self, name), zero=name == "rho").tolist()
            if not values and name in PER_INPUT:
                raise DiagramError(f"{name} is empty: give one value, or one for each input")
            object.__setattr__(self, name, values[0] if len(values) == 1 else tuple(values))
        object.__setattr__(self, "eps_g", positive_number("eps_g", self.eps_g))
        if self.washout is not None:
            object.__setattr__(self, "washout", positive_number("washout", self.washout))

    def primal(self, hard_set: HardSet, x0: ArrayLike, projection: str = "continuous") -> Block:
        """The integrator for x: a `ProjectionIntegrator` or a `TangentIntegrator`."""
        return _integrator(projection, hard_set, self.k_x, self.alpha_x, x0)

    def dual(self, lambda0: ArrayLike | None = None, projection: str = "continuous") -> Block:
        """The integrator for the multipliers, which start at `lambda0` or at zero."""
        if lambda0 is not None:
            positive("lambda0", lambda0, zero=True)
        return _integrator(projection, Box(0, math.inf), self.k_lambda, self.alpha_lambda, lambda0)


def _integrator(
    projection: str, hard_set: HardSet, k: ArrayLike, alpha: ArrayLike, x0: ArrayLike | None
) -> Block:
    if projection == "continuous":
        return ProjectionIntegrator(hard_set, k, alpha, x0)
    if projection == "discontinuous":
        return TangentIntegrator(hard_set, k, x0)
    known = ("continuous", "discontinuous")
    raise DiagramError(f"there is no projection {projection!r}: {choices(projection, known)}")
