"""Diagrams from control textbooks.

Each function returns the diagram, its forward paths, and the blocks that belong above and below.
"""

from typing import NamedTuple

import numpy as np
from bdsim.blocks import LTI_SISO as TF
from bdsim.blocks import Clip, Constant, Gain, Integrator, Scope, Step, Sum, WaveForm

import ppdzd_blocks as pz
from ppdzd_blocks.blocks import PID, Delay, LowPass, RateLimiter, SampleHold


class Case(NamedTuple):
    diagram: pz.Diagram
    forward: list[list[str]]
    above: list[str]
    below: list[str]


def case(blocks, wiring, forward, above="", below=""):
    """`wiring` is chains such as "a b c:1", in which c:1 is the second input of c."""
    diagram = pz.Diagram()
    for name, block in blocks.items():
        diagram.add(block, name)
    for chain in wiring.split(","):
        ends = [word.partition(":") for word in chain.split()]
        for (source, *_), (target, _, port) in zip(ends, ends[1:], strict=False):  # noqa: RUF007
            diagram.connect(diagram[source], diagram[target][int(port or 0)])
    return Case(
        diagram, [path.split() for path in forward.split(",")], above.split(), below.split()
    )


def lag(tau=1.0):
    return TF([1], [tau, 1])


def pi_with_a_disturbance():
    """With no scope and no telling name: the wiring alone gives the forward path."""
    blocks = {"kick": Step(5), "want": Step(), "error": Sum("+-"), "control": TF([2, 1], [1, 0])}
    blocks |= {"inlet": Sum("++"), "tank": lag(5)}
    wiring = "want error control inlet tank error:1, kick inlet:1"
    return case(blocks, wiring, "want error control inlet tank", "kick")


def pi_by_arithmetic():
    d = pz.Diagram()
    r, load, y = d.add(Step(), "r"), d.add(Step(5), "load"), d.add(LowPass(2.0), "y")
    e = d.add(r - y, "e")
    u = d.add(2 * e + (e >> d.add(Integrator(), "integral")), "u")
    (u + load) >> y
    return Case(d, [["r", "e", "u", "y"]], ["load"], [])


def sensor_and_noise():
    blocks = {"r": Step(), "e": Sum("+-"), "controller": PID(2, 1), "plant": lag(), "d": Step(3)}
    blocks |= {"y": Sum("++"), "scope": Scope(), "n": WaveForm(), "sensor": lag(0.1)}
    wiring = "r e controller plant y scope, d y:1, y measured sensor e:1, n measured:1"
    blocks["measured"] = Sum("++")
    return case(blocks, wiring, "r e controller plant y scope", "d", "sensor")


def cascade():
    blocks = {"r": Step(), "e1": Sum("+-"), "outer": PID(1, 1), "e2": Sum("+-"), "inner": PID(5)}
    blocks |= {"valve": lag(0.2), "tank": lag(5), "scope": Scope()}
    wiring = "r e1 outer e2 inner valve tank scope, valve e2:1, tank e1:1"
    return case(blocks, wiring, "r e1 outer e2 inner valve tank scope")


def feedforward():
    blocks = {"r": Step(), "e": Sum("+-"), "controller": PID(1, 1), "u": Sum("++"), "plant": lag()}
    blocks |= {"feedforward": TF([1, 1], [0.1, 1]), "scope": Scope()}
    wiring = "r e controller u plant scope, r feedforward u:1, plant e:1"
    return case(blocks, wiring, "r e controller u plant scope", "feedforward")


def measured_disturbance():
    blocks = {"d": Step(4), "r": Step(), "e": Sum("+-"), "controller": PID(1, 1), "u": Sum("+-")}
    blocks |= {"plant": lag(), "y": Sum("++"), "path": lag(2), "compensator": TF([1, 1], [2, 1])}
    wiring = "r e controller u plant y e:1, d path y:1, d compensator u:1"
    return case(blocks, wiring, "r e controller u plant y", "d path compensator")


def smith_predictor():
    blocks = {"r": Step(), "e": Sum("+-"), "controller": PID(1, 1), "plant": lag(), "y": Delay(2)}
    blocks |= {"model": lag(), "delay": Delay(2), "mismatch": Sum("+-"), "predicted": Sum("++")}
    wiring = "r e controller plant y scope, y mismatch predicted e:1, "
    wiring += "controller model delay mismatch:1, model predicted:1"
    blocks["scope"] = Scope()
    return case(blocks, wiring, "r e controller plant y scope", "", "model delay predicted")


def internal_model():
    blocks = {"r": Step(), "e": Sum("+-"), "Q": TF([1, 1], [0.2, 1]), "plant": lag(), "d": Step(3)}
    blocks |= {"y": Sum("++"), "model": lag(), "mismatch": Sum("+-"), "scope": Scope()}
    wiring = "r e Q plant y scope, d y:1, y mismatch e:1, Q model mismatch:1"
    return case(blocks, wiring, "r e Q plant y scope", "d", "model mismatch")


