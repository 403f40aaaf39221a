"""What a MATPOWER case means, as the arguments of a ``Feeder``."""

from __future__ import annotations

import math
import os
from typing import Any

import numpy as np

from ppdzd_blocks.blocks.readers.matlab import Value, interpret
from ppdzd_blocks.blocks.readers.text_file import read_text
from ppdzd_blocks.support.checks import Array

MAX_MEGABYTES = 25
USE_PANDAPOWER = "model it in pandapower and use PandapowerPlant"


def _numbered(names: str, first: int = 1) -> dict[str, int]:
    return {name: number for number, name in enumerate(names.split(), first)}


# The columns of MATPOWER's tables, in the order in which its idx_ functions return them.
_COLUMNS = {
    "idx_bus": _numbered("PQ PV REF NONE")
    | _numbered("BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN")
    | _numbered("LAM_P LAM_Q MU_VMAX MU_VMIN", 14),
    "idx_brch": _numbered("F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS")
    | _numbered("PF QF PT QT MU_SF MU_ST", 14)
    | _numbered("ANGMIN ANGMAX", 12)
    | _numbered("MU_ANGMIN MU_ANGMAX", 20),
    "idx_gen": _numbered("GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN")
    | _numbered("MU_PMAX MU_PMIN MU_QMAX MU_QMIN", 22)
    | _numbered("PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF", 11),
    "idx_cost": _numbered("PW_LINEAR POLYNOMIAL") | _numbered("MODEL STARTUP SHUTDOWN NCOST COST"),
}
_PQ, _PV, _REFERENCE, _ISOLATED = 1, 2, 3, 4


