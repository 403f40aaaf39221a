import copy
import pickle
import tracemalloc

import numpy as np
import pytest

import ppdzd_blocks as pz
from ppdzd_blocks.blocks import Ball, Box, CodeProbe, Plant, SquareProbe
from ppdzd_blocks.diagrams import Agent, Controller, Gains, Optimizer, decentralized, diagnose
from ppdzd_blocks.diagrams.controller import history

GAINS = Gains(k_x=2, k_lambda=2, alpha_x=0.2, alpha_lambda=0.5, eps_g=0.2, washout=0.2)
REFUGE = [0.1, 0.3]


def build(kind, hard_set=None, **options):
    hard_set, options = hard_set or Box(0, 1), {"x0": [0.2, 0.2], **options}
    if kind == "optimizer":
        return Controller.of(Optimizer(hard_set, 1, **options), seed=1)
    if kind == "fixed":
        options = {"gains": GAINS, "amplitude": 0.05, "period": 0.01, **options}
    return Controller(hard_set, 1, **options)


KINDS = pytest.mark.parametrize("kind", ["self-tuning", "optimizer", "fixed"])
ENOUGH = {"self-tuning": 600, "optimizer": 1500, "fixed": 4000}


class Rig:
    """Its optimum is (0.5, 0.3), on the limit u0 + u1 <= 0.8."""

    def __init__(self, noise=0.0):
        self.noise, self.rng, self.frozen, self.last = noise, np.random.default_rng(0), (), None

    def __call__(self, u):
        y = np.array([1 + (u[0] - 0.7) ** 2 + 2 * (u[1] - 0.4) ** 2, u[0] + u[1] - 0.8])
        y += self.noise * self.rng.normal(size=2)
        for j in self.frozen:
            y[j] = self.last[j]
        self.last = y
        return y[0], y[1:]


def drive(controller, measure, count):
    asked = []
    for _ in range(count):
        asked.append(controller.ask())
        controller.tell(*measure(asked[-1]))
    return np.array(asked)


@KINDS
@pytest.mark.parametrize("noise", [0, 0.003])
def test_health_has_no_verdict_at_first_and_is_then_settled_for_good(kind, noise):
    controller, rig = build(kind), Rig(noise)
    assert controller.health.kinds == ("incomplete",)
    drive(controller, rig, ENOUGH[kind])
    for _ in range(3):
        assert controller.health.settled, controller.health
        drive(controller, rig, 3500)


def test_the_cost_of_a_probe_that_merged_rows_hide_is_no_slow_load():
    controller, rig = build("self-tuning"), Rig(0.003)
    drive(controller, rig, 4000)
    rig.noise /= 10  # so the probe shrinks, and the mean of f falls with it
    drive(controller, rig, 3600)
    assert not controller.health.tracking, controller.health


@KINDS
@pytest.mark.parametrize("noise", [0, 0.003])
@pytest.mark.parametrize("channel", [0, 1])
@pytest.mark.parametrize("onset", [25, 1003])
def test_a_frozen_sensor_is_named_in_time_and_the_fallback_lasts_until_it_thaws(
    kind, noise, channel, onset
):
    controller, rig = build(kind, fallback=REFUGE), Rig(noise)
    drive(controller, rig, onset)
    rig.frozen = (channel,)
    drive(controller, rig, 100)
    first = controller.health.findings[0]
    assert (first.kind, first.signal) == ("frozen_sensor", "fg"[channel])
    assert (drive(controller, rig, 200) == REFUGE).all()
    assert controller.health.kinds[0] == "frozen_sensor"
    rig.frozen = ()
    drive(controller, rig, 2 * ENOUGH[kind])
    assert controller.x == pytest.approx([0.5, 0.3], abs=0.04)
    assert "frozen_sensor" not in controller.health.kinds


def test_without_a_fallback_a_frozen_sensor_is_still_named_and_an_optimizer_holds_x():
    for kind in ("self-tuning", "optimizer"):
        controller, rig = build(kind), Rig(0.003)
        drive(controller, rig, 300)
        rig.frozen = (1,)
        drive(controller, rig, 100)
        x = controller.x
        drive(controller, rig, 5000)
        assert controller.health.kinds[0] == "frozen_sensor"
    assert controller.x == pytest.approx(x, abs=0.01)


