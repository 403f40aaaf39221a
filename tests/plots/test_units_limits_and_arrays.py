import subprocess
import sys

import numpy as np
import pytest
from matplotlib.figure import Figure

import ppdzd_blocks as pz
from ppdzd_blocks.blocks import Box, Profile, TangentIntegrator


def model(power_unit="MW"):
    d = pz.Diagram("units")
    x = d.add(TangentIntegrator(Box([0, 0], [1, 2]), k=1, x0=[0.5, 0.5]), "x")
    d.wire(x, u=d.CONSTANT(np.ones(2)))
    for name, values in {"p": [10, 20], "v": [1, 0.9], "y": [[1, 300, 2], [2, 310, 3]]}.items():
        d.add(Profile([0, 2], values), name)
    d.describe("p", label="power", unit=power_unit)
    d.describe("v", label="voltage", unit="p.u.")
    d.describe("y", unit=["bar", "K", "bar"], channels=["inlet", "water", "outlet"])
    return d


@pytest.fixture(scope="module")
def run():
    return pz.simulate(model(), T=2, dt=0.1)


def lines(axes, gid="signal"):
    return [line for line in axes.lines if line.get_gid() == gid]


def test_each_unit_gets_its_own_panel(run):
    figure = run.plot(("p", "v"), "y")
    labels = ["power (MW)", "voltage (p.u.)", "$y$ (bar)", "$y$ (K)"]
    assert [axes.get_ylabel() for axes in figure.axes] == labels
    assert [[line.get_ydata()[0] for line in lines(a)] for a in figure.axes[2:]] == [[1, 2], [300]]
    assert len(run.plot(("p", "x")).axes) == 1  # x has none


@pytest.mark.parametrize("calls", [[("p", "v")], [("p",), ("v",)]])
def test_on_the_users_axes_another_unit_gets_a_scale_at_the_right(run, calls):
    figure = Figure()
    axes = figure.subplots()
    for signals in calls:
        run.plot(*signals, ax=axes)
    left, right = figure.axes
    assert (left.get_ylabel(), right.get_ylabel()) == ("power (MW)", "voltage (p.u.)")
    assert lines(left)[0].get_color() != lines(right)[0].get_color()


def test_runs_in_different_units_are_not_overlaid(run):
    with pytest.raises(ValueError, match="p in MW and in kW"):
        run.plot("p", compare=pz.simulate(model("kW"), T=1, dt=0.5))


def test_a_limit_is_drawn_with_its_own_channel(run):
    (axes,) = run.plot("x").axes
    limits = {line.get_ydata()[0]: line.get_color() for line in lines(axes, "limit")}
    first, second = (line.get_color() for line in lines(axes))
    assert limits == {0: "0.3", 1: first, 2: second}
    assert [line.get_ydata()[0] for line in lines(run.plot("x[1]").axes[0], "limit")] == [0, 2]


def test_plain_numbers_are_compared_with_the_signal_that_they_fit(run):
    def drawn(*signals, compare):
        figure = run.plot(*signals, compare=compare)
        return [[line.get_ydata()[-1] for line in lines(a, "reference")] for a in figure.axes]

    assert drawn("x", "p", compare={"best": [1, 2]}) == [[1, 2], []]
    assert drawn("x[1]", compare=np.array([1, 2])) == [[2]]
    assert drawn("x", "p", compare={"best": 3 * run.t}) == [[], [6]]
    assert drawn("p", compare=([0, 1], [4, 5])) == [[5]]
    assert drawn("p", compare={"best": lambda t: t**2, "run": run}) == [[4]]
    assert drawn("p", "v", "y", compare={"best": {"v": 1, "y": [7, 8, 9]}}) == [
        [],
        [1],
        [7, 9],
        [8],
    ]
    (axes,) = run.plot("p", compare={"true optimum": 15}).axes
    assert [text.get_text() for text in axes.get_legend().get_texts()] == ["true optimum"]
    (point,) = lines(run.plot_phase("x", compare={"best": [1, 2]}).axes[0], "reference")
    assert point.get_xydata()[0].tolist() == [1, 2]
    with pytest.raises(TypeError, match="fits each of p, v"):
        run.plot("p", "v", compare={"best": 1})
    with pytest.raises(ValueError, match=r"'best' in compare: numbers of shape \(5,\) do not fit"):
        run.plot("x", compare={"best": np.zeros(5)})


def test_pyplot_shows_our_figures_and_keeps_its_own(run, tmp_path):
    run.save(tmp_path / "run.npz")
    (tmp_path / "screen.py").write_text(
        "from matplotlib.backend_bases import FigureManagerBase\n"
        "from matplotlib.backends.backend_agg import FigureCanvasAgg\n"
        "shown = []\n"
        "class FigureManager(FigureManagerBase):\n"
        "    def show(self): shown.append(self.canvas.figure)\n"
        "class FigureCanvas(FigureCanvasAgg):\n"
        "    manager_class = FigureManager\n"
    )
    script = f"""
import sys; sys.path[:0] = {sys.path!r}
import matplotlib as m; m.use("module://screen"); m.rcParams["figure.max_open_warning"] = 3
import matplotlib.pyplot as plt, ppdzd_blocks as pz, screen
before, own, run = dict(m.rcParams), plt.figure(), pz.Result.load("run.npz")
ours = run.plot("p")
plt.show(block=False)
assert screen.shown == [own, ours] or screen.shown == [ours, own]
assert plt.gcf() is own and dict(m.rcParams) == before
run.plot("p").savefig("p.svg")
assert len(plt.get_fignums()) == 2
for _ in range(3):
    kept = run.plot("p"); kept.savefig("p.svg")
assert plt.fignum_exists(kept.number)
assert len(plt.get_fignums()) == 3 and plt.fignum_exists(ours.number)
many = [run.plot("p") for _ in range(4)]
assert len(plt.get_fignums()) == 3 and plt.gcf() is own
many[0].savefig("p.svg")
"""
    subprocess.run(
        [sys.executable, "-W", "error::RuntimeWarning", "-c", script], cwd=tmp_path, check=True
    )
