import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

STRICT = ["-std=c99", "-Wall", "-Wextra", "-Werror", "-pedantic", "-ffp-contract=off"]
SANITIZED = ["-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"]


class Program:
    """A diagram's C, compiled strictly and with the sanitizers, behind data/replay.c."""

    def __init__(self, diagram, folder, optimise="-O0", **options):
        diagram.export(folder / "ctl.c", **options)
        self.header, self.source = ((folder / f"ctl.{kind}").read_text() for kind in "hc")
        self._path = folder / "replay"
        files = [folder / "ctl.c", Path(__file__).parent / "data/replay.c"]
        flags = [*STRICT, *SANITIZED * (optimise == "-O0"), optimise, f"-I{folder}"]
        done = subprocess.run(
            ["cc", *flags, *files, "-o", self._path, "-lm"], capture_output=True, text=True
        )
        assert (done.returncode, done.stderr) == (0, "")
        self.inputs, self.outputs = (self._struct(name) for name in ("ctl_inputs", "ctl_outputs"))

    def _struct(self, name):
        sizes = dict(re.findall(r"#define (\w+) (\d+)\n", self.header))
        body = re.search(rf"typedef struct {{((?:(?!typedef).)*)}} {name};", self.header, re.S)[1]
        fields = re.findall(r"(?m)^    double (\w+)\[(\w+)\];", body)
        return np.dtype([(field, float, (int(sizes.get(size, size)),)) for field, size in fields])

    def _run(self, data):
        done = subprocess.run(self._path, input=data, capture_output=True, timeout=120)
        assert done.returncode == 0, done.stderr.decode()
        self.sizes = [int(size) for size in done.stderr.split()]
        self.defaults = np.frombuffer(done.stdout, self.inputs, 1)[0]
        return done.stdout[self.inputs.itemsize :]

    def run(self, steps, late=None, **inputs):
        """A row for each period. Inputs in `late` are set only after ctl_output."""
        self._run(b"")
        rows = np.full((steps, 2), self.defaults)
        for name, values in inputs.items():
            rows[name] = np.reshape(values, (steps, 1, -1))
        for name, values in (late or {}).items():
            if np.size(values):
                rows[name][:, 1] = np.reshape(values, (steps, -1))
        facts = [(name, float) for name in ("shown", "updated", "skipped")]
        return np.frombuffer(self._run(rows.tobytes()), [*facts, *self.outputs.descr])


@pytest.fixture
def compiled(tmp_path):
    if not shutil.which("cc"):
        pytest.skip("there is no C compiler")
    return lambda diagram, **options: Program(diagram, tmp_path, **options)
