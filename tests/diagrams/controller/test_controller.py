import json
import os
from collections import deque
from pathlib import Path

import numpy as np
import pytest

import ppdzd_blocks as pz
from ppdzd_blocks.blocks import Ball, Box, CodeProbe, InverterSet, Plant, Polytope, ProductSet
from ppdzd_blocks.diagrams import Controller, Gains, centralized, self_tuning
from ppdzd_blocks.diagrams.controller import checkpoint

DATA = Path(__file__).with_name("data")
GAINS = Gains(k_x=2, k_lambda=2, alpha_x=0.2, alpha_lambda=0.5, eps_g=0.2, washout=0.2)
FIXED = {"gains": GAINS, "amplitude": 0.05, "period": 0.005}
BOTH = pytest.mark.parametrize("options", [{}, FIXED], ids=["self-tuning", "gains"])


def corner(x):
    return (x[0] - 2) ** 2 + (x[1] - 1) ** 2, [x[0] + x[1] - 1.5]


def make(**options):
    return Controller(Box(0, 1), 1, **{"x0": [0.2, 0.2], **options})


def drive(controller, steps, noise=0.0, seed=0):
    rng, inputs = np.random.default_rng(seed), []
    for _ in range(steps):
        inputs.append(controller.ask())
        f, g = corner(inputs[-1])
        controller.tell(f + noise * rng.normal(), g + noise * rng.normal(size=1))
    return np.array(inputs)


def test_it_steps_the_self_tuning_diagram():
    run = pz.simulate(self_tuning(Plant(corner, 2, 1), Box(0, 1), x0=[0.2, 0.2]), 300, points="all")
    controller = make()
    assert np.array_equal(drive(controller, 300), run["x_hat"][:-1])
    assert controller.x == pytest.approx([1, 0.5], abs=1e-6)
    assert controller.multipliers == pytest.approx([1], abs=1e-5)


def test_with_gains_it_steps_the_papers_diagram():
    probe = CodeProbe(2, 0.005, 0.05)
    loop = centralized(Plant(corner, 2, 1), Box(0, 1), probe=probe, gains=GAINS, x0=[0.2, 0.2])
    run = pz.simulate(loop, T=25, dt=0.005, points="all")
    controller = make(**FIXED)
    assert drive(controller, 5000) == pytest.approx(run["x_hat"][:-1], abs=1e-12)
    assert controller.x == pytest.approx([0.95, 0.55], abs=0.005)
    assert controller.multipliers == pytest.approx([0.9], abs=0.02)


@BOTH
def test_asking_twice_gives_the_same_input_and_the_caller_owns_it(options):
    controller = make(**options)
    first = controller.ask()
    kept = first.copy()
    first[:] = controller.x[:] = 99
    assert np.array_equal(controller.ask(), kept)
    assert controller.x == pytest.approx([0.2, 0.2])


@BOTH
def test_bad_measurements_leave_no_trace(options):
    missing = [
        (np.nan, [0]), (None, [0]), (1.0, None), (1.0, [None]), (np.inf, [0]), (1, [-np.inf]),
        (1e308, [0]), (1.0, np.ma.masked_all(1)), (None, None),
    ]  # fmt: skip
    wrong = [(1.0, []), (1.0, [0, 0]), ([1, 2], [0]), ("1", [0]), (1.0, [1j]), (np.nan, [0, 0])]
    controller, inputs = make(**options), []
    for k in range(60):
        controller.ask()
        controller.tell(*missing[k % len(missing)])
        with pytest.raises(ValueError, match="give"):
            controller.tell(*wrong[k % len(wrong)])
        inputs.extend(drive(controller, 1))
    assert np.array_equal(inputs, drive(make(**options), 60))
    assert (controller.measurements, controller.skipped) == (60, 60)


def test_a_measurement_needs_an_input():
    controller = make()
    drive(controller, 1)
    with pytest.raises(RuntimeError, match="call ask"):
        controller.tell(1.0, [0])
    assert controller.measurements == 1


@pytest.mark.parametrize(("delay", "lost_every"), [(1, 2), (2, 3), (5, 3), (5, 7)])
def test_lost_measurements_on_a_delayed_link(delay, lost_every):
    controller, link = make(delay=delay), deque([(None, None)] * delay)
    for k in range(1200):
        link.append(corner(controller.ask()))
        arrived = link.popleft()
        controller.tell(*((None, None) if k % lost_every == 0 else arrived))
    assert controller.x == pytest.approx([1, 0.5], abs=1e-6)


def test_gains_with_a_lossy_delayed_link():
    controller, link = make(**FIXED, delay=3), deque([(None, None)] * 3)
    for k in range(6000):
        link.append(corner(controller.ask()))
        arrived = link.popleft()
        controller.tell(*((None, None) if k % 11 == 0 else arrived))
    assert controller.x == pytest.approx([0.95, 0.55], abs=0.02)


def test_each_input_is_held_for_the_settling_time():
    inputs = drive(make(period=0.1, settle=0.3), 32)
    assert np.array_equal(inputs, np.repeat(drive(make(), 8), 4, axis=0))


