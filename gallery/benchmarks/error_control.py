"""Runs at the defaults: their worst errors, and their CPU time beside SciPy's Radau."""

import runpy
import time
from pathlib import Path

import numba
import numpy as np
from scipy.integrate import solve_ivp
from timing import table

import ppdzd_blocks as pz
from ppdzd_blocks.blocks import DynamicPlant
from ppdzd_blocks.engine.jit import linking

CASES = runpy.run_path(str(Path(__file__).parents[2] / "tests/engine/test_error_control.py"))
STIFF = {
    "Van der Pol, mu = 1,000, to 3,000 s": (CASES["van_der_pol"], [2, 0], 3000),
    "Robertson, to 40 s": (CASES["robertson"], [1, 0, 0], 40),
    "Robertson, to 1e11 s": (CASES["robertson"], [1, 0, 0], 1e11),
}


def cpu_seconds(work):
    work()
    linking.optimise_all()
    times = []
    for _ in range(3):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return min(times)


def stiff_row(name, rates, start, T):
    def radau(function, **options):
        return solve_ivp(lambda t, s: function(s, 0.0), (0, T), start, "Radau", **options)

    exact, ratios = radau(rates, dense_output=True, rtol=1e-10, atol=1e-14), []
    for wrap in (lambda function: function, numba.njit):
        fn = wrap(rates)
        d = CASES["driven"](DynamicPlant(fn, wrap(lambda s, x: 0.0), 1, 0, start))
        ours = cpu_seconds(lambda d=d: pz.simulate(d, T))
        ratios.append(ours / cpu_seconds(lambda fn=fn: radau(fn, rtol=1e-6, atol=1e-9)))
    run = pz.simulate(d, T)
    error = (np.abs(run["y"] - exact.sol(run.t).T) / np.ptp(exact.y, axis=1)).max()
    return name, f"{error:.0e}", f"{run.steps:,}", *(f"{ratio:.2f}" for ratio in ratios)


def random_row():
    errors, steps = [], []
    for d, system, T in map(CASES["random_loop"], range(200)):
        run = pz.simulate(d, T)
        errors.append(CASES["off_by"](run, "y", CASES["step_response"](*system, run.t)))
        steps.append(run.steps)
    name = "The worst of 200 random loops of order 1 to 6, with poles over six decades"
    return name, f"{max(errors):.0e}", f"{max(steps):,}", "", ""


def measure():
    heading = ["Run", "Error over range", "Steps", "Time over Radau's (rtol 1e-6)", "With numba"]
    return table(heading, [random_row(), *(stiff_row(k, *case) for k, case in STIFF.items())])


if __name__ == "__main__":
    print(measure())