@pytest.mark.parametrize("kind", ["self-tuning", "optimizer"])
@pytest.mark.parametrize(
    "measure",
    [
        lambda u: (((u - 0.6) ** 2).sum() + 1, [-1.0]),
        lambda u: (((u - 0.6) ** 2).sum(), [max(0.0, 0.6 - u.sum())]),
        lambda u: (((u - 0.6) ** 2).sum(), [max(-0.2, 0.5 - u.sum())]),
        lambda u: (((u - 0.6) ** 2).sum(), [round(u.sum() - 3, 1)]),
    ],
    ids=["constant", "hinge", "saturating", "coarse"],
)
def test_a_reading_that_is_rightly_still_is_not_frozen(kind, measure):
    controller = build(kind, fallback=REFUGE)
    asked = drive(controller, measure, 1500)
    assert not (asked == REFUGE).all(axis=1).any()
    assert controller.health.settled, controller.health


@KINDS
def test_missing_readings_lead_to_the_fallback_and_back(kind):
    controller, rig = build(kind, fallback=REFUGE), Rig()
    drive(controller, rig, ENOUGH[kind])
    assert (drive(controller, lambda u: (None, None), 100)[-30:] == REFUGE).all()
    assert controller.health.kinds[0] == "bad_readings" and controller.skipped == 100
    drive(controller, rig, 1000)
    assert controller.x == pytest.approx([0.5, 0.3], abs=0.01)


def test_the_way_to_the_fallback_and_back_keeps_to_max_move():
    controller, rig = build("self-tuning", fallback=REFUGE, max_move=0.05), Rig()
    drive(controller, rig, 600)
    asked = np.vstack([drive(controller, lambda u: (None, None), 100), drive(controller, rig, 9)])
    assert (asked[99] == REFUGE).all() and asked[-1, 0] > 0.3
    assert np.abs(np.diff(asked[62:], axis=0)).max() <= 0.05 + 1e-3


def test_a_fallback_outside_the_hard_set_is_refused():
    with pytest.raises(pz.DiagramError, match="fallback"):
        build("self-tuning", fallback=[2, 0])
    controller = build("self-tuning", fallback=[0.9, 0.9])
    with pytest.raises(pz.DiagramError, match="fallback"):
        controller.set(hard_set=Box(0, 0.5))


@KINDS
def test_hold_stops_the_probe_and_resume_goes_on_as_if_it_had_not(kind):
    controller, rig = build(kind), Rig()
    drive(controller, rig, 61)
    twin, x = copy.copy(controller), controller.x
    controller.hold()
    assert (drive(controller, rig, 50) == x).all()
    assert not controller.health.settled and "hold" in str(controller.health)
    assert controller.history()["enable"].sum() == controller.measurements == 61
    controller.resume()
    assert np.array_equal(drive(controller, rig, 100), drive(twin, rig, 100))


def test_a_measurement_that_was_asked_for_before_a_hold_is_taken_in():
    controller = build("self-tuning")
    u = controller.ask()
    controller.hold()
    controller.tell(*Rig()(u))
    assert controller.measurements == 1


@KINDS
def test_set_changes_limits_and_amplitude_and_keeps_what_was_learnt(kind):
    controller, rig = build(kind, limits=(-np.inf, 0), amplitude=0.05), Rig(1e-3)
    drive(controller, rig, ENOUGH[kind] + 3)
    x, lam = controller.x, controller.multipliers
    controller.set(amplitude=0.002)
    assert controller.x == pytest.approx(x, abs=2e-3) and np.array_equal(
        controller.multipliers, lam
    )
    for _ in range(30):
        assert np.abs(controller.ask() - controller.x).max() <= 0.002 * (1 + 1e-9)
        drive(controller, rig, 1)
    u = controller.ask()
    controller.set(limits=(-np.inf, -0.3), amplitude=0.05)
    controller.tell(*rig(u))
    drive(controller, rig, ENOUGH[kind])
    assert controller.x == pytest.approx([0.3, 0.2], abs=0.02)
    assert controller.health.settled, controller.health
    assert np.array_equal(pickle.loads(pickle.dumps(controller)).ask(), controller.ask())


