"""A figure that follows a run in progress: `Simulation.scope`."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable, Sequence
from typing import Any

from matplotlib import pyplot
from matplotlib.backend_bases import FigureManagerBase

from ppdzd_blocks.plots.against_time import NEAR, _draw
from ppdzd_blocks.plots.panel import panels_of
from ppdzd_blocks.plots.style import Sheet
from ppdzd_blocks.results.envelope import BINS
from ppdzd_blocks.results.result import Result
from ppdzd_blocks.results.selection import end_of

FRAME_SECONDS = 0.1  # no two frames are closer than this
DRAWING_SHARE = 0.2  # of the wall clock's time, the most that frames take from the run
WIDTH = 5.0  # inches


class LiveScope:
    """The panels of `Result.plot`, drawn anew as the run goes on.

    Where matplotlib's backend has windows, it opens one. A notebook gets a picture that is replaced
    in place. With neither, it is a figure to save, brought up to date after each advance.
    """

    def __init__(self, result: Callable[[], Result], signals: Sequence[Any]) -> None:
        run, self._signals = result(), signals
        panels = panels_of(run, {"": run}, signals, None)
        self._sheet = Sheet(None, len(panels), (WIDTH, 0.6 + 1.2 * len(panels)), 0)
        self._sheet.axes[-1].set_xlabel("Time (s)", **self._sheet.font)
        self.figure, self._next = self._sheet.figure, 0.0
        self._plot(run)
        self._show = self._open()

    def refresh(self, result: Callable[[], Result], *, last: bool = False) -> None:
        """Draw a frame if one is due. The `last` of an advance always is."""
        began = time.monotonic()
        if last or (self._show is not None and began >= self._next):
            self._plot(result())
            if self._show is not None:
                self._show()
            self._next = began + max((time.monotonic() - began) / DRAWING_SHARE, FRAME_SECONDS)

    def _plot(self, run: Result) -> None:
        panels = panels_of(run, {"": run}, self._signals, None)
        for axes, panel in zip(self._sheet.axes, panels, strict=True):
            for artist in (*axes.lines, *axes.collections):
                artist.remove()
            axes.relim()
            if run.t.size:
                _draw(axes, panel, (0.0, end_of(run)), 1.0, 1.0, BINS // 3, NEAR)
            axes.set_ylabel(panel.axis_label("", len(panels)), **self._sheet.font)
            self._sheet.legend(axes, panel.entries(None))

    def _open(self) -> Callable[[], None] | None:
        """Put the figure before the user, and return what shows its later frames."""
        figure: Any = self.figure
        if "ipykernel" in sys.modules and "inline" in pyplot.get_backend():
            from IPython.display import display

            handle = display(figure, display_id=True)
            return lambda: handle.update(figure)
        figure.adopt()
        manager = figure.canvas.manager
        if manager is None or type(manager) is FigureManagerBase:  # a backend with no windows
            pyplot.close(figure)
            return None
        manager.show()

        def show() -> None:
            if pyplot.fignum_exists(manager.num):
                figure.canvas.draw_idle()
                figure.canvas.flush_events()

        return show
