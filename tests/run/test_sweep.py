"""Sweeps: order, seeds, failures, executors and resuming."""

import ctypes
import importlib.util
import os
import sys
import threading
import weakref
from concurrent.futures import ThreadPoolExecutor

import loky
import numpy as np
import pytest

import ppdzd_blocks as pz
from ppdzd_blocks.blocks import LowPass, Noise, Plant

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

WINE = sys.platform == "win32" and hasattr(ctypes.windll.ntdll, "wine_get_version")
CASES = [{"tau": tau} for tau in (0.5, 1.0, 1.0, 2.0)]


@pytest.fixture
def build():
    def noisy_lag(tau):  # local, as in a notebook: no worker can import it
        d = pz.Diagram()
        one = d.CONSTANT(1)
        one >> d.add(LowPass(tau), "y")
        one >> d.add(Noise(1.0, 0.001), "noisy")
        return d

    return noisy_lag


def assert_same(first, second):
    for a, b in zip(first, second, strict=True):
        np.testing.assert_array_equal(a["y"], b["y"])
        np.testing.assert_array_equal(a["noisy"], b["noisy"])


def test_results_come_in_order_and_each_case_has_its_own_seed(build):
    runs = pz.sweep(build, CASES, 1, method="ssprk3")
    for run, case in zip(runs, CASES, strict=True):
        assert run["y"][-1, 0] == pytest.approx(1 - np.exp(-1 / case["tau"]))
    assert not np.array_equal(runs[1]["noisy"], runs[2]["noisy"])
    alone = pz.simulate(build(**CASES[2]), 1, method="ssprk3", seed=runs[2].metadata["seed"])
    assert_same([alone], runs[2:3])
    assert not np.array_equal(pz.sweep(build, CASES, 1, seed=1)[0]["noisy"], runs[0]["noisy"])


def test_one_thread_gives_the_same(build):
    with ThreadPoolExecutor(1) as one:
        assert_same(pz.sweep(build, CASES, 1, executor=one), pz.sweep(build, CASES, 1))


@pytest.mark.skipif(WINE, reason="Dask waits for ever for the coarse clock of a true Windows")
def test_a_dask_cluster_gives_the_same(build):
    dask = pytest.importorskip("distributed")
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with dask.LocalCluster(n_workers=2, **options) as cluster, dask.Client(cluster) as client:
        assert_same(pz.sweep(build, CASES, 1, executor=client), pz.sweep(build, CASES, 1))


@pytest.fixture
def plain():
    def around(fn):  # local, so that it is sent whole: no worker can import this file
        d = pz.Diagram()
        d.signals(f=(d.TIME() >> d.add(Plant(fn, 1, 0), "plant")).f)
        return d

    return around


two_cores = pytest.mark.skipif(loky.cpu_count() < 2, reason="needs two cores")


@two_cores
def test_plain_plants_run_in_processes_and_a_failure_keeps_its_place(plain):
    def build(limit):
        return plain(lambda x: os.getpid() if x[0] <= 1 / limit else np.nan)

    with pytest.warns(RuntimeWarning, match=r"2 of 4 cases failed.*\[1, 2\]"):
        runs = pz.sweep(build, [{"limit": limit} for limit in (1, 2, 0.5j, 0.5)], 1, dt=0.25)
    assert os.getpid() not in (runs[0]["f"][0, 0], runs[3]["f"][0, 0])
    assert (runs[1].block, runs[1].time, runs[1].partial.t.tolist()) == (
        "plant",
        0.75,
        [0, 0.25, 0.5],
    )
    assert isinstance(runs[2], pz.SimulationError)


@two_cores
def test_a_case_that_kills_its_process_costs_only_itself(plain):
    home = os.getpid()

    def build(k):
        return plain(lambda x: os._exit(1) if k == 1 and os.getpid() != home else k)

    with pytest.warns(RuntimeWarning, match=r"1 of 6 cases failed.*\[1\].*process.*died"):
        runs = pz.sweep(build, [{"k": k} for k in range(6)], 1, dt=1)
    assert isinstance(runs.pop(1), pz.SimulationError)
    assert [run["f"][-1, 0] for run in runs] == [0, 2, 3, 4, 5]


