"""The formats that a diagram is written in, and its table."""

import html
import os
import re
import subprocess
import sys
import xml.etree.ElementTree as ET

import bdsim.blocks as stock
import matplotlib
import numpy as np
import pytest
from matplotlib.image import imread

import ppdzd_blocks as pz
from ppdzd_blocks.blocks import LowPass
from ppdzd_blocks.drawing import output
from ppdzd_blocks.drawing.arranging import fitting

SUFFIXES = ["svg", "pdf", "png", "dot", "mmd"]
NAMES = ['a<b> & "c"', "$x^2$ 'q' \\N", "Δp für Ж", "&amp; #35; *b* `t`"]


def chain(names=("source", "lag", "sink", "title")):
    loop = pz.Diagram(names[3])
    source = loop.add(stock.Constant([1.0, 2.0]), names[0])
    lag = loop.add(LowPass(0.25), names[1], group=names[3])
    loop.connect(source, lag)
    loop.connect(lag, loop.add(stock.Null()), name=names[2])
    return loop


def exported(loop, folder, suffix):
    loop.export(folder / f"loop.{suffix}")
    return (folder / f"loop.{suffix}").read_bytes()


def test_names_stay_text_in_svg(tmp_path):
    root = ET.fromstring(exported(chain(NAMES), tmp_path, "svg"))
    assert set(NAMES) <= {node.text for node in root.findall(".//{*}text")}
    assert chain(NAMES)._repr_svg_().encode() == (tmp_path / "loop.svg").read_bytes()


def test_an_svg_depends_on_the_viewers_fonts_only_for_letters_that_ours_lack():
    root = ET.fromstring(chain(["電圧", "lag", "sink", "title"])._repr_svg_())
    visible = [node.text for node in root.findall(".//{*}text") if not node.get("fill-opacity")]
    assert visible == ["電圧"]
    used = {node.get("{http://www.w3.org/1999/xlink}href") for node in root.findall(".//{*}use")}
    assert used == {"#" + node.get("id") for node in root.findall("{*}defs/{*}path")}


def test_control_characters_leave_the_svg_well_formed():
    root = ET.fromstring(chain(["a\x00b\nc", "lag", "sink", "\x1b"])._repr_svg_())
    assert r"a\x00b\nc" in [node.text for node in root.findall(".//{*}text")]


def test_graphviz_shows_the_names_as_typed(tmp_path):
    graphviz = pytest.importorskip("pygraphviz")
    graph = graphviz.AGraph(string=exported(chain(NAMES), tmp_path, "dot").decode())
    root = ET.fromstring(graph.draw(format="svg", prog="dot"))
    shown = "\n".join(node.text for node in root.findall(".//{*}text"))
    assert all(name in shown for name in NAMES)
    assert (graph.number_of_nodes(), graph.number_of_edges(), len(graph.subgraphs())) == (3, 2, 1)


def test_mermaid_gets_the_names_with_no_markup_in_them(tmp_path):
    text = exported(chain(NAMES), tmp_path, "mmd").decode()
    quoted = "\n".join(re.findall('"(.*?)"', text)).replace("<br>", "\n")
    assert not set(quoted) & set("<>&$`*\\")
    shown = re.sub(r"#(\d+);", lambda match: html.unescape(f"&{match[0]}"), quoted)
    assert all(name in shown for name in NAMES)


def test_a_pdf_embeds_outline_fonts_and_has_no_date(tmp_path):
    data = exported(chain(NAMES), tmp_path, "pdf")
    assert data.startswith(b"%PDF") and b"/FontFile2" in data
    assert b"/Type3" not in data and b"CreationDate" not in data


