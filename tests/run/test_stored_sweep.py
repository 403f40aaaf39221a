"""A sweep folder that release 0.1.0 wrote."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import ppdzd_blocks as pz
from ppdzd_blocks.blocks import LowPass, Noise

SAMPLE = Path(__file__).with_name("data") / "sweep-0.1.0"


def noisy_lag(tau):
    d = pz.Diagram()
    one = d.CONSTANT(1)
    one >> d.add(LowPass(tau), "y")
    one >> d.add(Noise(1.0, 0.1), "noisy")
    return d


def test_its_files_open_and_a_sweep_resumes_in_it(tmp_path):
    folder = shutil.copytree(SAMPLE, tmp_path / "sweep")
    stored = [pz.Result.load(path) for path in sorted(folder.iterdir())]
    with pytest.warns(RuntimeWarning, match="2 of 2 .* another version saved it"):
        runs = pz.sweep(noisy_lag, [{"tau": 0.5}, {"tau": 2.0}], 1, folder=folder, points=20)
    for old, new, tau in zip(stored, runs, (0.5, 2.0), strict=True):
        np.testing.assert_allclose(old["y"][-1], 1 - np.exp(-1 / tau), rtol=0.03)
        np.testing.assert_allclose(new["y"][-1], 1 - np.exp(-1 / tau), rtol=0.03)
        np.testing.assert_allclose(old.mean("noisy"), new.mean("noisy"))
    for path in SAMPLE.iterdir():
        assert (folder / path.name).read_bytes() == path.read_bytes()
