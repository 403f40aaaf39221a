"""Agents with private costs, against closed forms and SciPy."""

import copy

import numpy as np
import pytest
from scipy.optimize import minimize

import ppdzd_blocks as pz
from ppdzd_blocks.blocks import (
    Ball,
    Box,
    Delay,
    Dropout,
    DynamicPlant,
    Feeder,
    InverterSet,
    Plant,
    Polytope,
    SineProbe,
)
from ppdzd_blocks.diagrams import (
    Agent,
    Controller,
    Optimizer,
    adaptive_team,
    diagnose,
    voltage_control,
)

C = np.array([1.0, 2.0, 4.0])
NAMES = ["a0", "a1", "a2"]
AGENTS = [Agent(name, Box(0, 3), 0.5, [0]) for name in NAMES]


def shared(x, supply=4.0):
    return C * (x - 2) ** 2, [x.sum() - supply]


def best(supply=4.0, c=C):
    return 2 - (2 * c.size - supply) / np.sum(1 / c) / c


def plant(supply=4.0, noise=0.0):
    rng = np.random.default_rng(0)
    return Plant(lambda x: [rng.normal(part, noise) for part in shared(x, supply)], 3, 1)


def cut(team, links, start, end=np.inf):
    """No message gets through these links for a time."""
    for link in links:
        gate = pz.Diagram()
        is_up = gate.PIECEWISE((0, 1), (start, 0), (min(end, 1e6), 1))
        gate.output("y", gate.input("u") * is_up)
        team.insert(link, gate, f"{link}_cut")
    return team


class Apart:
    """The agents and the coordinator as controllers, with this class as plant and network."""

    def __init__(self):
        self.team = adaptive_team(plant(), AGENTS)
        self.agents = [Controller.of(self.team[name], seed=1) for name in NAMES]
        self.hub, self.log = Controller.of(self.team["coordinator"]), []

    def run(self, steps, supply=4.0, present=(0, 1, 2), deaf=()):
        for _ in range(steps):
            u = np.hstack([a.ask() if i in present else a.x for i, a in enumerate(self.agents)])
            offers = np.hstack([a.offer * (i in present) for i, a in enumerate(self.agents)])
            prices, (f, g) = np.split(self.hub.ask(), 3), shared(u, supply)
            self.hub.tell(g=g, offers=offers)
            for i in present:
                self.agents[i].tell(f[i], g, price=None if i in deaf else prices[i])
            self.log.append((u, f, g, offers, prices))
        return np.hstack([agent.x for agent in self.agents])


@pytest.mark.parametrize(
    ("link", "allowed"),
    [(None, 100), (lambda: Dropout(0.2, period=1), 150), (lambda: Delay(3), 200)],
    ids=["sound", "lost", "late"],
)
def test_agents_reach_the_joint_optimum_over_any_link(link, allowed):
    team = adaptive_team(plant(), AGENTS)
    for name in [f"{a}.{message}" for a in NAMES for message in ("price", "offer") if link]:
        team.insert(name, link(), f"{name}_link")
    run = pz.simulate(team, 400, points="all")
    assert abs(run["x"][allowed:] - best()).max() < 0.03
    assert run["lambda"][-1] == pytest.approx(2 * (2 - best()[0]), rel=0.01)
    assert diagnose(run).settled


def test_several_inputs_any_hard_set_and_own_limits():
    sets = [Ball([0, 0], 1), Polytope([[-1, 0], [0, -1], [1, 1]], [0, 0, 1]), InverterSet(1)]
    wish = np.array([2, 1, 1, 0.8, 1.5, 1])

    def measure(x):
        return ((x - wish) ** 2).reshape(3, 2).sum(axis=1), [x[0] + x[2] - 1, x[3] + x[5] - 0.6]

    def room(x):
        return np.r_[1 - x[:2] @ x[:2], 1 - x[4:] @ x[4:], x[2:5], 1 - x[2] - x[3]]

    rules = {"type": "ineq", "fun": lambda x: np.r_[room(x), -np.array(measure(x)[1])]}
    found = minimize(lambda x: measure(x)[0].sum(), np.zeros(6), constraints=rules)
    agents = map(Agent, NAMES, sets, [0.1] * 3, [[0], [0, 1], [1]])
    run = pz.simulate(adaptive_team(Plant(measure, 6, 2), agents), 600, points="all")
    assert run["x"][-1] == pytest.approx(found.x, abs=0.02)
    assert min(room(u).min() for u in run["x_hat"]) > -1e-9


