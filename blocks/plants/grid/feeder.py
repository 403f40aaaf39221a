"""A radial distribution network and its power flow."""

from __future__ import annotations

import csv
import math
import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ppdzd_blocks.blocks.plants.grid import power_flow
from ppdzd_blocks.blocks.readers.matpower import USE_PANDAPOWER, read_case
from ppdzd_blocks.model.recipe import Recorded
from ppdzd_blocks.support.checks import Array

__all__ = ["Feeder"]

Bus = int | str

NO_SOLUTION = (
    "the power flow did not converge: the feeder cannot carry this much load or injection "
    "(voltage collapse). Reduce it, and check that powers are in MW and Mvar"
)


class Feeder(Recorded):
    """A balanced radial network with constant-power loads. It never changes once built.

    A feeder is not a block: ``FeederPlant`` puts it in a diagram. Its power flow solves the full
    nonlinear DistFlow equations.

    Args:
        lines: The (from bus, to bus) of each line, in any order and direction. A bus is a whole
            number or a name.
        r, x: Series resistance and reactance in ohms, one per line or one for all.
        base_kv: The line-to-line voltage that is 1 p.u., and to which all impedances are referred.
        substations: ``{bus: set voltage in p.u.}``. Each bus must be fed by exactly one.
        loads: ``{bus: (MW, Mvar)}`` drawn, over all three phases.
        generation: ``{bus: (MW, Mvar)}`` supplied. ``scaled`` leaves it alone.
        shunts: ``{bus: (MW drawn, Mvar supplied)}`` at 1 p.u.; a capacitor is ``(0, its rating)``.
        charging: The Mvar that each line's capacitance supplies at 1 p.u., half at each end.
        taps: The off-nominal ratio of an ideal transformer at each line's from end. The line sees
            that bus's voltage divided by it, as in MATPOWER.

    Example:
        >>> feeder = Feeder([(1, 2), (2, 3)], r=[0.9, 1.2], x=[0.5, 0.7], base_kv=11,
        ...                 substations={1: 1.0}, loads={3: (2.0, 0.8)})
        >>> round(feeder.voltages()[3], 4)
        0.9553
    """

    def __init__(
        self,
        lines: Iterable[Sequence[Bus]],
        *,
        r: ArrayLike,
        x: ArrayLike,
        base_kv: float,
        substations: Mapping[Any, float],
        loads: Mapping[Any, Sequence[float]] | None = None,
        generation: Mapping[Any, Sequence[float]] | None = None,
        shunts: Mapping[Any, Sequence[float]] | None = None,
        charging: ArrayLike = 0.0,
        taps: ArrayLike = 1.0,
    ) -> None:
        ends = [_ends(line) for line in lines]
        base_ohms = _number(base_kv, "base_kv", positive=True) ** 2
        resistance = _per_line(r, "r", ends) / base_ohms
        reactance = _per_line(x, "x", ends) / base_ohms
        half_charging = _per_line(charging, "charging", ends) / 2
        ratio = _per_line(taps, "taps", ends, positive=True) ** 2
        if not isinstance(substations, Mapping) or not substations:
            raise ValueError(
                f"substations must be {{bus: set voltage in p.u.}}, such as {{1: 1.0}}, "
                f"not {substations!r}"
            )

        tree = _tree(ends, [_bus(bus) for bus in substations])
        self._position = {bus: i for i, bus in enumerate(tree)}
        self._buses = tuple(sorted(tree, key=lambda bus: (isinstance(bus, str), bus)))

        network = np.zeros((len(tree), power_flow.FIELDS))
        network[:, power_flow.G], network[:, power_flow.B] = self._powers(shunts, "shunts")
        for bus, k in tree.items():
            row = network[self._position[bus]]
            if k is None:
                voltage = _number(substations[bus], f"substation {bus!r}'s voltage", positive=True)
                row[power_flow.PARENT], row[power_flow.RATIO] = -1, voltage**2
                continue
            start, end = (self._position[end] for end in ends[k])
            network[start, power_flow.B] += half_charging[k] / ratio[k]
            network[end, power_flow.B] += half_charging[k]
            # A transformer at the far end moves to the near end, and refers the impedance.
            outward = ends[k][1] == bus
            referred = 1.0 if outward else ratio[k]
            row[power_flow.PARENT] = start if outward else end
            row[power_flow.RATIO] = 1 / ratio[k] if outward else ratio[k]
            row[power_flow.R], row[power_flow.X] = resistance[k] * referred, reactance[k] * referred
        self._network = network.ravel()
        self._loads = self._powers(loads, "loads")
        self._generation = self._powers(generation, "generation")

    @classmethod
    def baran_wu_69(cls) -> Feeder:
        """The 69-node, 12.66 kV feeder of the paper's experiments, with node 1 held at 1 p.u.

        The data are from M. E. Baran and F. F. Wu, IEEE Trans. Power Delivery 4(1), 1989, as
        tabulated in MATPOWER's case69. The nodes are numbered as the paper's experiments imply,
        which is not as MATPOWER does: node 54, the weakest, is MATPOWER's bus 65.
        """
        text = (Path(__file__).parent / "data" / "feeder69.csv").read_text(encoding="utf-8")
        table = csv.DictReader(line for line in text.splitlines() if not line.startswith("#"))
        rows = [row for row in table if row["parent"]]
        return cls(
            [(int(row["parent"]), int(row["node"])) for row in rows],
            r=[float(row["r_ohm"]) for row in rows],
            x=[float(row["x_ohm"]) for row in rows],
            base_kv=12.66,
            substations={1: 1.0},
            loads={
                int(row["node"]): (float(row["p_kw"]) / 1e3, float(row["q_kvar"]) / 1e3)
                for row in rows
            },
        )

    @classmethod
    def from_matpower(cls, path: str | os.PathLike[str]) -> Feeder:
        """Read a radial MATPOWER case (an ``.m`` file) as published, without running it.

        The statements that convert kW and ohms at the end of many cases are interpreted. Buses
        keep the file's numbers. Open branches and isolated buses are left out.

        Raises:
            ValueError: A statement is not understood (the message gives its line), the network is
                meshed or has a voltage-controlled generator, or the file is over 25 MB.
        """
        try:
            return cls(**read_case(path))
        except ValueError as error:
            raise ValueError(f"{os.fspath(path)}: {error}") from None

    @property
    def buses(self) -> tuple[Bus, ...]:
        """Every bus, in ascending order."""
        return self._buses

    def scaled(self, load: float) -> Feeder:
        """A copy with every load, active and reactive, multiplied by ``load``."""
        factor = _number(load, "load")
        if factor < 0:
            raise ValueError(f"load multiplies every load and cannot be negative, got {load!r}")
        loads = dict(zip(self._position, (self._loads * factor).T.tolist(), strict=True))
        return self._recipe.changed(loads=loads).build()

    def voltages(
        self, p: Mapping[Any, float] | None = None, q: Mapping[Any, float] | None = None
    ) -> dict[Bus, float]:
        """``{bus: voltage magnitude in p.u.}``, with ``p`` MW and ``q`` Mvar injected by bus.

        Raises:
            RuntimeError: The power flow has no solution.
        """
        magnitudes = np.sqrt(self._solve(p, q)[0]).tolist()
        return {bus: magnitudes[self._position[bus]] for bus in self._buses}

    def losses(
        self, p: Mapping[Any, float] | None = None, q: Mapping[Any, float] | None = None
    ) -> float:
        """The MW lost in the lines, with the same arguments and error as ``voltages``."""
        return float(power_flow.series_losses(self._network, *self._solve(p, q)))

    def __repr__(self) -> str:
        mw, mvar = self._loads.sum(axis=1)
        return f"<Feeder: {len(self._buses)} buses, load {mw:.4g} MW and {mvar:.4g} Mvar>"

    def _shown(self) -> dict[str, Any]:
        return {}  # a table for each line would swamp a result's metadata

    def _demand(self) -> Array:
        """A new array of net MW (row 0) and Mvar (row 1) drawn, in the power flow's order."""
        return self._loads - self._generation

    def _locate(self, bus: Any, argument: str) -> int:
        """The place of a bus in the power flow's arrays."""
        try:
            return self._position[bus]
        except (KeyError, TypeError):
            shown = bus.item() if isinstance(bus, np.generic) else bus
            raise ValueError(
                f"{argument} names bus {shown!r}, which is not in the feeder: "
                f"its buses are {_some(self._buses)}"
            ) from None

    def _solve(
        self, p: Mapping[Any, float] | None, q: Mapping[Any, float] | None
    ) -> tuple[Array, Array]:
        demand = self._demand()
        for row, name, given in zip(demand, "pq", (p, q), strict=True):
            for bus, power in _items(given, name, "{bus: power injected}"):
                row[self._locate(bus, name)] -= _number(power, f"{name} at bus {bus}")
        v, work = np.zeros(len(self._buses)), np.zeros(power_flow.WORK * len(self._buses))
        if power_flow.solve(self._network, demand[0], demand[1], v, work) != power_flow.CONVERGED:
            raise RuntimeError(NO_SOLUTION)
        return v, work

    def _powers(self, given: Mapping[Any, Sequence[float]] | None, name: str) -> Array:
        powers = np.zeros((2, len(self._buses)))
        for bus, pair in _items(given, name, "{bus: (MW, Mvar)}"):
            try:
                mw, mvar = pair
            except (TypeError, ValueError):
                raise ValueError(f"{name} at bus {bus} must be (MW, Mvar), not {pair!r}") from None
            what = f"{name} at bus {bus}"
            powers[:, self._locate(bus, name)] = _number(mw, what), _number(mvar, what)
        return powers


