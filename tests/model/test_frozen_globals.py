"""Compiling freezes globals. A run uses their values of now, or names them."""

import sys
import types

import numba
import numpy as np
import pytest
from numba.extending import register_jitable

import ppdzd_blocks as pz
from ppdzd_blocks.blocks import Plant
from ppdzd_blocks.model.kernels import kernel_of

GAIN, TABLE = 1.0, np.zeros(2)
settings = types.ModuleType("settings")
settings.OFFSET = 0.0


@numba.njit("float64(float64)")  # compiled at once, before any run sees it
def amplified(v):
    return GAIN * v


settings.amplified = amplified


@numba.njit
def cost(x):
    return settings.amplified(x[0]) + TABLE[1] + settings.OFFSET


@register_jitable
def foreign(v):
    return GAIN * v


class Scale(pz.Block):
    inputs, outputs = {"u": 1}, {"y": 1}

    @pz.kernel
    def evaluate(u, y):
        y[0] = GAIN * u[0]


def output(block, port="y", **options):
    d = pz.Diagram()
    d.signals(out=getattr(d.CONSTANT(1.0) >> d.add(block, "block"), port))
    return pz.simulate(d, 1, dt=1, **options)["out"][-1, 0]


def test_a_kernel_follows_its_global_and_compiles_once_for_each_value(monkeypatch):
    first = kernel_of(Scale(), "evaluate")
    assert output(Scale()) == 1
    with monkeypatch.context() as patch:
        patch.setattr(sys.modules[__name__], "GAIN", 2.0)
        assert output(Scale()) == 2
    assert kernel_of(Scale(), "evaluate") is first


def test_a_compiled_plant_follows_helpers_arrays_and_modules(monkeypatch):
    plant = Plant(cost, 1, 0)
    assert cost(np.ones(1)) == 1
    monkeypatch.setattr(sys.modules[__name__], "GAIN", 2.0)
    monkeypatch.setattr(settings, "OFFSET", 10.0)
    assert output(plant, "f") == 12
    TABLE[1] = 100
    assert output(plant, "f", engine="bdsim") == 112
    assert settings.amplified is amplified


def test_what_cannot_be_compiled_again_is_named(monkeypatch):
    plant = Plant(pz.kernel(lambda x: foreign(x[0])), 1, 0)
    kernel_of(plant, "evaluate")
    monkeypatch.setattr(sys.modules[__name__], "GAIN", 2.0)
    with pytest.raises(pz.DiagramError, match="GAIN has changed since numba compiled foreign"):
        output(plant, "f")