def test_a_slanted_face_between_inputs_of_very_different_size():
    triangle = Polytope([[1, 1e-6], [-1, 0], [0, -1]], [2, 0, 0])

    def measure(x):
        return [(x[0] - 2) ** 2 + (x[1] / 1e6 - 2) ** 2, (x[2] - 2) ** 2], [x[0] + x[2] - 1.5]

    team = adaptive_team(Plant(measure, 3, 1), [Agent("a", triangle, 0.1, [0]), AGENTS[0]])
    assert pz.simulate(team, 500)["x"][-1] == pytest.approx([0.5, 1.5e6, 1], rel=0.02)


def test_a_fixed_input_and_a_thin_hard_set():
    line = Polytope([[1, 1], [-1, -1], [-1, 0], [0, -1]], [2, -1.99, 0, 0])  # x0 + x1 is about 2
    agents = [Agent("line", line, [1, 1], [0]), Agent("fixed", Box(1, 1), 1, [0]), AGENTS[0]]

    def measure(x):
        costs = [(x[0] - 2) ** 2 + x[1] ** 2, x[2], (x[3] - 2) ** 2]
        return costs, [x[0] + x[2] + x[3] - 3.5]

    run = pz.simulate(adaptive_team(Plant(measure, 4, 1), agents), 1000)
    assert run["x"][-1] == pytest.approx([1.5, 0.5, 1, 1], abs=0.03)


def test_an_equality_in_noise_while_maximising():
    rng = np.random.default_rng(0)
    utility = Plant(lambda x: (rng.normal(-shared(x)[0], 0.01), [rng.normal(x.sum(), 0.01)]), 3, 1)
    run = pz.simulate(adaptive_team(utility, AGENTS, limits=(7, 7), maximize=True), 1000)
    assert run.mean("x", last=200) == pytest.approx(best(7), abs=0.03)


def test_linear_costs_fill_in_order_of_merit():
    run = pz.simulate(adaptive_team(Plant(lambda x: (C * x, [4 - x.sum()]), 3, 1), AGENTS), 800)
    assert run["x"][-1] == pytest.approx([3, 1, 0], abs=0.02)


def test_an_agent_without_limits_finds_its_own_optimum():
    agents = [*AGENTS[:2], Agent("free", Box(0, 3), 0.5, [])]
    team = adaptive_team(Plant(lambda x: (shared(x)[0], [x[0] + x[1] - 3]), 3, 1), agents)
    assert pz.simulate(team, 300)["x"][-1] == pytest.approx([*best(3, C[:2]), 2], abs=0.02)


@pytest.mark.parametrize("options", [{}, {"time_constant": 3}, {"settle": 15}], ids=str)
def test_a_plant_that_lags(options):
    slow = DynamicPlant(lambda z, x: (x - z) / 3, lambda z, x: shared(z), 3, 1, state0=[0.5] * 3)
    run = pz.simulate(adaptive_team(slow, AGENTS, **options), 4000, record=["x", "a0.beat"])
    assert run["x"][-1] == pytest.approx(best(), abs=0.05)
    assert run["a0.beat"][-1] > 6


def test_noise_in_proportion_to_a_cost_is_not_taken_for_a_lag():
    rng = np.random.default_rng(0)
    noisy = Plant(lambda x: (shared(x)[0] * rng.normal(1, 0.01, 3), shared(x, 5.9)[1]), 3, 1)
    run = pz.simulate(adaptive_team(noisy, AGENTS), 3000)
    assert run["a0.beat"].max() == 1
    assert run.mean("x", last=500) == pytest.approx(best(5.9), abs=0.03)


def test_noise_that_was_not_there_at_the_start():
    rng = np.random.default_rng(0)
    effort = Plant(lambda x: (C * (x - 0.5) ** 2 * rng.normal(1, 0.01, 3), [4 - x.sum()]), 3, 1)
    run = pz.simulate(adaptive_team(effort, AGENTS), 1200)
    assert run.mean("x", last=300) == pytest.approx(0.5 + 2.5 / np.sum(1 / C) / C, abs=0.03)


def test_a_drifting_limit_is_tracked():
    supplies = iter(4 + 0.5 * np.sin(np.arange(2000) / 100))
    run = pz.simulate(adaptive_team(Plant(lambda x: shared(x, next(supplies)), 3, 1), AGENTS), 1500)
    wanted = np.array([best(4 + 0.5 * np.sin(t / 100)) for t in run.t])
    assert abs(run["x"] - wanted)[run.t > 200].max() < 0.1
    assert not diagnose(run).settled


