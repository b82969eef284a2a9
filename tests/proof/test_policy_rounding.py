"""A policy's float32 bound against runtimes that do their worst, and its assumption against real ones."""

import ctypes
import ctypes.util
import itertools

import numpy as np
import onnxruntime
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from policy_files import File, gated_network, mixed_network, network, policy_of

from ddneural.algebra import FUNCTIONS
from ddneural.export.embedded.onnx_file import OnnxGraph, onnx_bytes
from ddneural.export.embedded.operations import RECORDER, Operation
from ddneural.export.embedded.routines import Routine
from ddneural.export.interface import Function, Port
from ddneural.proof.float32 import float32_error
from ddneural.proof.rounding.accuracy import FUNCTION_ERROR, LARGEST_ANGLE, ROUNDOFF, TANH_ERROR, TINY
from ddneural.proof.rounding.policies import ClippingNumpy, exported_command, policy_error
from ddneural.system.policy import Layer, Policy
from ddneural.system.terms import parse_term

RANGES = np.array([[-1.5, 1.5], [-6, 6.0]])


def allowance(function, exact):
    """What the assumption lets a runtime's function be off by."""
    if function in ("tanh", "sin", "cos", "atan", "erf"):
        return TANH_ERROR if function == "tanh" else FUNCTION_ERROR
    if function == "log":
        return FUNCTION_ERROR * np.maximum(np.abs(exact), 1)
    return 0.0 if function in ("abs", "relu") else FUNCTION_ERROR * np.abs(exact) + TINY


def careless(policy, states, sign, state_error=0.0):
    """The exported operations, each off by all that it may be, in the direction that `sign()` gives."""
    known = {}

    def stored(values):
        return np.float32(values).astype(float)

    def value(operation):
        if operation not in known:
            known[operation] = compute(operation.kind, operation.values, *map(value, operation.operands))
        return known[operation]

    def compute(kind, values, a=None, b=None, *others):
        match kind:
            case "port":
                return states.T + sign() * (ROUNDOFF * np.abs(states.T) + state_error)
            case "constant":
                return stored(values)[:, None]
            case "pick":
                return a[[int(values[0])]]
            case "join":
                return np.vstack(np.broadcast_arrays(a, b, *others))
            case "negate":
                return -a
            case "larger":
                return np.maximum(a, b)
            case "clip":
                return np.clip(a, *stored(values).T[:, :, None])
            case "matmul":
                roundings = np.count_nonzero(a, axis=0) * ROUNDOFF
                return stored(values) @ a + sign() * roundings * (np.abs(values) @ np.abs(a))
            case "add" | "subtract" | "multiply":
                exact = getattr(np, kind)(a, b)
                return exact + sign() * ROUNDOFF * np.abs(exact)
        return FUNCTIONS[kind](a) + sign() * allowance(kind, FUNCTIONS[kind](a))

    command = exported_command(RECORDER, policy, Operation("port", states.shape[1]))
    return np.clip(value(command).T, *policy.limits.T)


def worst_error(policy, states, state_error=0.0, tries=40):
    rng = np.random.default_rng(0)
    exact = np.clip(exported_command(ClippingNumpy(), policy, states.T).T, *policy.limits.T)
    signs = [lambda: 1, lambda: -1, *[lambda: rng.choice([-1, 1])] * tries]
    return max(np.abs(careless(policy, states, sign, state_error) - exact).max() for sign in signs)


def made_policy(law, layers=(), limits=(-np.inf, np.inf), states=("x",)):
    observations = tuple(parse_term(name, states) for name in states if layers)
    laws = (parse_term(law, [*states, "action0"]),)
    return Policy(states, observations, layers, laws, np.array([limits], dtype=float), np.zeros(1))


def one_unit(activation, alpha=0.0, bounds=None):
    layer = Layer(np.array([[3.0]]), np.array([0.5]), activation, alpha, bounds and np.array([bounds]))
    return made_policy("action0", (layer,))


