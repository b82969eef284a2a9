"""Each allowance for rounding, on its own.

They overlap, so a comparison with Arb would not miss any single one. Here each rule runs alone, with a
`slack` large enough to see, and must leave at least the room that its derivation asks for.
"""

from fractions import Fraction
from functools import cache

import numpy as np
import pytest
from flint import arb, arb_series, ctx
from numba import njit
from small_designs import linear_design, plant

from ddneural.proof import chain, conditions, float32
from ddneural.proof.certificate import Stage, Witness
from ddneural.proof.inequalities.graph import Graph
from ddneural.proof.native import bounds, elementary, kernels, program, taylor
from ddneural.proof.native.elementary import VALUE_ERROR
from ddneural.proof.native.simd import allocate, load, splat, store

ctx.prec = 300
SLACK = 1 / 8
WIDTH, STRIDE = 3, 3 + taylor.SUMMARY_ROWS
FIRST, SECOND, TARGET = STRIDE, 2 * STRIDE, 3 * STRIDE
PROGRAM = taylor.Program(
    dimension=1,
    width=WIDTH,
    slack=SLACK,
    rows=4 * STRIDE,
    steps=np.array([[taylor.SUM, TARGET, 0, 2, 1, 1]]),
    offsets=np.array([[16.0, 0.5]]),
    operand_rows=np.array([FIRST, SECOND]),
    operand_steps=np.array([0, 0]),
    weights=np.array([1.0, -2.0]),
    output_rows=np.array([FIRST, SECOND]),
    output_steps=np.array([0, 0]),
)


def memory_of(*models):
    """Each model is (constant, linear, curved, error)."""
    memory = allocate(PROGRAM.rows)
    for k, model in enumerate(models, start=1):
        sizes = np.abs(model)
        memory[k * STRIDE : (k + 1) * STRIDE] = np.c_[[*model, *sizes[1:3], sizes.sum()]]
    return memory


@cache
def _compiled(rule):
    return njit(lambda out, *arguments: store(out, 0, rule(*arguments)))


def result_of(rule, *arguments):
    out = allocate(1)
    _compiled(rule)(out, *arguments)
    return out[0, 0]


@njit
def _fit(function, centre, radius, out):
    for row, value in enumerate(elementary.fit(function, splat(centre), splat(radius))):
        store(out, row, value)


def fit(name, centre, radius):
    out = allocate(8)
    _fit(elementary.NAMES.index(name), float(centre), float(radius), out)
    return dict(zip(("c0", "c1", "c2", "error", "middle", "half", "c3", "finer"), out[:, 0], strict=True))


def series(name, point):
    """f's Taylor coefficients up to the fourth."""
    x = arb_series([point, 1], prec=5)
    if name.startswith("tanh"):
        value = 1 - 2 / ((2 * x).exp() + 1)
        return value if name == "tanh" else 1 - value * value
    if name == "softplus":
        return (1 + x.exp()).log()
    return 1 / x if name == "reciprocal" else getattr(x, name)()


SMOOTH = [name for name in elementary.NAMES if name != "abs"]


@pytest.mark.parametrize("name", SMOOTH)
def test_fit_bounds_the_third_derivative_on_the_whole_range(name):
    rng = np.random.default_rng(0)
    for low, radius in zip(rng.uniform(0.05, 3, 60), 10 ** rng.uniform(-2, 0, 60), strict=True):
        third = max(abs(6 * float(series(name, x)[3])) for x in np.linspace(low, low + 2 * radius, 15))
        assert fit(name, low + radius, radius)["error"] >= 1.00009 * third * radius**3 / 24


@pytest.mark.parametrize("name", SMOOTH)
def test_fit_bounds_the_fourth_derivative_on_the_whole_range_and_its_cubic_holds(name):
    rng = np.random.default_rng(0)
    for low, radius in zip(rng.uniform(0.05, 3, 60), 10 ** rng.uniform(-2, 0, 60), strict=True):
        rule = fit(name, centre := low + radius, radius)
        for s in map(arb, np.linspace(-1, 1, 15)):
            truth = series(name, arb(centre) + arb(radius) * s)
            assert rule["finer"] >= 1.00009 * abs(24 * float(truth[4])) * radius**4 / 96
            assert abs(truth[0] - cubic(rule, s)) <= rule["finer"]


