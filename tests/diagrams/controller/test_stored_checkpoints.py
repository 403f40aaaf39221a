"""Checkpoints of format 1 go on with the very inputs that their release asked for next."""

import json
from pathlib import Path

import numpy as np
import pytest

from ppdzd_blocks.blocks import HardSet
from ppdzd_blocks.diagrams import Controller

FOLDER = Path(__file__).with_name("data") / "checkpoints-1"
NAMES = sorted(path.name.removesuffix(".next.json") for path in FOLDER.glob("*.next.json"))


class Budget(HardSet):
    width = 2

    def __init__(self, budget):
        self.budget = budget

    def data(self, n):
        return [self.budget]

    def shrink(self, reach):
        return Budget(self.budget - sum(reach))

    @staticmethod
    def project(v, data, out):
        out[:] = v - max(v.sum() - data[0] + 1e-14 * np.abs(v).sum(), 0) / v.size


def test_there_is_a_sample_of_every_kind():
    assert len(NAMES) == 9


@pytest.mark.parametrize("name", NAMES)
def test_it_asks_for_the_same_inputs(name):
    """Beside each checkpoint: the next 50 inputs, and the noisy measurements that they got."""
    given = {"hard_set": Budget(1.2)} if name == "own_set" else {}
    controller = Controller.load(FOLDER / f"{name}.json", **given)
    after = json.loads((FOLDER / f"{name}.next.json").read_text())
    assert len(after["inputs"]) == 50
    for u, (f, g) in zip(after["inputs"], after["measurements"], strict=True):
        np.testing.assert_allclose(controller.ask(), u, rtol=1e-12, atol=1e-14)
        controller.tell(f, g)
    np.testing.assert_allclose(controller.multipliers, after["multipliers"], rtol=1e-10)


def test_a_checkpoint_of_format_2_keeps_its_history_and_its_fallback():
    """It was saved 100 measurements after g had frozen, with the optimum at (1, 0.5)."""
    controller = Controller.load(FOLDER.with_name("controller_v2_frozen.json"))
    assert controller.health.kinds[0] == "frozen_sensor" and controller.history().steps == 160
    assert np.array_equal(controller.ask(), [0.1, 0.1])
    for _ in range(500):
        u = controller.ask()
        controller.tell((u[0] - 2) ** 2 + (u[1] - 1) ** 2, [u.sum() - 1.5])
    np.testing.assert_allclose(controller.x, [1, 0.5], atol=1e-3)
