"""PandapowerPlant, against pandapower's own power flow and SciPy's optimiser."""

import copy
import functools
import sys

import numpy as np
import pytest
from scipy.optimize import minimize

import ppdzd_blocks as pz
from ppdzd_blocks.blocks import Box, PandapowerPlant
from ppdzd_blocks.diagrams import self_tuning

pp = pytest.importorskip("pandapower")
pd = pytest.importorskip("pandas")
networks = pytest.importorskip("pandapower.networks")
pytest.importorskip("power_grid_model_io")

SOLVERS = ["pandapower", "power-grid-model"]
Q = ("sgen", 7, "q_mvar")


def make_ring():
    """A meshed network with gaps in its indices, and one of most things."""
    net = pp.create_empty_network(f_hz=60)
    high = pp.create_bus(net, 110, index=50)
    a, b, c, d = pp.create_buses(net, 4, 20, index=[30, 10, 20, 5])
    pp.create_bus(net, 20, index=99)  # connected to nothing
    pp.create_ext_grid(net, high, vm_pu=1.02, s_sc_max_mva=500, rx_max=0.1)
    pp.create_transformer(net, high, a, "25 MVA 110/20 kV", tap_pos=-1, index=4, df=0.9)
    for index, (start, end) in {8: (a, b), 2: (b, c), 6: (c, d), 3: (d, a)}.items():
        pp.create_line(net, start, end, 4, "NA2XS2Y 1x185 RM/25 12/20 kV", index=index)
    net.line.loc[2, "c_nf_per_km"] = 0.0
    pp.create_load(net, b, 4, 1.5, index=9, scaling=0.8)
    zip_shares = {"const_z_p_percent": 30, "const_i_q_percent": 50}
    pp.create_load(net, d, 3, 1, index=1, scaling=1.2, **zip_shares)
    pp.create_sgen(net, c, 1, index=7, scaling=0.5)
    pp.create_sgen(net, c, 1, index=2, in_service=False)
    pp.create_storage(net, b, 0.2, max_e_mwh=1)
    pp.create_shunt(net, d, -0.3)
    pp.create_gen(net, c, 1, vm_pu=1.03, in_service=False)
    return net


@pytest.fixture(scope="module")
def original():
    return make_ring()


@pytest.fixture
def ring(original):
    return copy.deepcopy(original)


def driven(plant, x, slope=0.0, w=None):
    """The plant alone, with the input x + slope t."""
    diagram = pz.Diagram("open loop")
    plant = diagram.add(plant, "plant")
    ramp = diagram.FUNCTION(lambda t: np.array(x) + np.array(slope) * t)
    diagram.TIME() >> diagram.add(ramp, "ramp", width=len(x))
    diagram.wire(plant, x=ramp, **({} if w is None else {"w": diagram.CONSTANT(np.array(w))}))
    diagram.signals(f=plant.f, g=plant.g, v=plant.v, loading=plant.loading)
    return diagram


def run_once(plant, x):
    return pz.simulate(driven(plant, x), T=1, dt=1)


