"""Work on many blocks leaves the garbage collector as it found it."""

import gc

import pytest

from ppdzd_blocks.support.memory import MANY_BLOCKS, in_bulk


@pytest.mark.parametrize("enabled", [True, False])
def test_the_collector_is_as_before_even_after_a_failure(enabled):
    (gc.enable if enabled else gc.disable)()
    try:
        with in_bulk(MANY_BLOCKS - 1):
            assert gc.isenabled() == enabled
        with pytest.raises(KeyboardInterrupt), in_bulk(MANY_BLOCKS):
            with in_bulk(MANY_BLOCKS):
                pass
            assert not gc.isenabled()
            raise KeyboardInterrupt
        assert gc.isenabled() == enabled
    finally:
        gc.enable()
