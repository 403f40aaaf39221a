"""Two ways to solve a pandapower network again and again as a few of its values change."""

from __future__ import annotations

import copy
import logging
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ppdzd_blocks.support.checks import Array

Cell = tuple[str, int, str]  # a table, the index of an element in it, and a column

POWERS = ("p_mw", "q_mvar", "scaling")
BRANCHES = ("line", "trafo", "trafo3w", "impedance", "dcline", "tcsc")
UNBALANCED_ONLY = r"^(vector_group|vkr?0_|si0_|mag0_|r0x0_|x0x_)"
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
        self._branches = [name for name in BRANCHES if len(net.get(name, ()))]
        self._init = "auto"

    def solve(self, values: Array) -> Flow:
        import pandapower

        net, meters = self.net, self._meters
        for (table, index, column), value in zip(self._cells, values, strict=True):
            net[table].at[index, column] = value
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
        losses = sum(np.nansum(net[f"res_{name}"]["pl_mw"].to_numpy()) for name in self._branches)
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


class PowerGridModel:
    """The network converted for power-grid-model.

    The converter drops some elements without a word and models others differently, so the first
    solution is checked against pandapower's.
    """

    WRITES = {"load": POWERS, "sgen": POWERS, "storage": POWERS, "ext_grid": ("vm_pu",)}
    LACKS = ("gen", "impedance", "xward", "dcline", "svc", "ssc", "tcsc", "vsc")
    STIFF = 1e20  # VA of short-circuit power: pandapower's external grid has no impedance
    VOLTAGE_AGREES, LOADING_AGREES, LOSSES_AGREE = 1e-4, 0.1, 0.01  # p.u., percent, share

    def __init__(self, net: Any, cells: Sequence[Cell], meters: Meters) -> None:
        import power_grid_model as pgm

        self._pgm = pgm
        self._reference: Pandapower | None = Pandapower(net, cells, meters)
        net, cells = _simplified(net, cells)
        try:
            data = _converted(net)
            data["source"]["sk"] = self.STIFF
            self._model = pgm.PowerGridModel(data, system_frequency=float(net.f_hz))
        except (RuntimeError, ValueError, KeyError, TypeError) as error:
            raise PowerFlowError(
                f"power-grid-model cannot take this network ({error}): use solver='pandapower'"
            ) from error

        # The converter keeps the order of each table, and splits every load into three parts.
        self._values = {
            table: {
                column: net[table][column].to_numpy(np.float64, copy=True) for column in columns
            }
            for table, columns in self.WRITES.items()
            if table != "storage"
        }
        self._places = [(self._values[t][c], net[t].index.get_loc(i)) for t, i, c in cells]
        self._shares = {part: _shares(net.load, part) for part in "pq"}
        self._update = {}
        for kind in ("sym_load", "sym_gen", "source"):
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
        reference, self._reference = self._reference, None
        expected = reference.solve(values) if reference else None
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
        if expected:
            self._compare(flow, expected)
        return flow

    def _write(self, values: Array) -> None:
        for (column, place), value in zip(self._places, values, strict=True):
            column[place] = value
        for kind, table in (("sym_load", "load"), ("sym_gen", "sgen")):
            if kind in self._update:
                columns = self._values[table]
                for part, column in (("p", "p_mw"), ("q", "q_mvar")):
                    watts = 1e6 * columns[column] * columns["scaling"]
                    split = watts * self._shares[part] if table == "load" else watts
                    self._update[kind][f"{part}_specified"] = split.ravel()
        self._update["source"]["u_ref"] = self._values["ext_grid"]["vm_pu"]
        self._model.update(update_data=self._update)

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
                    "it does not model all of this network: use solver='pandapower'"
                )


def _shares(loads: Any, part: str) -> Array:
    """For each load, the shares of constant power, impedance and current, as three rows."""
    z, i = (loads[f"const_{kind}_{part}_percent"].to_numpy(np.float64) / 100 for kind in "zi")
    return np.array([1 - z - i, z, i])


def _simplified(net: Any, cells: Sequence[Cell]) -> tuple[Any, list[Cell]]:
    """A copy that solves the same, in terms that the converter knows, and the cells in it."""
    import pandapower

    net = copy.deepcopy(net)
    moved = {}
    for index, row in net.storage.iterrows():  # storage is a load to a power flow
        fields = {column: row[column] for column in (*POWERS, "in_service")}
        moved[index] = pandapower.create_load(net, row.bus, **fields)
    for table in ("storage", *PowerGridModel.LACKS):  # the rest were checked to be out of service
        if table in net:
            net[table] = net[table].iloc[:0]
    _cut_off_dead_buses(net)
    # A balanced power flow needs none of the following, and the converter refuses or prints on it.
    net.load["type"] = "wye"
    for table in ("ext_grid", "trafo", "trafo3w"):
        net[table] = net[table].drop(columns=net[table].filter(regex=UNBALANCED_ONLY).columns)
    for table, rating in (("trafo", "sn_mva"), ("trafo3w", "sn_hv_mva")):
        least = net[table].pfe_kw / net[table][rating] / 10 * (1 + 1e-9)
        net[table]["i0_percent"] = np.maximum(net[table].i0_percent, least)
    return net, [("load", moved[i], c) if t == "storage" else (t, i, c) for t, i, c in cells]


def _cut_off_dead_buses(net: Any) -> None:
    """Open every branch at a bus that is out of service, since the converter ignores that flag."""
    import pandapower

    dead, switch = net.bus.index[~net.bus.in_service], net.switch
    at_dead = switch.bus.isin(dead) | ((switch.et == "b") & switch.element.isin(dead))
    switch.loc[at_dead, "closed"] = False
    switched = set(zip(switch.bus[switch.et == "l"], switch.element[switch.et == "l"], strict=True))
    for ends in (net.line.from_bus, net.line.to_bus):
        for line, bus in ends[ends.isin(dead)].items():
            if (bus, line) not in switched:
                pandapower.create_switch(net, bus, line, "l", closed=False)
    net.trafo["in_service"] &= ~(net.trafo.hv_bus.isin(dead) | net.trafo.lv_bus.isin(dead))
    net.ext_grid["in_service"] &= ~net.ext_grid.bus.isin(dead)


def _converted(net: Any) -> dict[str, Any]:
    from power_grid_model_io.converters import PandaPowerConverter

    converter = PandaPowerConverter(system_frequency=float(net.f_hz), log_level=logging.ERROR)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of its own use of NumPy and pandas
        data, _ = converter.load_input_data(net, make_extra_info=False)
    data = {getattr(kind, "value", kind): array for kind, array in data.items()}
    if "line" in data:  # the converter leaves these uninitialised for a line with no capacitance
        lines = data["line"]
        lines["tan1"][np.isclose(net.line.c_nf_per_km.to_numpy(np.float64), 0)] = 0.0
        lines["tan0"] = 0.0
    return data