def _tree(ends: list[tuple[Bus, Bus]], substations: list[Bus]) -> dict[Bus, int | None]:
    """Each bus with the line that feeds it, breadth first from the substations."""
    lines_at: dict[Bus, list[tuple[int, Bus]]] = {}
    for k, (start, end) in enumerate(ends):
        lines_at.setdefault(start, []).append((k, end))
        lines_at.setdefault(end, []).append((k, start))
    tree: dict[Bus, int | None] = dict.fromkeys(substations)
    queue = list(tree)
    for bus in queue:
        for k, other in lines_at.get(bus, ()):
            if k == tree[bus]:
                continue
            if other in tree:
                raise ValueError(
                    f"the network is meshed: the line from bus {ends[k][0]!r} to bus "
                    f"{ends[k][1]!r} is part of a loop, or of a path between two substations. "
                    f"A Feeder must be radial: open a line, or {USE_PANDAPOWER}"
                )
            tree[other] = k
            queue.append(other)
    if unfed := [bus for bus in lines_at if bus not in tree]:
        raise ValueError(
            f"no line leads from a substation to buses {_some(unfed)}: connect or remove them"
        )
    return tree


def _some(buses: Sequence[Bus]) -> str:
    if len(buses) <= 8:
        return ", ".join(map(repr, buses))
    return f"{', '.join(map(repr, buses[:6]))}, ..., {buses[-1]!r} ({len(buses)} in all)"


