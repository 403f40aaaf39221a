"""Solving a pandapower network again and again as a few of its values change."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ppdzd_blocks.support.checks import Array

Cell = tuple[str, int, str]  # a table, the index of an element in it, and a column

POWERS = ("p_mw", "q_mvar", "scaling")
BRANCHES = ("line", "trafo", "trafo3w", "impedance", "dcline", "tcsc", "line_dc")
# Elements whose results have no column of losses, and the powers that flow into their ends.
TWO_ENDED = {
    "switch": ("p_from_mw", "p_to_mw"),
    "vsc": ("p_mw", "p_dc_mw"),
    "vsc_stacked": ("p_mw", "p_dc_mw_p", "p_dc_mw_m"),
    "vsc_bipolar": ("p_mw", "p_dc_mw_p", "p_dc_mw_m"),
}
TAP_COLUMNS = ["voltage_ratio", "angle_deg", "vk_percent", "vkr_percent"]
COMPILED_FROM = 500  # buses. Below it, numba takes longer to compile than it saves in a run.
NO_SOLUTION = (
    "the power flow does not converge, so the network may be past its limit of loading: "
    "narrow the hard set, or lower the loads"
)


class PowerFlowError(RuntimeError):
    """There is no solution to report."""


class Meters(NamedTuple):
    """The indices of the monitored elements."""

    bus: tuple[int, ...]
    line: tuple[int, ...]
    trafo: tuple[int, ...]


class Flow(NamedTuple):
    """Monitored voltages in p.u., monitored loadings in percent, and all branches' losses in MW."""

    v: Array
    loading: Array
    losses: float


class Pandapower:
    """`pandapower.runpp` on a copy of the network, each time from the last solution."""

    def __init__(self, net: Any, cells: Sequence[Cell], meters: Meters) -> None:
        self.net, self._cells, self._meters = copy.deepcopy(net), cells, meters
        for table, _, column in cells:
            self.net[table][column] = self.net[table][column].astype(np.float64)
        ends = dict.fromkeys(BRANCHES, ("pl_mw",)) | TWO_ENDED
        self._lossy = {name: list(ends[name]) for name in ends if len(net.get(name, ()))}
        self._taps = [
            _TapTable(self.net, index)
            for table, index, _ in cells
            if table == "trafo" and has_tap_table(net, index)
        ]
        self._init = "auto"

    def solve(self, values: Array) -> Flow:
        import pandapower

        net, meters = self.net, self._meters
        for (table, index, column), value in zip(self._cells, values, strict=True):
            net[table].at[index, column] = value
        for tap in self._taps:
            tap.interpolate()
        for init in dict.fromkeys([self._init, "auto"]):
            try:
                pandapower.runpp(net, init=init, numba=len(net.bus) >= COMPILED_FROM)
                break
            except pandapower.LoadflowNotConverged as error:
                if init == "auto":
                    raise PowerFlowError(NO_SOLUTION) from error
        self._init = "results"
        loading = [
            self._read(name, getattr(meters, name), "loading_percent") for name in ("line", "trafo")
        ]
        losses = sum(
            np.nansum(net[f"res_{name}"][column].to_numpy(np.float64))
            for name, columns in self._lossy.items()
            for column in columns
        )
        return Flow(self._read("bus", meters.bus, "vm_pu"), np.concatenate(loading), float(losses))

    def _read(self, table: str, indices: tuple[int, ...], column: str) -> Array:
        if not indices:
            return np.zeros(0)
        results = self.net[f"res_{table}"]
        values = results[column].to_numpy()[results.index.get_indexer(indices)]
        if np.isnan(values).any():
            raise PowerFlowError(
                f"{table} {indices[np.argmax(np.isnan(values))]} has no {column}, as happens when "
                "it is cut off from every supply: connect it, or do not monitor it"
            )
        return values


def has_tap_table(net: Any, trafo: int) -> bool:
    flags = net.trafo.get("tap_dependency_table")
    return flags is not None and trafo in flags.index[flags.isin([True])]


def tap_rows(net: Any, trafo: int) -> Any:
    """A transformer's rows of the table of tap positions, in order."""
    table = net.get("trafo_characteristic_table")
    if table is None:
        return net.trafo.iloc[:0]
    own = table.id_characteristic.isin([net.trafo.id_characteristic_table.at[trafo]])
    return table[own].sort_values("step")


class _TapTable:
    """A row of its own for a tap between steps, for which pandapower would use 1 throughout."""

    def __init__(self, net: Any, trafo: int) -> None:
        self._net, self._trafo = net, trafo
        rows = tap_rows(net, trafo)
        self._steps = rows.step.to_numpy(np.float64)
        self._columns = rows[TAP_COLUMNS].to_numpy(np.float64).T
        table = net.trafo_characteristic_table.reset_index(drop=True)
        self._row, own = len(table), int(table.id_characteristic.max()) + 1
        table = table.reindex(range(self._row + 1))
        table.loc[self._row, "id_characteristic"] = own
        types = dict.fromkeys(["step", *TAP_COLUMNS], np.float64) | {"id_characteristic": "Int64"}
        net["trafo_characteristic_table"] = table.astype(types)
        net.trafo.at[trafo, "id_characteristic_table"] = own

    def interpolate(self) -> None:
        position, steps = self._net.trafo.tap_pos.at[self._trafo], self._steps
        if not steps[0] <= position <= steps[-1]:
            raise PowerFlowError(
                f"tap_pos of trafo {self._trafo} is {position:g}, and its tap_dependency_table has "
                f"the steps {steps[0]:g} to {steps[-1]:g}: keep the input within them"
            )
        values = [position, *(np.interp(position, steps, column) for column in self._columns)]
        self._net.trafo_characteristic_table.loc[self._row, ["step", *TAP_COLUMNS]] = values
