"""Solve a linear programme with the HiGHS that SciPy ships."""

from __future__ import annotations

import functools
import importlib.util
import sys
from collections.abc import Mapping, Sequence
from importlib.machinery import PathFinder
from pathlib import Path
from typing import Any

import numpy as np
import scipy

from ppdzd_blocks.support.checks import Array

Row = Mapping[int, float]  # each unknown's factor
_CORE = "scipy.optimize._highspy._core"


def minimum(costs: list[float], rows: Sequence[Row], limits: list[float]) -> Array | None:
    """The cheapest x >= 0 with x[0] = 0 and each row's sum within its limit, if there is one."""
    starts = np.cumsum([0, *map(len, rows)])
    columns = [column for row in rows for column in row]
    factors = [factor for row in rows for factor in row.values()]
    bounds = np.array([(0, 0), *[(0, np.inf)] * (len(costs) - 1)])
    if (core := _core()) is None:
        matrix = scipy.sparse.csr_array((factors, columns, starts), (len(rows), len(costs)))
        return scipy.optimize.linprog(costs, matrix, limits, bounds=bounds, method="highs-ds").x
    model, highs = core.HighsLp(), core._Highs()
    model.num_row_, model.num_col_, matrix = len(rows), len(costs), model.a_matrix_
    model.col_cost_, (model.col_lower_, model.col_upper_) = np.array(costs), bounds.T.copy()
    model.row_lower_, model.row_upper_ = np.full(len(rows), -np.inf), np.array(limits)
    matrix.format_ = core.MatrixFormat.kRowwise
    matrix.start_, matrix.index_, matrix.value_ = starts, columns, factors
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("solver", "simplex")
    highs.passModel(model)
    highs.run()
    solved = highs.getModelStatus() == core.HighsModelStatus.kOptimal
    return np.array(highs.getSolution().col_value) if solved else None


@functools.cache
def _core() -> Any:
    """HiGHS alone, if it is where SciPy has had it since 1.15.

    Importing `scipy.optimize` for it would take longer than all the rest of arranging a drawing.
    """
    folder = Path(scipy.__file__).parent / "optimize" / "_highspy"
    if _CORE not in sys.modules and (spec := PathFinder.find_spec(_CORE, [str(folder)])):
        sys.modules[_CORE] = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(sys.modules[_CORE])  # type: ignore[union-attr]
    return sys.modules.get(_CORE)