@pytest.mark.parametrize("name", ["atan", "erf", "softplus"])
def test_fit_bounds_the_derivatives_that_fade_on_both_sides_and_at_their_peaks(name):
    radius = 0.05
    for centre in np.linspace(-6, 6, 241):
        rule, terms = fit(name, centre, radius), [series(name, centre + s * radius) for s in (-1, 0, 1)]
        assert rule["error"] >= max(abs(6 * float(t[3])) for t in terms) * radius**3 / 24
        assert rule["finer"] >= max(abs(24 * float(t[4])) for t in terms) * radius**4 / 96


def cubic(rule, s):
    return arb(rule["c0"]) + s * (rule["c1"] + s * arb(rule["c2"])) + rule["c3"] * s * (s * s - arb(0.75))


@pytest.mark.parametrize("name", SMOOTH)
def test_fit_holds_where_rounding_is_all_of_the_error(name):
    for centre in [*np.geomspace(1e-3, 25, 40), *([1e10] if name in ("sin", "cos") else [])]:
        rule = fit(name, centre, radius := 1e-17 * centre)
        for s in (-1, 0, 1):
            truth = series(name, arb(centre) + arb(radius) * s)[0]
            assert abs(truth - rule["c0"] - rule["c1"] * s - rule["c2"] * s * s) <= rule["error"]
            assert abs(truth - cubic(rule, arb(s))) <= rule["finer"]
            assert abs(truth - rule["middle"]) <= rule["half"]


@pytest.mark.parametrize("name", elementary.NAMES)
def test_fit_allows_for_the_error_of_a_function_value(name):
    rule = fit(name, 0.5, 1e-30)
    assert min(rule["error"], rule["half"], rule["finer"]) >= VALUE_ERROR * abs(rule["c0"])
    assert VALUE_ERROR >= 512 * 2**-53


def test_fit_allows_for_rounding_and_underflow_in_its_bounds_on_derivatives():
    for name in ("tanh", "tanh_slope"):
        assert fit(name, 1000, 900)["error"] >= 64 * VALUE_ERROR * 900**3 / 24
        assert fit(name, 1000, 900)["finer"] >= 8 * VALUE_ERROR * 900**4 / 96
    assert fit("tanh", 31, 1)["finer"] >= 3 * VALUE_ERROR * (2 + 1 + 2)  # values, derivative, drift
    t = np.sqrt((15 - np.sqrt(105)) / 30)
    peak = 8 * t * (1 - t * t) * (2 - 3 * t * t)
    assert fit("tanh_slope", 0, 1)["error"] >= 1.0001 * (peak + 5e-7) / 24
    # At a crest, the slope √(1 − f²) magnifies the error of f.
    assert fit("cos", 0, 1e-6)["half"] >= 0.5 * (1e-6 + np.sqrt(3 * VALUE_ERROR)) * 1e-6 + 3 * VALUE_ERROR
    assert fit("exp", -800, 1)["error"] > 0
    assert fit("reciprocal", 1e200, 1)["error"] >= 1e-300 * 1e200 * 2**-48


def test_fit_gives_nothing_across_a_pole():
    rule = fit("reciprocal", 0.5, 1)
    assert not np.isfinite([rule["error"], rule["half"], rule["finer"]]).any()


def test_fit_of_abs_covers_the_kink():
    rule, s = fit("abs", 0.25, 1), np.linspace(-1, 1, 9)
    assert (np.abs(np.abs(0.25 + s) - rule["c0"] - rule["c1"] * s) <= rule["error"]).all()
    assert rule["c3"] == 0 and rule["finer"] == rule["error"]


def test_closing_a_model_allows_for_rounding_and_underflow():
    close = njit(
        lambda program, memory: taylor.close(program, memory, FIRST, 1, 1, load(memory, FIRST + WIDTH))
    )
    for model, least in (((1, 2, 4, 8), 8 + 15 * SLACK), ((0, 0, 0, 0), 2.0**-200)):
        close(PROGRAM, memory := memory_of(model))
        assert memory[FIRST + WIDTH + taylor.ERROR, 0] >= least