@pytest.mark.parametrize("seed", range(2))
def test_a_large_team_stays_put_a_frame_after_its_first_move(seed):
    c = np.linspace(1, 5, 30)
    agents = [Agent(f"a{i}", Box(0, 3), 0.5, [0]) for i in range(30)]
    team = adaptive_team(Plant(lambda x: (c * (x - 2) ** 2, [x.sum() - 36]), 30, 1), agents)
    run = pz.simulate(team, 450, record="x", points="all", seed=seed)
    assert abs(run["x"][320:].sum(axis=1) - 36).max() < 0.05


def test_a_message_does_not_grow_with_the_team():
    def widths(n):
        agents = [Agent(f"a{i}", Box(0, 1), [0.5] * (n // 2), [0]) for i in range(n)]
        team = adaptive_team(Plant(lambda x: (x[:n], [x.sum()]), n * (n // 2), 1), agents)
        run = pz.simulate(team, 1)
        return run["a0.offer"].shape[1], run["a0.price"].shape[1]

    assert widths(2) == widths(8) == (9, 6)


def test_the_others_take_up_the_share_of_one_that_leaves_and_it_comes_back():
    apart = Apart()
    before = apart.run(200)
    x = apart.run(207, supply=3.5, present=(0, 2))
    assert x[[0, 2]] == pytest.approx(best(3.5 - before[1], C[[0, 2]]), abs=0.02)
    assert "stale_prices" in apart.hub.health.kinds
    assert apart.run(200, supply=3.5) == pytest.approx(best(3.5), abs=0.02)


def test_members_that_start_again_need_no_common_clock():
    apart = Apart()
    apart.run(203)
    apart.hub = Controller.of(apart.team["coordinator"])
    assert max(abs(apart.run(1) - best()).max() for _ in range(60)) < 0.1
    apart.agents[1] = Controller.of(apart.team["a1"], seed=2)
    assert apart.run(400) == pytest.approx(best(), abs=0.02)


def test_an_agent_on_hold_stays_and_is_named():
    supplies = iter(np.where(np.arange(1000) < 250, 4, 3.5))
    team = adaptive_team(Plant(lambda x: shared(x, next(supplies)), 3, 1), AGENTS)
    team.wire("a1", enable=team.STEP(T=200, off=1, on=0))
    run = pz.simulate(team, 600)
    assert np.ptp(run["x_hat"][run.t > 201, 1]) == 0
    assert run["x"][-1, [0, 2]] == pytest.approx(best(3.5 - best()[1], C[[0, 2]]), abs=0.02)
    assert "On hold, and not probing: a1." in str(diagnose(run))


@pytest.mark.parametrize("start", [0, 200], ids=["from the start", "later"])
def test_with_no_coordinator_the_limit_is_kept_and_the_verdict_says_so(start):
    supplies = iter(np.where(np.arange(1000) < 300, 4, 3))
    team = adaptive_team(Plant(lambda x: shared(x, next(supplies)), 3, 1), AGENTS)
    run = pz.simulate(cut(team, [f"{name}.price" for name in NAMES], start + 0.5), 700)
    assert run["x"][-1].sum() == pytest.approx(3, abs=0.02)
    assert run.low("x_hat").min() >= 0
    assert "stale_prices" in diagnose(run).kinds


def test_each_members_health_tells_of_an_agent_that_hears_no_price():
    apart = Apart()
    apart.run(400)
    assert all(member.health.settled for member in (*apart.agents, apart.hub))
    apart.run(200, supply=3, deaf=[0])
    assert apart.agents[0].health.kinds[:2] == ("stale_prices", "prices_disagree")
    assert "stale_prices" in apart.hub.health.kinds
    assert apart.run(300, supply=3) == pytest.approx(best(3), abs=0.02)


def test_a_limit_that_no_price_meets():
    apart = Apart()
    apart.run(600, supply=-1)
    assert all("infeasible" in member.health.kinds for member in (*apart.agents, apart.hub))
    assert diagnose(pz.simulate(adaptive_team(plant(-1), AGENTS), 600)).kinds == ("infeasible",)
    assert apart.run(400) == pytest.approx(best(), abs=0.03)


def test_a_cost_that_depends_on_another_agent_is_named():
    tangled = Plant(lambda x: (shared(x)[0] + [2 * x[1], 0, 0], shared(x)[1]), 3, 1)
    found = diagnose(pz.simulate(adaptive_team(tangled, AGENTS), 800))
    assert (found.kinds[0], found.findings[0].signal) == ("cross_talk", "a0.standing")


def test_a_team_lost_in_noise_or_recorded_in_part_is_not_called_settled():
    run = pz.simulate(adaptive_team(plant(noise=3), AGENTS, amplitude=0.02), 600)
    assert not diagnose(run).settled
    run = pz.simulate(adaptive_team(plant(), AGENTS), 300, record="x")
    assert diagnose(run).kinds == ("incomplete",)


def test_garbled_messages_and_readings_never_take_an_agent_out_of_its_set():
    agent, rng = Apart().agents[0], np.random.default_rng(0)
    wild = [np.nan, np.inf, -1e30, 1e30, 0, 1, 5]
    for k in range(500):
        u = agent.ask()
        assert 0 <= u[0] <= 3 and np.isfinite(agent.offer).all()
        price = np.r_[k, 1, rng.choice(wild, 4)]
        agent.tell((u[0] - 2) ** 2, [rng.choice(wild) if k % 9 == 0 else u[0] - 1], price=price)


def test_an_agent_goes_on_alike_from_a_checkpoint(tmp_path):
    apart = Apart()
    apart.run(80)
    twin = copy.copy(apart)
    for name, member in zip([*NAMES, "hub"], [*apart.agents, apart.hub], strict=True):
        member.save(tmp_path / name)
    twin.agents = [Controller.load(tmp_path / n, diagram=apart.team[n]) for n in NAMES]
    twin.hub = Controller.load(tmp_path / "hub", diagram=apart.team["coordinator"])
    assert np.array_equal(twin.run(30), apart.run(30))


def test_an_agent_and_the_coordinator_as_c_give_the_same_bits(compiled):
    apart = Apart()
    apart.run(150)
    u, f, g, offers, prices = map(np.array, zip(*apart.log, strict=True))
    late = {"f": f[:, 0], "g": g, "price": prices[:, 0]}
    rows = compiled(apart.team, only="a0", seed=1).run(150, late=late)
    assert np.array_equal(rows["x_hat"][:, 0], u[:, 0])
    assert np.array_equal(rows["offer"], offers[:, :9])
    rows = compiled(apart.team, only="coordinator").run(150, late={"g": g, "offers": offers})
    assert np.array_equal(rows["x_hat"], prices.reshape(150, -1))


def test_a_team_is_saved_and_loaded_as_a_diagram_file(tmp_path):
    team = adaptive_team(Plant(shared, 3, 1), AGENTS, limits=(-9, 0), max_move=[0.1, 0.2, 0.1])
    team.insert("a0.price", Delay(2), "late")
    team.save(tmp_path / "team.toml")
    loaded = pz.Diagram.load(tmp_path / "team.toml", code={"shared": shared})
    assert np.array_equal(pz.simulate(loaded, 100)["x_hat"], pz.simulate(team, 100)["x_hat"])


def test_voltage_control_as_a_team():
    problem = Feeder.baran_wu_69(), [9, 20, 32, 43, 51, 57, 67], [3, 27, 35, 46, 54, 69]
    team = voltage_control(*problem, capacity=(-2, 2.5), decentralized=True, adaptive=True)
    run = pz.simulate(team, 500)
    assert 0.1 * np.sum(run["x"][-1] ** 2) == pytest.approx(0.5634, rel=0.01)  # SLSQP's
    assert run.mean("y", last=100).min() == pytest.approx(0.95, abs=5e-4)


def test_plain_optimizers_that_share_the_total_cost_may_lose_different_readings():
    rng, costs = np.random.default_rng(0), []
    plain = (Optimizer(Box(0, 3), 1, x0=[0.5], seed=i, time_constant=0) for i in range(3))
    team = [Controller.of(one) for one in plain]
    for _ in range(4000):
        f, g = shared(np.hstack([one.ask() for one in team]))
        for one in team:
            one.tell(f.sum(), [np.nan] if rng.random() < 0.2 else g)
        costs.append(shared(np.hstack([one.x for one in team]))[0].sum())
    assert np.mean(costs[-1000:]) == pytest.approx(shared(best())[0].sum(), rel=0.04)
    assert not any("delay" in one.health.kinds for one in team)


@pytest.mark.parametrize(
    ("agents", "options", "words"),
    [
        (AGENTS, {"gains": 1}, "no option 'gains'"),
        (AGENTS, {"max_move": [1, 1]}, "max_move has 2 values"),
        (AGENTS, {"period": 0}, "period"),
        (AGENTS, {"jacobian": [[1, 1]]}, "jacobian"),
        (AGENTS[:2], {}, "2 inputs in all"),
        ([*AGENTS[:2], Agent("coordinator", Box(0, 1), 0, [0])], {}, "another name"),
        ([*AGENTS[:2], Agent("p", Box(0, 1), 0, [0], probe=SineProbe(1, 1))], {}, "its own"),
    ],
)
def test_mistakes_are_named(agents, options, words):
    with pytest.raises(pz.DiagramError, match=words):
        adaptive_team(plant(), agents, **options)