def test_no_constraints_and_maximize():
    controller = Controller(Box(-1, 1), 0, x0=0.9, maximize=True)
    for _ in range(100):
        controller.tell(np.cos(controller.ask() - 0.3))
    assert controller.x == pytest.approx([0.3], abs=1e-6)


@pytest.mark.parametrize(
    "options",
    [{}, FIXED, {"delay": 2, "settle": 1, "limits": (-np.inf, 0.1), "scale": 0.5, "max_move": 0.1}],
)
@pytest.mark.parametrize("noise", [0, 0.01])
def test_it_resumes_bit_for_bit_from_anywhere_in_a_frame(tmp_path, options, noise):
    path, steady, resumed = tmp_path / "state.json", make(**options), make(**options)
    for leg, steps in enumerate([0, 1, 6, 1, 1, 29, 300, 200]):
        assert np.array_equal(drive(steady, steps, noise, leg), drive(resumed, steps, noise, leg))
        resumed.save(path)
        resumed = Controller.load(path)
    assert np.array_equal(steady.x, resumed.x)
    assert np.array_equal(steady.multipliers, resumed.multipliers)
    assert resumed.measurements == 538


def test_it_resumes_between_ask_and_tell(tmp_path):
    controller = make()
    controller.tell(None, None)
    measured = corner(controller.ask())
    controller.save(tmp_path / "state")
    resumed = Controller.load(tmp_path / "state")
    controller.tell(*measured)
    resumed.tell(*measured)
    assert np.array_equal(drive(controller, 20), drive(resumed, 20))
    assert resumed.skipped == 1


@pytest.mark.parametrize("name", ["self_tuning", "gains"])
def test_the_first_file_format_still_opens(name):
    """Each file was saved after `drive(make(...), 21)`."""
    controller = Controller.load(DATA / f"controller_v1_{name}.json")
    assert controller.measurements == 21
    assert controller.x.min() > 0.2
    drive(controller, 5000 if name == "gains" else 100)
    assert controller.x == pytest.approx([0.95, 0.55] if name == "gains" else [1, 0.5], abs=0.005)


@pytest.mark.parametrize(
    "hard_set",
    [
        Box(0, np.inf),
        Ball(0.1, 2),
        Polytope(np.eye(4) + 0.1, [1, 2, 3, np.inf]),
        ProductSet(InverterSet(2, -1), Box(0, 1), Box([-np.inf], [0.3])),
    ],
    ids=repr,
)
def test_a_file_rebuilds_each_kind_of_set(tmp_path, hard_set):
    checkpoint.write(tmp_path / "set", checkpoint.describe_set(hard_set, 4))
    rebuilt = checkpoint.choose_set(checkpoint.read(tmp_path / "set"), None, 4)
    assert type(rebuilt) is type(hard_set)
    assert np.array_equal(rebuilt.data(4), hard_set.data(4))


def test_a_set_of_the_users_own_must_be_given_again(tmp_path):
    class Mine(Box):
        pass

    controller, path = Controller(Mine(0, 1), 1, x0=[0.2, 0.2]), tmp_path / "state"
    drive(controller, 11)
    controller.save(path)
    with pytest.raises(ValueError, match="hard_set="):
        Controller.load(path)
    with pytest.raises(ValueError, match="another hard set"):
        Controller.load(path, hard_set=Mine(0, 2))
    assert np.array_equal(Controller.load(path, hard_set=Mine(0, 1)).ask(), controller.ask())


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[:-200], "damaged"),
        (lambda text: text.replace("0.2", "0.3", 1), "damaged"),
        (lambda text: text.replace('"version": 1', '"version": 99'), "upgrade"),
        (lambda text: "", "not a Controller's"),
        (lambda text: json.dumps([1, 2]), "not a Controller's"),
    ],
)
def test_a_damaged_file_is_refused(tmp_path, damage, message):
    path = tmp_path / "state"
    path.write_text(damage((DATA / "controller_v1_self_tuning.json").read_text()))
    with pytest.raises(ValueError, match=message):
        Controller.load(path)


@pytest.mark.parametrize(("key", "value"), [("probe/row", [8]), ("primal/point", [0.5])])
def test_a_state_that_does_not_fit_is_refused(tmp_path, key, value):
    saved = checkpoint.read(DATA / "controller_v1_self_tuning.json")
    saved["states"][key] = value
    checkpoint.write(tmp_path / "state", saved)
    with pytest.raises(ValueError, match=key):
        Controller.load(tmp_path / "state")


def test_a_failed_save_keeps_the_old_file(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError("no space left")

    controller, path = make(), tmp_path / "state"
    controller.save(path)
    drive(controller, 5)
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="no space"):
        controller.save(path)
    assert Controller.load(path).measurements == 0
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"gains": GAINS}, "amplitude"),
        ({"x0": [0, 2]}, "outside the hard set"),
        ({**FIXED, "max_move": 0.1}, "max_move belongs"),
        ({**FIXED, "period": 1}, "period of at most 0.2"),
        ({**FIXED, "gains": {"k_x": 1}}, "give a Gains"),
    ],
)
@pytest.mark.filterwarnings("ignore:The time scales")
def test_bad_arguments(options, message):
    with pytest.raises(pz.DiagramError, match=message):
        make(**options)