def test_a_sum_allows_for_its_operands_errors_and_for_rounding():
    notes = allocate(taylor.NOTE_ROWS)
    error = result_of(taylor._sum, PROGRAM, memory_of((1, 2, 4, 0), (8, 0, 0, 1)), notes, 0)
    assert error >= 2 * 1 + notes[taylor.OWN, 0] and notes[taylor.OWN, 0] >= 0.5 + SLACK * (16 + 7 + 2 * 9)


def test_a_product_allows_for_all_that_it_drops_and_for_rounding():
    memory = memory_of((1, 2, 3, 4), (5, 6, 7, 8))
    error = result_of(taylor._product, PROGRAM, memory, TARGET, FIRST, SECOND, 1)
    assert error >= (2 * 7 + 3 * 6 + 3 * 7) + (4 * 26 + 8 * 10) + SLACK * 10 * 26


def function_error(kind, memory, slack):
    step = PROGRAM._replace(slack=slack, steps=np.array([[kind, TARGET, 0, 1, 1, 1]]))
    return result_of(taylor._function, step, memory, allocate(taylor.NOTE_ROWS), 0, FIRST)


def test_a_function_holds_with_no_slack_to_hide_a_missing_remainder():
    def apply(name, model):
        memory, kind = memory_of(model), elementary.NAMES.index(name)
        return function_error(kind, memory, 0.0), memory[TARGET : TARGET + WIDTH, 0]

    delta = np.linspace(-1, 1, 21)
    basis = np.array([delta**0, delta, 2 * delta**2 - 1])
    for name in ("exp", "tanh"):
        for model in (
            (0.5, 0.1, 0, 0),
            (0.5, 0.01, 0.1, 0),
            (0.5, 0.1, 0, 0.01),
            (0.5, 1e-3, 0, 0.1),
            (0, 50, 0, 0),
        ):
            error, polynomial = apply(name, model)
            truth = getattr(np, name)(model[:3] @ basis + [[-model[3]], [model[3]]])
            assert np.abs(truth - polynomial @ basis).max() <= error
    assert np.isnan(apply("tanh", (0, 1, 0, np.inf))[0])


def test_a_function_allows_for_rounding_in_its_range_and_its_coefficients():
    def error(kind, radius):
        return function_error(kind, memory_of((0, radius, 0, 0)), SLACK)

    assert error(elementary.ABS, 1) >= (1 + SLACK) / 2
    assert error(elementary.EXP, 0.1) >= SLACK * (0.1 + 0.1**2 / 2)


def test_a_range_counts_every_part_of_the_model_and_rounding():
    assert result_of(bounds.radius, PROGRAM, memory_of((1, 2, 4, 8)), FIRST) >= 14 + 15 * SLACK


def test_the_lagrangian_inherits_the_conditions_error_and_allows_for_rounding():
    memory, adjoints = memory_of((0, 1, 0, 0.25), (-1, 2, 0, 0)), allocate(4)
    own = result_of(bounds.build_lagrangian, PROGRAM._replace(output_steps=np.arange(2)), memory, adjoints)
    assert adjoints[:, 0].tolist() == [-2, 0, 1, 0] and memory[:WIDTH, 0].tolist() == [-1, 0, 0]
    assert own >= (2 * 1.25 + 3) * SLACK
    error = 2 * (0.25 + 1.25 * SLACK) + 3 * SLACK
    assert memory[WIDTH + taylor.ERROR, 0] >= error + SLACK * (1 + error)


def test_clipping_cuts_less_than_it_could():
    window = allocate(2)
    window[:] = [[-1], [1]]
    upper = result_of(bounds.clip, PROGRAM, memory_of((-1, 2, 0, 0)), FIRST, 1.0, window)
    assert -1 < window[0, 0] <= 1 - upper / 2 - SLACK and window[1, 0] == 1


def test_a_narrowed_box_is_rounded_outward():
    scratch, box = kernels.Scratch.for_program(PROGRAM), np.empty((1, 2))
    scratch.boxes[:], scratch.window[:] = [[1], [3]], [[-0.5], [0.5]]
    njit(lambda *arguments: kernels._narrow(*arguments))(PROGRAM._replace(slack=1 / 32), scratch, 0, box)
    assert box.tolist() == [[1.5 - 4 / 32, 2.5 + 4 / 32]]


