"""The augmented Lagrangian."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from numpy.typing import ArrayLike

from ppdzd_blocks.model.block import Block, Setup
from ppdzd_blocks.model.kernels import kernel
from ppdzd_blocks.support.checks import Array, fit, own_width, positive

__all__ = ["AugmentedMultiplier"]


class AugmentedMultiplier(Block):
    """The multipliers that give the gradient of the augmented Lagrangian.

        y = max(lam + rho g, 0)

    Used in place of lam, it leaves the optimum where it is and damps the circling of x and lam,
    which never dies out on a linear problem.

    Ports:
        lam: The multipliers.
        g: The constraints without the dither: mu in a zeroth-order loop.
        y: The multipliers for a `Demodulator` or a `Gradient`.

    Args:
        rho: The penalty, for all constraints or for each.
    """

    pure = True

    def __init__(self, rho: ArrayLike, **options: Any) -> None:
        self.rho = positive("rho", rho, zero=True)
        width = own_width(self.rho)
        self.inputs = {"lam": width, "g": width}
        self.outputs = {"y": width}
        super().__init__(**options)

    def setup(self, run: Setup) -> Mapping[str, Any]:
        return {"rho": fit("rho", self.rho, run.widths["y"])}

    @staticmethod
    @kernel
    def evaluate(lam: Array, g: Array, rho: Array, y: Array) -> None:
        for j in range(y.size):
            shifted = lam[j] + rho[j] * g[j]
            y[j] = 0.0 if shifted < 0 else shifted

    def icon(self) -> str:
        return r"[\lambda+\rho g]_+"
