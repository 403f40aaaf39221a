import inspect
import math

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.optimize import minimize

import ppdzd_blocks as pz
from ppdzd_blocks import blocks, diagrams
from ppdzd_blocks.blocks import (
    Box,
    Plant,
    SineProbe,
    SquareProbe,
    TriangleProbe,
)
from ppdzd_blocks.diagrams import Agent, Gains, centralized, decentralized, model_based

GAINS = {"k_x": 2, "k_lambda": 2, "alpha_x": 0.2, "alpha_lambda": 0.5, "eps_g": 0.2}
SQUARE = Box([0, 0], [1, 1])
PROJECTIONS = ["continuous", "discontinuous"]


def measure(x):
    return (x[0] - 2) ** 2 + (x[1] - 1) ** 2, [x[0] + x[1] - 1.5]


def slopes(x):
    return [2 * (x[0] - 2), 2 * (x[1] - 1)], [[1, 1]]


def example(fn=measure, m=1, build=centralized, gains=(), **options):
    probe = SquareProbe([50, 100], amplitude=0.05)
    gains = Gains(**GAINS | dict(gains))
    return build(Plant(fn, 2, m), SQUARE, probe=probe, gains=gains, x0=[0.5, 0.5], **options)


def test_a_copy_of_centralized_needs_only_public_names():
    public = {n: getattr(module, n) for module in (pz, blocks, diagrams) for n in module.__all__}
    namespace = {**public, "np": np}
    exec("from __future__ import annotations\n" + inspect.getsource(centralized), namespace)
    options = {"gains": {"rho": 1, "washout": 0.1}, "limits": (-1, 0), "maximize": True}
    copy = pz.simulate(example(build=namespace["centralized"], **options), T=1)
    assert np.array_equal(copy["x"], pz.simulate(example(**options), T=1)["x"])


def costs(x):
    return [(x[0] - 2) ** 2 + (x[1] - 1) ** 2 + 0.5 * x[0] * x[1], 2 * (x[2] - 1.5) ** 2]


def coupling(x):
    return [x[0] + x[1] + x[2] - 2.2, x[1] ** 2 + x[2] ** 2 - 1, -x[0] - 3]


@pytest.mark.parametrize("probe", [SineProbe, SquareProbe, TriangleProbe])
@pytest.mark.parametrize("projection", PROJECTIONS)
@pytest.mark.parametrize("shared_out", [False, True], ids=["centralized", "decentralized"])
def test_every_variant_reaches_the_optimum(shared_out, projection, probe):
    best = minimize(
        lambda x: sum(costs(x)),
        [0, 0, 0],
        method="SLSQP",
        bounds=[(-1, 2)] * 3,
        constraints={"type": "ineq", "fun": lambda x: -np.array(coupling(x))},
        tol=1e-12,
    )
    assert coupling(best.x)[:2] == pytest.approx([0, 0], abs=1e-8)
    rate = 5 if projection == "continuous" else 1
    gains = Gains(
        k_x=rate, k_lambda=rate, alpha_x=0.2, alpha_lambda=0.2, eps_g=0.1, rho=1, washout=0.2
    )
    options = {"probe": probe([20, 24, 32], 0.05), "gains": gains, "projection": projection}
    if shared_out:
        agents = [Agent("a", Box(-1, 2), [0, 0], [0, 1, 2]), Agent("b", Box(-1, 2), 0, [0, 1])]
        loop = decentralized(Plant(lambda x: (costs(x), coupling(x)), 3, 3), agents, **options)
    else:
        plant = Plant(lambda x: (sum(costs(x)), coupling(x)), 3, 3)
        loop = centralized(plant, Box(-1, 2), x0=[0, 0, 0], **options)
    x = pz.simulate(loop, T=30).mean("x", last=2)
    assert sum(costs(x)) == pytest.approx(best.fun, rel=0.01)
    assert np.linalg.norm(x - best.x) < 0.01 * np.linalg.norm(best.x)


def test_maximize_and_limits_equal_signs_flipped_by_hand():
    def natural(x):
        return -measure(x)[0], [x[0] + x[1], x[0], x[1]]

    def flipped(x):
        return measure(x)[0], [0.2 - (x[0] + x[1]), 0.6 - x[1], x[0] + x[1] - 1.5]

    limits = ([0.2, -math.inf, 0.6], [1.5, math.inf, math.inf])
    run = pz.simulate(example(natural, 3, maximize=True, limits=limits), T=5)
    by_hand = pz.simulate(example(flipped, 3), T=5)
    for name in ("x", "lambda", "g"):
        assert np.array_equal(run[name], by_hand[name])
    assert np.array_equal(run["f"], -by_hand["f"])
    assert np.array_equal(run["y"][:, 1:], run["x_hat"])
    assert run.info["y"].limits == (0.2, 0.6, 1.5)


def test_a_block_inserted_on_y_acts_before_the_limits():
    loop = example(lambda x: (measure(x)[0], x[0] + x[1]), limits=(-math.inf, 1.5))
    loop.insert("y", loop.GAIN(1.2), "misread")
    assert pz.simulate(loop, T=60).mean("y", last=1) == pytest.approx(1.5 / 1.2, abs=2e-3)


