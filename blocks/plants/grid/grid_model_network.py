"""A pandapower network rewritten in the few elements that power-grid-model's converter knows."""

from __future__ import annotations

import copy
import logging
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ppdzd_blocks.blocks.plants.grid.pandapower_effects import nodes_of, option
from ppdzd_blocks.blocks.plants.grid.pandapower_solvers import POWERS, Cell
from ppdzd_blocks.support.checks import Array
from ppdzd_blocks.support.errors import DiagramError

WRITES = ("load", "sgen", "storage", "ext_grid")
LACKS = (
    *("gen", "impedance", "xward", "dcline", "svc", "ssc", "tcsc"),
    *("vsc", "vsc_stacked", "vsc_bipolar", "line_dc", "load_dc", "source_dc"),
)
SIGNS = {  # of each table's power, as a load
    **dict.fromkeys(["load", "storage", "ward", "motor", "asymmetric_load"], 1.0),
    **dict.fromkeys(["sgen", "asymmetric_sgen"], -1.0),
}
VOLTAGE_DEPENDENT = [f"const_{kind}_{part}_percent" for part in "pq" for kind in "zi"]
UNBALANCED_ONLY = r"^(vector_group|vkr?0_|si0_|mag0_|r0x0_|x0x_)"
# Options that the converter does not read, each with pandapower's default.
OPTIONS = {
    **dict.fromkeys(["consider_line_temperature", "neglect_open_switch_branches"], False),
    **{"distributed_slack": False, "trafo_loading": "current", "trafo_model": "t"},
    **{"trafo3w_losses": "hv", "calculate_voltage_angles": True},
}


class Injections(NamedTuple):
    """Every element that takes or gives power at a bus, as one table of loads."""

    place: dict[tuple[str, int], int]  # of each element, by its own table and index
    columns: dict[str, Array]  # p_mw, q_mvar and scaling, in the signs of its own table
    sign: Array
    shares: dict[str, Array]  # of p and of q, as three rows: constant power, impedance, current


def check(net: Any, cells: Sequence[Cell]) -> None:
    """Refuse what power-grid-model would leave out."""
    problems = [
        f"solve a network with net.{table} in service"
        for table in LACKS
        if table in net and net[table].in_service.any()
    ]
    problems += [f"vary {table}'s {column}" for table, _, column in cells if table not in WRITES]
    problems += ["follow the option tdpf"] * bool(option(net, "tdpf", False))
    for name, power in (("enforce_p_lims", "p_mw"), ("enforce_q_lims", "q_mvar")):
        limits = net.sgen.filter(regex=f"^(min|max)_{power}$").notna().to_numpy().any()
        if option(net, name, False) and (limits or "q_capability_characteristic" in net):
            problems.append(f"limit the {power} of an sgen, as {name} asks")
    if problems:
        raise DiagramError(f"power-grid-model cannot {problems[0]}: use solver='pandapower'")


def differences(net: Any) -> list[str]:
    """What the network has that the converter leaves out, or may model in another way."""
    found = [name for name, usual in OPTIONS.items() if option(net, name, usual) != usual]
    for table in ("trafo", "trafo3w"):
        rows = net[table][net[table].in_service]
        numbers = rows.reindex(columns=["tap_pos", "tap_min", "tap_max", "tap_step_degree"])
        position, low, high, angle = numbers.to_numpy(np.float64, na_value=np.nan).T
        flags = rows.reindex(columns=["tap_dependency_table", "tap_changer_type", "tap2_pos"])
        shifts = rows.filter(regex="^shift_.*degree$").to_numpy(np.float64)
        marked = {
            "tap_dependency_table": flags.tap_dependency_table.isin([True]),
            "tap_pos": (position % 1 > 0) | (position < low) | (position > high),
            "tap_changer_type": ~flags.tap_changer_type.isin(["Ratio"]) & ~np.isnan(position),
            "tap_step_degree": np.abs(angle) > 0,
            "tap2_pos": flags.tap2_pos.notna(),
            "shift_degree": (shifts % 30 > 0).any(axis=1),
        }
        found += [
            f"{name} of {table} {rows.index[at][0]}" for name, at in marked.items() if at.any()
        ]
    return found + ["net.trafo3w"] * bool(net.trafo3w.in_service.any())