@pytest.mark.parametrize(("solver", "tolerance"), [(SOLVERS[0], 1e-7), (SOLVERS[1], 1e-4)])
def test_outputs_are_those_of_runpp_and_the_network_is_unchanged(ring, solver, tolerance, capfd):
    before = pp.to_json(ring)
    plant = PandapowerPlant(
        ring,
        [Q, ("storage", 0, "p_mw"), ("load", 1, "p_mw"), ("ext_grid", 0, "vm_pu")],
        cost=lambda x, losses: losses + x[0] ** 2,
        lines=[3, 8],
        trafos=[4],
        limits=(0.97, [1.04, 1.05, 1.06, 1.07]),
        max_loading=80,
        disturbance=[("load", 9, "scaling")],
        solver=solver,
    )
    diagram = driven(plant, [0, 0, 3, 1.02], slope=[2, -1, 0.5, -0.01], w=[1.1])
    run = pz.simulate(diagram, T=1, dt=0.5)
    assert pp.to_json(ring) == before
    assert capfd.readouterr() == ("", "")
    assert (plant.n, plant.m, plant.buses) == (4, 11, (30, 10, 20, 5))
    assert run.info["g"].channels[-4:] == ("bus 5 high", "line 3", "line 8", "trafo 4")

    ring.sgen.loc[7, "q_mvar"], ring.storage.loc[0, "p_mw"] = 2, -1
    ring.load.loc[1, "p_mw"], ring.load.loc[9, "scaling"], ring.ext_grid["vm_pu"] = 3.5, 1.1, 1.01
    pp.runpp(ring, numba=False)
    v = ring.res_bus.vm_pu[[30, 10, 20, 5]].to_numpy()
    loading = np.r_[ring.res_line.loading_percent[[3, 8]], ring.res_trafo.loading_percent[4]]
    losses = ring.res_line.pl_mw.sum() + ring.res_trafo.pl_mw.sum()
    g = np.r_[0.97 - v, v - [1.04, 1.05, 1.06, 1.07], loading / 100 - 0.8]
    assert run["g"][-1] == pytest.approx(g, abs=tolerance)
    assert run["v"][-1] == pytest.approx(v, abs=tolerance)
    assert run["f"][-1] == pytest.approx(losses + 4, abs=tolerance)
    assert np.array_equal(pz.simulate(diagram, T=1, dt=0.5)["g"], run["g"])


@pytest.fixture(scope="module")
def meshed():
    """The 33-bus case with its ties closed, and SLSQP's optimum on pandapower's power flow."""
    net = networks.case33bw()
    net.line["in_service"] = True
    pp.create_sgens(net, [14, 24, 30], p_mw=0)
    work = copy.deepcopy(net)

    @functools.cache
    def margins(*q):
        work.sgen["q_mvar"] = q
        pp.runpp(work, numba=False)
        return work.res_bus.vm_pu[[13, 17, 31]].to_numpy() - 0.975

    best = minimize(
        lambda q: q @ q,
        [0.5, 0.5, 0.5],
        bounds=[(-1, 1)] * 3,
        constraints={"type": "ineq", "fun": lambda q: 100 * margins(*q)},
        options={"eps": 1e-4},
    )
    assert best.success
    return net, best, margins


@pytest.mark.parametrize("solver", SOLVERS)
def test_untuned_control_of_a_meshed_network_ends_at_slsqps_optimum(meshed, solver):
    net, best, margins = meshed
    plant = PandapowerPlant(
        net,
        [("sgen", net.sgen.index, "q_mvar")],
        cost=lambda q, losses: q @ q,
        buses=[13, 17, 31],
        limits=(0.975, 1.05),
        solver=solver,
    )
    run = pz.simulate(self_tuning(plant, Box(-1, 1), x0=[0, 0, 0]), T=120)
    q = run["x"][-1]
    assert q @ q == pytest.approx(best.fun, rel=0.01)
    assert margins(*q).min() > -1e-4
    assert -1 <= run.low("x_hat").min() <= run.high("x_hat").max() <= 1


def test_generators_taps_shunts_and_dc_lines_can_be_controlled(ring):
    ring.gen["in_service"] = True
    pp.create_dcline(ring, 30, 10, 0.5, 1, 0, vm_from_pu=1.01, vm_to_pu=1.01)
    cells = [("gen", 0, "vm_pu"), ("gen", 0, "p_mw"), ("trafo", 4, "tap_pos")]
    cells += [("shunt", 0, "q_mvar"), ("dcline", 0, "p_mw"), ("dcline", 0, "vm_to_pu")]
    start, change = np.array([1.01, 1, 0, 0, 0.5, 1.01]), [0.002, 1, 0.5, 1, 1, -0.002]
    plant = PandapowerPlant(ring, cells, buses=[20, 10, 5], trafos=[4])
    run = pz.simulate(driven(plant, start, slope=change), T=1, dt=1)
    for (table, index, column), value in zip(cells, start + change, strict=True):
        ring[table].loc[index, column] = value
    pp.runpp(ring, numba=False)
    assert run["v"][-1] == pytest.approx([1.012, 1.008, ring.res_bus.vm_pu[5]], abs=1e-8)
    assert run["loading"][-1] == pytest.approx(ring.res_trafo.loading_percent[4])
    with pytest.raises(pz.DiagramError, match=r"net\.gen in service: use solver='pandapower'"):
        PandapowerPlant(ring, Q, solver="power-grid-model")


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_power_flow_that_diverges_fails_the_run(ring, solver):
    plant = PandapowerPlant(ring, ("load", 9, "p_mw"), solver=solver)
    with pytest.raises(pz.SimulationError, match=r"t = 1 with x = 5001.*not converge") as caught:
        pz.simulate(driven(plant, [1], slope=5000), T=2, dt=1)
    assert caught.value.partial["v"].shape == (1, 4)


