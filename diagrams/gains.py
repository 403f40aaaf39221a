"""The gains of the paper's loops."""

from __future__ import annotations

from dataclasses import dataclass

from numpy.typing import ArrayLike

from ppdzd_blocks.checks import positive

__all__ = ["Gains"]


@dataclass(frozen=True, kw_only=True)
class Gains:
    """The gains of a loop. The discontinuous projection ignores the alphas.

    Attributes:
        k_x: The rate of x, in 1/s.
        k_lambda: The rate of the multipliers, in 1/s.
        alpha_x: The step of x against the gradient, inside the projection.
        alpha_lambda: The step of the multipliers along the constraints.
        eps_g: The time constant of the filters for xi and mu, in seconds.
    """

    k_x: ArrayLike
    k_lambda: ArrayLike
    alpha_x: ArrayLike
    alpha_lambda: ArrayLike
    eps_g: float

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            positive(name, value)
