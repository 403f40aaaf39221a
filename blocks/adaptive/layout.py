"""What the blocks of the `Optimizer` share: the sizes of their signals, and the model's terms.

A channel is f or one of the m measurements. Its model is a row of numbers about a centre:

    level, trend, a slope for each variable, the Hessian's diagonal, its entries for `pairs`

The variables are the n inputs, each in units of its scale, and then the context.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ppdzd_blocks.blocks.adaptive import thresholds as th
from ppdzd_blocks.model.block import Block
from ppdzd_blocks.model.kernels import kernel
from ppdzd_blocks.model.recipe import Recorded
from ppdzd_blocks.support.checks import Array, vector

LEVEL, TREND, SLOPES = 0, 1, 2

# The filter's report on each channel's last reading: the error of its prediction, the variance of
# that error and the part of it from the model's shape, how far the level then moved by itself, the
# variance that the move of x added to it, the verdict, the channel's size, the readings used so
# far, and the surprises in a row.
ERROR, VARIANCE, SHAPE, ADVANCE, SLIP, VERDICT, SIZE, USES, STREAK, FIELDS = range(10)
UNUSED, USED, JUMP, SUSPECT = range(4)

# What a measurement is worth to the trust test: nothing, as it is; or it must be followed, because
# x was not where the step had put it.
STALE, FRESH, FORCED = range(3)


# A change to the cells: 1 + the number of one that starts from the cell PARENT, or 0; whether only
# if that promises a lower cost; and whether the context's unit changes. The offset follows.
CHILD, PARENT, IF_BETTER, RESCALED, BIRTH = range(5)


class Layout(Recorded):
    """The sizes of one `Optimizer`.

    Attributes:
        n, m, context: The numbers of inputs, measurements and contexts.
        channels, variables, terms: m + 1, n + context, and the length of one model.
        pairs: The variables of each entry of the Hessian above its diagonal, end to end.
        dense, entries: Whether a covariance is a full matrix or three rows, and its length.
        cells: The number of local models.
    """

    def __init__(self, period: float, scale: ArrayLike, m: int, context: int) -> None:
        self.period, self.scale, self.m, self.context = period, vector("scale", scale), m, context
        n = self.n = self.scale.size
        k, v = self.channels, self.variables = m + 1, n + context
        pairs = np.column_stack(np.triu_indices(v, 1))
        diagonal = SLOPES + 2 * v
        if v > th.FULL_HESSIAN and k * (diagonal + len(pairs)) ** 2 > th.FULL_BUDGET:
            pairs = pairs[(pairs[:, 0] < n) & (pairs[:, 1] >= n)]
        dense = self.dense = k * (diagonal + len(pairs)) ** 2 <= th.DENSE_BUDGET
        self.pairs = (pairs if dense else pairs[:0]).ravel().astype(float)
        self.terms = diagonal + self.pairs.size // 2
        self.entries = self.terms**2 if dense else 3 * self.terms
        most = min(th.MOST_CELLS, th.CELL_BUDGET // (k * self.entries))
        self.cells = max(1, most) if context else 1

    def width(self, port: str) -> int:
        """Of a signal. Every port has the name of the signal that it carries."""
        n, m, k = self.n, self.m, self.channels
        widths = {
            "lower upper haven": n,
            "x x_hat applied point tried anchor target amplitude dither probed floor": n,
            "g weights multipliers price": m,
            "y measured variance sigma lift bias absent flat": k,
            "estimate doubt learnt": k * self.terms,
            "report": k * FIELDS,
            "drift": 3 * k,
            "box blocked": 2 * n,
            "active binding": m + n,
            "outlook": 3 * n,
            "fence": n + 2,
            "context": self.context,
            "cell seen": self.context + 1,
            "birth": BIRTH + self.context,
        }
        return next((size for names, size in widths.items() if port in names.split()), 1)


class AdaptiveBlock(Block):
    """A clocked block whose ports are sized by a `Layout`."""

    reads = writes = ""  # the names of the inputs and of the outputs

    def __init__(self, layout: Layout, **options: Any) -> None:
        self.layout, self.period = layout, layout.period
        self.scale, self.pairs = layout.scale, layout.pairs
        inputs, outputs = self._ports()
        self.inputs = {p: inputs.get(p, layout.width(p)) for p in self.reads.split()}
        self.outputs = {p: outputs.get(p, layout.width(p)) for p in self.writes.split()}
        super().__init__(**options)

    def _ports(self) -> tuple[dict[str, int | str], dict[str, int | str]]:
        """The inputs and the outputs whose widths the layout does not know."""
        return {}, {}


@kernel
def square(value: float) -> float:
    return value * value


@kernel
def index(value: float, count: int) -> int:
    """A number as an index below `count`, whatever a damaged checkpoint holds."""
    return int(value) if 0 <= value < count else 0


@kernel
def add(target: Array, factor: float, source: Array) -> None:
    for i in range(target.size):
        target[i] += factor * source[i]


@kernel
def inner(a: Array, b: Array) -> float:
    """`dot`, compiled for speed."""
    total = 0.0
    for i in range(a.size):
        total += a[i] * b[i]
    return total


@kernel
def regressors(u: Array, pairs: Array, out: Array) -> None:
    """What each term of a model is multiplied by, at u from its centre."""
    v = u.size
    out[LEVEL], out[TREND] = 1.0, 0.0
    for i in range(v):
        out[SLOPES + i], out[SLOPES + v + i] = u[i], 0.5 * u[i] * u[i]
    for h in range(pairs.size // 2):
        out[SLOPES + 2 * v + h] = u[int(pairs[2 * h])] * u[int(pairs[2 * h + 1])]


@kernel
def recentre(model: Array, d: Array, at_d: Array, pairs: Array) -> None:
    """Move a model's centre by d, whose regressors are `at_d`."""
    v = d.size
    model[LEVEL] = inner(model, at_d)
    for i in range(v):
        model[SLOPES + i] += model[SLOPES + v + i] * d[i]
    for h in range(pairs.size // 2):
        i, j, entry = int(pairs[2 * h]), int(pairs[2 * h + 1]), model[SLOPES + 2 * v + h]
        model[SLOPES + i] += entry * d[j]
        model[SLOPES + j] += entry * d[i]
