import csv
import math

import numpy as np
import pytest

from ppdzd_blocks.blocks import Feeder


def two_bus(**changes):
    arguments = dict(r=0.1, x=0.2, base_kv=1, substations={1: 1.0}, loads={2: (0.5, 0.25)})
    return Feeder(changes.pop("lines", [(1, 2)]), **(arguments | changes))


def test_the_69_node_feeder_matches_its_published_voltages_and_losses():
    feeder = Feeder.baran_wu_69()
    voltages = feeder.voltages()
    assert list(voltages) == list(range(1, 70))
    assert [voltages[bus] for bus in (3, 27, 35, 46, 54, 69)] == pytest.approx(
        [0.99993, 0.95633, 0.99895, 0.94010, 0.90919, 0.99841], abs=5e-6
    )
    assert feeder.losses() == pytest.approx(0.22499, abs=5e-6)


def test_every_node_of_the_69_matches_newton_raphson(shared):
    with open(shared / "data" / "matpower_voltages.csv") as file:
        known = {r["bus"]: float(r["vm_pu"]) for r in csv.DictReader(file) if r["case"] == "case69"}
    with open(shared / "data" / "feeder69.csv") as file:
        expected = {int(r["node"]): known[r["matpower_bus"]] for r in csv.DictReader(file)}
    assert Feeder.baran_wu_69().voltages() == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("load", [0, 0.5, 1, 2, 2.2, 2.2222])
def test_two_buses_match_the_closed_form_up_to_voltage_collapse(load):
    p, q = 0.5 * load, 0.25 * load
    a = 1 - 2 * (0.1 * p + 0.2 * q)
    squared = (a + math.sqrt(a * a - 4 * 0.05 * (p * p + q * q))) / 2
    feeder = two_bus().scaled(load)
    assert feeder.voltages()[2] == pytest.approx(math.sqrt(squared), abs=1e-12)
    assert feeder.losses() == pytest.approx(0.1 * (p * p + q * q) / squared, abs=1e-9)


@pytest.mark.parametrize("load", [2.2223, 3, 1e3, 1e300])
def test_a_load_past_collapse_is_an_error(load):
    with pytest.raises(RuntimeError, match="did not converge"):
        two_bus().scaled(load).voltages()


def test_injections_offset_loads_and_leave_the_feeder_unchanged():
    feeder = two_bus()
    before = feeder.voltages()
    assert feeder.voltages(p={2: 0.5}, q={np.int64(2): 0.25}) == {1: 1.0, 2: 1.0}
    assert feeder.scaled(0).losses() == 0
    assert feeder.voltages() == before


def test_scaling_leaves_generation_alone():
    assert two_bus(generation={2: (1.0, 0.5)}).scaled(2).voltages()[2] == 1


def test_buses_may_be_names_and_lines_may_point_either_way():
    named = two_bus(lines=[("end", "sub")], substations={"sub": 1}, loads={"end": (0.5, 0.25)})
    assert named.buses == ("end", "sub")
    assert named.voltages()["end"] == two_bus().voltages()[2]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"lines": [(1, 2), (2, 3), (3, 1)]}, "meshed.*pandapower"),
        ({"lines": [(1, 2), (1, 2)]}, "meshed"),
        ({"lines": [(1, 2), (2, 2)]}, "meshed"),
        ({"substations": {1: 1, 2: 1}}, "two substations"),
        ({"lines": [(1, 2), (3, 4)]}, "no line leads from a substation to buses 3, 4"),
        ({"lines": [(1, 2, 0.1)]}, r"\(from bus, to bus\)"),
        ({"lines": [(1, 2.5)]}, "whole number or a name"),
        ({"substations": 1}, "substations must be"),
        ({"substations": {1: 0}}, "voltage must be a positive"),
        ({"r": [1, 2]}, "one value per line"),
        ({"x": np.nan}, "x of the line from bus 1 to bus 2"),
        ({"taps": 0}, "taps .* positive"),
        ({"base_kv": 0}, "base_kv"),
        ({"loads": {7: (1, 1)}}, "loads names bus 7.*its buses are 1, 2"),
        ({"loads": {2: 1}}, r"\(MW, Mvar\)"),
        ({"loads": [1, 2]}, "not a list"),
    ],
)
def test_a_bad_network_is_refused_with_the_cause(changes, message):
    with pytest.raises(ValueError, match=message):
        two_bus(**changes)


def test_bad_injections_are_refused():
    with pytest.raises(ValueError, match="q names bus 70"):
        Feeder.baran_wu_69().voltages(q={70: 1})
    with pytest.raises(ValueError, match="p at bus 2 must be a finite"):
        two_bus().voltages(p={2: math.nan})
    with pytest.raises(ValueError, match="negative"):
        two_bus().scaled(-1)
