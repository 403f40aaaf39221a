import pickle
import subprocess
import sys

import numpy as np
import pytest

pytest.importorskip("gest_api")

from gest_api import Generator
from gest_api.vocs import VOCS, ContextualVariable

from ppdzd_blocks.diagrams import gest_generator

SQUARE = {"a": [0.0, 1.0], "b": [0.0, 1.0]}


@pytest.mark.parametrize(
    ("goal", "sign", "limit"),
    [("MINIMIZE", 1, ["LESS_THAN", 1.5]), ("MAXIMIZE", -1, ["BOUNDS", -9.0, 1.5])],
)
def test_it_reaches_the_constrained_optimum(goal, sign, limit):
    vocs = VOCS(
        variables=SQUARE,
        objectives={"f": goal},
        constraints={"sum": limit, "floor": ["GREATER_THAN", -5.0]},
        constants={"target": 2.0},
    )
    generator = gest_generator(vocs, seed=1)
    assert isinstance(generator, Generator)

    def evaluate(p):
        f = (p["a"] - p["target"]) ** 2 + (p["b"] - 1) ** 2
        return p | {"f": sign * f, "sum": p["a"] + p["b"], "floor": p["a"]}

    generator.ingest([evaluate({"a": 0.45, "b": 0.55, "target": 2.0})])  # not one of its own
    for _ in range(150):
        (point,) = generator.suggest(1)
        assert 0 <= point["a"] <= 1 and 0 <= point["b"] <= 1
        generator.ingest([evaluate(point)])
    generator.finalize()
    assert generator.controller.x == pytest.approx([1, 0.5], abs=0.01)


def test_a_contextual_variable_is_observed_and_not_suggested():
    vocs = VOCS(
        variables={"a": [0.0, 1.0], "w": ContextualVariable()}, objectives={"f": "MINIMIZE"}
    )
    generator = gest_generator(vocs, seed=1)
    for _ in range(100):
        (point,) = generator.suggest()
        generator.ingest([point | {"w": 0.3, "f": (point["a"] - 0.3) ** 2}])
    assert point == {"a": pytest.approx(0.3, abs=0.03)}


def test_what_it_cannot_do_is_refused():
    with pytest.raises(ValueError, match="one objective"):
        gest_generator(VOCS(variables=SQUARE, objectives={"f": "MINIMIZE", "h": "MINIMIZE"}))
    with pytest.raises(ValueError, match="continuous"):
        gest_generator(VOCS(variables={"a": {1, 2}}, objectives={"f": "MINIMIZE"}))
    generator = gest_generator(VOCS(variables=SQUARE, objectives={"f": "MINIMIZE"}))
    with pytest.raises(ValueError, match="2 points"):
        generator.suggest(2)
    with pytest.raises(ValueError, match="no 'f'"):
        generator.ingest(generator.suggest())
    with pytest.raises(ValueError, match="no 'f'"):  # a wrong name is no failed evaluation
        generator.ingest([generator.suggest()[0] | {"F": 1.0, "xopt_error": False}])


def bowl(point):
    return point | {"f": (point["a"] - 0.7) ** 2 + point["b"] ** 2, "sum": point["a"] + point["b"]}


def limited(**variables):
    vocs = VOCS(
        variables=SQUARE | variables,
        objectives={"f": "MINIMIZE"},
        constraints={"sum": ["LESS_THAN", 0.5]},
    )
    return gest_generator(vocs, seed=0)


def test_a_pickle_goes_on_alike_in_a_new_process():
    generator = limited()
    for _ in range(10):
        generator.ingest([bowl(generator.suggest(1)[0])])
    result = bowl(generator.suggest(1)[0])
    script = (
        "import pickle, sys; generator, result = pickle.load(sys.stdin.buffer); "
        "generator.ingest([result]); print(generator.suggest(1))"
    )
    sent = pickle.dumps((generator, result))
    printed = subprocess.check_output([sys.executable, "-c", script], input=sent)
    generator.ingest([result])
    assert printed.decode().strip() == str(generator.suggest(1))


@pytest.mark.parametrize(
    "failure",
    [
        {"xopt_error": True, "xopt_error_str": "trip"},
        {"xopt_error": np.True_, "f": -9.0, "sum": 0.0},
        {"f": np.nan},
        {"f": None, "sum": None, "w": None},
    ],
)
def test_a_failed_evaluation_is_a_missing_measurement(failure):
    generator = limited(w=ContextualVariable())
    for k in range(200):
        (point,) = generator.suggest(1)
        generator.ingest([point | failure if k % 10 == 7 else bowl(point) | {"w": 0.3}])
    assert generator.controller.skipped == 20
    assert generator.controller.x == pytest.approx([0.5, 0], abs=0.01)


def test_earlier_data_is_learnt_from_however_it_comes():
    pandas = pytest.importorskip("pandas")
    points = np.random.default_rng(0).uniform(0.4, 0.6, (12, 2)).tolist()
    results = [bowl({"a": a, "b": b}) for a, b in points] + [bowl({"a": np.nan, "b": 0.5})]
    from_table, from_list = limited(), limited()
    from_table.add_data(None)
    from_table.add_data(pandas.DataFrame(results).assign(xopt_error=np.nan))
    from_list.ingest(results)
    assert from_table.controller.measurements == 12
    assert from_table.suggest(1) == from_list.suggest(1) != limited().suggest(1)


@pytest.mark.parametrize("seed", range(3, 6))
@pytest.mark.parametrize("before", [0, 15])
def test_a_random_sample_does_not_keep_it_from_the_bottom_of_a_valley(seed, before):
    def valley(p):
        return p | {"f": (1 - p["a"]) ** 2 + 10 * (p["b"] - p["a"] ** 2) ** 2}

    vocs = VOCS(variables={"a": [-2, 2], "b": [-2, 2]}, objectives={"f": "MINIMIZE"})
    generator = gest_generator(vocs, seed=seed)
    sample = np.random.default_rng(seed).uniform(-2, 2, (10, 2))
    for k in range(80):
        if k == before:
            generator.ingest([valley({"a": a, "b": b}) for a, b in sample])
        generator.ingest([valley(generator.suggest(1)[0])])
    assert generator.controller.x == pytest.approx([1, 1], abs=0.01)
