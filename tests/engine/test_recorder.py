"""The rows of a run that is stopped while they are being merged."""

import sys

import numpy as np
import pytest

import ppdzd_blocks as pz
from ppdzd_blocks.engine.recorder import Recorder


@pytest.mark.parametrize("lines", range(1, 30))
def test_ctrl_c_on_any_line_of_a_merge_leaves_true_rows(lines):
    d = pz.Diagram()
    d.signals(time=d.TIME())
    countdown = iter(range(lines, -1, -1))

    def interrupt(frame, event, _):
        if frame.f_code is not Recorder.merge.__code__:
            return None
        if event == "line" and next(countdown) == 0:
            raise KeyboardInterrupt
        return interrupt

    before = sys.gettrace()
    sys.settrace(interrupt)
    try:
        with pytest.raises(pz.Interrupted) as caught:
            pz.simulate(d, T=1000, dt=0.001)
    finally:
        sys.settrace(before)
    run = caught.value.partial
    assert (np.diff(run.t) > 0).all()
    for values in (run["time"], run.low("time")):
        np.testing.assert_allclose(values[:, 0], run.t)
    np.testing.assert_allclose(run.high("time")[:-1, 0], run.t[1:] - 0.001, atol=1e-9)
