"""What a page holds, read from its text with no browser."""

import base64
import json
import re
import sys
import zlib

import bdsim.blocks as stock
import numpy as np
import pytest

import ppdzd_blocks as pz
from ppdzd_blocks.blocks import LowPass
from ppdzd_blocks.export.page import traces
from ppdzd_blocks.results.result import Trace

pytest.importorskip("plotly")


def data_of(diagram, folder, **options):
    diagram.export(folder / "page.html", **options)
    text = (folder / "page.html").read_text("utf-8")
    return json.loads(re.search(r'application/json">(.*?)</script>', text)[1])


def unpacked(text, kind):
    planes = np.frombuffer(zlib.decompress(base64.b64decode(text)), np.uint8)
    return planes.reshape(np.dtype(kind).itemsize, -1).T.copy().view(kind).ravel()


def lag(tau=1.0):
    top = pz.Diagram("top")
    top.add(stock.Constant(1.0), "level") >> top.add(LowPass(tau), "lag")
    return top


def test_thinned_rows_fit_the_budget_and_hold_every_step(monkeypatch):
    monkeypatch.setattr(traces, "_BUDGET", 30_000)
    t = np.arange(30_000) / 100
    values = np.random.default_rng(0).normal([0, 1e9], [1, 1e-3], (t.size, 2))
    durations = np.append(np.diff(t), 0)
    run = pz.Result(t, durations, {"v": Trace(*[values] * 4)}, steps=1, info={}, metadata={})
    packed = traces.traces(run)
    assert 15_000 < len(packed["packs"][0]) <= 30_000
    edges, offset = unpacked(packed["edges"], "<f8"), packed["signals"][0]["offset"]
    _, low, high = unpacked(packed["packs"][0], "<f4").reshape(2, 3, -1).transpose(1, 2, 0) + offset
    row = np.searchsorted(edges[:-1], t, side="right") - 1
    assert ((low[row] <= values) & (values <= high[row]))[:-1].all()  # the last row has no band
    assert high.max(0) == pytest.approx(values.max(0), abs=1e-6, rel=0)


def test_like_subsystems_share_a_drawing_and_keep_their_own_blocks_and_signals(tmp_path):
    inner, outer, top = pz.Diagram(), pz.Diagram(), pz.Diagram()
    inner.output("y", inner.input("u") >> inner.add(stock.Gain(7), "k"))
    outer.output("y", outer.input("u") >> outer.add(inner, "inner"))
    for i in range(30):
        top.add(stock.Constant(i), f"c{i}") >> top.add(outer, f"s{i}")
    top.set("s4.inner.k", K=3)
    data = data_of(top, tmp_path)
    assert (len(data["drawings"]), len(data["scenes"])) == (3, 61)
    assert (tmp_path / "page.html").stat().st_size < 200_000  # no run, so no plotly
    things = {thing["name"]: thing for thing in data["things"]}
    scene = data["scenes"][things["s4.inner"]["scene"]]
    assert data["scenes"][scene["parent"]]["title"] == "s4"
    assert [data["things"][i]["name"] for part in scene["parts"] for i in part] == ["s4.inner.k"]
    assert {data["wires"][i] for net in scene["nets"] for i in net} == {"c4", "s4"}
    assert dict(things["s4.inner.k"]["parameters"])["K"] == 3


def test_a_run_from_before_a_change_is_pointed_out(tmp_path):
    run = pz.simulate(lag(), 1)
    assert data_of(lag(), tmp_path, run=run)["mismatch"] == ""
    assert "was run, in lag." in data_of(lag(2.0), tmp_path, run=run)["mismatch"]


def test_what_is_not_a_run_of_the_diagram_is_refused(tmp_path, monkeypatch):
    other = pz.Diagram()
    other.add(stock.Constant(1.0), "else")
    run = pz.simulate(lag(), 1)
    with pytest.raises(ValueError, match="none of this diagram's signals"):
        other.export(tmp_path / "page.html", run=run)
    with pytest.raises(TypeError, match="run is str: give the result"):
        other.export(tmp_path / "page.html", run="run.npz")
    monkeypatch.setitem(sys.modules, "plotly.offline", None)
    with pytest.raises(ImportError, match="pip install plotly"):
        lag().export(tmp_path / "page.html", run=run)
    assert not list(tmp_path.iterdir())


def test_a_view_prints_and_draws_what_was_asked_for():
    view = lag().view(only="lag")
    assert "LowPass" in str(view) and "Constant" not in str(view)
    assert view._repr_svg_().startswith("<svg") and view._repr_html_() is None
