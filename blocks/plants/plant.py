"""The black box."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ppdzd_blocks.blocks.plants.measurement import WRONG_F, explain_pair, store, store_pair
from ppdzd_blocks.blocks.plants.wrapping import check_function
from ppdzd_blocks.engine.jit.native import copy, on_stack
from ppdzd_blocks.model.block import Block, Setup
from ppdzd_blocks.model.kernels import Kernel, compiles, kernel
from ppdzd_blocks.support import checks
from ppdzd_blocks.support.checks import Array
from ppdzd_blocks.support.errors import DiagramError

__all__ = ["Plant"]


@functools.lru_cache(maxsize=256)
def _compiled(fn: Any, disturbed: bool) -> Kernel:
    def undisturbed(x: Array, own_x: Array, f: Array, g: Array, got: Array) -> int:
        return store_pair(fn(copy(x, own_x)), f, g, got)

    def with_disturbance(
        x: Array, w: Array, own_x: Array, own_w: Array, f: Array, g: Array, got: Array
    ) -> int:
        return store_pair(fn(copy(x, own_x), copy(w, own_w)), f, g, got)

    chosen: Kernel = with_disturbance if disturbed else undisturbed
    return kernel(chosen)


@kernel
def _blank(g: Array) -> Array:
    """So that an entry which the function leaves out fails the run, and is not stale."""
    for j in range(g.size):
        g[j] = math.nan
    return g


@kernel
def _store_cost(cost: Any, f: Array, got: Array) -> int:
    got[0] = store(cost, f)
    return WRONG_F if got[0] != f.size else 0


@functools.lru_cache(maxsize=256)
def _compiled_in_place(fn: Any, n: int, m: int, disturbance: int) -> Kernel:
    new_x, new_g, new_w = on_stack(n), on_stack(m), on_stack(disturbance)

    def undisturbed(x: Array, f: Array, g: Array, got: Array) -> int:
        filled = _blank(new_g())
        cost = fn(copy(x, new_x()), filled)
        copy(filled, g)
        return _store_cost(cost, f, got)

    def with_disturbance(x: Array, w: Array, f: Array, g: Array, got: Array) -> int:
        filled = _blank(new_g())
        cost = fn(copy(x, new_x()), copy(w, new_w()), filled)
        copy(filled, g)
        return _store_cost(cost, f, got)

    chosen: Kernel = with_disturbance if disturbance else undisturbed
    return kernel(chosen)


def _plain_in_place(fn: Any, disturbed: bool) -> Kernel:
    def undisturbed(x: Array, f: Array, g: Array, got: Array) -> int:
        g.fill(math.nan)
        return _store_cost(fn(x.copy(), g), f, got)

    def with_disturbance(x: Array, w: Array, f: Array, g: Array, got: Array) -> int:
        g.fill(math.nan)
        return _store_cost(fn(x.copy(), w.copy(), g), f, got)

    return with_disturbance if disturbed else undisturbed


def _plain(fn: Any, disturbed: bool) -> Kernel:
    def undisturbed(x: Array, f: Array, g: Array, got: Array) -> int:
        return store_pair(fn(x.copy()), f, g, got)

    def with_disturbance(x: Array, w: Array, f: Array, g: Array, got: Array) -> int:
        return store_pair(fn(x.copy(), w.copy()), f, g, got)

    return with_disturbance if disturbed else undisturbed


class Plant(Block):
    """A static plant, known only through measurements.

        f, g = fn(x)        or, with a disturbance,        f, g = fn(x, w)

    Ports:
        x: The input, of width n.
        w: The disturbance, if there is one. For a plant that depends on time, wire `TIME()` to it.
        f: The cost: one number, or one per agent in a decentralized loop.
        g: The m constraints, met when g <= 0.

    Args:
        fn: Gets a float64 array that is its own to keep or change. A plain function is called from
            the engine, and a `numba.njit` one runs inside it. With m = 0 it may return f alone.
        n: The number of inputs.
        m: The number of constraints.
        disturbance: The width of w.
        in_place: Call `f = fn(x, g)` or `fn(x, w, g)`, which fills every entry of g. A compiled
            function then need not allocate, which halves the call of a small plant.
    """

    role = "plant"

    def __init__(
        self,
        fn: Callable[..., Any],
        n: int,
        m: int,
        *,
        disturbance: int = 0,
        in_place: bool = False,
        **options: Any,
    ) -> None:
        if not callable(fn):
            raise DiagramError(f"fn is {fn!r}: give a function of x that returns (f, g)")
        self.fn = fn
        self.n, self.m = checks.size("n", n, 1), checks.size("m", m)
        self.disturbance = checks.size("disturbance", disturbance)
        self.inputs = {"x": self.n, "w": self.disturbance} if self.disturbance else {"x": self.n}
        self.outputs = {"f": "costs", "g": self.m}
        self.in_place = bool(in_place)
        if self.in_place:
            check_function("fn", fn, "x", *["w"] * bool(self.disturbance), "g")
        if self.in_place and compiles(fn):
            self.evaluate = _compiled_in_place(fn, self.n, self.m, self.disturbance)
        else:
            make = _plain_in_place if self.in_place else _compiled if compiles(fn) else _plain
            self.evaluate = make(fn, self.disturbance > 0)
        super().__init__(**options)

    def setup(self, run: Setup) -> Mapping[str, Any]:
        return {"own_x": np.zeros(self.n), "own_w": np.zeros(self.disturbance), "got": 0}

    def explain(self, status: int, arrays: Mapping[str, Array]) -> str:
        if self.in_place and arrays["got"][0] < 0:
            return "with in_place=True its function must fill g, and return the cost alone"
        return explain_pair(status, arrays)

    def icon(self) -> str:
        return r"f(\hat{x}),\ g(\hat{x})"
