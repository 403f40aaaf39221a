"""Users' kernels mean in C what they mean in Python, which runs them here as plain functions."""

import itertools
import math
import runpy

import numba
import numpy as np
import pytest

import ppdzd_blocks as pz
from ppdzd_blocks import kernel
from ppdzd_blocks.blocks.numerics.random_bits import normal, uniforms

WIDTH = 12
TABLE = np.array([3.0, -1.5, 0.25])
MATRIX = np.array([[1, 2, 3], [4, 5, -6]])
ORDER = (2, 0, 1)
gamma, NAN, y0 = 0.5, 7, -2.0  # libm has such names


class Calculation(pz.Block):
    inputs, outputs = {"u": 3}, {"y": WIDTH}

    def __init__(self, function):
        self.evaluate = function
        super().__init__()


def diagram_of(*functions):
    diagram = pz.Diagram()
    u = diagram.input("u")
    for i, function in enumerate(functions):
        diagram.output(f"y{i}", u >> diagram.add(Calculation(kernel(function)), f"block{i}"))
    return diagram


def division(u, y):
    a, b, i, j = u[0], u[1] or 0.1, int(u[0]), int(u[1]) or -3
    y[0], y[1], y[2], y[3], y[4] = a % b, a // b, i % j, i // j, i / j
    y[5], y[6], y[7] = i % 4, -i // 2, 1 // b
    y[8], y[9] = round(a), math.floor(a) - math.ceil(b)
    y[10] = (i << 35 >> 33) ^ ~j & 0xFF | u.size << 30
    y[11] = u.size * 1_000_000 * 1_000_000 - -1


def not_a_number(u, y):
    x = u[0] if u[0] > 0 else math.nan
    results = (min(x, u[1]), min(u[1], x), max(x, u[1], 0), max(u[1], x), np.maximum(u[1], x))
    y[0], y[1], y[2], y[3], y[4] = results
    y[5], y[6], y[7] = np.clip(x, -1, 1), np.sign(x), x and 3
    y[8], y[9], y[10] = not x < 1, x != x, 0 <= x < 3 <= u[2]
    y[:] = np.where(np.isnan(y), 99.0, y)


def indices(u, y):
    i, j = int(u[0]), int(u[1])
    y[:] = 0
    y[-1], y[-2], y[i] = u[-1], u[i % 3 - 3], u[:j].size
    y[0], y[1], y[2] = len(y[i:j]), y[3 * i : 100].size, u[5:].size + u[-9:-1].shape[0]
    y[3] = TABLE[ORDER[i % 3]] + MATRIX[i % 2, j % 3 - 3] + MATRIX[-1][ORDER[0]] + MATRIX.shape[1]
    y[4:9] = y[3:8]
    y[j : j + 2] += 0.5


def loops(u, y):
    y[:] = 0
    n, k, i = 4, -1, 9
    for i in range(n):
        n -= 1
        y[0] += i
        i = 7
    for k in range(int(u[0]), int(u[1]), int(u[2]) or -1):
        y[1] += k
    for turn in range(3):
        if turn:
            y[2] += carried  # noqa: F821
        carried = turn + 0.5  # noqa: F841
    for place, value in enumerate(u):
        if value < 0:
            continue
        y[3] += place * value
    for a, b in zip(u, TABLE[1:]):  # noqa: B905
        y[4] += a * b
    for weight in (1, 2) if u[0] > 0 else (0.5, 4.0, 8.0):
        y[5] += weight
    while True:
        n += 1
        if n > u[1]:
            break
        elif n == 2:
            y[6] = 1
        else:
            pass
    a, b = u[0], u[1]
    a, b = b, a + b
    y[7], y[8], y[9], y[10] = i, k, n, a - b
    y[7], y[8] = y[8], y[7]


@kernel
def _bump(counter, by=1):
    counter[0] += by
    return counter[0]


@numba.njit
def _split(x):
    if x > 0:
        return x, 1
    return 0, x


@kernel
def _tail(values):
    return values[1:]


def calls(u, y):
    y[:] = 0
    y[1] = y[0] + 10 * _bump(y) + 100 * y[0] + 1000 * _bump(y, by=2)
    y[int(y[0])] = _bump(y)
    y[5] += _bump(y[5:], 0.5)
    y[6] = _bump(y) or _bump(y)
    y[7], y[8] = _split(u[0])
    _tail(y[8:])[0] = _split(u[1])[-1]
    y[10] = uniforms(2.0**52 + 5, 2.0**39, int(abs(u[0])))[1]
    y[11] = normal(3, abs(u[1]), 2)


def arithmetic(u, y):
    int, double, λ, guard, _ = u[0], u[1], u[2], 2, 0  # all mean something else in C
    y[0], y[1], y[2] = int**2 - double**3, (abs(λ) + 1) ** -guard, -(guard**5) + 2.0**λ
    y[3], y[4] = (int > 0) + (double > 0) * 2, ((int > 0) == 2) | (not λ)
    y[5], y[6] = gamma * NAN - y0, int - (double - λ) / (1 + λ * λ) * -int
    y[7], y[8] = math.atan2(int, double) + np.tanh(λ), math.hypot(int, λ) + math.exp(-abs(λ))
    y[9], y[10], y[11] = abs(-guard), max(guard, 1) / min(3, guard + 5), np.pi * True