def test_a_png_has_ink_across_each_label_and_none_beyond(tmp_path):
    """The sizes that the layout relies on are those of the letters as they are drawn."""
    loop = chain(NAMES)
    exported(loop, tmp_path, "png")
    dark = imread(tmp_path / "loop.png")[:, :, :3].mean(2) < 0.75
    drawn = output.geometry_of(loop)
    scale = 300 / 72
    assert dark.shape[1] == pytest.approx(drawn.width * scale, abs=1)
    for label in drawn.labels:
        box = label.box
        left, right, top, bottom = (
            round(v * scale) for v in (box.left - 1.5, box.right + 1.5, box.top, box.bottom)
        )
        inked = np.flatnonzero(dark[top:bottom, left:right].any(0)) / scale - 1.5
        assert (inked[0], inked[-1]) == pytest.approx((0, label.text.width), abs=1.5)


def test_a_letter_that_no_font_has_is_reported(tmp_path):
    with pytest.warns(UserWarning, match="no installed font has"):
        chain(["\U000e0fff", "lag", "sink", "title"]).export(tmp_path / "loop.png")


def test_files_are_the_same_in_another_process_with_other_settings(tmp_path):
    script = """
import sys
import ppdzd_blocks as pz
from ppdzd_blocks.blocks import LowPass
loop = pz.Diagram("ring")
lags = [loop.add(LowPass(1.0), name, group="g" * (name < "c") or None) for name in "abcd"]
for k in range(4):
    lags[k - 1] >> lags[k]
for suffix in suffixes:
    loop.export(f"{folder}/loop.{suffix}")
"""
    here, there = tmp_path / "here", tmp_path / "there"
    here.mkdir(), there.mkdir()
    odd = {"text.usetex": True, "savefig.bbox": "tight", "figure.facecolor": "red"}
    with matplotlib.rc_context(odd):
        exec(script, {"suffixes": SUFFIXES, "folder": here})
        assert matplotlib.rcParams["text.usetex"] and matplotlib.rcParams["pdf.fonttype"] == 3
    program = f"suffixes, folder = {SUFFIXES}, {str(there)!r}\n{script}"
    environment = os.environ | {"PYTHONHASHSEED": "7", "PPDZD_CACHE_DIR": str(tmp_path / "cache")}
    subprocess.run([sys.executable, "-c", program], check=True, env=environment)
    for suffix in SUFFIXES:
        assert (here / f"loop.{suffix}").read_bytes() == (there / f"loop.{suffix}").read_bytes()


@pytest.mark.parametrize("suffix", [*SUFFIXES, "SVG"])
def test_an_empty_diagram_is_written(tmp_path, suffix):
    assert exported(pz.Diagram(), tmp_path, suffix)


def test_an_unknown_suffix_is_refused(tmp_path):
    with pytest.raises(ValueError, match=r"loop\.jpg.*\.svg, \.pdf, \.png"):
        chain().export(tmp_path / "loop.jpg")
    assert list(tmp_path.iterdir()) == []


def test_a_picture_of_too_many_blocks_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(fitting, "_MOST_PARTS", 2)
    with pytest.raises(ValueError, match=r"3 blocks.*limit is 2.*\.dot"):
        chain().export(tmp_path / "loop.svg")
    assert exported(chain(), tmp_path, "dot")


def test_the_table_is_in_evaluation_order_with_parameters():
    loop = pz.Diagram("two gains")
    second, first = loop.add(stock.Gain(3), "second"), loop.add(stock.Gain(2), NAMES[0])
    loop.add(stock.Constant([1.0, 2.0]), "source") >> first >> second
    heading, _, _, *rows = str(loop).splitlines()
    assert heading == "two gains: 3 blocks, 2 wires"
    cells = [re.split(r"\s\s+", row) for row in rows]
    assert [row[:2] for row in cells] == [["1", "source"], ["2", NAMES[0]], ["3", "second"]]
    assert cells[2][3] == NAMES[0] and "K=3" in rows[2]


def test_the_table_of_an_incomplete_diagram_says_so():
    loop = pz.Diagram()
    loop.add(LowPass(0.25), "lag")
    assert re.search(r"-\s+lag\s+LowPass\s+\?.*tau=0.25.*\nNo evaluation order", str(loop))
