import math

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ppdzd_blocks as pz
from ppdzd_blocks.blocks import Ball, Box, CodeProbe, Delay, Dropout, Plant, SineProbe, SquareProbe
from ppdzd_blocks.diagrams import Agent, Gains, decentralized

GAINS = Gains(k_x=5, k_lambda=5, alpha_x=0.2, alpha_lambda=0.4, eps_g=0.1, washout=0.2)
WIDE = Box(-3, 3)
FORMS = ["copies", "broadcast"]


def chain(x):
    """Three agents in a row, with a constraint between neighbours. The optimum is CHAIN."""
    return (x - 1) ** 2, [x[0] + x[1] - 1, x[1] + x[2] - 1]


CHAIN = [2 / 3, 1 / 3, 2 / 3]


def team(a=(), b=(), c=()):
    options = zip("abc", ([0], [0, 1], [1]), (a, b, c), strict=True)
    return [
        Agent(**{"name": name, "hard_set": WIDE, "x0": 0, "constraints": js, **dict(own)})
        for name, js, own in options
    ]


def build(agents=None, frequencies=(20, 24, 32), **options):
    probe = SquareProbe(frequencies, 0.05) if frequencies else None
    agents = team() if agents is None else agents
    return decentralized(Plant(chain, 3, 2), agents, **{"probe": probe, "gains": GAINS} | options)


@settings(max_examples=25)
@given(st.integers(0, 2**32), st.sampled_from(["continuous", "discontinuous"]), st.booleans())
def test_copies_and_broadcast_give_the_same_trajectory(seed, projection, limited):
    rng = np.random.default_rng(seed)
    sizes, m = rng.integers(1, 4, rng.integers(1, 5)), rng.integers(0, 4)
    owner = np.repeat(np.arange(sizes.size), sizes)
    involved = rng.random((m, sizes.size)) < 0.5
    involved[np.arange(m), rng.integers(sizes.size, size=m)] = True
    rows, aim = rng.normal(size=(m, owner.size)) * involved[:, owner], rng.normal(size=owner.size)
    plant = Plant(lambda x: (np.bincount(owner, (x - aim) ** 2), rows @ x + 0.2), owner.size, m)
    limits = rng.choice([-math.inf, -0.1], m), rng.choice([math.inf, 0.1], m)
    entries = np.isfinite(limits).sum() if limited else m
    gains = Gains(
        k_x=rng.uniform(1, 5, owner.size),
        k_lambda=rng.uniform(1, 5, entries),
        alpha_x=rng.uniform(0.1, 0.2, owner.size),
        alpha_lambda=rng.uniform(0.1, 1, entries),
        rho=rng.choice([0, 1], entries),
        eps_g=0.1,
        washout=rng.choice([None, 0.1]),
    )
    agents = [
        Agent(f"a{i}", WIDE, np.zeros(size), rng.permutation(np.flatnonzero(involved[:, i])))
        for i, size in enumerate(sizes)
    ]
    options = {
        "probe": CodeProbe(owner.size, 0.002, 0.1),
        "gains": gains,
        "projection": projection,
        "limits": limits if limited else None,
        "lambda0": rng.random(entries),
        "maximize": rng.random() < 0.5,
    }
    copies, broadcast = (
        pz.simulate(decentralized(plant, agents, multipliers=form, **options), T=0.5)
        for form in FORMS
    )
    assert np.ptp(copies["x"]) > 0
    for name in ("x", "x_hat", "xi", "f", "g"):
        assert np.array_equal(copies[name], broadcast[name])


@pytest.mark.parametrize("form", FORMS)
def test_an_agent_is_wired_to_its_own_cost_and_constraints_alone(form):
    loop = build(multipliers=form)
    graph = loop.to_networkx()
    for agent in "abc":
        inside = {name for name, group in graph.nodes(data="group") if group == agent}
        entering = {
            (source, target)
            for source, target in nx.edge_boundary(graph.reverse(), inside)
            if target != "probe"
        }
        expected = {(f"{agent}.f", "plant"), (f"{agent}.g", "plant")}
        assert entering == expected | (
            {(f"{agent}.lambda", "lambda")} if form != "copies" else set()
        )
    run = pz.simulate(loop, T=30)
    assert np.array_equal(run["c.g"], run["g"][:, 1:])
    assert np.array_equal(run["c.f"], run["f"][:, 2:])
    assert np.array_equal(run["b.x"], run["x"][:, 1:2])
    assert run.mean("x", last=1) == pytest.approx(CHAIN, abs=2e-3)
    assert run.mean("lambda", last=1) == pytest.approx([2 / 3] * (4, 2)[form != "copies"], abs=5e-3)


@pytest.mark.parametrize(
    ("agents", "frequencies"),
    [
        (team(a={"channels": [0]}, c={"channels": [0]}), [20, 24]),
        (team(b={"probe": SineProbe(27, 0.1)}), [20, 24]),
        (team(*({"probe": SquareProbe(f, 0.05)} for f in (20, 24, 20))), None),
    ],
    ids=["shared channel", "one own probe", "all own probes"],
)
def test_agents_may_share_channels_or_bring_probes(agents, frequencies):
    run = pz.simulate(build(agents, frequencies), T=25)
    assert run.mean("x", last=1) == pytest.approx(CHAIN, abs=2e-3)


