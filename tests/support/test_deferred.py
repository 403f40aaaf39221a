"""Importing the library loads no plotting and no solver, and bdsim still has them when it asks."""

import subprocess
import sys

CODE = """
import builtins, sys
ordinary = builtins.__import__
import ppdzd_blocks as pz, ppdzd_blocks.blocks, ppdzd_blocks.diagrams
assert builtins.__import__ is ordinary
heavy = ["matplotlib", "networkx", "spatialmath", "scipy.integrate", "scipy.linalg",
         "scipy.ndimage", "scipy.optimize", "scipy.sparse", "scipy.special"]
assert not (loaded := [name for name in heavy if name in sys.modules]), loaded

import bdsim
sim = bdsim.BDSim(sysargs=False, toolboxes=False, quiet=True, backend="agg", hold=False)
bd = sim.blockdiagram()
area = bd.INTERPOLATE([0, 2], [0, 4], time=True) >> bd.INTEGRATOR()
area >> bd.SCOPE()
bd.compile()
assert abs(sim.run(bd, 1, watch=[area]).y[-1].item() - 1) < 1e-6

from spatialmath import SE3
assert (pz.Diagram().POSEINTEGRATOR(SE3(1, 2, 3)).getstate0()[:3] == [1, 2, 3]).all()
assert bdsim.blocks.spatial.SE3 is SE3
"""


def test_heavy_libraries_are_loaded_only_when_they_are_used():
    done = subprocess.run([sys.executable, "-c", CODE], capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr
