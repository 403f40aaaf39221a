"""A damaged file in the cache of machine code is rebuilt."""

import numpy as np
import pytest

from ppdzd_blocks.blocks.plants.grid import power_flow
from ppdzd_blocks.blocks.sets.hard_set import Box
from ppdzd_blocks.engine.jit import loop
from ppdzd_blocks.model.kernels import cached_njit
from ppdzd_blocks.support.machine_code import DiskCache


@pytest.mark.parametrize(
    "damage",
    [
        lambda stored: stored[:1024] + bytes(512) + stored[1536:],
        lambda stored: stored[: len(stored) // 2],
        lambda stored: b"",
    ],
    ids=["zeroed", "truncated", "empty"],
)
def test_a_damaged_file_is_never_loaded_and_is_mended(tmp_path, monkeypatch, damage):
    monkeypatch.setenv("PPDZD_CACHE_DIR", str(tmp_path))

    def loaded():
        project, out = cached_njit(Box.project), np.zeros(1)
        project(np.array([5.0]), np.array([0.0, 1.0]), out)
        assert out == 1
        return bool(project.stats.cache_hits)

    assert not loaded()
    (path,) = tmp_path.iterdir()
    path.write_bytes(damage(path.read_bytes()))
    assert [loaded(), loaded()] == [False, True]


def test_the_loop_and_the_power_flow_use_the_same_cache():
    assert all(isinstance(f._cache, DiskCache) for f in (loop.advance, power_flow.solve))