@pytest.mark.parametrize("kind", ["self-tuning", "fixed"])
def test_a_new_hard_set_holds_from_the_next_input(kind):
    controller, rig = build(kind, Ball([0, 0], 1)), Rig()
    drive(controller, rig, ENOUGH[kind] + 1)
    controller.set(hard_set=Ball([0, 0], 0.3))
    assert np.linalg.norm(drive(controller, rig, 300), axis=1).max() <= 0.3 * (1 + 1e-12)


@KINDS
@pytest.mark.parametrize(
    "options", [{"amplitude": -1}, {"period": 2}, {"amplitdue": 1}, {"limits": (-1, 1)}]
)
def test_a_refused_change_leaves_the_controller_as_it_was(kind, options):
    controller, rig = build(kind), Rig()
    drive(controller, rig, 21)
    twin = copy.copy(controller)
    with pytest.raises(pz.DiagramError, match=f"cannot set {next(iter(options))}"):
        controller.set(**options)
    assert np.array_equal(drive(controller, rig, 30), drive(twin, rig, 30))


@KINDS
def test_the_history_is_a_result_that_keeps_every_extreme_in_bounded_room(kind, tmp_path):
    controller, rig = build(kind, limits=(-np.inf, 0)), Rig(0.003)
    assert controller.history().t.size == 0
    asked = drive(controller, rig, 9000)
    run = controller.history()
    assert run.t.size < 4600 and run.steps == 9000
    assert np.array_equal(run["x_hat"][-3000:], asked[-3000:])
    assert np.array_equal(run.high("x_hat").max(axis=0), asked.max(axis=0))
    assert run.mean("x_hat") == pytest.approx(asked.mean(axis=0))
    assert np.array_equal(run["g"], run["y"]) and run["lambda"][-1] == pytest.approx(0.4, abs=0.1)
    run.save(tmp_path / "history.npz")
    assert diagnose(pz.Result.load(tmp_path / "history.npz")) == controller.health
    assert len(run.plot().axes) >= 3


def test_memory_stays_flat():
    controller, rig = build("self-tuning", fallback=REFUGE), Rig(0.003)
    drive(controller, rig, 6500)  # past the first merge; each 3,000 more bring another
    tracemalloc.start()
    sizes = [(drive(controller, rig, 3000).size, tracemalloc.get_traced_memory()[0]) for _ in "12"]
    tracemalloc.stop()
    assert abs(sizes[1][1] - sizes[0][1]) < 1500 * 8  # less than a number for each measurement


def test_a_long_stay_at_the_fallback_is_never_called_settled():
    controller, rig = build("fixed", fallback=REFUGE), Rig()
    drive(controller, rig, 3000)
    rig.frozen = (0,)
    drive(controller, rig, 6000)
    assert controller.health.kinds[0] == "frozen_sensor"


@KINDS
def test_a_checkpoint_keeps_the_verdict_a_hold_and_a_frozen_sensor(kind, tmp_path):
    def reloaded(controller):
        controller.save(tmp_path / "c.json")
        return Controller.load(tmp_path / "c.json")

    controller, rig = build(kind, fallback=REFUGE), Rig(0.003)
    drive(controller, rig, ENOUGH[kind] + 4000)
    controller = reloaded(controller)
    drive(controller, rig, 1800 if kind == "fixed" else 0)  # slow gains are judged over longer
    assert controller.health.settled, controller.health
    assert (tmp_path / "c.json").stat().st_size < 150_000
    rig.frozen = (1,)
    drive(controller, rig, 20)
    controller = reloaded(controller)
    drive(controller, rig, 80)
    controller = reloaded(controller)
    assert (controller.ask() == REFUGE).all() and controller.health.kinds[0] == "frozen_sensor"
    controller.hold()
    controller, rig.frozen = reloaded(controller), ()
    assert (drive(controller, rig, 50) == REFUGE).all()


