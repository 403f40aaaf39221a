"""Several hard sets side by side."""

from __future__ import annotations

import functools
import itertools
from typing import Any

import numpy as np

from ppdzd_blocks.blocks.sets.hard_set import HardSet, require_set
from ppdzd_blocks.model.kernels import Kernel, compiled_if, declared, kernel, status
from ppdzd_blocks.support.checks import Array, fit, positive
from ppdzd_blocks.support.errors import DiagramError

__all__ = ["ProductSet"]

# The data is the number of factors, a row of these for each, and then their own data.
KIND, FIRST, STOP, DATA, DATA_STOP, ROW = range(6)


@kernel
def _no_factors(v: Array, data: Array, out: Array) -> int:
    return 0


@functools.cache
def _factors_of_kind(project: Kernel, kind: int, earlier: Kernel) -> Kernel:
    """Projects the factors of one kind, and leaves the kinds before it to `earlier`.

    Chained so, the code grows with the number of kinds, and not with the number of factors.
    """

    @compiled_if(project, earlier)
    def factors(v: Array, data: Array, out: Array) -> int:
        for row in range(1, 1 + ROW * int(data[0]), ROW):
            if data[row + KIND] == kind:
                first, stop = int(data[row + FIRST]), int(data[row + STOP])
                numbers = data[int(data[row + DATA]) : int(data[row + DATA_STOP])]
                if status(project(v[first:stop], numbers, out[first:stop])):
                    return 1
        return earlier(v, data, out)

    return factors


class ProductSet(HardSet):
    """The Cartesian product: each set limits its own channels, in order.

    Each factor may have its own gains. The product runs compiled if all of its factors do.

    Args:
        sets: Hard sets of any kind, other products among them. A `Box` with scalar bounds takes one
            channel; any other set must have a width.
    """

    def __init__(self, *sets: HardSet) -> None:
        if not sets:
            raise DiagramError("a ProductSet needs sets: give them in the order of their channels")
        if len(sets) == 1 and isinstance(sets[0], list | tuple):
            raise DiagramError("give a ProductSet its sets one by one, as in ProductSet(*sets)")
        self.sets: tuple[HardSet, ...] = tuple(
            factor
            for given in map(require_set, sets)
            for factor in (given.sets if isinstance(given, ProductSet) else [given])
        )
        for factor in self.sets:
            if factor.width is None and not factor.separable:
                raise DiagramError(
                    f"{factor!r} fits any width, so a ProductSet cannot tell which channels are "
                    "its own: give it a width, such as a center with a value for each channel"
                )
        edges = [0, *itertools.accumulate(1 if s.width is None else s.width for s in self.sets)]
        self._spans = [slice(*pair) for pair in itertools.pairwise(edges)]
        self.width = edges[-1]
        self.separable = all(factor.separable for factor in self.sets)

        kernels: list[Any] = [declared(factor, "project") for factor in self.sets]
        kinds = sorted(dict.fromkeys(kernels), key=lambda f: getattr(f, "__qualname__", ""))
        self._kinds = [kinds.index(project) for project in kernels]
        self.project = _no_factors
        for kind, project in enumerate(kinds):
            self.project = _factors_of_kind(project, kind, self.project)

    def __repr__(self) -> str:
        more = f", and {len(self.sets) - 4} more" if len(self.sets) > 4 else ""
        return f"ProductSet({', '.join(map(repr, self.sets[:4]))}{more})"

    def bounds(self, n: int) -> tuple[Array, Array]:
        lower, upper = zip(*(s.bounds(at.stop - at.start) for s, at in self._parts(n)), strict=True)
        return np.concatenate(lower), np.concatenate(upper)

    def data(self, n: int) -> Array:
        own = [np.array(s.data(at.stop - at.start), float).ravel() for s, at in self._parts(n)]
        edges = itertools.accumulate(map(len, own), initial=1 + ROW * len(own))
        rows = zip(self._kinds, self._spans, itertools.pairwise(edges), strict=True)
        table = [(kind, at.start, at.stop, *place) for kind, at, place in rows]
        return np.concatenate([[len(own)], np.ravel(table), *own])

    def shrink(self, reach: Array) -> ProductSet:
        reach = fit("reach", positive("reach", reach, zero=True), self._spans[-1].stop)
        inner = []
        for index, (factor, at) in enumerate(self._parts(reach.size)):
            try:
                inner.append(factor.shrink(reach[at]))
            except DiagramError as error:
                raise DiagramError(
                    f"in set {index} of the product, from channel {at.start}: {error}"
                ) from None
        return ProductSet(*inner)

    def _parts(self, n: int) -> list[tuple[HardSet, slice]]:
        return list(zip(self.sets, self._spans, strict=True))

    def _sizes(self, n: int) -> Array:
        return np.concatenate([s._sizes(at.stop - at.start) for s, at in self._parts(n)])
