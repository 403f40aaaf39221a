"""Exported diagrams against `simulate`, and what their files promise."""

import re
import subprocess

import numpy as np
import pytest

import ppdzd_blocks as pz
from ppdzd_blocks import blocks as b
from ppdzd_blocks.blocks import Actuator, Box, CodeProbe, LowPass, Noise, Plant
from ppdzd_blocks.diagrams import (
    Agent,
    Controller,
    Gains,
    Optimizer,
    centralized,
    decentralized,
    self_tuning,
)

DT, STEPS = 0.01, 300
GAINS = Gains(k_x=2, k_lambda=2, alpha_x=0.2, alpha_lambda=0.5, eps_g=0.2, washout=0.2)


def corner(x):
    return (x[0] - 2) ** 2 + (x[1] - 1) ** 2, [x[0] + x[1] - 1.5]


def with_input():
    """A diagram whose input u is a wave in Python, and is fed from outside in C."""
    diagram = pz.Diagram()
    u = diagram.input("u", default=diagram.WAVEFORM("sine", 0.7, amplitude=2))
    return diagram, u


def assert_as_simulated(compiled, diagram, outputs, seed=0):
    for name, source in outputs.items():
        diagram.output(name, source)
    run = pz.simulate(diagram, STEPS * DT, dt=DT, points="all", seed=seed, method="euler")
    rows = compiled(diagram, dt=DT, seed=seed).run(STEPS, u=run["u"][:-1])
    assert not rows["shown"].any() and not rows["updated"].any()
    for name in outputs:
        assert np.ptp(run[name]) > 0, name
        np.testing.assert_allclose(rows[name], run[name][:-1], 0, 1e-12, err_msg=name)


def test_everyday_blocks(compiled):
    d, u = with_input()
    blocks = [
        b.PID(2, 1, 0.1, N=10, limits=(-1, 1), period=0.02),
        b.PID(2, 1, 0.1, N=10, limits=(-1, 1), anti_windup="back-calculation"),
        b.DiscreteTransferFunction([1, 0.5], [1, -0.5], 0.03),
        b.Lookup([-1, 0, 1], [3, 0, 1]),
        b.MovingAverage(4, DT),
        b.RateLimiter(1.0),
        b.Relay(0.5, -0.5),
        b.UnitDelay(0.05),
        b.Delay(0.07),
        b.SampleHold(0.04),
        b.Quantizer(0.3),
        b.Washout(0.5),
        b.Noise(0.1, DT),
        b.Dropout(0.3, 0.02),
        b.TangentIntegrator(Box(-0.2, 0.2), 1, 0),
        d.INTEGRATOR(0, min=-0.1, max=0.3),
        d.LTI_SISO([1], [1, 2, 1]),
        d.CLIP(-1, 0.5),
    ]
    outputs = {f"y{i}": u >> d.add(block, f"block{i}") for i, block in enumerate(blocks)}
    both = d.add(b.Stack(2), "both")
    d.connect(u, both[0])
    d.connect(d.add(b.Profile([0, 1, 5], [0, 3, -1]), "profile"), both[1])
    assert_as_simulated(compiled, d, {**outputs, "stacked": both, "total": 2 * u + d.STEP(1)}, 5)


@pytest.mark.parametrize("shown_at_once", [True, False])
def test_bdsim_clocks_sample_at_their_ticks(compiled, shown_at_once):
    d, u = with_input()
    first = u >> d.ZOH(d.clock(0.04, offset=0.01))
    second = first >> d.ZOH(d.clock(0.06))
    assert_as_simulated(compiled, d, {"y": second if shown_at_once else second >> d.INTEGRATOR(0)})


def test_a_subsystem_is_enabled_and_reset(compiled):
    part = pz.Diagram()
    smooth = part.input("u") >> part.add(LowPass(0.3, x0=0.5), "smooth")
    part.output("y", smooth >> part.add(b.UnitDelay(0.02, x0=1), "late"))
    d, u = with_input()
    gated = d.add(part, "part")
    d.wire(gated, u=u, enable=d.WAVEFORM("square", 1, min=0, max=1), reset=u)
    assert_as_simulated(compiled, d, {"y": gated.y})