def test_a_plant_from_a_module_that_no_worker_can_import_still_runs(plain, tmp_path, monkeypatch):
    (tmp_path / "model.py").write_text("def measure(x):\n    return 3 * x[0]\n")
    spec = importlib.util.spec_from_file_location("loaded_by_path", tmp_path / "model.py")
    model = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(model)
    monkeypatch.setitem(sys.modules, spec.name, model)
    runs = pz.sweep(lambda: plain(model.measure), [{}, {}], 1, dt=1)
    assert [run["f"][-1, 0] for run in runs] == [3, 3]


def test_a_plant_that_cannot_leave_the_process_still_runs(plain):
    lock = threading.Lock()
    runs = pz.sweep(lambda: plain(lambda x: lock.locked()), [{}, {}], 1, dt=1)
    assert [run["f"][-1, 0] for run in runs] == [0, 0]


def test_a_case_that_does_not_build_is_reported(build):
    with pytest.warns(RuntimeWarning, match="tau is -1"):
        runs = pz.sweep(build, [{"tau": -1}, {"tau": 1}, {"tua": 1}], 1)
    assert [type(run) for run in runs] == [pz.DiagramError, pz.Result, pz.DiagramError]
    assert "tua" in str(runs[2])


def test_each_run_is_summarised_where_it_ran_and_a_failed_summary_keeps_its_place(plain, tmp_path):
    def sweep(summary, **options):
        cases = [{"k": k} for k in range(3)]
        return pz.sweep(lambda k: plain(lambda x: k), cases, 1, dt=1, summary=summary, **options)

    pairs = sweep(lambda run: (run["f"][-1, 0], os.getpid()), folder=tmp_path)
    assert [value for value, _ in pairs] == [0, 1, 2]
    assert loky.cpu_count() < 2 or os.getpid() not in [pid for _, pid in pairs]
    with pytest.warns(RuntimeWarning, match=r"1 of 3 cases failed.*\[0\]"):
        inverses = sweep(lambda run: 1 / int(run["f"][-1, 0]), folder=tmp_path)
    assert isinstance(inverses[0], ZeroDivisionError)
    assert inverses[1:] == [1, 0.5]


def test_a_summarised_sweep_holds_only_the_runs_under_way(build):
    alive, most = weakref.WeakSet(), []

    def summary(run):
        alive.add(run)
        most.append(len(alive))

    with ThreadPoolExecutor(1) as one:
        assert pz.sweep(build, CASES * 5, 0.01, summary=summary, executor=one) == [None] * 20
    assert max(most) <= 2


@two_cores
def test_a_diagram_that_is_sent_whole_runs_in_processes(plain):
    ready = plain(lambda x: os.getpid())
    runs = pz.sweep(lambda: ready, [{}, {}], 1, dt=1)
    assert os.getpid() not in [run["f"][0, 0] for run in runs]


@two_cores
def test_a_module_changed_after_its_import_is_never_run_as_it_was(plain, tmp_path, monkeypatch):
    (tmp_path / "edited_model.py").write_text("K = 1\ndef measure(x):\n    return K\n")
    monkeypatch.syspath_prepend(tmp_path)
    model = importlib.import_module("edited_model")
    model.K = 2
    with pytest.warns(RuntimeWarning, match="one at a time, because the block 'plant'"):
        runs = pz.sweep(lambda: plain(model.measure), [{}, {}], 1, dt=1)
    assert [run["f"][-1, 0] for run in runs] == [2, 2]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"cases": {"tau": [1, 2]}}, "list of dicts"),
        ({"build": pz.Diagram()}, "give a function"),
        ({"metod": "euler"}, "did you mean 'method'"),
        ({"executor": 4}, "give an Executor"),
        ({"summary": "y"}, "give a function of a Result"),
        ({"T": -1}, "T is -1"),
    ],
)
def test_a_bad_argument_is_refused(build, change, message):
    with pytest.raises(pz.DiagramError, match=message):
        pz.sweep(**{"build": build, "cases": CASES, "T": 1, **change})
