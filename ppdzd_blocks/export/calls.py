"""The calls of a step as lines of C."""

from __future__ import annotations

import itertools
from collections.abc import Iterable

from ppdzd_blocks.compiler.layout import TIMES, Span
from ppdzd_blocks.compiler.program import Call, _clear, _copy
from ppdzd_blocks.compiler.schedule import Task
from ppdzd_blocks.export.interface import Interface
from ppdzd_blocks.export.memory import Memory
from ppdzd_blocks.export.translate.expressions import translatable
from ppdzd_blocks.export.translate.scope import Scope
from ppdzd_blocks.export.translate.text import indented
from ppdzd_blocks.export.translate.unit import Unit
from ppdzd_blocks.export.translate.values import ARRAY, FLOAT, Kind, Untranslatable
from ppdzd_blocks.model.kernels import Kernel, arguments, compiles
from ppdzd_blocks.stock.form import StockForm
from ppdzd_blocks.support.errors import DiagramError


class Calls:
    """Translates every kernel of a plan, and tells `memory` what each reads and writes."""

    def __init__(self, interface: Interface, memory: Memory, unit: Unit) -> None:
        self._memory, self._functions = memory, dict[Kernel, Scope]()
        calls = interface.plan.calls()
        kernels = {c.kernel: c.task for c in reversed(calls) if c.kernel not in (_copy, _clear)}
        while True:
            for kernel, task in reversed(kernels.items()):
                self._functions[kernel] = _translated(unit, kernel, task)
            if unit.settled():
                break
        self._failures: dict[Task | None, str] = {}
        for call in calls:
            function = self._functions.get(call.kernel)
            written = function.written if function else {"target"}
            for name, span in zip(arguments(call.kernel), call.spans, strict=True):
                if name not in TIMES:
                    memory.note(span, written=name in written)
            if call.when:
                memory.note(call.when)
            if call.task and function and _may_fail(function) and call.task not in self._failures:
                self._failures[call.task] = interface.status(
                    f"{call.task.name}_failed", _failure(call.task)
                )

    def lines(self, calls: Iterable[Call]) -> list[str]:
        lines = []
        for when, gated in itertools.groupby(calls, lambda call: call.when):
            body = []
            for task, own in itertools.groupby(gated, lambda call: call.task):
                body += [f"// {_title(task)}", *(line for c in own for line in self._call(c))]
            test = f"if ({self._memory.item(when.start)} != 0) {{" if when else ""
            lines += [test, *indented(body), "}"] if when else body
        return lines

    def copy(self, source: Span, target: Span) -> list[str]:
        memory, lines = self._memory, []
        for _, piece in memory.pieces(source):
            to = memory.pointer(Span(target.start + piece.start - source.start, piece.size))
            lines.append(f"memmove({to}, {memory.pointer(piece)}, {piece.size} * sizeof(double));")
        return lines

    def _call(self, call: Call) -> list[str]:
        memory = self._memory
        if call.kernel is _copy:
            return self.copy(*call.spans)
        if call.kernel is _clear:
            return [f"fill({memory.view(call.spans[0])}, 0.0);"]
        function = self._functions[call.kernel]
        named = zip(arguments(call.kernel), call.spans, strict=True)
        values = [name if name in TIMES else memory.view(span) for name, span in named]
        code = f"{function.name}({', '.join(values + ['&guard'] * function.guarded)})"
        if not _may_fail(function):
            return [f"{code};"]
        gives_status = bool(function.returns and function.returns.is_whole)
        tests = [f"{code} != 0"] * gives_status + ["guard.failed"] * function.guarded
        failing = [f"if ({' || '.join(tests)}) {{", f"    return {self._failures[call.task]};", "}"]
        return [f"{code};"] * (not gives_status) + failing


def _may_fail(function: Scope) -> bool:
    return function.guarded or bool(function.returns and function.returns.is_whole)


def _title(task: Task | None) -> str:
    if task is None:
        return "the diagram"
    if task.name.startswith("_in."):
        return f"the input {task.name.removeprefix('_in.')}"
    return f"{task.name} ({type(task.node.block).__name__})"


def _failure(task: Task) -> str:
    if task.form.role == "actuator":
        return f"{_title(task)} was given a point outside the hard set, and did not pass it on."
    return f"{_title(task)} failed. Simulate it with the same inputs for the cause."


def _translated(unit: Unit, kernel: Kernel, task: Task | None) -> Scope:
    source = translatable(kernel) if compiles(kernel) else None
    try:
        if source is None:
            raise Untranslatable(_why_not_compiled(task))
        function = unit.function(
            source, [FLOAT if a in TIMES else ARRAY for a in arguments(kernel)]
        )
        if function.returns and function.returns.kind > Kind.INT:
            raise Untranslatable("a kernel writes its outputs in place: return None or a status")
    except Untranslatable as error:
        place = f"\n  {error.place}" if error.place else ""
        raise DiagramError(f"cannot export {_title(task)}: {error}{place}") from None
    return function


def _why_not_compiled(task: Task | None) -> str:
    form = task.form if task else None
    if form is not None and form.role == "plant":
        return "this plant runs in Python: export the controller, and wire the plant to its ports"
    if isinstance(form, StockForm):
        return "this block of bdsim's runs in Python: replace it by a Block with a @kernel"
    return (
        "it calls plain Python: mark its kernels, and any function or hard set's project that you "
        "gave it, with @kernel"
    )
