import numpy as np

import ppdzd_blocks as pz
from ppdzd_blocks.blocks import Box, Plant
from ppdzd_blocks.diagrams.loops.optimizer import adaptive


def test_it_finds_a_known_optimum_and_its_multiplier():
    plant = Plant(lambda x: ((x[0] - 2) ** 2 + (x[1] - 1) ** 2, [x[0] + x[1] - 1.5]), 2, 1)
    run = pz.simulate(adaptive(plant, Box(0, 1), x0=[0.2, 0.2]), T=40)
    assert np.allclose(run["x"][-1], [1, 0.5], atol=1e-6)
    assert np.allclose(run["lambda"][-1], 1, atol=1e-4)