def test_lambda0_and_gains_per_channel():
    loop = example(gains={"k_x": [2, 1e-9], "alpha_lambda": [1e-9], "k_lambda": 1e-9}, lambda0=2.4)
    run = pz.simulate(loop, T=20)
    assert run["lambda"][0] == 2.4
    assert run.mean("x", last=1) == pytest.approx([2 - 2.4 / 2, 0.5], abs=2e-3)


@pytest.mark.parametrize("projection", PROJECTIONS)
def test_model_based_follows_the_closed_form(projection):
    # Nothing is at a bound, so the dynamics are linear in (x, lambda).
    rates = {"continuous": (0.4, 1.0), "discontinuous": (2.0, 2.0)}[projection]
    matrix = np.repeat(rates, [2, 1])[:, None] * np.array([[-2, 0, -1], [0, -2, -1], [1, 1, 0]])
    saddle, start = np.array([1.25, 0.25, 1.5]), np.array([1.0, 0.5, 1.2])
    options = {"gains": Gains(**GAINS), "x0": start[:2], "lambda0": 1.2, "projection": projection}
    loop = model_based(Plant(measure, 2, 1), Box(-5, 5), gradient=slopes, **options)
    run = pz.simulate(loop, T=2, dt=0.002, method="ssprk3", points=20)
    exact = [saddle + expm(matrix * t) @ (start - saddle) for t in run.t]
    assert np.hstack([run["x"], run["lambda"]]) == pytest.approx(np.array(exact), abs=1e-7)


@pytest.mark.parametrize("projection", PROJECTIONS)
def test_model_based_solves_a_linear_programme_as_stated(projection):
    rows = np.array([[1.0, 2.0], [3.0, 1.0]])
    loop = model_based(
        Plant(lambda x: (x[0] + x[1], rows @ x), 2, 2),
        Box(0, 10),
        gradient=lambda x: ([1, 1], rows),
        gains=Gains(**GAINS, rho=0.5),
        x0=[0, 0],
        projection=projection,
        maximize=True,
        limits=([1, -math.inf], [4, 6]),
    )
    run = pz.simulate(loop, T=100, dt=0.02)
    assert run["x"][-1] == pytest.approx([1.6, 1.2], abs=1e-6)
    assert run["lambda"][-1] == pytest.approx([0, 0.4, 0.2], abs=1e-6)


def test_model_based_with_a_disturbance_and_no_constraints():
    plant = Plant(lambda x, w: (x[0] - w[0]) ** 2, 1, 0, disturbance=1)
    options = {"gradient": lambda x, w: 2 * (x - w), "gains": Gains(**GAINS), "x0": 0}
    loop = model_based(plant, Box(-1, 1), **options)
    loop.connect(loop.CONSTANT(0.3), loop["plant"].w, loop["gradient"].w)
    assert pz.simulate(loop, T=30)["x"][-1] == pytest.approx(0.3, abs=1e-6)


@pytest.mark.parametrize(
    ("returned", "message"),
    [
        (([1, 1, 1], np.ones((3, 2))), r"dg has shape \(3, 2\): return shape \(2, 3\)"),
        (([1, 1], np.ones((2, 3))), r"df has shape \(2,\)"),
        ((None, np.ones((2, 3))), "return real numbers"),
        (np.ones(3), "return the pair"),
    ],
)
def test_a_wrong_gradient_fails_the_run(returned, message):
    plant, gains = Plant(lambda x: (0, [0, 0]), 3, 2), Gains(**GAINS)
    loop = model_based(plant, Box(0, 1), gradient=lambda x: returned, gains=gains, x0=0)
    with pytest.raises(pz.SimulationError, match=message):
        pz.simulate(loop, T=1)


@pytest.mark.parametrize("projection", PROJECTIONS)
def test_both_engines_agree_with_every_option_on(projection):
    options = {"projection": projection, "limits": (-1, -0.6), "maximize": True, "lambda0": [1, 2]}
    gains = {"rho": [1, 2], "washout": 0.1}
    exact = {"gradient": slopes, "gains": Gains(**GAINS | gains), "x0": [0.5, 0.5], **options}
    for loop in example(gains=gains, **options), model_based(Plant(measure, 2, 1), SQUARE, **exact):
        ours, theirs = (pz.simulate(loop, 0.2, dt=0.005, engine=e) for e in ("compiled", "bdsim"))
        for name in ours:
            assert ours[name] == pytest.approx(theirs[name], abs=1e-9)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"projection": "discontinous"}, "did you mean 'discontinuous'"),
        ({"limits": 5}, r"give the pair \(lower, upper\)"),
        ({"limits": (0, 1, 2)}, r"give the pair \(lower, upper\)"),
        ({"limits": (None, 1)}, "-inf for none"),
        ({"limits": (2, 1)}, r"measurement 0 is within its limits \[2, 1\]"),
        ({"limits": ([0, 0], 1)}, "width 1.*width 2"),
        ({"lambda0": -1}, "lambda0 is -1"),
        ({"gains": {"rho": -1}}, "rho is -1"),
        ({"gains": {"washout": 0}}, "washout is 0"),
        ({"gains": {"k_x": [1, 0]}}, r"k_x is \[1, 0\]"),
        ({"gains": {"k_x": [1, 1, 1]}}, "3 values for 2 channels"),
        ({"gains": {"k_x": []}}, "k_x is empty"),
        ({"gains": {"eps_g": [1, 1]}}, "give one number"),
    ],
)
def test_bad_options_are_refused_before_the_run(options, message):
    with pytest.raises(pz.DiagramError, match=message):
        example(**options).validate()
