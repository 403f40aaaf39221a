"""An output that depends on a state alone breaks a loop."""

import numpy as np
import pytest
from scipy import signal

import ppdzd_blocks as pz
from ppdzd_blocks.blocks import Actuator, Box, Delay, DynamicPlant, Plant, SystemPlant

ENGINES = pytest.mark.parametrize("engine", ["compiled", "bdsim"])


@ENGINES
@pytest.mark.parametrize("method", ["euler", "ssprk3"])
def test_an_echo_is_exact_on_every_round(engine, method):
    d = pz.Diagram()
    late = d.add(Delay(1.0), "y")
    d.connect(d.STEP(T=0.37) + 0.5 * late, late)
    run = pz.simulate(d, 5, dt=0.3, method=method, engine=engine, points="all")
    rounds = np.floor(run.t - 0.37 + 1e-9).clip(0)
    assert run["y"][:, 0] == pytest.approx(2 * (1 - 0.5**rounds))
    assert np.isclose(run.t, 4.37).any()


def test_a_delay_starts_at_x0():
    d = pz.Diagram()
    late = d.add(Delay(1.0, x0=[8, 4]), "y")
    0.5 * late >> late
    assert pz.simulate(d, 2.5)["y"][-1].tolist() == [2, 1]


def test_a_delay_never_makes_up_a_plants_input():
    d = pz.Diagram()
    plant = d.add(Plant(lambda x: x[0], 1, 0), "plant")
    plant.f >> d.add(Actuator(Box(1, 2)), "x_hat") >> d.add(Delay(1.0), "late") >> plant
    with pytest.raises(pz.DiagramError, match=r"algebraic loop: .*late.*Delay with an x0"):
        d.validate()
    d.set("late", x0=1.5)
    assert pz.simulate(d, 3)["x_hat"][-1] == 1.5


def square(y, x):
    return y[0] ** 2


def proportional(plant):
    d = pz.Diagram()
    d.wire(d.add(plant, "plant"), x=2 * (1 - plant.y))
    d.signals(y=plant.y, f=plant.f)
    return d


@ENGINES
@pytest.mark.parametrize(
    "make",
    [
        lambda: SystemPlant(signal.lti([1], [1, 1]), square, m=0),
        lambda: DynamicPlant(lambda s, x: x - s, square, 1, 0, state0=[0]),
    ],
)
def test_feedback_from_a_plants_state(make, engine):
    run = pz.simulate(proportional(make()), 1, dt=0.01, method="ssprk3", engine=engine)
    assert run["y"][:, 0] == pytest.approx(2 / 3 * (1 - np.exp(-3 * run.t)), abs=1e-6)
    assert run["f"] == pytest.approx(run["y"] ** 2)


def test_feedback_from_a_discrete_plant():
    plant = SystemPlant(signal.dlti([0.1], [1, -0.9], dt=0.5), square, m=0)
    run = pz.simulate(proportional(plant), 5, points="all")
    assert run["y"][:, 0] == pytest.approx(2 / 3 * (1 - 0.7 ** np.floor(2 * run.t + 1e-9)))


def test_a_true_algebraic_loop_is_refused():
    with pytest.raises(pz.DiagramError, match=r"algebraic loop: .*plant"):
        proportional(SystemPlant(signal.lti([1, 2], [1, 1]), square, m=0)).validate()


@ENGINES
def test_a_users_block_says_which_outputs_need_no_input(engine):
    class Tank(pz.Block):
        inputs, outputs = {"u": 1}, {"level": 1, "power": 1}

        def evaluate_state(self, state, level):
            level[:] = state

        def evaluate(self, u, level, power):
            power[:] = u * level

        def derivative(self, u, d_state):
            d_state[:] = u

    d = pz.Diagram()
    tank = d.add(Tank(), "tank")
    d.wire(tank, u=1 - tank.level)
    d.signals(power=tank.power)
    run = pz.simulate(d, 1, dt=0.01, method="ssprk3", engine=engine)
    assert run["power"][-1] == pytest.approx(np.exp(-1) * (1 - np.exp(-1)), rel=1e-6)