def _bus(label: Any) -> Bus:
    if isinstance(label, str):
        return str(label)
    if isinstance(label, int | float | np.number) and float(label).is_integer():
        return int(label)
    raise ValueError(f"a bus must be a whole number or a name, not {label!r}")


def _ends(line: Any) -> tuple[Bus, Bus]:
    try:
        start, end = line
    except (TypeError, ValueError):
        raise ValueError(f"each of lines must be (from bus, to bus), not {line!r}") from None
    return _bus(start), _bus(end)


def _items(given: Any, name: str, form: str) -> Iterable[tuple[Any, Any]]:
    if given is None:
        return ()
    if not hasattr(given, "items"):
        raise ValueError(f"{name} must be {form}, not a {type(given).__name__}")
    return given.items()


def _number(value: Any, what: str, *, positive: bool = False) -> float:
    try:
        number = float(value)
    except (TypeError, ValueError):
        number = math.nan
    if not math.isfinite(number) or (positive and number <= 0):
        raise ValueError(
            f"{what} must be a {'positive' if positive else 'finite'} number, not {value!r}"
        )
    return number


def _per_line(
    values: ArrayLike, name: str, ends: list[tuple[Bus, Bus]], *, positive: bool = False
) -> Array:
    array = np.asarray(values, dtype=float)
    if array.shape not in ((), (len(ends),)):
        raise ValueError(
            f"{name} has shape {array.shape} but there are {len(ends)} lines: "
            "give one value per line, or one for all"
        )
    array = np.broadcast_to(array, len(ends))
    for k in np.flatnonzero(~np.isfinite(array) | (positive & (array <= 0)))[:1]:
        what = f"{name} of the line from bus {ends[k][0]!r} to bus {ends[k][1]!r}"
        _number(float(array[k]), what, positive=positive)
    return array