def test_a_late_and_lossy_broadcast_still_reaches_the_optimum():
    loop = build(multipliers="broadcast")
    loop.insert("a.lambda", Delay(0.25), "late")
    loop.insert("c.lambda", Dropout(0.7, period=0.05), "lossy")
    run = pz.simulate(loop, T=30, points="all")
    sent = np.interp(run.t - 0.25, run.t, run["a.lambda"][:, 0])
    assert run["late"][:, 0] == pytest.approx(sent, abs=1e-9)
    assert 0.5 < np.mean(run["lossy"][run.t < 10] != run["c.lambda"][run.t < 10]) < 0.9
    assert run.mean("x", last=1) == pytest.approx(CHAIN, abs=2e-3)


def test_copies_that_differ_stay_apart_and_miss_the_optimum():
    loop = build()
    loop.replace("a.lambda", GAINS.dual(lambda0=1))
    run = pz.simulate(loop, T=30)
    apart = run.mean("a.lambda", last=1)[0] - run.mean("b.lambda", last=1)[0]
    assert apart > 0.3
    assert run.mean("g", last=1) == pytest.approx([0, 0], abs=1e-3)
    assert np.abs(run.mean("x", last=1) - CHAIN).max() > 0.04


def test_agents_have_their_own_kinds_of_set():
    agents = [Agent("disc", Ball([0, 0], 1), 0, [0]), Agent("line", WIDE, 0, [0])]
    plant = Plant(lambda x: ([-x[0] - x[1], (x[2] - 1) ** 2], x.sum() - 3), 3, 1)
    loop = decentralized(plant, agents, probe=SquareProbe([20, 40, 80], 0.05), gains=GAINS)
    run = pz.simulate(loop, T=10, points="all")
    assert np.linalg.norm(run["disc.x_hat"], axis=1).max() <= 1
    assert run.mean("x", last=1) == pytest.approx([0.5**0.5 - 0.05] * 2 + [1], abs=0.01)


def test_gains_and_lambda0_go_to_the_right_agents():
    gains = Gains(k_x=[1, 2, 3], k_lambda=[4, 5, 6], alpha_x=0.1, alpha_lambda=1, eps_g=0.1)
    loop = build(gains=gains, limits=([-2, -math.inf], 0), lambda0=[7, 8, 9])
    assert [loop[f"{name}.x"].k.tolist() for name in "abc"] == [[1], [2], [3]]
    assert [loop[f"{name}.lambda"].k.tolist() for name in "abc"] == [[4, 5], [4, 5, 6], [6]]
    assert pz.simulate(loop, T=0.01)["lambda"][0].tolist() == [7, 8, 7, 8, 9, 9]


@pytest.mark.parametrize("form", FORMS)
def test_both_engines_agree(form):
    loop = build(multipliers=form, maximize=True, limits=(-0.5, 0))
    ours, theirs = (pz.simulate(loop, 0.2, engine=engine) for engine in ("compiled", "bdsim"))
    for name in ours:
        assert ours[name] == pytest.approx(theirs[name], abs=1e-9)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"name": 3}, "name is 3"),
        ({"name": "plant"}, "other than 'plant'"),
        ({"name": "b"}, "two agents are called 'b'"),
        ({"hard_set": (0, 1)}, "agent 'a': .* is not a hard set"),
        ({"x0": 9}, "agent 'a': x0 = 9 is outside"),
        ({"x0": []}, "x0 is empty"),
        ({"x0": [0, 0]}, "4 inputs in all and the plant has 3"),
        ({"constraints": [2]}, "agent 'a' has constraint 2, and the plant has 2"),
        ({"constraints": [-1]}, "whole number, 0 or more"),
        ({"constraints": [0, 0]}, "has 0 more than once"),
        ({"constraints": [True, False]}, "is a mask"),
        ({"channels": [0, 1]}, "1 inputs and 2 probe channels"),
        ({"channels": [3]}, "3 channels and its agents need 4"),
        ({"probe": SineProbe([1, 3], 0.1)}, "1 inputs and 2 probe channels"),
        ({"probe": SineProbe(1, 0.1), "channels": [0]}, "give them or a probe"),
        ({"probe": 50}, "50 is not a probe"),
        ({"probe": SineProbe(1, 0.1)}, "3 channels and its agents need 2"),
    ],
)
def test_a_bad_agent_is_refused(change, message):
    with pytest.raises(pz.DiagramError, match=message):
        build(team(a=change))


OWN = {"probe": SineProbe(20, 0.1)}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"agents": []}, "one or more Agent"),
        ({"agents": team()[0]}, "one or more Agent"),
        (
            {"agents": team(b={"constraints": 0}, c={"constraints": []})},
            "no agent has constraint 1",
        ),
        ({"agents": team({"channels": 1}, {"channels": 1})}, "'a' and 'b' share constraint 0"),
        ({"agents": team(b=OWN, c=OWN), "frequencies": [9]}, "'b' and 'c' share .* 20 Hz"),
        ({"agents": team(a=OWN), "frequencies": [20, 24]}, "'a' and 'b' share .* 20 Hz"),
        ({"agents": team(OWN, OWN, OWN)}, "leave it out"),
        ({"frequencies": None}, "agent 'a' has no probe"),
        ({"multipliers": "broadcasts"}, "did you mean 'broadcast'"),
        ({"lambda0": [1, 2, 3]}, "lambda0 has 3 values: give one, or 2"),
        ({"gains": None}, "give a Gains"),
    ],
)
def test_a_bad_team_is_refused(options, message):
    with pytest.raises(pz.DiagramError, match=message):
        build(**options)


def test_a_block_that_is_no_plant_is_refused():
    with pytest.raises(pz.DiagramError, match="a Gain is not a plant"):
        decentralized(pz.Diagram().GAIN(2), team(), gains=GAINS)