def observer():
    blocks = {"r": Step(), "u": Sum("+-"), "plant": lag(), "scope": Scope(), "B": Gain(1)}
    blocks |= {"rate": Sum("+++"), "x_hat": Integrator(), "A": Gain(-1), "C": Gain(1)}
    blocks |= {"L": Gain(5), "innovation": Sum("+-"), "K": Gain(3)}
    wiring = "r u plant scope, u B rate x_hat K u:1, x_hat A rate:1, "
    wiring += "plant innovation L rate:2, x_hat C innovation:1"
    return case(blocks, wiring, "r u plant scope", "", "x_hat L K")


def state_feedback():
    blocks = {"r": Step(), "u": Sum("+-"), "B": Gain(np.ones((2, 1)), premul=True)}
    blocks |= {"rate": Sum("++"), "x": Integrator([0, 0]), "A": Gain(-np.eye(2))}
    blocks |= {"C": Gain(np.ones((1, 2)), premul=True), "K": Gain(np.ones((1, 2)), premul=True)}
    blocks["scope"] = Scope()
    wiring = "r u B rate x C scope, x A rate:1, x K u:1"
    return case(blocks, wiring, "r u B rate x C scope", "", "A K")


def two_by_two():
    blocks = {}
    for i in "12":
        blocks |= {f"r{i}": Step(), f"e{i}": Sum("+-"), f"C{i}": PID(1, 1), f"y{i}": Sum("++")}
        blocks |= {f"G{i}1": lag(int(i)), f"G{i}2": lag(2 + int(i))}
    wiring = "r1 e1 C1 G11 y1 e1:1, r2 e2 C2 G22 y2 e2:1, C1 G21 y2:1, C2 G12 y1:1"
    return case(blocks, wiring, "r1 e1 C1 G11 y1, r2 e2 C2 G22 y2")


def anti_windup():
    blocks = {"r": Step(), "e": Sum("+-"), "kp": Gain(2), "ki": Gain(1), "rate": Sum("++")}
    blocks |= {"integral": Integrator(), "v": Sum("++"), "u": Clip(-1, 1), "plant": lag()}
    blocks |= {"excess": Sum("+-"), "kt": Gain(5)}
    wiring = "r e kp v u plant e:1, e ki rate integral v:1, u excess kt rate:1, v excess:1"
    return case(blocks, wiring, "r e ki rate integral v u plant", "", "kt")


def pid_from_parts():
    blocks = {"r": Step(), "e": Sum("+-"), "P": Gain(2), "I": Integrator(), "u": Sum("+++")}
    blocks |= {"D": TF([1, 0], [0.01, 1]), "plant": TF([1], [1, 2, 1]), "scope": Scope()}
    wiring = "r e P u plant scope, e I u:1, e D u:2, plant e:1"
    return case(blocks, wiring, "r e u plant scope")


def dc_motor():
    blocks = {"load": Step(2), "voltage": Step(), "drop": Sum("+-"), "armature": TF([1], [0.5, 1])}
    blocks |= {"kt": Gain(0.1), "torque": Sum("+-"), "omega": TF([1], [0.01, 0.1])}
    blocks |= {"theta": Integrator(), "ke": Gain(0.1)}
    wiring = "voltage drop armature kt torque omega theta, load torque:1, omega ke drop:1"
    return case(blocks, wiring, "voltage drop armature kt torque omega theta", "load", "ke")


def mass_spring_damper():
    blocks = {"force": Step(), "net": Sum("+--"), "mass": Gain(0.5), "v": Integrator()}
    blocks |= {"x": Integrator(), "damper": Gain(0.3), "spring": Gain(4), "scope": Scope()}
    wiring = "force net mass v x scope, v damper net:1, x spring net:2"
    return case(blocks, wiring, "force net mass v x scope", "", "damper")


def sampled_with_a_prefilter():
    blocks = {"setpoint": Constant(1), "prefilter": lag(0.5), "e": Sum("+-"), "plant": lag()}
    blocks |= {
        "controller": PID(1, 1, period=0.1),
        "slew": RateLimiter(1),
        "meter": SampleHold(0.1),
    }
    wiring = "setpoint prefilter e controller slew plant meter e:1"
    return case(blocks, wiring, "setpoint prefilter e controller slew plant", "", "meter")


def controller():
    pid = pz.Diagram("controller")
    error = pid.add(pid.input("r") - pid.input("y"), "e")
    pid.output("u", error >> pid.add(PID(2, 1), "pid"))
    return pid


def cascade_of_subsystems():
    blocks = {"r": Step(), "outer": controller(), "inner": controller(), "valve": lag(0.2)}
    blocks |= {"tank": lag(5), "scope": Scope()}
    wiring = "r outer inner valve tank scope, valve inner:1, tank outer:1"
    return case(blocks, wiring, "r outer inner valve tank scope")


CASES = [
    pi_with_a_disturbance,
    pi_by_arithmetic,
    sensor_and_noise,
    cascade,
    feedforward,
    measured_disturbance,
    smith_predictor,
    internal_model,
    observer,
    state_feedback,
    two_by_two,
    anti_windup,
    pid_from_parts,
    dc_motor,
    mass_spring_damper,
    sampled_with_a_prefilter,
    cascade_of_subsystems,
]
