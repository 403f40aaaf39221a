"""The engine's one buffer as named C arrays: those that change, and those that are constant."""

from __future__ import annotations

import bisect
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ppdzd_blocks.compiler.layout import Layout, Span
from ppdzd_blocks.compiler.schedule import Task
from ppdzd_blocks.export.translate.text import Names
from ppdzd_blocks.export.translate.values import digits
from ppdzd_blocks.support.checks import Array

GROUPS = {
    "state": "What the blocks remember from one period to the next.",
    "wire": "The blocks' outputs in this period.",
    "work": "The inputs as last taken, and scratch.",
}


@dataclass
class Member:
    """An array. It is in its `group` of the state if something writes it, and else a parameter."""

    name: str
    span: Span
    group: str
    start: Array
    used: bool = False
    written: bool = False

    @property
    def code(self) -> str:
        return f"s->{self.group}.{self.name}" if self.written else f"parameters.{self.name}"


class Memory:
    """First `note` every span that the code touches, and then ask for their C."""

    def __init__(self, layout: Layout) -> None:
        found = [
            (layout.span(task, name), rank, f"{task.name}_{name}", group)
            for task in layout.schedule.tasks.values()
            for rank, (group, names) in enumerate(_arrays(layout, task))
            for name in names
        ]
        names, self.members = Names(), list[Member]()
        # An output may be only another name for part of an array, which then comes first.
        for span, _, name, group in sorted(found, key=lambda f: (f[0].start, -f[0].size, f[1])):
            if span.size and (not self.members or span.start >= self.members[-1].span.stop):
                start = layout.buffer[span.start : span.stop]
                self.members.append(Member(names.new(name), span, group, start))
        self._starts = [member.span.start for member in self.members]

    def pieces(self, span: Span) -> Iterator[tuple[Member, Span]]:
        """The parts of a span that lie in each array."""
        start = span.start
        while start < span.stop:
            member = self.members[bisect.bisect_right(self._starts, start) - 1]
            yield member, Span(start, min(span.stop, member.span.stop) - start)
            start = member.span.stop

    def note(self, span: Span, *, written: bool = False) -> None:
        for member, _ in self.pieces(span):
            member.used = True
            member.written |= written

    def pointer(self, span: Span) -> str:
        ((member, _),) = self.pieces(span)
        offset = span.start - member.span.start
        return member.code + f" + {offset}" * bool(offset)

    def item(self, place: int, index: str = "") -> str:
        ((member, _),) = self.pieces(Span(place, 1))
        offset = place - member.span.start
        return f"{member.code}[{' + '.join(filter(None, [str(offset or ''), index])) or 0}]"

    def view(self, span: Span) -> str:
        """The span as the `array` that a kernel takes."""
        if not span.size:
            return "EMPTY"
        ((member, _),) = self.pieces(span)
        whole = span == member.span
        return f"ALL({member.code})" if whole else f"view({self.pointer(span)}, {span.size})"

    def changing(self, group: str | None = None) -> list[Member]:
        return [m for m in self.members if m.written and group in (None, m.group)]

    def constant(self) -> list[Member]:
        return [member for member in self.members if member.used and not member.written]

    def starting(self) -> list[Member]:
        """Those that change, and start with other bits than zero's."""
        return [member for member in self.changing() if member.start.view(np.int64).any()]


def constant_struct(name: str, members: list[Member]) -> list[str]:
    """The definition of a constant with each member's values at the start."""
    fields = [f"    double {member.name}[{member.span.size}];" for member in members]
    values = []
    for member in members:
        numbers = member.start[: max(1, len(np.trim_zeros(member.start.view(np.int64), "b")))]
        texts = list(map(digits, numbers.tolist()))
        if sum(map(len, texts)) + 2 * len(texts) + len(member.name) < 88:
            values.append(f"    .{member.name} = {{{', '.join(texts)}}},")
        else:
            step = 90 // (max(map(len, texts)) + 2)
            rows = (", ".join(texts[i : i + step]) for i in range(0, len(texts), step))
            values += [f"    .{member.name} = {{", *(f"        {row}," for row in rows), "    },"]
    return ["static const struct {", *fields, f"}} {name} = {{", *values, "};", ""]


def _arrays(layout: Layout, task: Task) -> list[tuple[str, list[str]]]:
    """A block's arrays by group, with the best names for shared memory first."""
    form = task.form
    kept = [*task.states, *form.memory]
    outputs = [] if task.name in layout.unjoined else list(form.outputs)
    rates = [f"d_{state}" for state in task.states if form.derivative is not None]
    firsts = [f"first {name}" for name in kept if task.node.gate]
    unwired = [port for port in form.inputs if port not in task.node.sources]
    return [
        ("state", kept),
        ("wire", [port for port in outputs if not layout.is_shared(task, port)]),
        ("work", [*task.arrays, *rates, *firsts, *unwired]),
        ("work", ["joined"] * task.names("joined")),
    ]
