"""Hard sets, feeders and the arrays of blocks never change once they are built."""

import copy
import pickle

import numpy as np
import pytest

import ppdzd_blocks as pz
from ppdzd_blocks import blocks as b

SETS = {
    "box": lambda: b.Box(0, np.array([1.0, 2.0])),
    "ball": lambda: b.Ball([0, 0], 2),
    "inverter": lambda: b.InverterSet(2, -1),
    "polytope": lambda: b.Polytope(np.vstack([np.eye(2), -np.ones(2)]), 1),
    "product": lambda: b.ProductSet(b.Box(0, 1), b.Ball([0], 1)),
}
BLOCKS = [
    lambda v: b.SquareProbe(v, v, delay=v),
    lambda v: b.SineProbe(v, v),
    lambda v: b.CodeProbe(2, 1, v),
    lambda v: b.Limits(-v, v),
    lambda v: b.AugmentedMultiplier(v),
    lambda v: b.ProjectionIntegrator(b.Box(-v, v), v, v, v),
    lambda v: b.TangentIntegrator(b.Box(-v, v), v, v),
    lambda v: b.LowPass(v, x0=v),
    lambda v: b.Washout(v),
    lambda v: b.Noise(v, 1),
    lambda v: b.MultiplicativeNoise(v, 1),
    lambda v: b.Quantizer(v),
    lambda v: b.Profile(v, v),
    lambda v: b.DynamicPlant(np.subtract, np.add, 2, 0, state0=v),
]


def public_arrays(thing):
    return {k: v for k, v in vars(thing).items() if isinstance(v, np.ndarray) and k[0] != "_"}


@pytest.mark.parametrize("make", SETS.values(), ids=SETS)
def test_a_set_refuses_every_change(make):
    for hard_set in (make(), make().shrink(np.full(2, 0.1)), copy.deepcopy(make())):
        assert not [k for k, array in public_arrays(hard_set).items() if array.flags.writeable]
        for name in (*hard_set._recipe.arguments, "width"):
            with pytest.raises(AttributeError, match="make a new one"):
                setattr(hard_set, name, 1)


@pytest.mark.parametrize("make", SETS.values(), ids=SETS)
def test_a_shrunken_set_is_still_shrunken_after_pickling(make):
    inner = make().shrink(np.array([0.1, 0.2]))
    twin = pickle.loads(pickle.dumps(inner))
    np.testing.assert_array_equal(twin.nearest([9, 9]), inner.nearest([9, 9]))
    assert not np.array_equal(twin.nearest([9, 9]), make().nearest([9, 9]))


def test_a_scaled_feeder_is_still_scaled_after_pickling():
    heavy = b.Feeder.baran_wu_69().scaled(1.5)
    assert pickle.loads(pickle.dumps(heavy)).voltages() == heavy.voltages()
    assert heavy.losses() > 2 * b.Feeder.baran_wu_69().losses()


@pytest.mark.parametrize("make", BLOCKS)
def test_the_arrays_of_a_block_are_read_only_copies(make):
    given = np.array([1.0, 2.0])
    arrays = public_arrays(make(given))
    assert given.flags.writeable
    assert [k for k, a in arrays.items() if a.flags.writeable or np.shares_memory(a, given)] == []


@pytest.mark.parametrize(
    "make",
    [
        lambda: b.Plant(abs, 1, 10**9),
        lambda: b.Plant(abs, 10**400, 0),
        lambda: b.Gradient(abs, 1, 10**9),
        lambda: b.Box(range(10**7), np.inf),
        lambda: b.share_channels([[0]], 10**9),
    ],
)
def test_an_absurd_size_is_refused_at_once(make):
    with pytest.raises(pz.DiagramError, match="the limit is 1,000,000"):
        make()
