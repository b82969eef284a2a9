"""`float32_error` against runtimes that do their worst within what is assumed of them."""

from dataclasses import replace

import numpy as np
import onnxruntime
import pytest
from made_results import CASES, made_result, states_in_range

from ddneural.export.embedded.onnx_file import OnnxGraph, onnx_bytes
from ddneural.export.embedded.operations import RECORDER, Operation
from ddneural.export.embedded.routines import Routine, rounded_inward
from ddneural.export.interface import Function, Port
from ddneural.proof.float32 import TANH_ERROR, evaluation_error, float32_error
from ddneural.system.networks import Controller, Network, Saturation, Scaling

STEP = float(np.finfo(np.float32).eps)
UP = 1 + STEP / 2


def rounded_up(operation, state):
    """Every operation errs upwards as far as it may, which is the worst case if all numbers are positive."""
    operands = [rounded_up(operand, state) for operand in operation.operands]
    match operation.kind:
        case "port":
            return state * UP
        case "constant":
            return operation.values * UP
        case "matmul":
            return (operation.values * UP) @ operands[0] * UP ** len(operands[0])
        case "tanh":
            return np.tanh(operands[0]) + TANH_ERROR
    return {"add": np.add, "subtract": np.subtract, "multiply": np.multiply}[operation.kind](*operands) * UP


def positive_controller(n, layers=(), centre=0.0, gain=1.0, limited=False, resting=0.0):
    network = Network(
        np.ones((1, n)) * (not layers), layers, np.ones((1, len(layers[-1][1]) if layers else 0))
    )
    saturation = Saturation(np.full(1, resting), np.full(1, 3.0), np.zeros(1), (limited,))
    return Controller(Scaling(np.full(n, centre), np.full(n, gain)), network, saturation)


@pytest.mark.parametrize("n", [1, 6])
def test_the_bound_is_just_reached_when_every_rounding_errs_the_same_way(n):
    controller, state = positive_controller(n, centre=-2.0, resting=0.5), np.full(n, 5.0)
    exact = controller(state)
    worst = rounded_up(controller.evaluate(RECORDER, Operation("port", n)), state) - exact
    clip = STEP * exact
    assert worst + clip <= float32_error(controller, np.outer(state, (0, 1))) <= 1.01 * (worst + clip)


def test_the_error_of_every_tanh_is_carried_to_the_output():
    layers = ((np.full((5, 2), 1e-3), np.zeros(5)), (np.full((3, 5), 2.0), np.zeros(3)))
    controller, state = positive_controller(2, layers, limited=True), np.full(2, 1e-3)
    worst = rounded_up(controller.evaluate(RECORDER, Operation("port", 2)), state) - controller(state)
    # Each tanh comes with the tanh of its bias, which the bound allows the same error.
    assert 1.99 * worst <= float32_error(controller, np.outer(state, (0, 1))) <= 2.01 * worst


def test_the_cast_of_a_state_and_of_a_centre_far_from_zero_is_covered():
    state, centre = 1024 + 0.49 * 1024 * STEP, 1024 + 0.51 * 1024 * STEP
    controller = positive_controller(1, centre=centre)
    error = abs(3 * float(np.float32(state) - np.float32(centre)) - controller([state]))
    assert error <= float32_error(controller, np.array([[1023.0, 1025.0]])) <= 2.1 * error


def test_a_sum_that_cancels_is_covered_in_any_order():
    def network(algebra, state):
        return algebra.matmul(np.ones((1, 1)), state) + algebra.column([2.0**24]) - algebra.column([2.0**24])

    assert np.float32(1) + np.float32(2**24) - np.float32(2**24) == 0
    assert evaluation_error(network, np.array([[0.0, 1.0]])) >= 2 + 4  # two constants, two additions of 2^25


@pytest.mark.parametrize(
    ("state", "gain", "span"), [(1e-38, 1e30, 1.0), (1e30, 1e-38, 1.0), (1e-19, 1e-19, 1e30)]
)
def test_a_denormal_state_weight_or_product_may_be_flushed_to_zero(state, gain, span):
    def network(algebra, x):
        return x * algebra.column([gain]) * algebra.column([span])

    assert evaluation_error(network, np.array([[0.0, state]])) >= state * gain * span


@pytest.mark.parametrize(("top", "gain"), [(1e39, 1e-30), (1e20, 1e19), (1e-30, 1e39), (1.0, np.nan)])
def test_a_possible_overflow_gives_no_bound(top, gain):
    controller = positive_controller(1, gain=gain, limited=True)
    assert float32_error(controller, np.array([[0.0, top]])) == np.inf


@pytest.mark.parametrize("clipped", [False, True])
@pytest.mark.parametrize("case", CASES)
def test_shuffled_float32_sums_with_a_poor_tanh_stay_within_the_bound(case, clipped):
    result, rng = made_result(*CASES[case]), np.random.default_rng(0)
    states, controller = states_in_range(result.problem, 5000), result.design.controller
    controller = replace(controller, saturation=replace(controller.saturation, clipped=clipped))

    class Careless:
        stack = staticmethod(np.stack)

        def column(self, values):
            return np.float32(values)[:, None]

        def matmul(self, matrix, vector):
            return sum(np.float32(matrix[:, [k]]) * vector[k] for k in rng.permutation(len(vector)))

        def apply(self, function, value):
            if function == "abs":
                return np.abs(value)
            return np.float32(
                np.tanh(np.float64(value)) + 0.9 * TANH_ERROR * rng.choice([-1, 1], value.shape)
            )

    error = np.abs(controller.evaluate(Careless(), np.float32(states.T)).T - controller(states))
    assert (error <= float32_error(controller, result.problem.ranges)).all()


def test_onnxruntime_has_the_tanh_that_is_assumed():
    points = np.float32(np.concatenate([np.linspace(-12, 12, 200_001), np.geomspace(1e-40, 1e38, 1000)]))
    ports, size = Function(), len(points)
    ports.inputs, ports.outputs = [Port("obs", unnamed=size)], [Port("y", unnamed=size)]
    routine = Routine([RECORDER.apply("tanh", Operation("port", size, name="obs"))])
    session = onnxruntime.InferenceSession(
        onnx_bytes(OnnxGraph(), ports, routine, "", {}), providers=["CPUExecutionProvider"]
    )
    assert (
        np.abs(session.run(None, {"obs": points[None]})[0] - np.tanh(np.float64(points))).max() <= TANH_ERROR
    )


def test_limits_are_rounded_inward_by_less_than_one_step():
    rng = np.random.default_rng(0)
    ends = rng.choice([-1, 1], 500) * 10 ** rng.uniform(-30, 30, 500)
    above, below = rounded_inward(np.column_stack([ends, ends])).T
    assert ((below < ends) & (ends < above)).all()
    assert (np.nextafter(np.float32(below), np.float32(np.inf)) == above).all()
    assert rounded_inward(np.array([[-2.0, 0.0], [1e-42, 1.0], [-1e-42, 1.0]])).tolist() == [
        [-2, 0],
        [2.0**-126, 1],
        [0, 1],
    ]
