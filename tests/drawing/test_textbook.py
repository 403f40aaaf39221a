"""Textbook diagrams are drawn as the textbooks draw them, and fit a page."""

import itertools
import runpy
import xml.etree.ElementTree as ET
from pathlib import Path

import bdsim.blocks as stock
import pytest
from matplotlib.image import imread

import ppdzd_blocks as pz
from ppdzd_blocks.drawing import output

checks = runpy.run_path(str(Path(__file__).with_name("drawn_geometry.py")))
CASES = runpy.run_path(str(Path(__file__).with_name("textbook.py")))["CASES"]
CM = 72 / 2.54


@pytest.mark.parametrize("make", CASES, ids=lambda make: make.__name__)
def test_the_forward_path_runs_from_left_to_right_in_one_row(make):
    case = make()
    drawn = output.geometry_of(case.diagram)
    assert checks["faults"](drawn) == []
    assert checks["crossings"](drawn) <= 2
    assert checks["smallest_text_at_18_cm"](drawn) >= 7
    bodies = {body.part.name: body for body in drawn.bodies}
    for path in case.forward:
        for a, b in itertools.pairwise(bodies[name] for name in path):
            assert a.box.right < b.box.left and a.facing == b.facing == 1
            assert abs(a.box.centre[1] - b.box.centre[1]) < 7
    row = bodies[case.forward[0][0]].box.centre[1]
    assert all(bodies[name].box.bottom < row for name in case.above)
    assert all(bodies[name].box.top > row for name in case.below)


def lags(count, name="lags"):
    chain = pz.Diagram(name)
    last = chain.input("u")
    for k in range(count):
        last = last >> chain.add(stock.LTI_SISO([1], [0.125, 0.75, 1]), f"lag{k}")
    chain.output("y", last)
    return chain


def test_a_drawing_a_little_too_wide_is_shrunk_to_the_page(tmp_path):
    chain = lags(4)
    assert output.geometry_of(chain).width > 18.5 * CM
    chain.export(tmp_path / "chain.svg")
    chain.export(tmp_path / "chain.png")
    root = ET.parse(tmp_path / "chain.svg").getroot()
    assert float(root.get("width").removesuffix("pt")) == pytest.approx(18 * CM, abs=0.5)
    assert imread(tmp_path / "chain.png").shape[1] == pytest.approx(18 / 2.54 * 300, abs=2)


def test_a_long_chain_is_broken_into_lines():
    drawn = output.geometry_of(lags(7))
    assert checks["smallest_text_at_18_cm"](drawn) >= 7 and checks["faults"](drawn) == []


def test_a_drawing_that_cannot_fit_says_what_to_fold(tmp_path, recwarn):
    top = pz.Diagram()
    top.add(stock.Step()) >> top.add(lags(1), "short") >> top.add(lags(70), "long")
    with pytest.warns(UserWarning, match=r"cm wide.*fold 'long' with expand=\['short'\]") as caught:
        top.export(tmp_path / "top.svg", expand=True)
    assert caught[0].filename == __file__ and (tmp_path / "top.svg").exists()
    top.export(tmp_path / "top.svg", expand=["short"])
    assert not recwarn
    with pytest.warns(UserWarning, match="fold the blocks from 'u' to 'lag[3-5]' into a subsystem"):
        top.export(tmp_path / "top.svg", only="long")