def test_the_solvers_agree_when_a_bus_is_out_of_service(ring):
    ring.bus.loc[10, "in_service"] = False
    theirs, ours = (run_once(PandapowerPlant(ring, Q, solver=s), [1])["v"] for s in SOLVERS)
    assert theirs.shape == (2, 3)
    assert ours == pytest.approx(theirs, abs=1e-5)


def test_what_the_converter_gets_wrong_is_noticed(ring):
    ring.trafo["tap_pos"] = -1.5  # it truncates this
    plant = PandapowerPlant(ring, Q, solver="power-grid-model")
    with pytest.raises(pz.SimulationError, match=r"voltages differ.*tap_pos of trafo 4"):
        run_once(plant, [0])


def add_tap_table(net, vk_per_step=0.3):
    steps = np.arange(-9, 10)
    columns = {"id_characteristic": 0, "step": steps, "voltage_ratio": 1 + 0.015 * steps}
    columns |= {"angle_deg": 0.0, "vk_percent": 12 + vk_per_step * steps, "vkr_percent": 0.41}
    net["trafo_characteristic_table"] = pd.DataFrame(columns)
    net.trafo["id_characteristic_table"] = pd.array([0], dtype="Int64")
    net.trafo["tap_dependency_table"] = True


def test_a_tap_between_the_steps_of_its_table_is_interpolated(ring):
    tabled = copy.deepcopy(ring)
    add_tap_table(tabled)
    plant = PandapowerPlant(tabled, ("trafo", 4, "tap_pos"))
    run = pz.simulate(driven(plant, [2], slope=0.4), T=1, dt=1)
    for row, position in enumerate([2, 2.4]):
        ring.trafo["tap_pos"], ring.trafo["vk_percent"] = position, 12 + 0.3 * position
        pp.runpp(ring, numba=False)
        assert run["v"][row] == pytest.approx(ring.res_bus.vm_pu[[30, 10, 20, 5]], abs=1e-8)
    with pytest.raises(pz.SimulationError, match="tap_dependency_table has the steps -9 to 9"):
        run_once(plant, [9.5])


@pytest.mark.parametrize("solver", SOLVERS)
def test_every_kind_of_injection_and_switch_counts_as_in_pandapower(ring, solver):
    behind, beside = pp.create_buses(ring, 2, 20)
    pp.create_switch(ring, 20, behind, "b", z_ohm=1.5)
    pp.create_switch(ring, 5, beside, "b")
    ring.sgen.loc[7, "bus"] = behind
    pp.create_load(ring, behind, 1, 0.2, const_z_p_percent=100, const_z_q_percent=80)
    pp.create_load(ring, behind, 0.3, 0.1)
    pp.create_ward(ring, 10, 0.3, 0.1, 0.2, 0.4)
    pp.create_motor(ring, beside, 0.5, 0.85, efficiency_percent=90, loading_percent=80, scaling=1.1)
    pp.create_motor(ring, 10, 3, 0.9, in_service=False)
    pp.create_asymmetric_load(ring, 10, 0.1, 0.2, 0.3, 0.1, scaling=0.5)
    pp.create_asymmetric_sgen(ring, 20, 0.4, 0, 0.1)
    plant = PandapowerPlant(ring, ("sgen", 7, "p_mw"), solver=solver)
    run = pz.simulate(driven(plant, [0], slope=12), T=1, dt=1)

    ring.sgen.loc[7, "p_mw"] = 12
    pp.runpp(ring, numba=False)
    assert run["v"][-1] == pytest.approx(ring.res_bus.vm_pu[list(plant.buses)], abs=2e-5)
    in_switch = 3 * ring.res_switch.i_ka[0] ** 2 * 1.5 * 2 / np.sqrt(5)
    losses = ring.res_line.pl_mw.sum() + ring.res_trafo.pl_mw.sum() + in_switch
    assert in_switch > 0.05
    assert run["f"][-1, 0] == pytest.approx(losses, abs=1e-4)