def test_a_team_and_one_agent_with_its_share_of_the_probe(compiled):
    agents = [Agent(name, Box(0, 1), [0.2], [0]) for name in ("left", "right")]
    plant = Plant(lambda x: ((x - [2, 1]) ** 2, corner(x)[1]), 2, 1)
    loop = decentralized(plant, agents, probe=CodeProbe(2, 0.005, 0.05), gains=GAINS)
    run = pz.simulate(loop, 5, dt=0.005, points="all", method="euler")
    readings = {"f": run["f"][:-1], "g": run["g"][:-1]}
    rows = compiled(loop).run(1000, late=readings)
    np.testing.assert_allclose(rows["x_hat"], run["x_hat"][:-1], 0, 1e-12)
    with pytest.raises(pz.DiagramError, match="only="):
        compiled(loop["right"].diagram())
    agent = compiled(loop, only="right")
    assert agent.inputs.names == ("f", "g")
    rows = agent.run(1000, late={**readings, "f": readings["f"][:, 1]})
    for name in ("x_hat", "lambda"):
        np.testing.assert_allclose(rows[name], run[f"right.{name}"][:-1], 0, 1e-12)


def test_a_diagram_with_the_input_valid_is_told_of_a_gap(compiled):
    d = pz.Diagram()
    f, valid = d.input("f"), d.input("valid", default=1)
    d.output("x_hat", f + 10 * valid >> d.add(b.UnitDelay(1.0), "late"))
    d.output("twice", 2 * f)
    readings, flags = [1, np.nan, 3, 4, 1e50, 6], [1, 1, 1, 0, 1, 1]
    controller, asked = Controller.of(d), []
    for reading, flag in zip(readings, flags, strict=True):
        asked.append(controller.ask()[0])
        controller.tell(reading, valid=flag)
    rows = compiled(d).run(6, late={"f": readings, "valid": flags})
    assert rows["x_hat"][:, 0].tolist() == asked == [0, 11, 1, 13, 4, 4]
    assert rows["skipped"][-1] == controller.skipped == 3
    assert rows["twice"][:, 0].tolist() == [0, 2, 2, 6, 8, 8]  # from the period before


def status_names(program):
    return re.findall(r"(?m)^    CTL_(\w+),$", program.header)


def test_nothing_outside_the_hard_set_is_given_out(compiled):
    d = pz.Diagram()
    d.output("y", d.input("u") >> d.add(Actuator(Box(0, 1)), "guard"))
    program = compiled(d)
    rows = program.run(5, u=[0.5, np.nan, 1 + 2e-16, 1.01, 0.5])
    names = [status_names(program)[int(status)] for status in rows["shown"]]
    assert names == ["OK", "BAD_INPUT", "OK", "GUARD_FAILED", "GUARD_FAILED"]
    assert rows["y"][:, 0].tolist() == [0.5, 0.5, 1, 1, 1]


def test_a_signal_that_overflows_is_a_status(compiled):
    d = pz.Diagram()
    d.output("y", 1e300 * d.input("u") >> d.add(b.UnitDelay(1.0), "late"))
    program = compiled(d)
    rows = program.run(3, u=[1, 1e10, 1])
    assert [status_names(program)[int(s)] for s in rows["updated"]] == ["OK", *["NOT_FINITE"] * 2]
    assert np.isfinite(rows["y"]).all()


def test_the_header_is_true_and_no_global_changes(compiled, tmp_path):
    loop = centralized(
        Plant(corner, 2, 1), Box(0, 1), probe=CodeProbe(2, 0.005, 0.05), gains=GAINS, x0=[0, 0]
    )
    program = compiled(loop)
    program.run(1, late={"f": [1], "g": [1]})
    assert program.sizes == [int(n) for n in re.findall(r"(\d+)  ctl_\w+\n", program.header)]
    subprocess.run(
        ["cc", "-std=c99", "-fno-pic", "-fno-stack-protector", "-c", "ctl.c"],
        cwd=tmp_path,
        check=True,
    )
    symbols = subprocess.run(["nm", "ctl.o"], cwd=tmp_path, capture_output=True, text=True).stdout
    kinds = {line.split()[-1].lstrip("_"): line.split()[-2] for line in symbols.splitlines()}
    assert set(kinds.values()) <= set("TtrsU")
    assert {name for name, kind in kinds.items() if kind == "T"} == {
        f"ctl_{name}" for name in ("init", "output", "update", "explain")
    }
    allowed = {"floor", "fabs", "memcpy", "memset", "memmove", "memcmp"}
    assert {name for name, kind in kinds.items() if kind == "U"} <= allowed
    fast = subprocess.run(["cc", "-ffast-math", "-E", "ctl.c"], cwd=tmp_path, capture_output=True)
    assert fast.returncode and b"without -ffast-math" in fast.stderr


def test_it_still_keeps_time_after_ten_years(compiled, tmp_path):
    d = pz.Diagram()
    d.output("y", d.add(b.SquareProbe([250], 1), "probe").dither)
    compiled(d, dt=0.001)
    (tmp_path / "old.c").write_text(
        '#include <stdio.h>\n#include "ctl.c"\nint main(void) { static ctl_state s; ctl_inputs in;'
        "ctl_outputs out; ctl_init(&s, &in); s.ticks = 315360000000; for (int i = 0; i < 8; i++) {"
        'ctl_output(&s, &in, &out); ctl_update(&s, &in); printf("%g ", out.y[0]); } }'
    )
    subprocess.run(["cc", "old.c", "-o", "old", "-lm"], cwd=tmp_path, check=True)
    assert subprocess.check_output(tmp_path / "old").split() == [b"1", b"1", b"-1", b"-1"] * 2


