"""The drawn geometry of every shipped loop."""

import re
import runpy
import xml.etree.ElementTree as ET
from functools import cache
from pathlib import Path

import numpy as np
import pytest

from ppdzd_blocks import diagrams
from ppdzd_blocks.blocks import Box, Plant, SineProbe
from ppdzd_blocks.diagrams import Agent, Gains
from ppdzd_blocks.diagrams.demos import building as demo_building
from ppdzd_blocks.diagrams.demos import feeder as demo_feeder
from ppdzd_blocks.diagrams.demos import tcp as demo_tcp
from ppdzd_blocks.drawing import lettering, output

checks = runpy.run_path(str(Path(__file__).parents[2] / "drawing" / "drawn_geometry.py"))
faults, crossings = checks["faults"], checks["crossings"]
GAINS = Gains(k_x=2, k_lambda=2, alpha_x=0.2, alpha_lambda=0.5, eps_g=0.2)
BOX = Box([0, 0], [1, 1])


def untouchable(x):
    raise AssertionError("drawing called the plant")


def plant(n=2):
    return Plant(untouchable, n=n, m=n)


def probe(n=2):
    return SineProbe(1001 + 2 * np.arange(n), amplitude=0.05)


def centralized(**options):
    return diagrams.centralized(plant(), BOX, probe=probe(), gains=GAINS, x0=[0.5, 0.5], **options)


def decentralized(n=7, **options):
    agents = [Agent(f"agent {i + 1}", Box([0], [1]), [0.5], [i]) for i in range(n)]
    return diagrams.decentralized(plant(n), agents, probe=probe(n), gains=GAINS, **options)


def self_tuning():
    return diagrams.self_tuning(plant(), BOX, x0=[0.5, 0.5])


@cache
def picture(name):
    return output.geometry_of(LOOPS[name]())


LOOPS = {
    "centralized": centralized,
    "discontinuous": lambda: centralized(projection="discontinuous"),
    "decentralized": decentralized,
    "self tuning": self_tuning,
    "building": demo_building.building_loop,
    "tcp": demo_tcp.tcp_loop,
    "noise": lambda: demo_feeder.noisy_loop(0.1),
    "tracking": lambda: demo_feeder.tracking_loop(diagrams.cloudy_hour()),
    "model based": lambda: diagrams.model_based(
        plant(), BOX, gradient=untouchable, gains=GAINS, x0=[0.5, 0.5]
    ),
}


@pytest.mark.parametrize("name", LOOPS)
def test_a_shipped_loop_is_clean_and_legible_18_cm_wide(name):
    drawn = picture(name)
    assert faults(drawn) == []
    assert crossings(drawn) <= 4
    assert checks["smallest_text_at_18_cm"](drawn) >= 7


def test_the_centralized_loop_reads_left_to_right_and_returns_underneath():
    drawn = picture("centralized")
    bodies = {body.part.name: body for body in drawn.bodies}
    x, x_hat, the_plant = (bodies[name].box for name in ("x", "x_hat", "plant"))
    assert x.right < x_hat.left and x_hat.right < the_plant.left
    assert x.centre[1] == pytest.approx(the_plant.centre[1], abs=0.01)
    assert all(bodies[name].box.top > the_plant.bottom for name in ("gradient", "xi"))
    signals = {label.text.plain for label in drawn.labels if label.role == "signal"}
    assert {"x", "x̂", "f", "g", "ξ", "μ", "λ"} <= signals


def test_a_crowded_loop_draws_or_lists_every_connection():
    drawn, graph = picture("self tuning"), self_tuning().to_networkx()
    parts = [body.part for body in drawn.bodies]
    wired = {(parts[i].name, port) for wire in drawn.wires for i, port in wire.net.sinks}
    assert len(wired) < graph.number_of_edges() / 2

    def listed(name, heading):
        notes = " ".join(line.plain for p in parts if p.name == name for line in p.notes)
        return re.search(f"{heading}: (.*?)( out:|$)|$", notes)[1] or ""

    for source, target, wire in graph.edges(data=True):
        if (target, wire["input"]) not in wired:
            name = lettering.label(wire["signal"] or wire["output"], 10).plain
            assert name in listed(target, "in").split(", ")
            nets = [w.net for w in drawn.wires if parts[w.net.source[0]].name == source]
            labels = [net.label.plain for net in nets if net.label]
            assert name in [source, *labels, *listed(source, "out").split(", ")]


def test_a_hundred_agents_are_one_box(tmp_path):
    decentralized(100).export(tmp_path / "loop.svg")
    texts = [node.text for node in ET.parse(tmp_path / "loop.svg").findall(".//{*}text")]
    assert "agent 1, …, agent 100  (× 100)" in texts
    assert texts.count("gradient") == 1


def test_expanded_agents_each_get_a_box_and_their_own_channel():
    drawn = output.geometry_of(decentralized(4), expand=True)
    assert faults(drawn) == []
    assert [group.title.plain for group, _ in drawn.frames] == [f"agent {i}" for i in range(1, 5)]
    taps = [body.part for body in drawn.bodies if body.part.look.shape == "tap"]
    assert {(tap.group, tap.look.face.plain) for tap in taps} == {(i, f"[{i}]") for i in range(4)}
