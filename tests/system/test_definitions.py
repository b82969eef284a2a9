"""Named terms, long sums and high powers, against the same arithmetic in NumPy."""

import json
import pickle

import numpy as np
import pytest
from small_designs import plant, typed

import ddneural
from ddneural.algebra import NUMPY
from ddneural.errors import InputError
from ddneural.export.stored.storage import json_bytes, result_from_json, result_to_json
from ddneural.proof.certificate import Certificate
from ddneural.result import Result
from ddneural.synthesis.stabilisability import obstacle
from ddneural.system.definitions import definitions_of
from ddneural.system.equations import models_equations
from ddneural.system.terms import parse_term

STATES = {"th": {"rate": "w"}, "w": {}}
PENDULUM = {"J": "m*l2", "l2": "l**2", "loss": "0.1*w + c*sign(w)", "gravity": "-m*g*l*sin(th)", "g": 9.81}


def pendulum(definitions=PENDULUM):
    parameters = {"m": [0.9, 1.1], "l": 0.5, "c": 0.02}
    return typed(
        "J*der(w) = u - loss - gravity", states=STATES, parameters=parameters, definitions=definitions
    )


def stored(problem, model):
    data = result_to_json(Result(problem, model, None, Certificate(problem.scope, reason="none")))
    return json.loads(json_bytes(data))


def test_a_definition_acts_as_if_in_brackets_and_is_stored_by_name():
    data = stored(*pendulum())
    assert data["model"]["mass"][0]["term"]["text"] == "J"
    result = result_from_json(data)
    expected = (0.3 - 0.1 * 2 - 0.02 + 9.81 * 0.5 * np.sin(0.4)) / 0.25
    assert result.model([0.4, 2], [0.3]) == pytest.approx([2, expected])
    assert models_equations(result.model, result.problem) and len(result.model.frictions) == 1
    assert result.model.terms[1].is_periodic("th") and not result.model.terms[1].is_periodic("w")
    data["model"]["mass"][0]["term"]["text"] = "l2"
    result = result_from_json(data)
    assert not models_equations(result.model, result.problem)


def test_a_problem_without_definitions_is_stored_as_before():
    assert "definitions" not in stored(*typed("der(x) = u"))["problem"]


def test_what_is_shared_is_never_written_out():
    """As a tree this would have 2**400 leaves."""
    chain = {"d0": "x"} | {f"d{k + 1}": f"0.5*d{k} + 0.5*sin(d{k})" for k in range(400)}
    problem, model = typed("der(x) = d400 + u", definitions=dict(reversed(chain.items())))
    expected = 0.7
    for _ in range(400):
        expected = 0.5 * expected + 0.5 * np.sin(expected)
    for copy in (result_from_json(stored(problem, model)).model, pickle.loads(pickle.dumps(model))):
        assert copy([0.7], [0]) == pytest.approx([expected]) and models_equations(copy, problem)
    assert model.smooth()([0.7], [0]) == pytest.approx([expected]) and not model.terms[0].is_periodic("x")


@pytest.mark.parametrize("form", ["library", "equations"])
def test_logs_are_fitted_through_definitions(form):
    x, u = np.random.default_rng(0).uniform(-1, 1, (2, 200))
    log = {"x": x, "u": u, "dx": -2 * np.tanh(3 * x) + 0.5 * np.tanh(3 * x) ** 2 + 4 * u}
    tables = {
        "states": {"x": {"range": [-1, 1], "derivative_column": "dx"}},
        "inputs": {"u": {"limits": [-1, 1]}},
        "definitions": {"soft": "tanh(k*x)", "k": 3, "spare": "x"},
        "model": {"library": ["poly(2, soft)", "u"]},
    }
    if form == "equations":
        tables["model"] = {"equations": ["der(x) = spring + b*u"]}
        tables["parameters"] = dict.fromkeys("abc", "fit")
        tables["definitions"]["spring"] = "soft*(a + c*soft)"
    found = ddneural.identify(tables, log)
    assert found.model(np.c_[x], np.c_[u])[:, 0] == pytest.approx(log["dx"], abs=1e-6)
    assert "No term uses these definitions, so they have no effect: spare." in found.warnings


