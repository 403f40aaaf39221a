"""A diagram as a C file and its header."""

from __future__ import annotations

import itertools
import os
from pathlib import Path
from typing import Any

import numpy as np

from ppdzd_blocks.compiler.layout import Span
from ppdzd_blocks.compiler.program import Call, Clock
from ppdzd_blocks.engine.jit.loop import TINY
from ppdzd_blocks.export.calls import Calls
from ppdzd_blocks.export.interface import Interface
from ppdzd_blocks.export.memory import Memory, constant_struct
from ppdzd_blocks.export.plan import Input, Output, Phase, Plan
from ppdzd_blocks.export.translate.text import comment, indented, laid_out, string, words
from ppdzd_blocks.export.translate.unit import Unit
from ppdzd_blocks.export.translate.values import digits
from ppdzd_blocks.model.diagram import Diagram
from ppdzd_blocks.run import periodic
from ppdzd_blocks.support.files import atomic

Lines = list[str]

_OWN_NAMES = (
    "parameters", "starts", "EMPTY", "LARGEST_MEASUREMENT", "MISSING", "euler_step",
    "evaluate_outputs", "finish_period", "take_readings",
)  # fmt: skip

_PREAMBLE = """
#include <float.h>
#include <math.h>
#include <stdbool.h>
#include <stddef.h>
#include <string.h>

#if defined(__FAST_MATH__) || (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__)
#error "The checks of readings and of the hard set need NAN: compile without -ffast-math."
#endif
#if DBL_MANT_DIG < 53
#error "The margins of the hard set need doubles of 64 bits."
#endif
"""

# It points into the state, so that no compiler warns of an index in a loop that never turns.
_EMPTY = "#define EMPTY view((double *)(void *)s, 0) /* An array of no numbers. */"

_EULER = f"""\
// One Euler step. A state that has all but vanished becomes zero, since subnormals are slow.
static void euler_step(array states, array rates, double dt)
{{
    for (int32_t i = 0; i < states.size; i++) {{
        const double value = states.at[i] + dt * rates.at[i];
        states.at[i] = fabs(value) < {digits(TINY)} ? 0.0 : value;
    }}
}}
"""


def write(diagram: Diagram, path: str | os.PathLike[str], **options: Any) -> None:
    """Write the C file at `path`, and its header beside it."""
    code = Code(Plan(diagram, **options), Path(path).stem)
    with atomic(path) as source, atomic(Path(path).with_suffix(".h")) as header:
        source.write(code.source.encode())
        header.write(code.header.encode())


