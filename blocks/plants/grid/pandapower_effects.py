"""Which values of a pandapower network its power flow does not depend on, and why not."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

from ppdzd_blocks.blocks.plants.grid.pandapower_solvers import Cell, has_tap_table, tap_rows

TAP_CHANGERS = ("Ratio", "Symmetrical", "Ideal")


def option(net: Any, name: str, default: Any) -> Any:
    """What `pandapower.set_user_pf_options` has set."""
    return net.get("user_pf_options", {}).get(name, default)


def nodes_of(net: Any) -> dict[int, int]:
    """Each bus's node. Buses are one node if closed switches with no impedance join them."""
    import networkx as nx

    switch, live = net.switch, net.bus.index[net.bus.in_service]
    ideal = switch[(switch.et == "b") & switch.closed & ~(switch.z_ohm > 0)]
    ideal = ideal[ideal.bus.isin(live) & ideal.element.isin(live)]
    graph = nx.Graph(list(zip(ideal.bus, ideal.element, strict=True)))
    graph.add_nodes_from(net.bus.index)
    return {bus: i for i, joined in enumerate(nx.connected_components(graph)) for bus in joined}


class Effects:
    """Tells of each of `cells`, which a diagram sets, whether the network would notice."""

    def __init__(self, net: Any, cells: Collection[Cell], supplied: set[int]) -> None:
        self._net, self._cells, self._supplied = net, set(cells), supplied
        self._node = nodes_of(net)
        gens, grids = net.gen[net.gen.in_service], net.ext_grid[net.ext_grid.in_service]
        slack = self._holders("gen", gens[gens.slack]) | self._holders("ext_grid", grids)
        # The elements that take up any active or reactive power at their node.
        self._takes = {"p_mw": {} if option(net, "distributed_slack", False) else slack}
        limited = option(net, "enforce_q_lims", False)
        self._takes["q_mvar"] = ({} if limited else self._holders("gen", gens)) | slack

    def _holders(self, table: str, rows: Any) -> dict[int, str]:
        return {self._node[bus]: f"{table} {index}" for index, bus in rows.bus.items()}

    def hindrance(self, cell: Cell) -> str | None:
        """Why a cell has no effect, or None if it may have one."""
        table, index, column = cell
        row = self._net[table].loc[index]
        for end in ("bus", "hv_bus", "lv_bus", "from_bus", "to_bus"):
            if end in row and row[end] not in self._supplied:
                return f"its {end} {row[end]} is not supplied"
        if table == "trafo":
            return self._of_tap(index, row.dropna())
        if column.startswith("vm_") or table == "dcline":
            return None

        def is_zero(name: str) -> bool:
            return row.get(name) == 0 and (table, index, name) not in self._cells

        if table == "shunt" and row.dropna().get("step_dependency_table"):
            return "its step_dependency_table is set, and the table's values are used"
        for factor in ("scaling", "step"):
            if is_zero(factor):
                return f"its {factor} is 0"
        if table == "gen" and row.slack and self._takes["p_mw"]:
            return "its slack is set, so the power flow decides its power"
        powers = [column] if column != "scaling" else [p for p in self._takes if p in row]
        reasons = []
        for power in powers:
            if is_zero(power):
                reasons.append(f"its {power} is 0")
            elif holder := self._takes[power].get(self._node[row.bus]):
                reasons.append(f"{holder} takes up any {power} at its bus {row.bus}")
        return " and ".join(reasons) if len(reasons) == len(powers) else None

    def _of_tap(self, index: int, row: Any) -> str | None:
        net, switch = self._net, self._net.switch
        opened = switch.index[(switch.et == "t") & (switch.element == index) & ~switch.closed]
        if len(opened) > 1:
            return f"switch {opened[0]} and switch {opened[1]} are not closed"
        if row.get("tap_side") not in ("hv", "lv"):
            return "its tap_side is neither 'hv' nor 'lv'"
        if has_tap_table(net, index):
            few = len(tap_rows(net, index)) < 2
            return "its id_characteristic_table names no table of steps" if few else None
        changer = row.get("tap_changer_type")
        if changer not in TAP_CHANGERS:
            return f"it has no tap_changer_type out of {', '.join(TAP_CHANGERS)}"
        if "tap_neutral" not in row:
            return "it has no tap_neutral"
        if not (row.get("tap_step_percent") or (changer == "Ideal" and row.get("tap_step_degree"))):
            return "its tap_step_percent is 0 or missing"
        if changer == "Ideal" and not self._is_in_a_mesh(index, row):
            return "its tap_changer_type is 'Ideal', and a phase shift acts only in a mesh"
        return None

    def _is_in_a_mesh(self, index: int, row: Any) -> bool:
        import networkx as nx
        from pandapower import topology

        net = self._net
        graph = topology.create_nxgraph(net, include_trafos=net.trafo.index.drop(index))
        slack = [bus for bus, node in self._node.items() if node in self._takes["p_mw"]]
        graph.add_edges_from(("slack", bus) for bus in slack)  # they fix their angles
        return bool(nx.has_path(graph, row.hv_bus, row.lv_bus))
