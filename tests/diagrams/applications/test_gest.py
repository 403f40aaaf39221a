import pytest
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