class Code:
    """The text of both files."""

    def __init__(self, plan: Plan, stem: str) -> None:
        self._plan, self._layout = plan, plan.layout
        self.interface = interface = Interface(plan, stem)
        self._memory = memory = Memory(plan.layout)
        public = {*interface.names.taken} - {*interface.fields.values()}
        unit = Unit([*public, *_OWN_NAMES])
        self._calls = Calls(interface, memory, unit)
        self._note_the_rest()

        functions = [*self._evaluate_outputs(), *self._finish_period(), *self._public()]
        used = words(functions)
        functions = [_EMPTY, ""] * ("EMPTY" in used) + functions
        data: Lines = []
        for name, members in (("parameters", memory.constant()), ("starts", memory.starting())):
            data += constant_struct(name, members) if members else []
        functions = _EULER.split("\n") * ("euler_step" in used) + functions
        top = [*comment(f"{interface.credit()} {stem}.h is the manual."), ""]
        top += [f'#include "{stem}.h"', *_PREAMBLE.split("\n")]
        self.source = "\n".join(
            [*top, *laid_out(unit.lines(functions)), *data, *laid_out(functions)]
        )
        self.header = interface.header(memory)

    def _note_the_rest(self) -> None:
        """Tell the memory what is touched outside the kernels."""
        written = [self._taken(port) for port in self._plan.inputs]
        written += [state for state, _ in self._integrated()] + self._loss_flags()
        for span in written:
            self._memory.note(span, written=True)
        shown = [span for port in self._plan.outputs for span in self._shown(port)]
        for span in shown + [rate for _, rate in self._integrated()]:
            self._memory.note(span)
        for port in self._plan.readings:
            self._layout.array(port.task, "value")[:] = 0.0

    def _taken(self, port: Input) -> Span:
        return self._layout.span(port.task, "value")

    def _shown(self, port: Output) -> list[Span]:
        """Where an output's channels are, in stretches that each lie in one array."""
        places = enumerate(self._layout.columns(port.pin).tolist())
        runs = (list(run) for _, run in itertools.groupby(places, lambda pair: pair[1] - pair[0]))
        spans = [Span(run[0][1], len(run)) for run in runs]
        return [piece for span in spans for _, piece in self._memory.pieces(span)]

    def _integrated(self) -> list[tuple[Span, Span]]:
        tasks = self._plan.schedule.tasks.values()
        states = [(t, s) for t in tasks if t.form.derivative is not None for s in t.states]
        pairs = [(self._layout.span(t, s), self._layout.span(t, f"d_{s}")) for t, s in states]
        return [pair for pair in pairs if pair[0].size]

    def _loss_flags(self) -> list[Span]:
        schedule = self._plan.schedule
        flags = periodic.loss_flags(schedule) if self._plan.readings else []
        return [self._layout.span(schedule.tasks[block], name) for block, name in flags]

    def _evaluate_outputs(self) -> Lines:
        shown = [span for p in self._plan.outputs if not p.late for span in self._shown(p)]
        body = [*self._phase(self._plan.ahead, "!s->ready && "), *self._require_finite(shown)]
        return self._step_function("evaluate_outputs", "All that the outputs need.", body)

    def _finish_period(self) -> Lines:
        memory, integrated = self._memory, self._integrated()
        body = self._phase(self._plan.behind, "")
        body += self._require_finite([state for state, _ in integrated], wires=True)
        for clock, calls in self._plan.updates.items():
            steps = clock.period / self._plan.period
            body += self._when(f"(s->ticks + 1) % {steps} == 0" * (steps != 1), calls)
        body += [f"euler_step({memory.view(x)}, {memory.view(v)}, dt);" for x, v in integrated]
        return self._step_function("finish_period", "The other blocks, and the next states.", body)

    def _phase(self, phase: Phase, once: str) -> Lines:
        lines = self._calls.lines(phase.first)
        due = {clock: once + self._due(clock) for clock in phase.samples}
        if phase.refresh and due:
            tests = [f"({test})" if len(due) > 1 else test for test in due.values()]
            lines += self._when(" || ".join(tests), phase.refresh)
        for clock, calls in phase.samples.items():
            lines += self._when(due[clock], calls)
        return lines + self._calls.lines(phase.last)

    def _due(self, clock: Clock) -> str:
        first = clock.offset + clock.period * max(1, -clock.offset // clock.period + 1)
        start, steps = first / self._plan.period, clock.period / self._plan.period
        return f"s->ticks >= {start}" + f" && s->ticks % {steps} == {start % steps}" * (steps != 1)

    def _when(self, test: str, calls: list[Call]) -> Lines:
        return _if(test, *self._calls.lines(calls)) if test else self._calls.lines(calls)

    def _require_finite(self, spans: list[Span], *, wires: bool = False) -> Lines:
        memory = self._memory
        places = [f"{memory.pointer(span)}, {span.size} * sizeof(double)" for span in spans]
        places += ["&s->wire, sizeof s->wire"] * (wires and bool(memory.changing("wire")))
        test = " || ".join(f"!all_below({place}, INFINITY)" for place in places)
        return _if(test, f"return {self.interface.not_finite};") if test else []

    def _step_function(self, name: str, summary: str, body: Lines) -> Lines:
        used = words(body)
        top, bottom = (digits(float(n)) for n in self._plan.period.as_integer_ratio())
        first = ["guard_flag guard = {false, 0.0};"] * ("guard" in used)
        if used & {"t", "dt", "t_mid"}:
            first.append(f"const double t = (double)s->ticks * {top} / {bottom};")
        if used & {"dt", "t_mid"}:
            first.append(f"const double dt = (double)(s->ticks + 1) * {top} / {bottom} - t;")
        first += ["const double t_mid = t + 0.5 * dt;"] * ("t_mid" in used)
        first += ["(void)s;"] * ("s" not in used)
        head = f"static int {name}({self.interface.prefix}_state *s)"
        return [f"// {summary}", *_function(head, *first, *body, f"return {self.interface.ok};")]

    def _public(self) -> Lines:
        interface = self.interface
        heads = interface.signatures()
        cases = [
            line
            for name, meaning in interface.statuses.items()
            for line in (f"case {name}:", f"    return {string(meaning[:400])};")
        ]
        explain = ["switch (status) {", *cases, "default:", '    return "No such status.";', "}"]
        return [
            *self._take_readings(),
            *_function(heads["init"], *self._init()),
            *_function(heads["output"], *self._output()),
            *_function(heads["update"], *self._update()),
            *_function(heads["explain"], *explain),
        ]

    def _field(self, port: Input | Output) -> str:
        return f"{'in' if isinstance(port, Input) else 'out'}->{self.interface.fields[port.name]}"

    def _init(self) -> Lines:
        lines = ["memset(s, 0, sizeof *s);"]
        for member in self._memory.starting():
            lines.append(
                f"memcpy({member.code}, starts.{member.name}, sizeof starts.{member.name});"
            )
        defaults = ["memset(in, 0, sizeof *in);"]
        for port in (port for port in self._plan.inputs if port.width):
            texts = list(map(digits, [np.nan] if port.default is None else port.default))
            if len(set(texts)) == 1:
                defaults.append(f"fill(ALL({self._field(port)}), {texts[0]});")
            else:
                defaults += [f"{self._field(port)}[{i}] = {text};" for i, text in enumerate(texts)]
        return lines + _if("in != NULL", *defaults)

    def _check(self, ports: list[Input]) -> Lines:
        """Refuse to go on after a failure, or with an input that cannot be missing and is."""
        required = [self._field(port) for port in ports if port.default is None]
        test = " || ".join(f"!all_below({name}, sizeof {name}, INFINITY)" for name in required)
        lines = _if(f"s->status != {self.interface.ok}", "return s->status;")
        return lines + (_if(test, f"return {self.interface.bad_input};") if test else [])

    def _moved(self, function: str, port: Input) -> str:
        name = self._field(port)
        return f"{function}({self._memory.pointer(self._taken(port))}, {name}, sizeof {name})"

    def _evaluate(self) -> Lines:
        failed = _if(f"s->status != {self.interface.ok}", "return s->status;")
        return ["s->status = evaluate_outputs(s);", "s->ready = true;", *failed]

    def _output(self) -> Lines:
        early = [port for port in self._plan.inputs if port.early and port.width]
        stale = " || ".join(["!s->ready", *(f"{self._moved('memcmp', p)} != 0" for p in early)])
        lines = ["(void)in;"] * (not early) + self._check(early)
        lines += _if(stale, *(f"{self._moved('memcpy', p)};" for p in early), *self._evaluate())
        for port in self._plan.outputs:
            done = 0
            for span in self._shown(port):
                to, pointer = (
                    self._field(port) + f" + {done}" * bool(done),
                    self._memory.pointer(span),
                )
                lines.append(f"memcpy({to}, {pointer}, {span.size} * sizeof(double));")
                done += span.size
        lines += ["(void)out;"] * (not any(port.width for port in self._plan.outputs))
        return [*lines, f"return {self.interface.ok};"]

    def _update(self) -> Lines:
        plan, ok = self._plan, self.interface.ok
        others = [port for port in plan.inputs if port.width and not port.reading]
        early, rest = ([port for port in others if port.early == e] for e in (True, False))
        lines = ["(void)in;"] * (not others and not plan.readings) + self._check(others)
        lines += _if(
            "!s->ready", *(f"{self._moved('memcpy', p)};" for p in early), *self._evaluate()
        )
        lines += [f"{self._moved('memcpy', port)};" for port in rest]
        if plan.readings:
            lines += self._on_a_gap()
        return [
            *lines,
            "s->status = finish_period(s);",
            f"s->ticks += s->status == {ok};",
            "s->ready = false;",
            "return s->status;",
        ]

    def _take_readings(self) -> Lines:
        plan = self._plan
        if not plan.readings:
            return []
        ports, tests = [port for port in plan.readings if port.width], []
        for port in ports:
            name = self._field(port)
            test = f"all_below({name}, sizeof {name}, LARGEST_MEASUREMENT)"
            optional = port.name == "f" and port.default is not None
            tests.append(f"({test} || isnan({name}[0]))" if optional else test)
        body = [f"const bool usable = {' && '.join(tests) or 'true'};"]
        body += ["(void)s;", "(void)in;"] * (not ports)
        top = [
            "// Beyond this, a reading is a fault code.",
            f"static const double LARGEST_MEASUREMENT = {digits(periodic.LARGEST_MEASUREMENT)};",
        ] * bool(ports)
        if plan.gap_rule == "channel":
            top += [f"static const double MISSING = {digits(periodic.MISSING)};"] * bool(ports)
            for port in ports:
                given = f"{self._field(port)}[i]"
                taken = self._memory.item(self._taken(port).start, "i")
                optional = port.name == "f" and port.default is not None
                test = f"fabs({given}) < LARGEST_MEASUREMENT" + f" || isnan({given})" * optional
                body += [
                    f"for (int32_t i = 0; i < {self.interface.sizes[port.name]}; i++) {{",
                    f"    {taken} = {test} ? {given} : MISSING;",
                    "}",
                ]
        else:
            body += _if("usable", *(f"{self._moved('memcpy', port)};" for port in ports))
        p = self.interface.prefix
        head = f"static bool take_readings({p}_state *s, const {p}_inputs *in)"
        summary = "// Take in the measurement. False if any of it is missing."
        return [*top, "", summary, *_function(head, *body, "return usable;")]

    def _on_a_gap(self) -> Lines:
        plan, memory = self._plan, self._memory
        valid = [self._taken(port) for port in plan.inputs if port.name == "valid" and port.width]
        actions = {
            "channel": [],
            "valid": [f"fill({memory.view(span)}, 0.0);" for span in valid],
            "lost": [f"{memory.item(f.start)} = 1.0;" for f in self._loss_flags()]
            + self._evaluate(),
            "repeat": [f"return {self.interface.ok};"],
        }
        lines = _if("!take_readings(s, in)", "s->skipped++;", *actions[plan.gap_rule])
        for span in valid:
            off = " && ".join(
                f"{memory.item(place)} == 0" for place in range(span.start, span.stop)
            )
            lines[-1:] = [f"}} else if ({off}) {{", "    s->skipped++;", "}"]
        return lines


def _if(test: str, *body: str) -> Lines:
    return [f"if ({test}) {{", *indented(body), "}"]


def _function(head: str, *body: str) -> Lines:
    return [head, "{", *indented(body), "}", ""]