def test_the_slack_grows_with_the_longest_sum_and_the_size_of_a_model():
    graph = Graph()
    x = graph.variables(6)
    long = graph.sum(np.full(300, 0.3), np.tile(x, 50))
    assert program.compile_program([long], 6).slack >= 8 * (300 + 28 + 32) * 2.0**-53


def test_weights_are_multiplied_out_only_where_that_is_exact():
    graph = Graph()
    x, y = graph.variables(2)
    for inner in (graph.sum((0.3,), (x,)), graph.sum((0.3, 0.3), (x, y))):
        assert set(program.compile_program([graph.sum((0.1,), (inner,))], 2).weights) == {0.1, 0.3}


def test_the_ends_of_a_range_are_rounded_outward(monkeypatch):
    monkeypatch.setattr(program, "_run", lambda *_: np.array([[[1.0, 1e-20], [1.0, np.inf]]]))
    (low, high), unbounded = program.bounds(PROGRAM, np.zeros((1, 1, 2)))[0]
    assert low < 1 < high and np.isnan(unbounded).all()


def sampled_design():
    options = {"bounds": {"noise": [0.3]}, "deployment": {"period": 0.1, "delay": 0.7}}
    return linear_design(*plant({"x": {"x": 1, "u": 1}}, **options), gain=[3])


def test_the_box_of_a_claim_is_rounded_outward():
    ((low, high),) = conditions.Space(sampled_design(), np.array([[3.0]])).box
    assert Fraction(low) <= Fraction(-1, 3) and Fraction(high) >= Fraction(1, 3)


def test_the_age_and_the_error_of_a_sample_are_rounded_up():
    design = sampled_design()
    assert Fraction(age := design.loop.timing.oldest_sample) >= Fraction(0.1) + Fraction(0.7)
    for drift in np.linspace(0.1, 1, 20):
        sensing = design.loop.sensing(None, np.array([drift]))
        assert Fraction(sensing.error[0]) >= Fraction(0.3) + Fraction(age) * Fraction(drift)


def test_the_distance_travelled_since_a_sample_is_rounded_up(monkeypatch):
    design, reaches = sampled_design(), []
    monkeypatch.setattr(conditions, "stray_limits", lambda *arguments: reaches.extend(arguments[4]) or [])
    speeds = np.linspace(0.1, 1, 12)
    stages = tuple(Stage(0.1, design.problem.limits, np.array([speed]), np.ones(1)) for speed in speeds)
    chain.claims(design, Witness(0.5, 0.9, 0.0, np.eye(1), stages))
    age = Fraction(design.loop.timing.oldest_sample)
    assert all(Fraction(r) >= age * Fraction(speed) for r, speed in zip(reaches, speeds, strict=True))


def test_the_float32_bound_covers_all_that_the_sensors_can_report(monkeypatch):
    monkeypatch.setattr(conditions, "float32_error", lambda _, ranges: ranges)
    ((low, high),) = conditions.arithmetic_error(sampled_design())
    assert min(-low, high) > 1.3


def test_the_float32_bound_allows_for_its_own_rounding():
    algebra, tiny = float32._Bounds(), Fraction(1e-20)
    assert Fraction(float32._up(np.array([1 + 1e-20]))[0]) >= 1 + tiny and float32._up(np.zeros(1)) > 0
    assert Fraction((algebra.number(1.0) + algebra.number(1e-20)).radius[0]) >= tiny
    cast = float32._cast(np.array([[1.0, 1 + 2.0**-52]]), 0.0)
    assert Fraction(cast.middle[0]) + Fraction(cast.radius[0]) >= 1 + Fraction(2) ** -52


def test_the_float32_bound_passes_on_the_error_of_the_state():
    ranges = np.array([[-1.0, 1.0]])
    assert float32.evaluation_error(lambda algebra, x: algebra.apply("abs", x), ranges, 0.5) >= 0.5
    assert float32.evaluation_error(lambda _, x: x * x, ranges, 0.5) >= 1.5**2 - 1