def test_an_optimizers_health_knows_what_was_applied_and_the_context():
    controller, rig = build("optimizer"), Rig(1e-3)
    for _ in range(500):
        applied = np.minimum(controller.ask(), [0.35, 1])
        controller.tell(*rig(applied), applied=applied)
    first = controller.health.findings[0]
    assert (first.kind, first.channels) == ("actuator", (0,)) and "0.35" in first.problem

    controller = Controller.of(Optimizer(Box(0, 1), 0, x0=[0.2], context=1), seed=1)
    for wind in np.sin(np.arange(2000) / 100):
        controller.tell((controller.ask(context=wind)[0] - 0.5 - 0.2 * wind) ** 2)
    assert controller.health.tracking, controller.health
    assert controller.history()["context"][-1] == wind


def team(shared, **options):
    def plant(x):
        return [(x[0] - 2) ** 2, (x[1] - 1) ** 2], [x[0] + x[1] - 1.5]

    probes = [None, None] if shared else [SquareProbe([f], 0.05) for f in (25, 50)]
    agents = [Agent(n, Box(0, 1), [0.5], [0], probe=p) for n, p in zip("ab", probes, strict=True)]
    return decentralized(Plant(plant, 2, 1), agents, probe=shared, gains=GAINS, **options), plant


@pytest.mark.parametrize("shared", [None, SquareProbe([25, 50], 0.05), CodeProbe(2, 0.01, 0.05)])
def test_agents_that_run_alone_give_the_inputs_of_the_whole_loop(shared, tmp_path):
    loop, plant = team(copy.copy(shared))
    agents, asked = [Controller.of(loop[name], period=0.01) for name in "ab"], []
    for step in range(4000):
        asked.append(np.concatenate([agent.ask() for agent in agents]))
        costs, g = plant(asked[-1])
        for agent, cost in zip(agents, costs, strict=True):
            agent.tell(cost, g)
        if step == 1001:
            agents[0].save(tmp_path / "a.json")
            agents = [Controller.load(tmp_path / "a.json", diagram=loop["a"]), copy.copy(agents[1])]
    run = pz.simulate(loop, 40, dt=0.01, points="all")
    assert np.array(asked) == pytest.approx(run["x_hat"][:-1], abs=1e-12)
    assert agents[1].multipliers == pytest.approx(0.9, abs=0.02)
    assert agents[0].health.settled and agents[1].health.settled


def test_a_block_of_an_agent_can_be_set_and_its_checkpoint_knows(tmp_path):
    loop = team(None)[0]
    agent = Controller.of(loop["a"])
    agent.set("probe", amplitude=0.01)
    agent.save(tmp_path / "a.json")
    agent = Controller.load(tmp_path / "a.json", diagram=loop["a"])
    assert abs(agent.ask() - agent.x) == pytest.approx(0.01)


def test_agents_with_broadcast_multipliers_run_alone_too():
    loop, plant = team(None, multipliers="broadcast")
    run = pz.simulate(loop, 40, dt=0.01, points="all")
    agents, asked = [Controller.of(loop[name], period=0.01) for name in "ab"], []
    for price in run["lambda"][:-1]:
        asked.append(np.concatenate([agent.ask() for agent in agents]))
        costs, g = plant(asked[-1])
        for agent, cost in zip(agents, costs, strict=True):
            agent.tell(cost, g, **{"lambda": price})
    assert np.array(asked) == pytest.approx(run["x_hat"][:-1], abs=1e-12)
    assert agents[0].health.settled and agents[1].health.settled


def test_a_controller_with_little_room_for_each_channel_still_comes_to_a_verdict(monkeypatch):
    monkeypatch.setattr(history, "MOST_VALUES", 1)  # 400 rows, which are under ten frames
    n = 30
    controller = Controller.of(Optimizer(Box(0, 1), 0, x0=np.full(n, 0.2)), seed=1)
    drive(controller, lambda u: (((u - 0.6) ** 2).sum(), []), 3000)
    assert controller.health.settled, controller.health