def read_case(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The keyword arguments of the ``Feeder`` that the case file describes."""
    text = read_text(
        path, megabytes=MAX_MEGABYTES, remedy="write it with MATPOWER's savecase('name.m', mpc)"
    )
    case = _Case(*interpret(text, _COLUMNS))
    base = case.base_mva()
    case.refuse_other_networks()

    kinds: dict[int, float] = {}
    loads, shunts = {}, {}
    for where, (number, kind, pd, qd, gs, bs) in case.rows(
        "bus", "idx_bus", "BUS_I BUS_TYPE PD QD GS BS"
    ):
        if not number.is_integer():
            raise ValueError(f"{where}: the bus number {number:g} is not a whole number")
        if (bus := int(number)) in kinds:
            raise ValueError(f"{where}: bus {bus} is listed twice: give each bus its own number")
        if kind not in (_PQ, _PV, _REFERENCE, _ISOLATED):
            raise ValueError(f"{where}: the type of bus {bus} is {kind:g}, and must be 1 to 4")
        kinds[bus] = kind
        if kind != _ISOLATED:
            loads[bus], shunts[bus] = (pd, qd), (gs, bs)

    substations, generation = _generators(case, kinds)
    branches = _branches(case, kinds)
    connected = {bus for ends, *_ in branches for bus in ends} | set(substations)
    if unfed := [bus for bus in loads if bus not in connected]:
        raise ValueError(
            f"no branch in service reaches bus {unfed[0]}: "
            "close one, or mark the bus as isolated (type 4)"
        )
    return {
        "lines": [ends for ends, *_ in branches],
        "r": [impedance.real for _, impedance, *_ in branches],
        "x": [impedance.imag for _, impedance, *_ in branches],
        "charging": [charging * base for _, _, charging, *_ in branches],
        "taps": [tap for *_, tap, _ in branches],
        "base_kv": math.sqrt(base),  # at this voltage one ohm is one p.u.
        "substations": substations,
        "loads": loads,
        "generation": generation,
        "shunts": shunts,
    }


class _Case:
    """The tables of a case: fields of one struct, or in the older format separate variables."""

    def __init__(self, outputs: list[str], variables: dict[str, Value]) -> None:
        self.prefix = "" if len(outputs) > 1 else f"{outputs[0] if outputs else 'mpc'}."
        self.variables = variables

    def table(self, field: str) -> Array:
        table = self.variables.get(self.prefix + field)
        if table is None:
            raise ValueError(
                f"the file gives no numbers for {self.prefix}{field}: "
                "a MATPOWER case sets baseMVA, bus, gen and branch"
            )
        return table

    def base_mva(self) -> float:
        base = self.table("baseMVA")
        if base.size != 1 or not 0 < base.item() < math.inf:
            raise ValueError(f"{self.prefix}baseMVA must be one positive number")
        return base.item()

    def rows(self, field: str, group: str, names: str) -> list[tuple[str, list[float]]]:
        """The named columns of each row of a table, with a description of the row for errors."""
        table, name = self.table(field), self.prefix + field
        if not table.size:
            return []
        columns = [_COLUMNS[group][column] - 1 for column in names.split()]
        if table.shape[1] <= max(columns):
            raise ValueError(
                f"{name} has {table.shape[1]} columns and needs at least {max(columns) + 1}"
            )
        used = table[:, columns]
        for row, column in np.argwhere(~np.isfinite(used))[:1]:
            raise ValueError(
                f"row {row + 1} of {name}: {names.split()[column]} is {used[row, column]}, "
                "and must be a finite number"
            )
        return [(f"row {i} of {name}", row) for i, row in enumerate(used.tolist(), 1)]

    def refuse_other_networks(self) -> None:
        lines = self.variables.get(self.prefix + "dcline")
        if lines is not None and lines[:, 2:3].any():
            raise ValueError(f"the case has DC lines, which a Feeder cannot hold: {USE_PANDAPOWER}")
        buses = self.variables.get(self.prefix + "bus3p")
        if buses is not None and buses.size:
            raise ValueError("the case has three-phase buses (bus3p), and a Feeder is balanced")


def _known(number: float, kinds: dict[int, float], where: str) -> int:
    if number not in kinds:
        raise ValueError(f"{where} names bus {number:.15g}, which is not in the table of buses")
    return int(number)


def _generators(
    case: _Case, kinds: dict[int, float]
) -> tuple[dict[int, float], dict[int, tuple[float, float]]]:
    """Set voltages and fixed injections. As in MATPOWER, a bus with no generator holds nothing."""
    substations: dict[int, float] = {}
    generation: dict[int, tuple[float, float]] = {}
    rows = case.rows("gen", "idx_gen", "GEN_BUS PG QG VG GEN_STATUS")
    for where, (number, mw, mvar, voltage, status) in rows:
        bus = _known(number, kinds, where)
        if status <= 0 or kinds[bus] == _ISOLATED:
            continue
        if kinds[bus] == _PV:
            raise ValueError(
                f"bus {bus} has a voltage-controlled generator (type 2), which a Feeder cannot "
                f"hold: make it type 1 to fix its output, or {USE_PANDAPOWER}"
            )
        if kinds[bus] == _PQ:
            so_far = generation.get(bus, (0.0, 0.0))
            generation[bus] = so_far[0] + mw, so_far[1] + mvar
        elif substations.setdefault(bus, voltage) != voltage:
            raise ValueError(
                f"{where} sets bus {bus} to {voltage:g} p.u. and an earlier row sets it to "
                f"{substations[bus]:g}: give them the same VG"
            )
    if not substations:
        raise ValueError(
            "the case has no substation: it needs a bus of type 3 with a generator in service"
        )
    return substations, generation


_Branch = tuple[tuple[int, int], complex, float, float, float]  # ends, z, charging, tap, shift


def _branches(case: _Case, kinds: dict[int, float]) -> list[_Branch]:
    """The branches in service, with parallel circuits of the same ratio joined into one.

    A phase shift turns the angles beyond it, and in a radial network changes nothing else.
    """
    branches: dict[tuple[int, int, float, float], _Branch] = {}
    rows = case.rows("branch", "idx_brch", "F_BUS T_BUS BR_R BR_X BR_B TAP SHIFT BR_STATUS")
    for where, (first, second, r, x, charging, tap, shift, status) in rows:
        start, end = _known(first, kinds, where), _known(second, kinds, where)
        if status not in (0, 1):
            raise ValueError(f"{where}: the status is {status:g}, and must be 1 or 0 (open)")
        if not status or _ISOLATED in (kinds[start], kinds[end]):
            continue
        impedance, tap = complex(r, x), tap or 1.0
        if tap == 1 and shift == 0:
            start, end = sorted((start, end))
        key = start, end, tap, shift
        if key in branches:
            _, other, other_charging, _, _ = branches[key]
            if impedance + other == 0:
                raise ValueError(f"{where} and a branch parallel to it have no impedance in all")
            impedance = impedance * other / (impedance + other)
            charging += other_charging
        branches[key] = (start, end), impedance, charging, tap, shift
    return list(branches.values())