def test_losses_count_converters_and_dc_lines(ring):
    ring.load[["const_z_p_percent", "const_i_q_percent"]] = 0.0
    ring.trafo["shift_degree"] = 0.0  # with converters, pandapower starts from flat angles
    first, second = (pp.create_bus_dc(ring, 30) for _ in range(2))
    pp.create_line_dc_from_parameters(ring, first, second, 10, 0.2, 1)
    converter = {"r_ohm": 0.5, "x_ohm": 2, "r_dc_ohm": 0.3, "control_mode_ac": "q_mvar"}
    converter["control_value_ac"] = 0
    pp.create_vsc(ring, 30, first, control_mode_dc="vm_pu", control_value_dc=1, **converter)
    pp.create_vsc(ring, 20, second, control_mode_dc="p_mw", control_value_dc=3, **converter)
    run = run_once(PandapowerPlant(ring, Q), [0])
    pp.runpp(ring, numba=False)
    supplied = ring.res_ext_grid.p_mw.sum() + ring.res_sgen.p_mw.sum()
    taken = ring.res_load.p_mw.sum() + ring.res_storage.p_mw.sum()
    assert run["f"][-1, 0] == pytest.approx(supplied - taken, abs=1e-5)


def test_a_difference_that_shows_only_under_load_is_noticed_and_named(ring):
    add_tap_table(ring, vk_per_step=2)
    ring.load["scaling"], ring.storage["p_mw"], ring.sgen["p_mw"] = 0.0, 0.0, 0.0
    ring.shunt["q_mvar"], ring.line["c_nf_per_km"] = 0.0, 0.0
    plant = PandapowerPlant(ring, Q, solver="power-grid-model")
    assert run_once(plant, [0]).metadata["complete"]
    with pytest.raises(pz.SimulationError, match="tap_dependency_table of trafo 4"):
        pz.simulate(driven(plant, [0], slope=4), T=2, dt=1)


def test_limits_that_only_pandapower_enforces_are_refused(ring):
    ring.sgen["max_q_mvar"] = 1.0
    pp.set_user_pf_options(ring, enforce_q_lims=True)
    with pytest.raises(pz.DiagramError, match="enforce_q_lims"):
        PandapowerPlant(ring, Q, solver="power-grid-model")


TAP = ("trafo", 4, "tap_pos")


@pytest.mark.parametrize(
    ("cell", "changes", "cause"),
    [
        (TAP, {"tap_neutral": np.nan}, "no tap_neutral"),
        (TAP, {"tap_step_percent": 0.0}, "tap_step_percent is 0"),
        (TAP, {"tap_side": None}, "tap_side"),
        (TAP, {"tap_changer_type": "Tabular"}, "tap_changer_type"),
        (TAP, {"tap_changer_type": "Ideal"}, "'Ideal'.*only in a mesh"),
        (("shunt", 0, "q_mvar"), {"step": 0}, "its step is 0"),
        (("load", 9, "scaling"), {"p_mw": 0.0, "q_mvar": 0.0}, "p_mw is 0 and its q_mvar is 0"),
        (("load", 9, "p_mw"), {"scaling": 0.0}, "its scaling is 0"),
        (("load", 9, "p_mw"), {"bus": 50}, "ext_grid 0 takes up any p_mw at its bus 50"),
        (("load", 9, "q_mvar"), {"bus": 20}, "gen 0 takes up any q_mvar at its bus 20"),
        (("gen", 0, "p_mw"), {"slack": True}, "its slack is set"),
    ],
    ids=str,
)
def test_a_value_with_no_effect_is_named_with_the_column_at_fault(ring, cell, changes, cause):
    table, index, column = cell
    ring.gen["in_service"] = True
    for name, value in changes.items():
        ring[table].loc[index, name] = value
    with pytest.raises(pz.DiagramError, match=f"{column} of {table} {index} .*{cause}.* controls"):
        PandapowerPlant(ring, cell)
    with pytest.raises(pz.DiagramError, match=f"{cause}.* disturbance"):
        PandapowerPlant(ring, ("storage", 0, "p_mw"), disturbance=cell)
    voltages = []
    for value in (1.0, 2.0):
        ring[table].loc[index, column] = value
        pp.runpp(ring, numba=False)
        voltages.append(ring.res_bus.vm_pu.dropna().to_numpy())
    assert voltages[0] == pytest.approx(voltages[1], abs=1e-8)


