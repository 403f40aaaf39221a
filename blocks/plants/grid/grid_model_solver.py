"""Solving a pandapower network with power-grid-model."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ppdzd_blocks.blocks.plants.grid.grid_model_network import converted, differences
from ppdzd_blocks.blocks.plants.grid.pandapower_solvers import (
    NO_SOLUTION,
    Cell,
    Flow,
    Meters,
    Pandapower,
    PowerFlowError,
)
from ppdzd_blocks.support.checks import Array


class PowerGridModel:
    """The network converted for power-grid-model.

    The converter models some elements differently, which may show only under load. So a solution is
    checked against pandapower's if it is the first, or twice as far from the first as any checked.
    """

    STIFF = 1e20  # VA of short-circuit power: pandapower's external grid has no impedance
    VOLTAGE_AGREES, LOADING_AGREES, LOSSES_AGREE = 1e-4, 0.1, 0.01  # p.u., percent, share
    NEAR = 1e-3  # p.u. of complex voltage: so near the first solution, its check holds

    def __init__(self, net: Any, cells: Sequence[Cell], meters: Meters) -> None:
        import power_grid_model as pgm

        self._pgm, self._net = pgm, net
        self._reference = Pandapower(net, cells, meters)
        self._first: np.ndarray | None = None
        self._trusted = self.NEAR
        try:
            data, self._loads = converted(net)
            data["source"]["sk"] = self.STIFF
            self._model = pgm.PowerGridModel(data, system_frequency=float(net.f_hz))
        except (RuntimeError, ValueError, KeyError, TypeError) as error:
            raise PowerFlowError(
                f"power-grid-model cannot take this network ({error}){self._suspects()}: "
                "use solver='pandapower'"
            ) from error

        self._sources = net.ext_grid.vm_pu.to_numpy(np.float64, copy=True)
        self._places = [
            (self._sources, net.ext_grid.index.get_loc(index))
            if table == "ext_grid"
            else (self._loads.columns[column], self._loads.place[table, index])
            for table, index, column in cells
        ]
        self._update = {}
        for kind in ("sym_load", "source"):
            if kind in data:
                self._update[kind] = pgm.initialize_array("update", kind, len(data[kind]))
                self._update[kind]["id"] = data[kind]["id"]
        self._branches = [
            k for k in ("line", "transformer", "three_winding_transformer") if k in data
        ]
        self._buses, self._lines, self._trafos = (
            net[table].index.get_indexer(indices) for table, indices in meters._asdict().items()
        )
        trafos = net.trafo.iloc[self._trafos]
        rated = (trafos.sn_mva * trafos.parallel * trafos.df).to_numpy(np.float64)
        self._percent_per_ampere = [
            100 * np.sqrt(3) * trafos[side].to_numpy(np.float64) / rated / 1e3
            for side in ("vn_hv_kv", "vn_lv_kv")
        ]

    def solve(self, values: Array) -> Flow:
        self._write(values)
        try:
            out = self._model.calculate_power_flow(
                error_tolerance=1e-10,
                max_iterations=30,
                output_component_types=["node", *self._branches],
            )
        except self._pgm.errors.PowerGridError as error:
            hint = ", or try solver='pandapower'"
            raise PowerFlowError(f"{NO_SOLUTION}{hint} ({type(error).__name__})") from error
        loading, losses = [np.zeros(0)], 0.0
        if self._lines.size:
            loading.append(100 * out["line"]["loading"][self._lines])
        if self._trafos.size:
            trafos, (high, low) = out["transformer"][self._trafos], self._percent_per_ampere
            loading.append(np.maximum(trafos["i_from"] * high, trafos["i_to"] * low))
        for kind in self._branches:
            ends = ("p_1", "p_2", "p_3") if kind.startswith("three") else ("p_from", "p_to")
            losses += sum(out[kind][end].sum() for end in ends) / 1e6
        flow = Flow(out["node"]["u_pu"][self._buses], np.concatenate(loading), float(losses))
        voltages = out["node"]["u_pu"] * np.exp(1j * out["node"]["u_angle"])
        distance = 0.0 if self._first is None else np.abs(voltages - self._first).max()
        if self._first is None or distance > self._trusted:
            self._compare(flow, self._reference.solve(values))
            self._first = voltages if self._first is None else self._first
            self._trusted = max(2 * distance, self.NEAR)
        return flow

    def _write(self, values: Array) -> None:
        for (column, place), value in zip(self._places, values, strict=True):
            column[place] = value
        if "sym_load" in self._update:
            _, columns, sign, shares = self._loads
            for part, column in (("p", "p_mw"), ("q", "q_mvar")):
                watts = 1e6 * sign * columns[column] * columns["scaling"]
                self._update["sym_load"][f"{part}_specified"] = (watts * shares[part]).ravel()
        self._update["source"]["u_ref"] = self._sources
        self._model.update(update_data=self._update)

    def _suspects(self) -> str:
        found = differences(self._net)
        return f", in which it does not follow {', '.join(found)}" if found else ""

    def _compare(self, flow: Flow, expected: Flow) -> None:
        for what, ours, theirs, allowed in (
            ("voltages", flow.v, expected.v, self.VOLTAGE_AGREES),
            ("loadings", flow.loading, expected.loading, self.LOADING_AGREES),
            ("losses", flow.losses, expected.losses, self.LOSSES_AGREE * expected.losses + 1e-6),
        ):
            gap = np.max(np.abs(ours - theirs), initial=0.0)
            if not gap <= allowed:
                unit = {"voltages": "p.u.", "loadings": "percent", "losses": "MW"}[what]
                raise PowerFlowError(
                    f"power-grid-model's {what} differ from pandapower's by {gap:.3g} {unit}, so "
                    f"it does not model all of this network{self._suspects()}: "
                    "use solver='pandapower'"
                )