def whole_arrays(u, y):
    y[:3] = np.tanh(2 * u - TABLE) * u[:1]
    y[:3] /= 1 + abs(y[0])
    y[3], y[4], y[5] = np.sum((u - 1) ** 2), u @ TABLE, u.max() - np.min(u * u)
    y[6], y[7], y[8] = (
        np.linalg.norm(u),
        ((u > 0) + (u > 2)).sum(),
        np.any(u > 2) + 2 * (u < 3).all(),
    )
    y[9:] = u.mean()
    y += u[0]


def test_kernels_give_what_python_gives(compiled):
    functions = [division, not_a_number, indices, loops, calls, arithmetic, whole_arrays]
    diagram = diagram_of(*functions, lambda u, y: None)
    points = np.array(list(itertools.product([-7.5, -3, -0.1, 0, 1, 2.5, 6], repeat=3)))
    for optimise in ("-O0", "-O2"):
        rows = compiled(diagram, optimise=optimise).run(len(points), u=points)
        assert not rows["shown"].any() and not rows["updated"].any()
        for i, function in enumerate(functions):
            expected = np.zeros((len(points), WIDTH))
            for u, y in zip(points, expected, strict=True):
                function(u, y)
            np.testing.assert_allclose(rows[f"y{i}"], expected, 1e-14, 1e-15, err_msg=str(function))


def fails(u, y):
    if u[0] == 1:
        y[int(u[1])] = 1
    elif u[0] == 2:
        while u[int(u[1])] != 5:
            pass
    elif u[0] == 3:
        raise ValueError("no")
    elif u[0] == 4:
        y[:2] = u + 1
    elif u[0] == 5:
        y[0] = int(u[1] * 1e300) + MATRIX[int(u[2]), 0]
    elif u[0] == 6:
        return 2


def test_what_python_would_raise_is_a_status_that_stays(compiled):
    program = compiled(diagram_of(fails))
    assert not program.run(2, u=[[1, 11, 0], [1, -12, 0]])["shown"].any()
    bad = [
        [1, 12, 0],
        [1, -13, 0],
        [2, 3, 0],
        [3, 0, 0],
        [4, 0, 0],
        [5, 1, 0],
        [5, 0, 2],
        [6, 0, 0],
    ]
    for u in bad:
        rows = program.run(3, u=[[1, 0, 0], u, [1, 1, 0]])
        assert rows["shown"].tolist() == rows["updated"].tolist() == [0, 3, 3]
        assert rows["y0"][-1].tolist() == [1] + [0] * 11


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("w = np.zeros(3)", "allocates memory: take a scratch array from setup"),
        ("w = u + 1", "write a new array into one from setup"),
        ("y[0] = [1, 2][0]", "C has nothing like"),
        ("y[::2] = 0", "a slice has a step"),
        ("y[u[0]] = 0", "use int"),
        ("y[0] = np.median(u)", "C has no np.median"),
        ("y[0] = u.std()", "C has no u.std"),
        ("y[0] = math.log(u[0], 2)", "C has no math.log with such arguments"),
        ("print(u[0])", "C has no print"),
        ("y[1:] = 2 * y[:-1]", "reads one part of an array while it writes another"),
        ("TABLE[0] = 1", "changes a global array"),
        ("y[0] = later; later2 = 0", "later is not defined"),
        ("y[0] = w; w = w + 1", "w is read before it has a value"),
        ("w = 1; w = u", "both a number and an array"),
        ("evaluate(u, y)", "calls itself"),
        ("y[0] = 1j", "not a real number"),
        ("y[0] = u[0] in (1, 2)", "no `in`"),
        ("del u", "no such statement"),
    ],
)
def test_a_refusal_names_the_block_the_line_and_the_remedy(tmp_path, line, words):
    script = tmp_path / "mine.py"
    imports = "import math\nimport numpy as np\nTABLE = np.ones(2)\n"
    script.write_text(f"{imports}def evaluate(u, y):\n    {line}\n")
    with pytest.raises(pz.DiagramError, match=rf"block0 \(Calculation\): .*{words}") as caught:
        diagram_of(runpy.run_path(str(script))["evaluate"]).export(tmp_path / "ctl.c")
    assert f"mine.py, line 5: `{line}`" in str(caught.value)
    assert [path.name for path in tmp_path.iterdir()] == ["mine.py"]


def test_source_that_has_changed_or_is_gone_is_refused(tmp_path):
    script = tmp_path / "mine.py"
    script.write_text("def evaluate(u, y):\n    y[0] = 2 * u[0]\n")
    diagram = diagram_of(runpy.run_path(str(script))["evaluate"])
    diagram.export(tmp_path / "ctl.c")
    kept = (tmp_path / "ctl.c").read_text()
    script.write_text("def evaluate(u, y):\n    y[0] = 2.5 * u[0]\n")
    with pytest.raises(pz.DiagramError, match="has changed since evaluate was loaded"):
        diagram.export(tmp_path / "ctl.c")
    script.unlink()
    with pytest.raises(pz.DiagramError, match="define it in a file"):
        diagram.export(tmp_path / "ctl.c")
    assert (tmp_path / "ctl.c").read_text() == kept