def test_names_stay_text(compiled):
    nasty = '*/ #error "é" /* ??/\n\\'
    d = pz.Diagram(nasty)
    total = (
        d.input("default", default=[1, 2]) + d.input("λ", default=0.5) + d.input("power", default=0)
    )
    for name in (nasty, "a b", "a.b", "9", "s", "a\npower", "euler_step", "// x"):
        total = total >> d.add(Actuator(Box(-9, 9)), name)
    d.output("int", total)
    d.describe("int", label=nasty, unit=nasty, channels=[nasty, "%s"])
    program = compiled(d)
    assert program.inputs.names == ("default_", "u03bb", "power")
    assert program.run(1)[program.outputs.names[0]].tolist() == [[1.5, 2.5]]


def test_blocks_that_no_output_needs_are_left_out_and_noise_is_pointed_out(tmp_path):
    plant = Plant(lambda x, w: (x[0] - w[0], []), 1, 0, disturbance=1)
    loop = self_tuning(plant, Box(0, 1), x0=[0.5])
    loop.wire("plant", w=loop.TIME() >> loop.add(loop.FUNCTION(lambda u: u), "weather", width=1))
    loop.export(tmp_path / "clean.c")
    assert "weather" not in (tmp_path / "clean.c").read_text()
    loop.insert("f", Noise(0.1, 1.0), "sensor")
    with pytest.warns(UserWarning, match="includes sensor") as caught:
        loop.export(tmp_path / "noisy.c")
    assert caught[0].filename == __file__


class Plain(pz.Block):
    inputs, outputs = {"u": 1}, {"y": 1}

    def evaluate(self, u, y):
        y[0] = u[0]


@pytest.mark.parametrize(
    ("block", "options", "words"),
    [
        (lambda d: Plain(), {}, r"mine \(Plain\): it calls plain Python: mark"),
        (lambda d: d.FUNCTION(lambda u: u), {}, "replace it by a Block with a @kernel"),
        (lambda d: LowPass(0.1), {}, r"give the seconds between two calls, as in .*dt="),
        (lambda d: LowPass(0.1), {"dt": 1}, "too long for mine"),
        (lambda d: LowPass(0.1), {"dt": -1}, "dt"),
        (lambda d: b.UnitDelay(0.1), {"dt": 0.03}, "mine jumps at 0.1 s.* a multiple of dt"),
        (lambda d: b.Delay(1e4), {"dt": 0.005}, "make mine smaller"),
        (lambda d: b.UnitDelay(0.1), {"only": "mine"}, "give the name of one subsystem"),
        (lambda d: b.UnitDelay(0.1), {"expand": True}, "expand has no meaning for ctl.c"),
    ],
)
def test_refusals(tmp_path, block, options, words):
    d = pz.Diagram()
    d.output("y", d.input("u") >> d.add(block(d), "mine", width=1))
    with pytest.raises(ValueError, match=words):
        d.export(tmp_path / "ctl.c", **options)
    assert not list(tmp_path.iterdir())


def test_a_plant_inside_a_subsystem_is_not_cut_out(tmp_path):
    rig = pz.Diagram()
    plant = (
        rig.input("x", width=2) >> rig.add(LowPass(3), "lag") >> rig.add(Plant(corner, 2, 1), "p")
    )
    rig.output("f", plant.f)
    rig.output("g", plant.g)
    loop = pz.Diagram()
    rig, optimizer = loop.add(rig, "rig"), loop.add(Optimizer(Box(0, 1), 1, x0=[0, 0]), "optimizer")
    loop.wire(rig, x=optimizer.x_hat)
    loop.wire(optimizer, f=rig.f, g=rig.g)
    with pytest.raises(pz.DiagramError, match='only="optimizer"'):
        loop.export(tmp_path / "ctl.c")


def test_a_diagram_needs_ports_and_a_file_needs_a_name(tmp_path):
    d = pz.Diagram()
    level = d.add(d.CONSTANT(1.0), "level")
    with pytest.raises(pz.DiagramError, match="give it ports"):
        d.export(tmp_path / "ctl.c")
    d.output("y", level)
    for name in ("math.c", 'a"b.c'):
        with pytest.raises(ValueError, match="cannot name C code"):
            d.export(tmp_path / name)
    d.export(tmp_path / "2 pumps.c")
    assert "n2_pumps_init" in (tmp_path / "2 pumps.h").read_text()
