import pickle

import numpy as np
import pytest

import ppdzd_blocks as pz
from ppdzd_blocks.blocks import LowPass


def build(tau, level=1.0, name=None):
    d = pz.Diagram()
    d.CONSTANT(level) >> d.add(LowPass(tau), "y")
    d.describe("y", unit="V", upper=level)
    return d


def end(run):
    return run["y"][-1, 0]


def swept(cases, **options):
    return pz.sweep(build, cases, T=1, dt=0.01, method="ssprk3", **options)


def find(axes, gid):
    return [artist for artist in axes.get_children() if artist.get_gid() == gid]


def legend(axes):
    return [text.get_text() for text in axes.get_legend().get_texts()]


TAUS = np.geomspace(0.1, 10, 9)


@pytest.fixture(scope="module")
def grid():
    return swept([{"tau": tau, "level": level} for level in range(1, 6) for tau in TAUS])


def test_each_result_has_its_case_in_memory_and_in_its_file(tmp_path):
    cases = [{"tau": np.float64(2), "name": end}]
    for _ in range(2):
        runs = swept(cases, folder=tmp_path)
        assert runs[0].metadata["case"] == {"tau": 2, "name": "end"}
    assert isinstance(runs, list) and runs.cases == cases
    assert pickle.loads(pickle.dumps(swept([{"tau": 2}]))).cases == [{"tau": 2}]


def test_runs_are_overlaid_and_named_by_the_parameter_that_varies():
    with pytest.warns(RuntimeWarning, match="1 of 4 cases failed"):
        runs = swept([{"tau": tau, "level": 2} for tau in (2, 0.5, -1, 1)])
    (axes,) = runs.plot().axes
    (drawn,) = find(axes, "runs")
    ends = [path.vertices[-1, 1] for path in drawn.get_paths()]
    assert ends == pytest.approx(2 * (1 - np.exp(-1 / np.array([2, 0.5, 1]))), 1e-5)
    assert len({tuple(colour) for colour in drawn.get_colors()}) == 3
    assert set(legend(axes)) > {rf"$\tau$ = {tau}" for tau in (0.5, 1, 2)} | {"(1 failed)"}
    assert (axes.get_ylabel(), len(find(axes, "limit"))) == ("$y$ (V)", 1)
    (axes,) = runs.plot(measure=end).axes
    assert find(axes, "missing")[0].get_xdata().tolist() == [-1]


def test_many_values_get_a_colour_bar(grid):
    axes, bar = grid.plot("y", by="tau").axes
    assert (bar.get_ylabel(), bar.get_yscale()) == (r"$\tau$", "log")
    colours = find(axes, "runs")[0].get_colors()
    assert np.array_equal(colours[:9], colours[9:18]) and len(np.unique(colours, axis=0)) == 9
    with pytest.raises(ValueError, match="by=, or plot a measure="):
        grid.plot("y")


def test_a_measure_against_one_parameter_has_the_mean_of_its_repeats(grid):
    (axes,) = grid.plot(measure=end, by="tau").axes
    assert (axes.get_ylabel(), axes.get_xscale()) == ("end", "log")
    assert find(axes, "mean")[0].get_ydata() == pytest.approx(3 * (1 - np.exp(-1 / TAUS)), 1e-5)
    assert len(find(axes, "cases")[0].get_xdata()) == 45


def test_a_measure_against_two_is_a_map(grid):
    axes, bar = grid.plot(measure={"last $": end}).axes
    expected = np.outer(range(1, 6), 1 - np.exp(-1 / TAUS))
    assert np.asarray(axes.collections[0].get_array()) == pytest.approx(expected, 1e-5)
    assert (axes.get_xlabel(), axes.get_ylabel()) == (r"$\tau$", "level")
    assert bar.get_ylabel() == r"last \$"


def test_a_gain_is_typeset_with_its_subscript():
    cases = [{"alpha_lambda": value} for value in (1, 2)]
    runs = pz.sweep(lambda alpha_lambda: build(alpha_lambda), cases, T=1, dt=0.1)
    figure = runs.plot(measure=end)
    figure.draw_without_rendering()
    assert figure.axes[0].get_xlabel() == r"$\alpha_{\lambda}$"


def test_summaries_are_plotted_as_they_are_even_after_sorting():
    cases = [{"name": name, "tau": tau} for name, tau in (("fast", 0.5), ("slow", 2))]
    runs = swept(cases, summary=lambda run: {"end": end(run), "steps": run.steps})
    runs.sort(key=lambda summary: summary["end"])
    assert [axes.get_ylabel() for axes in runs.plot().axes] == ["end", "steps"]
    (axes,) = runs.plot(measure="end").axes
    assert [label.get_text() for label in axes.get_xticklabels()] == ["slow", "fast"]
    assert find(axes, "cases")[0].get_ydata() == pytest.approx(1 - np.exp([-0.5, -2]), 1e-5)
    with pytest.raises(ValueError, match="a summary does not keep"):
        runs.plot("y")
    with pytest.raises(ValueError, match="did you mean 'tau'"):
        runs.plot(by="taw")
    runs.pop()
    with pytest.raises(ValueError, match="1 results for its 2 cases"):
        runs.plot()
