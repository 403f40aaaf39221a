"""All that a controller knows, as the plain data of a checkpoint or a copy."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any

from ppdzd_blocks.blocks.sets.hard_set import HardSet
from ppdzd_blocks.diagrams.controller import checkpoint, standard
from ppdzd_blocks.diagrams.controller.stepping import Stepping
from ppdzd_blocks.diagrams.loops.gains import Gains
from ppdzd_blocks.run import structure
from ppdzd_blocks.support.checks import count, vector
from ppdzd_blocks.support.errors import DiagramError


class Storing(Stepping):
    """The part of a `Controller` that stores and restores it."""

    _hard_set: HardSet  # these two only if it has `_options`
    _gains: Gains | None

    def _content(self, history: dict[str, Any]) -> dict[str, Any]:
        context = self._context
        if why := context.hidden():
            raise DiagramError(f"cannot save or copy the controller: {why}")
        if self._options:
            made = {
                "hard_set": checkpoint.describe_set(self._hard_set, self._ports.x_hat.size),
                "m": self._ports.g.size,
                "options": self._options,
                "gains": self._gains and dataclasses.asdict(self._gains),
            }
        else:
            made = {
                "diagram": checkpoint.describe_diagram(context.diagram),
                "blocks": structure.describe(context.schedule),
                "period": context.settings.dt,
                "seed": context.settings.seed,
                "inputs": self._ports.snapshot(),
                "changes": self._changes,
            }
        counts = {"measurements": self._measurements, "skipped": self._skipped}
        states = {"steps": self._machine.steps, "states": context.snapshot()}
        care = {"history": history, "supervisor": self._supervision.snapshot()}
        last = {"asked": self._asked, "sent": self._sent}
        return {**made, **last, **counts, **states, **care, "rows": self._archive.snapshot()}

    def _restore(self, saved: Mapping[str, Any]) -> None:
        """Take on the states of a controller that was made as this one has just been."""
        states = {key: vector(key, value, infinite=True) for key, value in saved["states"].items()}
        steps, (top, bottom) = count("steps", saved["steps"]), self._context.grid.ratio
        if self._options:
            states = standard.completed(states, self._context.snapshot())
        self._context.restore(states)
        self._context.resume(steps, steps * top / bottom, 0, None)
        if self._options and not self._gains:
            standard.require_indices(states)
        self._archive.restore(self._context, saved.get("rows"))
        self._asked = bool(saved["asked"])
        self._measurements = count("measurements", saved["measurements"])
        self._skipped = count("skipped", saved["skipped"])
        if "history" in saved:
            self._history.restore(saved["history"])
            self._sent = None if saved["sent"] is None else vector("sent", saved["sent"])
        if "supervisor" in saved:
            self._supervision.restore(saved["supervisor"])
        elif "history" in saved:
            self._supervision.migrate(saved["standby"], self._history)
