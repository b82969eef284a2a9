"""A library is equations, and a fit is right or says that it is not."""

import subprocess
import sys

import numpy as np
import pytest
from linear_logs import levitator, second_order
from pendulum_logs import TRUTH, pendulum, simulate, values

from ddneural.budget import Budget
from ddneural.identification import identify_runs
from ddneural.identification.equations.library_form import LibraryForm
from ddneural.identification.model_set.builder import enclose_models
from ddneural.identification.samples import gather
from ddneural.problem import parse_problem


def test_a_library_and_its_equations_give_one_fit():
    library, runs = pendulum(), simulate(noise=0.01)
    model = {"equations": ["der(omega) = a*omega + b*sin(theta) + c*u"]}
    tables = {"model": model, "parameters": dict.fromkeys("abc", "fit")}
    typed = identify_runs(parse_problem(library.model_dump(exclude_unset=True) | tables), runs).model
    found = identify_runs(library, runs)
    assert values(found) == pytest.approx(list(typed.parameters.values()), rel=1e-12)
    assert values(found, key="error") == pytest.approx(list(typed.parameter_error.values()), rel=1e-9)


def test_an_unstable_plant_is_predicted_no_further_than_its_time_constant():
    found = identify_runs(second_order((0.2, 8), 2, v={"measured": False}), levitator()).to_json()[
        "prediction"
    ]
    assert found["horizon"] <= 1.1 / np.sqrt(1900)
    assert found["states"]["y"]["rms"] < found["states"]["y"]["trivial_rms"]


def test_any_shift_is_printed():
    found = identify_runs(
        pendulum({"equilibrium": 3.14159265, "range": (1, 5)}, u={"equilibrium": 0}), simulate()
    )
    shift = -values(found)[1] * np.sin(3.14159265)
    assert f"- {-shift:.6g}   (the last makes the equilibrium exact)" in str(found)
    assert "makes the equilibrium exact" not in str(identify_runs(pendulum(), simulate()))


@pytest.mark.parametrize("factor", [0.8, 1.5])
def test_the_enclosure_holds_the_truth_around_a_wrong_proposal(factor):
    problem = pendulum({"noise": 1e-3}, {"noise": 1e-3})
    form, samples = LibraryForm(problem), gather(problem, simulate(1e-3))
    with np.errstate(all="ignore"):
        found = enclose_models(
            form, samples, dict(zip(form.names, factor * TRUTH, strict=True)), (), Budget()
        )
    low, high = np.transpose(list(found.box.values()))
    assert np.all((low <= TRUTH) & (high >= TRUTH) & (high - low < 0.05))


def test_the_enclosure_imports_no_fit():
    script = (
        "import sys, types, pathlib, ddneural;"
        "package = sys.modules['ddneural.identification'] = types.ModuleType('ddneural.identification');"
        "package.__path__ = [str(pathlib.Path(ddneural.__file__).parent / 'identification')];"
        "import ddneural.identification.model_set.builder; print(*sys.modules)"
    )
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert "identification.model_set.parallelotope" in loaded
    assert not [
        name for name in ("parameters", "prediction", "estimate") if f"identification.{name}" in loaded
    ]