def test_one_idle_element_of_a_list_is_a_warning(ring):
    ring.load.loc[9, "bus"] = 50
    with pytest.warns(UserWarning, match="scaling of load 9 would have no effect") as caught:
        PandapowerPlant(ring, Q, disturbance=("load", ring.load.index, "scaling"))
    assert caught[0].filename == __file__


def test_checking_and_drawing_solve_nothing(ring, tmp_path):
    ring.load["p_mw"] = 1e6
    diagram = driven(PandapowerPlant(ring, Q), [0])
    diagram.validate()
    diagram.export(tmp_path / "loop.svg")
    with pytest.raises(pz.SimulationError, match="does not converge"):
        pz.simulate(diagram, T=1)


def test_a_cost_of_the_wrong_length_is_named(ring):
    with pytest.raises(pz.SimulationError, match="its cost has length 2"):
        run_once(PandapowerPlant(ring, Q, cost=lambda x, losses: [1, 2]), [0])


def test_wrong_arguments_name_the_remedy(ring):
    ring.storage["scaling"] = 0.0
    pp.create_sgen(ring, 99, 0, index=11)
    for changes, message in [
        ({"net": "grid.json"}, "net is a str"),
        ({"controls": []}, "controls is empty"),
        ({"controls": [7]}, "give triples"),
        ({"controls": ("sgens", 7, "q_mvar")}, "did you mean 'sgen'"),
        ({"controls": ("sgen", 7, "max_q_mvar")}, "did you mean 'q_mvar'"),
        ({"controls": ("sgen", 0, "q_mvar")}, "no index 0: choose from 7, 2, 11"),
        ({"controls": ("sgen", 2, "q_mvar")}, "sgen 2 is out of service"),
        ({"controls": ("sgen", 11, "q_mvar")}, "its bus 99 is not supplied"),
        ({"controls": ("storage", 0, "p_mw")}, "its scaling is 0"),
        ({"disturbance": [Q]}, "is set twice"),
        ({"buses": [99]}, "bus 99 is not supplied"),
        ({"buses": ring.bus.vn_kv == 20}, "no index False"),
        ({"lines": [0]}, "net.line has no index 0"),
        ({"limits": (95, 105)}, r"in p\.u\."),
        ({"limits": 0.05}, r"in p\.u\."),
        ({"lines": [2], "max_loading": [80, 90]}, "max_loading has 2 values"),
        ({"cost": lambda x: 0}, r"give a function cost\(x, losses\)"),
        ({"solver": "pgm"}, "choose from pandapower, power-grid-model"),
        ({"controls": ("shunt", 0, "q_mvar"), "solver": SOLVERS[1]}, "cannot vary shunt's"),
    ]:
        with pytest.raises(pz.DiagramError, match=message):
            PandapowerPlant(**{"net": ring, "controls": Q} | changes)


@pytest.mark.parametrize(
    ("module", "command"),
    [("pandapower", "pandapower"), ("power_grid_model", "power-grid-model power-grid-model-io")],
)
def test_a_missing_library_comes_with_its_install_command(ring, monkeypatch, module, command):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=f"pip install {command}"):
        PandapowerPlant(ring, Q, solver="power-grid-model")