@pytest.mark.parametrize("state_error", [0.0, 1e-3])
@pytest.mark.parametrize(
    ("policy", "ends"),
    [
        *((made_policy(f"{name}(x)"), (-2, 2)) for name in ("sin", "cos", "tanh", "exp", "abs")),
        *((made_policy(law), (0.1, 3)) for law in ("1/x", "log(x)", "sqrt(x)", "x*x", "0.1*x", "x + 7.1")),
        *((made_policy(law), (-9, -2)) for law in ("1/x", "tanh(x)", "-x")),
        *((made_policy(f"exp(5*{name}(x))"), (-0.1, 2)) for name in ("sin", "cos")),
        (made_policy("log(x)"), (1e6, 1e7)),
        (made_policy("tan(x)"), (0, 1.4)),
        *((made_policy(law), (-0.9, 0.9)) for law in ("atan(9*x)", "asin(x)", "max(x, 5*x)", "min(x, 1e30)")),
        *((made_policy(law), (-0.9, 0.9)) for law in ("max(x, 99*x - 200)", "1/clip(x, 0.1, 0.5)")),
        (made_policy("x", limits=(-9, 0.5)), (-5, 2)),
        *((one_unit(name, 1.5), (-2, 1)) for name in ("none", "relu", "leaky_relu", "elu", "sigmoid")),
        *((one_unit(name), ends) for name in ("erf", "atan", "softplus") for ends in ((-2, 1), (0.2, 1))),
        (one_unit("softplus"), (-100, 100)),
        (one_unit("leaky_relu", 0.25), (-2, 1)),
        (one_unit("leaky_relu", 0.25), (-2, -1)),
        (one_unit("elu", 1.0), (-0.2, -0.1)),
        (one_unit("clip", bounds=(-7.0, 2.0)), (-2, 1)),
    ],
)
def test_each_rule_covers_the_worst_runtime_and_little_more(policy, ends, state_error):
    worst = worst_error(policy, np.linspace(*ends, 2001)[:, None], state_error)
    assert worst <= policy_error(policy, np.array([ends], dtype=float), state_error) <= 4 * worst


@pytest.mark.parametrize("state_error", [0.0, 1e-3])
@pytest.mark.parametrize("ends", [(-3, 3), (-20, 0.5), (-9, -0.5), (0.3, 20)])
@pytest.mark.parametrize(
    ("operator", "attributes"),
    [
        *((name, {}) for name in ("Swish", "Gelu", "Mish", "Softsign", "HardSwish")),
        ("Gelu", {"approximate": "tanh"}),
    ],
)
def test_an_activation_of_several_steps_is_bounded_closely_on_one_wide_box(
    operator, attributes, ends, state_error, tmp_path, monkeypatch
):
    path = File((1, 1), opset=24)(operator, **attributes).save(tmp_path)
    policy = made_policy("action0", policy_of(path, observations=["w"]).layers)
    worst = worst_error(policy, np.sinh(np.linspace(*np.arcsinh(ends), 801))[:, None], state_error, tries=20)
    monkeypatch.setattr("ddneural.proof.rounding.policies._BOXES", 1)
    assert worst <= policy_error(policy, np.array([ends], dtype=float), state_error) <= 6 * worst


def test_a_square_root_has_a_bound_down_to_zero_where_its_slope_has_none():
    policy = made_policy("sqrt(abs(x))")
    worst = worst_error(policy, np.zeros((1, 1)), 1e-4)
    assert worst <= policy_error(policy, np.array([[-1.0, 1.0]]), 1e-4) <= 1.01 * worst
    assert float32_error(made_policy("sqrt(x)"), np.array([[0.0, 1.0]])) < 1e-5


def test_every_rounding_of_a_long_sum_counts_but_not_those_of_units_that_are_off():
    first = Layer(np.repeat([[1.0], [-1.0]], (100, 300), axis=0), np.zeros(400), "relu")
    policy = made_policy("action0", (first, Layer(np.full((1, 400), 0.1), np.zeros(1))))
    worst = worst_error(policy, np.array([[2.0]]))
    assert worst <= float32_error(policy, np.array([[1.0, 2.0]])) <= 1.1 * worst


def test_a_limit_that_float32_cannot_hold_counts_where_the_command_is_far_beyond_it():
    inward = float(np.nextafter(np.float32(1.1), np.float32(0)))
    bound = float32_error(made_policy("1e6*x", limits=(0, 1.1)), np.array([[1.0, 2.0]]))
    assert 1.1 - inward <= bound < 3e-7