def converted(net: Any) -> tuple[dict[str, Any], Injections]:
    """power-grid-model's input. Its loads are the injections, each in three parts."""
    from power_grid_model_io.converters import PandaPowerConverter

    net = copy.deepcopy(net)
    for table in LACKS:  # checked to be out of service
        if table in net:
            net[table] = net[table].iloc[:0]
    _cut_off_dead_buses(net)
    _as_plain_shunts(net)
    injections = _as_loads(net)
    _switches_as_lines(net)
    # A balanced power flow needs none of the following, and the converter refuses or prints on it.
    for table in ("ext_grid", "trafo", "trafo3w"):
        net[table] = net[table].drop(columns=net[table].filter(regex=UNBALANCED_ONLY).columns)
    for table, rating in (("trafo", "sn_mva"), ("trafo3w", "sn_hv_mva")):
        least = net[table].pfe_kw / net[table][rating] / 10 * (1 + 1e-9)
        net[table]["i0_percent"] = np.maximum(net[table].i0_percent, least)

    converter = PandaPowerConverter(system_frequency=float(net.f_hz), log_level=logging.ERROR)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of its own use of NumPy and pandas
        data, _ = converter.load_input_data(net, make_extra_info=False)
    data = {getattr(kind, "value", kind): array for kind, array in data.items()}
    if "line" in data:  # the converter leaves these uninitialised for a line with no capacitance
        lines = data["line"]
        lines["tan1"][np.isclose(net.line.c_nf_per_km.to_numpy(np.float64), 0)] = 0.0
        lines["tan0"] = 0.0
    return data, injections


def _powers(table: str, rows: Any) -> tuple[Any, Any, Any]:
    """A table's p_mw, q_mvar and scaling."""
    if table == "ward":
        return rows.ps_mw, rows.qs_mvar, np.ones(len(rows))
    if table == "motor":
        p = rows.pn_mech_mw * rows.loading_percent / rows.efficiency_percent
        return p, np.abs(p * np.tan(np.arccos(rows.cos_phi.astype(float)))), rows.scaling
    if table.startswith("asymmetric"):
        p, q = (rows.filter(regex=f"^{part}_[abc]_m").sum(axis=1) for part in "pq")
        return p, q, rows.scaling
    return rows.p_mw, rows.q_mvar, rows.scaling


def _as_loads(net: Any) -> Injections:
    import pandapower

    tables = {table: net[table][net[table].in_service] for table in SIGNS}
    buses = [bus for rows in tables.values() for bus in rows.bus]
    elements = [(table, index) for table, rows in tables.items() for index in rows.index]
    powers = np.hstack([np.array(_powers(*pair), np.float64) for pair in tables.items()])
    injections = Injections(
        {element: place for place, element in enumerate(elements)},
        dict(zip(POWERS, powers, strict=True)),
        np.array([SIGNS[table] for table, _ in elements]),
        _shares(net, buses),
    )
    for table in SIGNS:
        net[table] = net[table].iloc[:0]
    if buses:
        pandapower.create_loads(net, buses, p_mw=0.0, type="wye")
    return injections


def _shares(net: Any, buses: list[int]) -> dict[str, Array]:
    """pandapower applies the plain mean of a bus's loads' shares to all the power at that bus."""
    node, loads = nodes_of(net), net.load[net.load.in_service]
    percent: dict[int, Array] = {}
    if option(net, "voltage_depend_loads", True):
        means = loads.groupby("bus")[VOLTAGE_DEPENDENT].mean()
        for bus, mean in zip(means.index, means.to_numpy(np.float64), strict=True):
            if np.any(percent.setdefault(node[bus], mean) != mean):
                raise DiagramError(
                    f"the loads at bus {bus} and at a bus switched to it differ in their "
                    "const_z or const_i shares, and pandapower applies only one's: make them alike"
                )
    rows = [percent.get(node[bus], np.zeros(4)) / 100 for bus in buses]
    z_p, i_p, z_q, i_q = np.reshape(rows, (-1, 4)).T
    return {"p": np.array([1 - z_p - i_p, z_p, i_p]), "q": np.array([1 - z_q - i_q, z_q, i_q])}


def _as_plain_shunts(net: Any) -> None:
    """Shunts with a table of steps, and the constant impedance of each ward."""
    import pandapower

    shunts = net.shunt
    shunts["vn_kv"] = shunts.vn_kv.fillna(shunts.bus.map(net.bus.vn_kv))
    if "step_dependency_table" in shunts:
        for index, row in shunts[shunts.step_dependency_table.isin([True])].iterrows():
            steps = net.shunt_characteristic_table.set_index(["id_characteristic", "step"])
            p, q = steps.loc[(row.id_characteristic_table, row.step), ["p_mw", "q_mvar"]]
            shunts.loc[index, ["p_mw", "q_mvar", "step"]] = p, q, 1
    for ward in net.ward[net.ward.in_service].itertuples():
        pandapower.create_shunt(net, ward.bus, q_mvar=ward.qz_mvar, p_mw=ward.pz_mw)


def _switches_as_lines(net: Any) -> None:
    """The converter takes every closed switch between buses for a short circuit."""
    import pandapower

    switch, ratio = net.switch, option(net, "switch_rx_ratio", 2)
    resistive = (switch.et == "b") & switch.closed & (switch.z_ohm > 0)
    for row in switch[resistive].itertuples():
        x = row.z_ohm / np.hypot(1, ratio)
        pandapower.create_line_from_parameters(net, row.bus, row.element, 1, ratio * x, x, 0, 1)
    net["switch"] = switch[~resistive]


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
