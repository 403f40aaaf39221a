"""A feeder as the plant of a voltage-control loop."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ppdzd_blocks.blocks.plants.grid import power_flow
from ppdzd_blocks.blocks.plants.grid.feeder import NO_SOLUTION, Bus, Feeder
from ppdzd_blocks.model.block import Block, Setup
from ppdzd_blocks.model.kernels import kernel
from ppdzd_blocks.model.signals import SignalInfo
from ppdzd_blocks.support.checks import Array, fit, positive, show, vector
from ppdzd_blocks.support.errors import DiagramError

__all__ = ["FeederPlant"]


@kernel
def _inject(power: Array, places: Array, base: Array, demand: Array) -> None:
    for i in range(places.size):
        demand[int(places[i])] = base[int(places[i])]
    for i in range(places.size):  # a second pass, since two devices may share a bus
        demand[int(places[i])] -= power[i]


@kernel
def _price(x: Array, cost: Array, f: Array) -> None:
    f[0] = 0.0
    for i in range(x.size):
        if f.size == 1:
            f[0] += cost[i] * x[i] * x[i]
        else:
            f[i] = cost[i] * x[i] * x[i]


@kernel
def _measure(squared: Array, meters: Array, band: Array, g: Array, v: Array) -> None:
    for i in range(v.size):
        v[i] = math.sqrt(squared[int(meters[i])])
        if g.size == v.size:
            g[i] = v[i]
        else:
            g[i], g[v.size + i] = band[0] - v[i], v[i] - band[1]


@kernel
def _without_pv(
    x: Array,
    network: Array,
    p: Array,
    q: Array,
    base_q: Array,
    at_devices: Array,
    meters: Array,
    band: Array,
    cost: Array,
    squared: Array,
    work: Array,
    f: Array,
    g: Array,
    v: Array,
) -> int:
    _inject(x, at_devices, base_q, q)
    if power_flow.solve(network, p, q, squared, work) != power_flow.CONVERGED:
        return 1
    _price(x, cost, f)
    _measure(squared, meters, band, g, v)
    return 0


@kernel
def _with_pv(
    x: Array,
    w: Array,
    network: Array,
    p: Array,
    q: Array,
    base_p: Array,
    base_q: Array,
    at_pv: Array,
    at_devices: Array,
    meters: Array,
    band: Array,
    cost: Array,
    squared: Array,
    work: Array,
    f: Array,
    g: Array,
    v: Array,
) -> int:
    _inject(w, at_pv, base_p, p)
    return _without_pv(
        x, network, p, q, base_q, at_devices, meters, band, cost, squared, work, f, g, v
    )


class FeederPlant(Block):
    """Reactive-power devices on a feeder, whose voltages must stay within limits.

        v = the monitored voltages of the full nonlinear power flow
        f = cost x**2,  g = [lower - v, v - upper]

    It runs inside the engine, and each power flow starts from the last. One that does not converge
    fails the run.

    Ports:
        x: The Mvar injected at each device's bus.
        w: The MW injected at each PV bus, if there are any.
        f: The cost of each device in a decentralized loop, and otherwise their sum.
        g: The lower limit's constraint for each monitored bus, then the upper limit's, in p.u.
        v: The monitored voltages, in p.u.

    Args:
        feeder: The network.
        devices: The bus of each device. Their number is the attribute `n`.
        monitored: The buses whose voltage is measured.
        limits: The lowest and highest voltage allowed, in p.u. With None, g is v itself, for a
            loop that applies its own limits. The width of g is the attribute `m`.
        cost: The price of a squared Mvar: one for all devices, or one each.
        pv: The buses whose active power comes from the input w.
    """

    role = "plant"
    memory = ("squared",)

    def __init__(
        self,
        feeder: Feeder,
        devices: Iterable[Bus],
        monitored: Iterable[Bus],
        *,
        limits: tuple[float, float] | None = (0.95, 1.05),
        cost: ArrayLike = 0.1,
        pv: Iterable[Bus] = (),
        **options: Any,
    ) -> None:
        if not isinstance(feeder, Feeder):
            raise DiagramError(
                f"feeder is {feeder!r}: give a Feeder, such as Feeder.from_matpower(path)"
            )
        self.feeder = feeder
        self.devices = _buses(feeder, "devices", devices)
        self.monitored = _buses(feeder, "monitored", monitored)
        self.pv = _buses(feeder, "pv", pv)
        if not self.devices or not self.monitored:
            raise DiagramError("give at least one bus in devices, and one in monitored")
        self.limits = None if limits is None else _limits(limits)
        self.n, self.m = len(self.devices), len(self.monitored) * (1 if limits is None else 2)
        self.cost = vector("cost", fit("cost", positive("cost", cost, zero=True), self.n))
        self.inputs = {"x": self.n, "w": len(self.pv)} if self.pv else {"x": self.n}
        self.outputs = {"f": "costs", "g": self.m, "v": len(self.monitored)}
        self.evaluate = _with_pv if self.pv else _without_pv
        super().__init__(**options)

    def setup(self, run: Setup) -> Mapping[str, Any]:
        if run.widths["f"] not in (1, self.n):
            raise DiagramError(
                f"f is wired for {run.widths['f']} costs and there are {self.n} devices: "
                "take their sum (width 1) or one cost for each device"
            )
        feeder = self.feeder
        p, q = feeder._demand()
        places = {"at_devices": self.devices, "at_pv": self.pv, "meters": self.monitored}
        return {
            "network": feeder._network,
            "p": p.copy(),
            "q": q.copy(),
            "base_p": p,
            "base_q": q,
            "band": self.limits or (),
            "squared": np.zeros(p.size),
            "work": np.zeros(power_flow.WORK * p.size),
        } | {name: [feeder._locate(bus, name) for bus in buses] for name, buses in places.items()}

    def explain(self, status: int, arrays: Mapping[str, Array]) -> str:
        return NO_SOLUTION

    def describe(self, port: str, run: Setup) -> SignalInfo:
        buses = tuple(f"bus {bus}" for bus in self.monitored)
        if port == "f":
            each = tuple(f"bus {bus}" for bus in self.devices) if run.widths["f"] > 1 else ()
            return SignalInfo(label="cost", channels=each)
        if port == "v" or self.limits is None:
            return SignalInfo(
                label="voltage", unit="p.u.", channels=buses, limits=self.limits or ()
            )
        sides = tuple(f"{bus} {side}" for side in ("low", "high") for bus in buses)
        return SignalInfo(unit="p.u.", channels=sides, limits=(0.0,), upper=(0.0,))

    def icon(self) -> str:
        return r"v(\hat{x})"


def _buses(feeder: Feeder, name: str, given: Any) -> tuple[Bus, ...]:
    buses = tuple(given) if np.iterable(given) and not isinstance(given, str) else (given,)
    try:
        places = [feeder._locate(bus, name) for bus in buses]
    except ValueError as error:
        raise DiagramError(str(error)) from None
    labels = list(feeder._position)  # the feeder's own spelling: 54, not np.float64(54.0)
    return tuple(labels[place] for place in places)


def _limits(limits: Any) -> tuple[float, float]:
    band = vector("limits", limits)
    if band.size != 2 or not 0 <= band[0] < band[1] or band[0] > 2:
        raise DiagramError(
            f"limits is {show(band)}: give the lowest and the highest voltage in p.u., "
            "such as (0.95, 1.05)"
        )
    return float(band[0]), float(band[1])
