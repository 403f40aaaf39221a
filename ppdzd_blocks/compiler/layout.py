"""Place every array of a run in one flat buffer."""

from __future__ import annotations

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ppdzd_blocks.compiler.netlist import Pin
from ppdzd_blocks.compiler.schedule import Schedule, Task
from ppdzd_blocks.model.block import View
from ppdzd_blocks.support.checks import Array

LINE = 8  # floats in a cache line; recording takes half as long over whole lines
VECTOR = 4  # floats that one instruction takes; an array as long is aligned for it
HEADER = LINE  # t, dt, t_mid, the stage and LOCKED
TIMES = {"t": 0, "dt": 1, "t_mid": 2}  # where in the header these numbers are
LOCKED = 4  # where in it the solver asks the switches to keep their modes inside a step


class Span(NamedTuple):
    start: int
    size: int

    @property
    def stop(self) -> int:
        return self.start + self.size


def _whole_lines(size: int) -> int:
    return -(-size // LINE) * LINE


def _aligned_zeros(size: int) -> Array:
    room = np.zeros(size + LINE)
    start = -room.ctypes.data // room.itemsize % LINE
    return room[start : start + size]


class Layout:
    """The buffer: times, continuous states, recorded wires, other wires, rates, and the rest.

    `recorded` is one stretch that holds every recorded channel, and `running` its extremes and
    integral over the current row. With `share`, an output that is a view of an input or of a
    continuous state that never jumps takes no room. Behind a gate, "first <state>" keeps each
    state's start.
    """

    def __init__(self, schedule: Schedule, recorded: Collection[Pin], *, share: bool) -> None:
        self.schedule = schedule
        self._spans: dict[tuple[str, str], Span] = {}
        self._end = HEADER
        tasks = list(schedule.tasks.values())
        self._shared = {
            (task.name, port): view
            for task in tasks
            for port, view in task.views.items()
            if share and not (view.of in task.states and (task.form.update or task.event))
            if not (task.node.gate and view.of in (*task.form.inputs, "joined"))  # it must hold
        }
        read = {pin for task in tasks for pin in task.node.sources.values()}
        # A join that is only recorded is never carried out: the recorder reads its parts.
        self.unjoined = {
            name
            for (name, port), view in self._shared.items()
            if view == View("joined") and schedule.tasks[name].node.block.nout == 1
            if Pin(name, port) not in read
        }

        wanted = [self._root(*part)[0] for pin in recorded for part in self._parts(pin)]
        shown = set(wanted)  # recorded states go last, next to the recorded wires
        moving = [task for task in tasks if task.form.derivative is not None]
        moving.sort(key=lambda task: any((task.name, state) in shown for state in task.states))
        continuous = [(task, state) for task in moving for state in task.states]
        for task, state in continuous:
            self._place((task.name, state), task.arrays[state].size)
        self.states = Span(HEADER, self._end - HEADER)
        others = [self._root(t.name, port)[0] for t in tasks for port in t.form.outputs]
        self._place_all(wanted + others)
        self._end = _whole_lines(self._end)
        self.rates = Span(self._end, self.states.size)
        for task, state in continuous:
            self._place((task.name, f"d_{state}"), task.arrays[state].size)
        for task in tasks:
            unwired = [port for port in task.form.inputs if port not in task.node.sources]
            joined = ["joined"] * task.names("joined")
            self._place_all(
                [self._root(task.name, n)[0] for n in (*task.arrays, *unwired, *joined)]
            )

        starts = {
            (task.name, f"first {name}"): task.arrays[name]
            for task in tasks
            if task.node.gate
            for name in (*task.states, *task.form.memory)
        }
        for key, value in starts.items():
            self._place(key, value.size)

        places = np.concatenate([np.zeros(0, dtype=np.int64), *map(self.columns, recorded)])
        first = int(places.min()) // LINE * LINE if places.size else HEADER
        self.recorded = Span(first, _whole_lines(int(places.max(initial=first - 1)) + 1) - first)
        self._end = _whole_lines(self._end)
        self.running = self._place(("", "running"), 3 * self.recorded.size)
        self.step_start = self._place(("", "start"), self.states.size)

        self.buffer = _aligned_zeros(self._end)
        for task in tasks:
            for name, value in {**task.arrays, **task.constants}.items():
                self.array(task, name)[:] = value
        for (block, name), value in starts.items():
            self.array(schedule.tasks[block], name)[:] = value

    def span(self, task: Task, name: str) -> Span:
        """Where a block's port, state or other array is."""
        if own := self._spans.get((task.name, name)):
            return own
        key, start = self._root(task.name, name)
        return Span(self._spans[key].start + start, self._size(task, name))

    def array(self, task: Task, name: str) -> Array:
        span = self.span(task, name)
        return self.buffer[span.start : span.stop]

    def is_shared(self, task: Task, port: str) -> bool:
        return (task.name, port) in self._shared

    def columns(self, pin: Pin) -> NDArray[np.int64]:
        """Where each channel of an output is."""
        spans = [self.span(self.schedule.tasks[name], port) for name, port in self._parts(pin)]
        return np.array([i for span in spans for i in range(span.start, span.stop)], dtype=np.int64)

    def _parts(self, pin: Pin) -> list[tuple[str, str]]:
        if pin.block in self.unjoined:
            return [(pin.block, port) for port in self.schedule.tasks[pin.block].form.inputs]
        return [pin]

    def _root(self, block: str, name: str) -> tuple[tuple[str, str], int]:
        """The array that owns the memory of this one, and the offset in it."""
        start = 0
        while True:
            task = self.schedule.tasks[block]
            if name in task.node.sources:
                block, name = task.node.sources[name]
            elif view := self._shared.get((block, name)):
                name, start = view.of, start + view.start
            elif name == "joined" and len(task.form.inputs) == 1:
                (name,) = task.form.inputs
            else:
                return (block, name), start

    @staticmethod
    def _size(task: Task, name: str) -> int:
        if name == "joined":
            return sum(task.setup.widths[port] for port in task.form.inputs)
        return task.setup.widths[name] if name in task.setup.widths else task.arrays[name].size

    def _place(self, key: tuple[str, str], size: int) -> Span:
        span = self._spans[key] = Span(self._end, size)
        self._end += size
        return span

    def _place_all(self, keys: list[tuple[str, str]]) -> None:
        for key in keys:
            if key not in self._spans:
                size = self._size(self.schedule.tasks[key[0]], key[1])
                self._end += -self._end % VECTOR if size >= VECTOR else 0
                self._place(key, size)