@pytest.mark.parametrize("divisor", ["1 - sin(x)", "1 + sin(x)", "1 - cos(x)", "1 + cos(x)"])
def test_a_crest_between_the_ends_of_a_box_is_seen(divisor):
    ranges = np.array([[-511.5, 512.5]]) * np.pi / 2  # each crest and trough is in the middle of a box
    assert float32_error(made_policy(f"1/({divisor})"), ranges) == np.inf
    assert float32_error(made_policy(f"1/({divisor} + 0.1)"), ranges) < 0.1


def laws():
    def grow(parts):
        functions = st.sampled_from(
            ["sin", "cos", "tan", "tanh", "exp", "log", "sqrt", "abs", "-", "atan", "asin"]
        )
        return st.one_of(
            st.builds("{}({})".format, functions, parts),
            st.builds("{}({}, {})".format, st.sampled_from(["min", "max"]), parts, parts),
            st.builds("({} {} {})".format, parts, st.sampled_from(["+", "-", "*", "/", "**"]), parts),
        )

    return st.recursive(st.sampled_from(["x", "y", "0.7", "2", "(x + 1.6)"]), grow, max_leaves=6)


@settings(max_examples=200, derandomize=True, deadline=None, database=None)
@given(laws())
def test_a_finite_bound_holds_for_random_laws(law):
    policy = made_policy(law, states=("x", "y"))
    if np.isfinite(bound := float32_error(policy, RANGES)):
        states = np.array(list(itertools.product(*np.linspace(*RANGES.T, 21).T)))
        assert worst_error(policy, states, tries=6) <= bound


@pytest.mark.parametrize(
    "law", ["1/x", "log(x)", "sqrt(x)", "tan(2*x)", "exp(99*x)", "sin(1e5*x)", "sign(x)"]
)
def test_a_pole_an_overflow_or_a_jump_has_no_bound_however_it_is_wrapped(law):
    for text in (law, f"tanh({law})", f"0*{law}"):
        assert float32_error(made_policy(text, limits=(-1, 1)), np.array([[-1.0, 1.3]])) == np.inf


@pytest.mark.parametrize(
    ("make", "most"),
    [(mixed_network, 1e-4), (gated_network, 1e-3), (lambda: network((256, 256), "Relu"), 0.02)],
    ids=["mixed", "gated", "relu"],
)
def test_the_bound_of_a_network_holds_and_is_small_beside_its_limits(make, most, tmp_path):
    policy = policy_of(make().save(tmp_path))
    states = np.random.default_rng(0).uniform(*RANGES.T, size=(500, 2))
    assert worst_error(policy, states, tries=10) <= float32_error(policy, RANGES) < most


def arguments(function, count):
    rng = np.random.default_rng(0)
    sizes = np.geomspace(TINY, 2.0**126, count)
    match function:
        case "sin" | "cos":
            points = [rng.uniform(-top, top, count) for top in (7, LARGEST_ANGLE)]
        case "exp":
            points = [np.linspace(-110, 88, count), -sizes]
        case "atan" | "erf":
            points = [np.linspace(-6, 6, count), sizes]
        case "reciprocal":
            points = [sizes, -sizes]
        case _:
            points = [sizes, np.linspace(0.5, 2, count)]
    return np.float32(np.concatenate(points))


def in_onnxruntime(function, points):
    ports, size = Function(), len(points)
    ports.inputs, ports.outputs = [Port("obs", unnamed=size)], [Port("y", unnamed=size)]
    routine = Routine([RECORDER.apply(function, Operation("port", size, name="obs"))])
    session = onnxruntime.InferenceSession(
        onnx_bytes(OnnxGraph(), ports, routine, "", {}), providers=["CPUExecutionProvider"]
    )
    return session.run(None, {"obs": points[None]})[0][0]


def in_libm(function, points):
    if function == "reciprocal":
        return 1 / points
    call = getattr(ctypes.CDLL(ctypes.util.find_library("m") or pytest.skip("no libm")), f"{function}f")
    call.argtypes, call.restype = [ctypes.c_float], ctypes.c_float
    return np.array([call(point) for point in points.tolist()])


@pytest.mark.parametrize("runtime", [in_onnxruntime, in_libm])
@pytest.mark.parametrize("function", ["sin", "cos", "exp", "log", "sqrt", "reciprocal", "atan", "erf"])
def test_the_runtimes_have_the_functions_that_are_assumed(function, runtime):
    points = arguments(function, 50_000)
    exact = FUNCTIONS[function](np.float64(points))
    assert (np.abs(runtime(function, points) - exact) <= allowance(function, exact)).all()
