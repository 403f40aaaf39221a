import numpy as np
import pytest

import ppdzd_blocks as pz
from ppdzd_blocks.blocks import Feeder, FeederPlant, LowPass, Profile

FEEDER = Feeder.baran_wu_69()
DEVICES, MONITORED = [9, 51, 51], [27, 54]


def driven(plant, x, w=None):
    """The plant, with inputs that rise from zero to x and w in one second."""
    loop = pz.Diagram("open")
    plant = loop.add(plant, "plant")
    loop.wire(plant, x=loop.add(Profile([0, 1], [np.zeros(len(x)), x]), "x"))
    if w is not None:
        loop.wire(plant, w=loop.add(Profile([0, 1], [np.zeros(len(w)), w]), "w"))
    loop.signals(f=plant.f, g=plant.g, v=plant.v)
    return loop, plant


@pytest.mark.parametrize("engine", ["compiled", "bdsim"])
def test_every_step_is_a_power_flow_with_the_injections_of_that_step(engine):
    plant = FeederPlant(FEEDER, DEVICES, MONITORED, limits=(0.9, 1.1), cost=[1, 2, 3], pv=[54, 35])
    loop, _ = driven(plant, [-1, 0.5, 1.5], [0.6, 0.2])
    run = pz.simulate(loop, T=1, dt=0.25, points="all", engine=engine)
    assert len(run.t) == 5
    for t, f, g, v in zip(run.t, run["f"], run["g"], run["v"], strict=True):
        flow = FEEDER.voltages(p={54: 0.6 * t, 35: 0.2 * t}, q={9: -t, 51: 2 * t})
        assert v == pytest.approx([flow[27], flow[54]], abs=1e-12)
        assert g == pytest.approx([*(0.9 - v), *(v - 1.1)], abs=1e-15)
        assert f == pytest.approx([(1 + 2 * 0.25 + 3 * 2.25) * t**2])
    assert (plant.n, plant.m) == (3, 4)


def test_without_limits_g_is_the_voltage():
    loop, plant = driven(FeederPlant(FEEDER, 51, 54, limits=None), [1.0])
    run = pz.simulate(loop, T=1, dt=0.5)
    assert plant.m == 1
    assert run["g"][-1] == pytest.approx([FEEDER.voltages(q={51: 1})[54]], abs=1e-12)


def test_the_cost_is_per_device_when_the_diagram_asks_for_that():
    loop, plant = driven(FeederPlant(FEEDER, DEVICES, MONITORED), [1, 2, -1])
    plant.f >> loop.add(LowPass(tau=[1, 1, 1]), "each")
    assert pz.simulate(loop, T=1)["f"][-1] == pytest.approx([0.1, 0.4, 0.1])

    loop.replace("each", LowPass(tau=[1, 1]))
    with pytest.raises(pz.DiagramError, match="2 costs and there are 3 devices"):
        pz.simulate(loop, T=1)


def test_voltage_collapse_fails_the_run_and_keeps_what_came_before():
    loop, _ = driven(FeederPlant(FEEDER, [54], MONITORED), [-10])
    with pytest.raises(pz.SimulationError, match="power flow did not converge") as caught:
        pz.simulate(loop, T=1, dt=0.01)
    error = caught.value
    assert error.block == "plant"
    assert 0.4 < error.partial["v"][-1, 1] < 0.75
    with pytest.raises(RuntimeError):
        FEEDER.voltages(q={54: -10 * error.time})


def test_the_warm_start_does_not_carry_over_to_the_next_run():
    loop, _ = driven(FeederPlant(FEEDER, DEVICES, MONITORED), [1, 1, 1])
    first, second = (pz.simulate(loop, T=1, dt=0.1)["v"] for _ in range(2))
    assert np.array_equal(first, second)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"feeder": "case69.m"}, "from_matpower"),
        ({"devices": [9, 70]}, "devices names bus 70"),
        ({"monitored": ["54"]}, "monitored names bus '54'"),
        ({"pv": np.array([0])}, "pv names bus 0"),
        ({"devices": []}, "at least one"),
        ({"limits": (1.05, 0.95)}, "lowest and the highest"),
        ({"limits": (95, 105)}, "p.u."),
        ({"cost": -1}, "cost is -1"),
        ({"cost": [1, 2]}, "2 values for 3"),
    ],
)
def test_bad_arguments_are_refused(changes, message):
    with pytest.raises(pz.DiagramError, match=message):
        FeederPlant(**({"feeder": FEEDER, "devices": DEVICES, "monitored": MONITORED} | changes))
