"""The keys that ask for more than a region about the equilibrium, and the mistakes that they invite."""

import tomllib

import numpy as np
import pytest

from ddneural.errors import InputError
from ddneural.export.stored.values import problem_data
from ddneural.problem import parse_problem
from ddneural.problem.file import load_problem

TEXT = """[states.th]
range = [-2, 2]
rate = "w"
set_points = [-1.2, 0.8]
tolerance = 0.01
start = [-0.1, 0.1]

[states.w]
range = [-6, 6]
start = [-0.2, 0.2]

[inputs.u]
limits = [-1, 1]
bias = 0.15
slew = 20

[model]
equations = ["der(w) = sin(th) - w + 4*u"]

[constraints]
wall = "0.5*sin(th) <= 0.48"

[deployment]
period = 0.02
filter = true

[synthesis]
seed = 1
"""
DEPLOYMENT = "[deployment]\nperiod = 0.02\nfilter = true\n"
SET_POINTS = "set_points = [-1.2, 0.8]\n"
SLEW = "slew = 20\n"
STARTS = ("start = [-0.1, 0.1]\n", "start = [-0.2, 0.2]\n")


def removed(*texts):
    return dict.fromkeys(texts, "")


def edited(folder, changes):
    text = TEXT
    for old, new in changes.items():
        assert text.count(old) == 1
        text = text.replace(old, new)
    (folder / "p.toml").write_text(text)
    return load_problem(folder / "p.toml")


@pytest.mark.parametrize(
    ("changes", "message", "advice_followed"),
    [
        (removed(DEPLOYMENT), "line 4: states.th.set_points: needs a loop with updates", {}),
        (removed(DEPLOYMENT, SET_POINTS), "line 14: inputs.u.slew: needs a loop with updates", {}),
        ({"seed = 1": 'preset = "paper"'}, "line 4: states.th.set_points: the paper's recipe has no", {}),
        (removed("limits = [-1, 1]\n"), "line 12: inputs.u: needs limits, since there is states.th.set_", {}),
        (
            removed("limits = [-1, 1]\n", SET_POINTS, SLEW),
            "line 11: inputs.u: needs limits, since there is deployment.filter",
            removed(SET_POINTS, SLEW),
        ),
        ({"[-6, 6]": "[-6, 6]\nset_points = [0, 0]"}, "2 states have set points (th, w), but 1 input", {}),
        (
            removed(SET_POINTS) | {"[-6, 6]": "[-6, 6]\nset_points = [-1, 1]"},
            "line 9: states.w.set_points: it is the rate of 'th', which would never rest",
            {},
        ),
        (removed(STARTS[1]), "line 8: states.w.start: is required, since another", removed(*STARTS)),
        (
            removed(*STARTS) | {"seed = 1": "manoeuvre = true"},
            "line 26: synthesis.manoeuvre: needs a 'start' for every state",
            {"seed = 1": "manoeuvre = true"},
        ),
        ({"[-1.2, 0.8]": "[-2, 0.8]"}, "line 4: states.th.set_points: [-2.0, 0.8] must lie strictly", {}),
        ({"[-1.2, 0.8]": "[1, -1]"}, "states.th.set_points: must be [low, high] with low below high", {}),
        (
            {"[-1.2, 0.8]": "0.5"},
            "line 4: states.th.set_points: must be [low, high]; for one value, write [0.5, 0.5]",
            {"[-1.2, 0.8]": "[0.5, 0.5]"},
        ),
        ({"[-1.2, 0.8]": "[-1, 0, 1]"}, "states.th.set_points: must be two numbers", {}),
        ({"[-0.2, 0.2]": "[-7, 0]"}, "line 10: states.w.start: [-7.0, 0.0] must lie within the range", {}),
        ({"0.01": "0"}, "line 5: states.th.tolerance: must be greater than 0", {}),
        ({"0.15": "-0.15"}, "line 14: inputs.u.bias: must be greater than or equal to 0", {}),
        ({"0.15": "[-0.15, 0.15]"}, "line 14: inputs.u.bias: must be a number", {}),
        ({"slew = 20": "slew = 0"}, "line 15: inputs.u.slew: must be greater than 0", {}),
        ({"set_points": "setpoints"}, "states.th.setpoints: unknown key; did you mean 'set_points'", {}),
        ({"seed = 1": "maneuver = true"}, "maneuver: unknown key; did you mean 'manoeuvre'", {}),
        ({"seed = 1": "filter = true"}, "'filter' belongs in another table", {}),
    ],
)
def test_a_mistake_is_named_with_its_line_and_has_a_remedy(changes, message, advice_followed, tmp_path):
    with pytest.raises(InputError) as error:
        edited(tmp_path, changes)
    assert message in str(error.value)
    assert edited(tmp_path, advice_followed).demands


def test_the_keys_are_read_as_arrays_and_survive_storage():
    problem = parse_problem(tomllib.loads(TEXT))
    assert problem.tracked == [0] and problem.set_points.tolist() == [[-1.2, 0.8]]
    assert problem.start.tolist() == [[-0.1, 0.1], [-0.2, 0.2]]
    assert problem.tolerances.tolist() == [0.01, np.inf, np.inf]
    assert problem.equilibrium == pytest.approx([-0.2, 0])
    assert parse_problem(problem_data(problem)) == problem


def test_each_demand_can_be_left_out_alone():
    problem = parse_problem(tomllib.loads(TEXT))
    demands = ["set_points", "bias", "slew", "tolerance", "start", "constraints", "deployment.filter"]
    assert problem.demands == demands
    for key in demands:
        assert problem.without(key).demands == [other for other in demands if other != key]
    plain = problem.without(*demands)
    assert (plain.period, plain.limits.tolist(), plain.memory_keys) == (0.02, [[-1, 1]], [])
