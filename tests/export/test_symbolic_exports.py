import casadi
import control
import numpy as np
import pytest
from made_results import CASES, made_result, states_in_range

from ddneural.export.control_system import controller_system, model_system
from ddneural.export.folder.result_folder import save_result
from ddneural.export.symbolic import controller_function


@pytest.fixture(scope="module", params=CASES)
def result(request):
    return made_result(*CASES[request.param])


def test_saved_casadi_functions_are_the_proved_ones_on_any_turn(result, tmp_path):
    save_result(result, tmp_path)
    controller, lyapunov, model = (
        casadi.Function.load(str(tmp_path / f"{name}.casadi")) for name in ("controller", "lyapunov", "model")
    )
    turn = np.array([2 * np.pi * state.angle for state in result.problem.states.values()])
    for k, x in enumerate([*result.problem.ranges.T, *states_in_range(result.problem, 30)]):
        u, given = result.design.controller(x), x + (k % 3 - 1) * turn
        assert controller(given).full().ravel() == pytest.approx(u, abs=1e-11)
        assert float(lyapunov(given)) == pytest.approx(result.design.lyapunov(x), abs=1e-11)
        assert model(given, u).full().ravel() == pytest.approx(result.model(x, u), abs=1e-10)
    assert [str(symbol) for symbol in casadi.vertsplit(controller.sx_in(0))] == list(result.model.states)


@pytest.mark.parametrize("kind", [casadi.SX, casadi.MX])
def test_expressions_can_be_differentiated(result, kind):
    point, x = result.problem.equilibrium, kind.sym("x", len(result.model.states))
    jacobian = casadi.Function("gain", [x], [casadi.jacobian(controller_function(result)(x), x)])(
        point
    ).full()
    steps, controller = 1e-6 * np.diff(result.problem.ranges) * np.eye(len(point)), result.design.controller
    differences = (controller(point + steps) - controller(point - steps)).T / (2 * steps.diagonal())
    assert jacobian == pytest.approx(differences, rel=1e-5)


def test_python_control_closes_the_loop_by_signal_names(result):
    plant = model_system(result)
    loop = control.interconnect([plant, controller_system(result)], inplist=[], outlist=plant.output_labels)
    for x in states_in_range(result.problem, 5):
        assert loop.dynamics(0, x, []) == pytest.approx(result.model(x, result.design.controller(x)))
