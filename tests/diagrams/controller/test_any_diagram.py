"""`Controller.of`, and copies of a controller."""

import copy
import pickle
from pathlib import Path

import numpy as np
import pytest

import ppdzd_blocks as pz
from ppdzd_blocks.blocks import Box, Delay, LowPass, Noise, Plant
from ppdzd_blocks.diagrams import Controller

SAMPLE = Path(__file__).with_name("data") / "controller_v1_of_diagram.json"


class Descent(pz.Block):
    """Moves x against f, while the reading is valid."""

    inputs, outputs, period = {"f": 1, "valid": 1}, {"y": 1}, 0.5

    def update(self, f, valid, state):
        state -= 0.25 * f * valid


def descent(valid=True, offset=0.0):
    d = pz.Diagram()
    x = d.add(Descent(), "descent")
    d.wire(x, f=d.input("f") >> d.add(Delay(0.5), "late"))
    d.wire(x, valid=d.input("valid", default=1) if valid else d.CONSTANT(1.0))
    d.input("g", width=2)
    d.output("x", x)
    d.output("x_hat", (x + d.input("offset", default=offset)) >> d.add(Noise(0.01, 0.5), "noise"))
    return d


def drive(controller, steps):
    inputs = []
    for _ in range(steps):
        inputs.append(u := controller.ask())
        controller.tell(float(np.sum(u)) - 3, [0, u[0]])
    return np.array(inputs)


def test_it_gives_the_inputs_of_the_diagram_run_around_a_plant():
    loop = pz.Diagram()
    inner = loop.add(descent(), "inner")
    plant = inner.x_hat >> loop.add(Plant(lambda x: (x[0] - 3, [0, x[0]]), 1, 2))
    loop.wire(inner, f=plant.f, g=plant.g)
    loop.set("inner.noise", sigma=0)
    run = pz.simulate(loop, 30, record=["inner.x_hat"], points="all")
    controller = Controller.of(inner)
    assert np.array_equal(drive(controller, 60), run["inner.x_hat"][:-1])
    assert controller.x == pytest.approx([3])


def test_the_seed_is_fresh_unless_it_is_given():
    first = [Controller.of(descent(), seed=seed).ask()[0] for seed in (None, None, 1, 1)]
    assert len(set(first)) == 3


def test_keywords_hold_until_given_again_but_valid_is_for_one_reading():
    controller = Controller.of(descent())
    asked = [controller.ask(**given)[0] for given in ({}, {"offset": 5}, {}, {"offset": None})]
    assert np.subtract(asked, asked[0]) == pytest.approx([0, 5, 5, 0])
    controller.tell(4.0, [0, 0], valid=0, offset=2)
    assert (controller.x, controller.skipped) == ([0], 1)
    assert controller.ask() == pytest.approx([2], abs=0.1)
    controller.tell(4.0, [0, 0])
    assert (controller.x, controller.measurements) == ([-1], 1)
    with pytest.raises(TypeError, match="did you mean 'offset'"):
        controller.ask(ofset=1)
    with pytest.raises(ValueError, match="offset has 2 values"):
        controller.ask(offset=[1, 2])


@pytest.mark.parametrize("valid", [True, False])
def test_a_missing_reading_is_marked_or_else_asked_for_again(valid):
    controller = Controller.of(descent(valid))
    first = controller.ask()
    controller.tell(1.0, [np.nan, 0])
    assert (controller.x, controller.skipped) == ([0], 1)
    assert np.array_equal(controller.ask(), first) is not valid


def test_an_input_with_no_default_must_be_given():
    controller = Controller.of(descent(offset=None))
    with pytest.raises(ValueError, match=r"as in ask\(offset=...\)"):
        controller.ask()
    assert controller.ask(offset=7) == pytest.approx([7], abs=0.1)


def test_diagrams_that_cannot_be_stepped_are_refused():
    d = pz.Diagram()
    with pytest.raises(pz.DiagramError, match="no input f"):
        Controller.of(d)
    d.output("x_hat", d.input("f") >> d.GAIN(2, name="gain"))
    with pytest.raises(pz.DiagramError, match="x_hat depends on its input f"):
        Controller.of(d)
    d.replace("gain", LowPass(1))
    with pytest.raises(pz.DiagramError, match=r"no clock.*period="):
        Controller.of(d)
    with pytest.raises(pz.DiagramError, match=r"jumps at 0\.5 s, between two steps of 0\.2 s"):
        Controller.of(descent(), period=0.2)
    with pytest.raises(AttributeError, match="no output lam"):
        _ = Controller.of(d, period=0.1).multipliers


def test_the_stored_checkpoint_goes_on_with_its_diagram():
    """The file was saved after `ask(offset=1)` and `drive(..., 3)`, with seed 5."""
    fresh = Controller.of(descent(), seed=5)
    fresh.ask(offset=1)
    drive(fresh, 3)
    stored = Controller.load(SAMPLE, diagram=descent())
    np.testing.assert_allclose(drive(stored, 9), drive(fresh, 9), rtol=1e-12)
    with pytest.raises(ValueError, match=r"is your own.*diagram="):
        Controller.load(SAMPLE)
    with pytest.raises(ValueError, match=r"has a block _in\.valid.*diagram="):
        Controller.load(SAMPLE, diagram=descent(valid=False))


def library_only():
    d = pz.Diagram()
    d.input("g", width=2)
    d.output("x_hat", -d.input("f") >> d.add(LowPass(5)) >> d.add(Noise(0.01, 0.5)))
    return d


@pytest.mark.parametrize(
    "duplicate", [copy.copy, copy.deepcopy, lambda c: pickle.loads(pickle.dumps(c))]
)
@pytest.mark.parametrize("standard", [True, False])
def test_a_copy_is_independent_and_goes_on_alike(duplicate, standard):
    original = (
        Controller(Box(0, 1), 2, x0=[0.2, 0.2]) if standard else Controller.of(library_only())
    )
    drive(original, 13)
    original.ask()
    twin = duplicate(original)
    for controller in (twin, original):
        controller.tell(0.0, [0, 0])
    assert np.array_equal(drive(twin, 50), drive(original, 50))
    assert twin.measurements == original.measurements == 64
