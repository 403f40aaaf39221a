"""Step a diagram once for each measurement, and keep watch over it."""

from __future__ import annotations

import dataclasses
import re
import weakref
from collections.abc import Mapping
from typing import Any

import numpy as np

from ppdzd_blocks.blocks.control.modes import AUTO, HOLD
from ppdzd_blocks.diagrams.controller.history import History
from ppdzd_blocks.diagrams.controller.measurements import all_usable
from ppdzd_blocks.diagrams.controller.ports import Ports
from ppdzd_blocks.diagrams.controller.signals import Signals
from ppdzd_blocks.diagrams.controller.supervision import Supervision
from ppdzd_blocks.diagrams.learning.archive import Archive
from ppdzd_blocks.engine.jit.cache import sheltered
from ppdzd_blocks.model.diagram import Diagram
from ppdzd_blocks.run import periodic
from ppdzd_blocks.run.context import Context, Settings
from ppdzd_blocks.run.periodic import LARGEST_MEASUREMENT, MISSING
from ppdzd_blocks.support.checks import Array
from ppdzd_blocks.support.errors import DiagramError


class Stepping:
    """The workings of a `Controller`."""

    def _start(
        self, diagram: Diagram, period: float | None, seed: int, told: tuple[str, str]
    ) -> None:
        settings = Settings(seed=seed, record=[], ahead=[])
        schedule = Context.schedule_of(diagram, settings)
        ahead = periodic.early_outputs(schedule, told)
        period = period or periodic.own_period(schedule)
        try:
            context = Context(diagram, dataclasses.replace(settings, dt=period, ahead=ahead))
        except DiagramError as error:  # the engine's step is this period
            text = re.sub(r"\bdt\b", "period", str(error).replace(", or leave dt out", ""))
            raise DiagramError(text) from None
        periodic.require_aligned(schedule, period)
        context.machine.warm_up()
        self._told, self._teardown = told, weakref.finalize(self, int)
        ports = Ports(context, told)
        self._history = History(Signals(context, ports, told))
        self._archive = Archive()
        self._supervision = Supervision(ports.x_hat.size, ports.g.size)
        sheltered(lambda: self._supervision.adapt(context, ports, self._history.signals))
        self._use(context, ports)
        self._options: dict[str, Any] = {}  # empty for a controller from `of`
        self._changes: list[dict[str, Any]] = []
        self._misses, self._patience = np.zeros(1), np.inf
        self._spoiled: list[Array] = []
        self._asked, self._measurements, self._skipped = False, 0, 0
        self._sent: Array | None = None  # the last input asked for, if the loop will not hear of it

    def _use(self, context: Context, ports: Ports) -> None:
        self._teardown.detach()
        self._teardown = weakref.finalize(self, context.teardown)
        self._context, self._machine, self._ports = context, context.machine, ports
        self._buffer, self._ready = context.layout.buffer, False
        self._lambda = ports.outputs.get("lam")

    def _take(self, cost: float, values: Array, has_cost: bool, others: Mapping | None) -> None:
        """Take in a measurement that has gaps or other inputs, or whose input is not the loop's."""
        ports, supervision, now = self._ports, self._supervision, self._supervision.now
        usable, aside = has_cost and all_usable(values), supervision.aside
        if aside and supervision.mode == AUTO and self._sent is None:  # the loop has taken over
            supervision.aside, self._history.judged_from = False, self._history.count
        if others:
            self._write(others)
        supervision.misses = 0 if usable else supervision.misses + 1
        now.sent[:], now.readings[0], now.readings[1:] = ports.x_hat, cost, values
        frozen = self._keep()
        if self._sent is not None and not supervision.unfollowed:
            self._asked = self._ready = False
            self._skip(not usable)
            return self._watch()
        if self._sent is not None:
            now.applied[:] = supervision.held
        supervision.screen()
        if usable:
            ports.f[0], ports.g[:] = cost, values
        self._step(cost, values, has_cost, usable, others, frozen)
        if aside or not usable:
            self._watch()

    def _step(
        self,
        cost: float,
        values: Array,
        has_cost: bool,
        usable: bool,
        others: Mapping | None,
        frozen: int,
    ) -> None:
        """Step the loop. Readings that are `usable` are on its ports already."""
        ports = self._ports
        if frozen and ports.takes_missing:  # the loop itself waits, or falls back
            values, has_cost, usable = values * np.nan, False, False
        self._misses[0] = 0.0 if usable else self._misses[0] + 1
        if usable or self._tell_of_gap(cost if has_cost else MISSING, values):
            self._machine.step()
            self._ready = self._asked = False
            for spoiled in self._spoiled:
                if spoiled[0]:  # one of the first readings was wild, so all that followed is wrong
                    context = self._context
                    context.restore(Context(context.diagram, context.settings).snapshot())
                    context.resume(0, 0.0, 0, None)
        else:
            self._ready = not others
        if usable and not (others and "valid" in others and not others["valid"].any()):
            self._measurements += 1
        else:
            self._skipped += 1
        for value in ports.fleeting:
            value.fill(np.nan)
        if frozen:
            self._watch()

    def _tell_of_gap(self, cost: float, values: Array) -> bool:
        """Let the loop know that readings are missing. False if it must ask for its input again."""
        ports = self._ports
        if ports.takes_missing:
            ports.f[0] = cost
            ports.g[:] = np.where(np.abs(values) < LARGEST_MEASUREMENT, values, MISSING)
        elif "valid" in ports.values:
            ports.write({"valid": np.zeros(1)})
        elif ports.loss_flags:
            for flag in ports.loss_flags:
                flag[0] = 1.0
            self._look_ahead()
        elif self._misses[0] >= self._patience:  # the loop gives this input up
            self._context.array("probe", "lost")[0] = 1.0
            self._look_ahead()
        else:
            return False
        return True

    def _skip(self, counts: bool = True) -> None:
        self._skipped += counts
        for value in self._ports.fleeting:
            value[:] = np.nan

    def _write(self, arrays: Mapping[str, Array]) -> bool:
        """Set inputs. True if that changes what the outputs depend on."""
        supervision, enabled = self._supervision, self._ports.enabled
        changed = self._ports.write(arrays)
        if self._ports.enabled and not enabled and supervision.displaced:
            supervision.switch(AUTO)
        return changed

    def _keep(self) -> int:
        """Check a measurement that is out of the ordinary, and put it in the history.

        Returns the number of sensors that have frozen.
        """
        supervision, ports, now = self._supervision, self._ports, self._supervision.now
        valid = ports.values.get("valid", np.ones(1))
        if valid.size in (1, now.readings.size):
            now.readings[np.broadcast_to(valid == 0, now.readings.shape)] = np.nan
        if self._sent is not None:
            now.sent[:] = self._sent
        frozen = supervision.check(optimising=ports.enabled and self._sent is None)
        usable, row = np.abs(now.readings) < LARGEST_MEASUREMENT, self._history.add(self._buffer)
        usable[0] |= ports.f_is_optional and valid[0] != 0
        enabled = supervision.mode != HOLD and ports.enabled
        self._history.amend(np.nan_to_num(now.readings), usable, enabled)
        for name in ("x_hat", "x") if self._sent is not None else ():
            row[self._history.signals.columns.get(name, slice(0))] = self._sent
        return frozen

    def _watch(self) -> None:
        """Fall back, or come back, as the readings call for."""
        supervision = self._supervision
        if supervision.mode not in (HOLD, due := supervision.due()):
            supervision.switch(due)

    def _stand_in(self) -> Array | None:
        """The next input, unless it is the loop's own."""
        if not self._supervision.aside:
            return None
        return self._supervision.stand_in(self._resting_point(), self._ports.x_hat)

    def _resting_point(self) -> Array:
        return self._output("x", self._ports.outputs.get("x", self._ports.x_hat))

    def _look_ahead(self) -> None:
        """Evaluate the outputs for this period, which need no measurement."""
        if self._ports.lacking:
            self._ports.require({}, early=True)
        self._machine.look_ahead()
        if self._archive.latest:
            self._archive.steer(self._context, self._machine.look_ahead, self._asked)
        self._ready = True

    def _output(self, name: str, array: Array | None) -> Array:
        if array is None:
            raise AttributeError(
                f"the diagram has no output {name} that is known before the measurement: "
                f"give it one with diagram.output({name!r}, ...)"
            )
        if not self._ready:
            self._look_ahead()
        return array
