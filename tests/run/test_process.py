"""What the library does to its process, and across processes."""

import os
import signal
import subprocess
import sys
import textwrap

import pytest

SMALL = """
import ppdzd_blocks as pz
from ppdzd_blocks.blocks import LowPass, Plant
d = pz.Diagram()
y = d.TIME() >> d.add(LowPass(1), "y")
"""


def start(code, folder, **environment):
    script = folder / "user.py"
    script.write_text(textwrap.dedent(code))
    return subprocess.Popen(
        [sys.executable, script, "--graphics", "-q"],
        cwd=folder,
        env={**os.environ, **environment},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def output(process):
    try:
        out, err = process.communicate(timeout=120)
    finally:
        process.kill()
    assert (process.returncode, err) == (0, "")
    return out


def test_importing_and_running_leave_the_process_alone(tmp_path):
    code = f"""
import builtins, random, signal, sys
import matplotlib, numpy
def state():
    return repr([
        sys.argv, dict.items(matplotlib.rcParams), random.getstate(), numpy.random.get_state(),
        numpy.geterr(), numpy.get_printoptions(), signal.getsignal(signal.SIGINT), id(sys.stdout),
    ])
class Onlooker:  # of every import, as another thread might be
    def find_spec(self, *module, ordinary=builtins.__import__):
        assert builtins.__import__ is ordinary
sys.meta_path.insert(0, Onlooker())
matplotlib.use("pdf")
before = state()
{SMALL}
from ppdzd_blocks.diagrams import *
for engine in ("compiled", "bdsim"):
    pz.simulate(d, 1, engine=engine).plot().savefig("scope.png")
d.export("loop.svg")
assert state() == before
import matplotlib.pyplot
assert not matplotlib.pyplot.get_fignums()
assert not {{"pandas", "pandapower", "fmpy", "control", "dask"}} & set(sys.modules)
"""
    assert output(start(code, tmp_path)) == ""


@pytest.mark.skipif(os.name == "nt", reason="sends SIGINT")
@pytest.mark.parametrize("extra", ["", "y >> d.add(Plant(lambda x: 0.0, 1, 0))"])
def test_ctrl_c_stops_a_run_of_hours_and_keeps_it(tmp_path, extra):
    code = f"""{SMALL}{extra}
import os, signal, threading
signal.signal(signal.SIGINT, signal.default_int_handler)
pz.simulate(d, 1)
for _ in range(5):
    threading.Timer(0.4, os.kill, (os.getpid(), {int(signal.SIGINT)})).start()
    try:
        pz.simulate(d, 5e9, dt=0.1)
    except pz.Interrupted as stop:
        run = stop.partial
        assert 10 < run.t.size <= 5000 and abs(run["y"][-1, 0] - run.t[-1] + 1) < 0.01
        print("kept")
"""
    assert output(start(code, tmp_path)).split() == ["kept"] * 5


def test_two_processes_fill_one_cache_at_once_and_a_third_compiles_nothing(tmp_path):
    code = f"""
from unittest import mock
from ppdzd_blocks.engine.frontend import reader
with mock.patch.object(reader, "Source", wraps=reader.Source) as reading:
{textwrap.indent(SMALL, "    ")}
    print(pz.simulate(d, 1)["y"][-1, 0], reading.called)
"""
    cache = {"PPDZD_CACHE_DIR": str(tmp_path / "cache")}
    first = [output(process).split() for process in [start(code, tmp_path, **cache) for _ in "ab"]]
    value, compiled = output(start(code, tmp_path, **cache)).split()
    assert [each[0] for each in first] == [value, value]
    assert "True" in (first[0][1], first[1][1])
    assert compiled == "False"


def test_a_run_needs_no_folder_to_write_to(tmp_path):
    (tmp_path / "file").touch()
    nowhere = str(tmp_path / "file" / "cache")  # root may write anywhere, but not below a file
    only_there = {
        "NUMBA_CACHE_DIR": nowhere,
        "NUMBA_CACHE_LOCATOR_CLASSES": "UserProvidedCacheLocator",
    }
    code = SMALL + 'print(pz.simulate(d, 30)["y"][-1, 0])'
    out = output(start(code, tmp_path, PPDZD_CACHE_DIR=nowhere, **only_there))
    assert float(out) == pytest.approx(29)


def test_asking_for_a_status_or_the_version_does_not_load_the_engine(tmp_path):
    code = """
import contextlib, io, sys
from ppdzd_blocks.diagrams.cli import main
with contextlib.redirect_stderr(io.StringIO()):
    assert main(["status", "nowhere"]) == main(["set", "nowhere", "mode=hold"]) == 1
with contextlib.redirect_stdout(io.StringIO()), contextlib.suppress(SystemExit):
    main(["--version"])
print(sorted({"bdsim", "matplotlib", "numba", "scipy"} & {*sys.modules}))
"""
    assert output(start(code, tmp_path)).strip() == "[]"
