import itertools
from fractions import Fraction

import numpy as np
import pytest
from equation_logs import CART, cart_pole, cart_rate

from ddneural.identification import identify_runs
from ddneural.problem import parse_problem
from ddneural.problem.validation import SettingError
from ddneural.proof.rest.drift import drift_bound


def arm(equilibrium, parameters=None, u=None, **model):
    return parse_problem(
        {
            "states": {
                "q": {"range": (-1, 4), "rate": "w", "equilibrium": equilibrium},
                "w": {"range": (-5, 5)},
            },
            "inputs": {"u": {"limits": (-20, 20)} | (u or {})},
            "model": {"equations": ["m*l**2*der(w) + m*9.81*l*sin(q) + 0.1*sign(w) = u"], **model},
            "parameters": {"m": 2.0, "l": 0.5} | (parameters or {}),
        }
    )


def test_given_equations_are_the_plant():
    found = identify_runs(cart_pole(), ())
    x = np.array([0.3, -0.7, 1.0, 2.0])
    assert found.model(x, [3.0]) == pytest.approx(cart_rate(x, 3.0))
    assert found.model.uncertainty is None and not found.warnings
    assert found.to_json()["parameters"]["m"] == {"value": 0.1}
    assert "(2) cos(th)*der(v)" in str(found)


def test_input_and_state_are_solved_for():
    assert identify_runs(arm(0.5), ()).model.input_equilibrium == pytest.approx(9.81 * np.sin(0.5))
    model = identify_runs(arm("solve", u={"equilibrium": 4.905}), ()).model
    assert np.sin(model.state_equilibrium) == pytest.approx([0.5, 0], abs=1e-12)


def test_a_stated_equilibrium_that_is_none_is_refused():
    with pytest.raises(SettingError, match=r"equation 1 differ by 0\.0156.* u = 0\.0156") as error:
        identify_runs(arm(3.14, u={"equilibrium": 0.0}), ())
    assert error.value.place == ("model", "equations", 0)


def test_intervals_are_rounded_outward():
    box = {"M": (0.9, 1.1), "m": (0.09, 0.11), "l": (0.1, 0.7)}
    found = identify_runs(cart_pole(CART | box, disturbances=[0.3, 0.5]), ())
    model, bounds = found.model, found.model.uncertainty
    assert bounds.parameter_spread.shape == (4, 3)
    for name, row in zip(model.parameters, bounds.parameter_spread, strict=True):
        value, radius = Fraction(model.parameters[name]), Fraction(row.sum())
        assert all(abs(Fraction(end) - value) <= radius for end in box.get(name, ()))
    assert bounds.forces[list(model.equation_rows)].tolist() == [0.3, 0.5]
    assert found.to_json()["parameters"]["m"] == {"value": 0.1, "low": 0.09, "high": 0.11}


def test_drift_covers_every_corner_and_vanishes_upright():
    box = {"m": (1.8, 2.2), "l": (0.45, 0.55)}
    assert drift_bound(identify_runs(arm(np.pi, box), ()).model)[1] < 1e-10
    model = identify_runs(arm(0.5, box), ()).model
    corners = [m * 9.81 * length * np.sin(0.5) for m, length in itertools.product(*box.values())]
    worst = np.abs(np.array(corners) - model.input_equilibrium).max()
    assert worst <= drift_bound(model)[1] <= 1.02 * worst and model.drift == "lasting"


def test_disturbances_are_counted():
    with pytest.raises(SettingError, match="each of the 2 equations, and has 1"):
        identify_runs(cart_pole(disturbances=[0.3]), ())