def test_outside_the_equations_only_a_known_parameter_may_stand():
    definitions = definitions_of(pendulum()[0])
    law = parse_term("-l2*th - c", ["th", "w"], definitions=definitions)
    assert law.names == {"th"} and law.evaluate(NUMPY, {"th": 2.0}) == pytest.approx(-0.52)
    with pytest.raises(InputError, match="the definition of J holds 'm', which cannot stand here"):
        parse_term("J*th", ["th", "w"], definitions=definitions)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"l2": "J/m"}, r"definitions\.(J|l2): is defined by itself: (J uses l2 uses J|l2 uses J uses l2)"),
        ({"g": "2*g"}, r"definitions\.g: is defined by itself"),
        ({"l2": "l*gravty"}, r"definitions\.l2: .*did you mean 'gravity'"),
        ({"l2": "der(w)"}, r"definitions\.l2: .*belongs in model\.equations"),
        ({"l2": "g(l)"}, r"definitions\.l2: .*g takes no arguments"),
        ({"l2": ""}, r"definitions\.l2: .*ends too early"),
        ({"l2": True}, r"definitions\.l2: must be text"),
        ({"f(x)": "th"}, "takes no arguments"),
        ({"w": "th"}, "a state has the same name"),
        ({"m": "1"}, "a parameter has the same name"),
        ({"pi": "3"}, "has a meaning already"),
        ({"loss": "w", "spare": "c"}, r"parameters\.c: no equation uses it"),
    ],
)
def test_a_bad_definition_is_named(changes, cause):
    with pytest.raises(InputError, match=cause):
        pendulum(PENDULUM | changes)


@pytest.mark.parametrize("count", [100, 3000])
def test_a_long_sum_or_product_is_not_nested(count):
    total = " + ".join(f"{k}*x" for k in range(count))
    problem, model = typed(f"der(x){'*1.001' * count} + {total} = u")
    expected = (0.5 - 0.1 * count * (count - 1) / 2) / 1.001**count
    assert result_from_json(stored(problem, model)).model([0.1], [0.5]) == pytest.approx([expected])
    assert obstacle(problem, model) is None


def test_only_brackets_are_nested():
    with pytest.raises(
        InputError, match=r"nested more than 100 deep; name the inner parts in \[definitions\]"
    ):
        typed(f"der(x) = {'(' * 101}u{')' * 101}")


@pytest.mark.parametrize("power", [1025, 10**6 + 1])
def test_a_high_whole_power_is_smooth_and_odd(power):
    problem, model = typed(f"der(x) = x**{power} + u")
    x = -(1 - 1 / power)
    assert model([x], [0]) == pytest.approx([x**power]) and obstacle(problem, model) is None


def test_a_power_that_needs_a_positive_base_is_not_called_a_kink():
    reason = obstacle(*plant({"x": {"x**1.5": 1.0, "u": 1.0}}))
    assert "the power 1.5 of x is defined only where that is positive" in reason and "[definitions]" in reason
    assert obstacle(*typed("der(x) = x**n + u", definitions={"n": 3})) is None


@pytest.mark.parametrize("equations", [("der(x) = x", "der(y) = u"), ("next(x) = 2*x", "next(y) = u")])
def test_equations_that_no_input_reaches_do_not_blame_the_logs(equations):
    reason = obstacle(*typed(*equations, states={"x": {}, "y": {}}))
    assert "not stabilisable: a mode in x does not decay" in reason and "no input acts on it" in reason
    assert "log" not in reason and "fit" not in reason
    assert obstacle(*typed(f"{equations[0]} + y", equations[1], states={"x": {}, "y": {}})) is None
