import re
from dataclasses import replace

import numpy as np
import pytest
from pendulum_logs import NOISES, TRUTH, changed, derivative_runs, pendulum, simulate, values
from scipy.optimize import linprog

from ddneural.algebra import NUMPY
from ddneural.budget import Budget, Spent
from ddneural.errors import InputError
from ddneural.identification import identify_runs
from ddneural.identification.model_set.interpolation_error import (
    INTERPOLANTS,
    Interpolant,
    named_interpolants,
)
from ddneural.identification.model_set.linear_programs import maximise
from ddneural.problem import parse_problem
from ddneural.proof.rest.drift import drift_bound
from ddneural.runs import Run
from ddneural.system.expressions import TERM_FUNCTIONS
from ddneural.system.terms import parse_term


def reach(result, coefficients):
    """At most 1 when these coefficients of omega' are in the parallelotope that the prover gets."""
    generators = np.vstack([spread.weights for spread in result.model.uncertainty.spreads])
    return np.abs(np.linalg.solve(generators.T, coefficients - result.model.coefficients[1])).max()


def holds(result, coefficients):
    in_intervals = np.all(
        (values(result, key="low") <= coefficients) & (coefficients <= values(result, key="high"))
    )
    return in_intervals and reach(result, coefficients) <= 1


def widths(result):
    return values(result, key="high") - values(result, key="low")


def regressors(run):
    return np.column_stack([run.states[:, 1], np.sin(run.states[:, 0]), run.inputs[:, 0]])


@pytest.mark.parametrize("kind", NOISES)
def test_truth_is_in_the_set_under_derivative_noise(kind):
    for seed, rows in enumerate((3, 20, 50, 300, 1000, 9000)):
        runs = derivative_runs(rows, 0.05, kind, seed)
        assert holds(identify_runs(pendulum(omega={"derivative_noise": 0.05}), runs), TRUTH)


@pytest.mark.parametrize("kind", NOISES)
@pytest.mark.parametrize(("noise", "disturbance"), [(1e-7, 0.0), (1e-3, 0.0), (0.03, 0.0), (1e-4, 0.1)])
def test_truth_is_in_the_set_under_state_noise(kind, noise, disturbance):
    problem = pendulum({"noise": noise}, {"noise": noise, "disturbance": disturbance})
    result = identify_runs(problem, simulate(noise, kind, disturbance=disturbance))
    assert holds(result, TRUTH)
    assert widths(result).max() < 1e-3 + 30 * noise + 3 * disturbance
    assert list(result.model.uncertainty.noise) == [noise, noise]
    assert list(result.model.uncertainty.disturbance) == [0, disturbance]
    assert any("Between two samples" in text for text in result.model.assumptions)


def test_state_noise_reaches_the_terms_of_logged_derivatives():
    (run,) = derivative_runs(500)
    noisy = replace(run, states=run.states + 0.01 * np.sign(np.sin(2 * run.states)))
    assert holds(identify_runs(pendulum({"noise": 0.01}, {"noise": 0.01}), [noisy]), TRUTH)


@pytest.mark.parametrize("kind", NOISES)
def test_truth_is_in_the_set_from_positions_alone(kind):
    runs = [replace(run, states=run.states * [1, np.nan]) for run in simulate(1e-4, kind)]
    result = identify_runs(pendulum({"noise": 1e-4}, {"measured": False}), runs)
    assert holds(result, TRUTH) and widths(result).max() < 0.5


@pytest.mark.parametrize("rows", [10, 1000, 6000])
def test_the_set_holds_every_vertex_and_little_more(rows):
    (run,) = derivative_runs(rows, 0.1)
    result = identify_runs(pendulum(omega={"derivative_noise": 0.1}), [run])
    terms, residual = regressors(run), run.derivatives[:, 1] - regressors(run) @ TRUTH
    scale = widths(result).max()
    constraints = np.vstack([terms, -terms]), np.concatenate([0.1 + residual, 0.1 - residual]) / scale
    directions = np.vstack([np.eye(3), -np.eye(3), np.random.default_rng(0).normal(size=(8, 3))])
    vertices = [TRUTH + scale * linprog(d, *constraints, bounds=(None, None)).x for d in directions]
    assert all(holds(result, vertex) for vertex in vertices)
    assert widths(result) == pytest.approx(np.ptp(vertices, axis=0), rel=1e-3)
    generators = np.vstack([spread.weights for spread in result.model.uncertainty.spreads])
    assert len(generators) == 3 and np.all(2 * np.abs(generators).sum(axis=0) < 3 * widths(result))


def test_a_spent_budget_ends_the_fit():
    problem = pendulum(omega={"derivative_noise": 0.01})
    with pytest.raises(Spent):
        identify_runs(problem, derivative_runs(1000, 0.01), Budget(0))


def test_pointwise_is_fifty_times_narrower_than_energy():
    runs, bound = derivative_runs(1000, 0.01), {"derivative_noise": 0.01}
    pointwise, energy = (
        identify_runs(pendulum(omega=bound, model_set=s), runs) for s in ("pointwise", "energy")
    )
    assert np.all(widths(energy) > 50 * widths(pointwise))
    (spread,) = energy.model.uncertainty.spreads
    terms = regressors(runs[0])
    assert spread.weights.T @ spread.weights == pytest.approx(
        1000 * 0.01**2 * np.linalg.inv(terms.T @ terms), 1e-4
    )


def test_a_given_energy_bound_is_one_spread_and_is_checked():
    (run,) = derivative_runs(50)
    run = replace(run, derivatives=run.derivatives + 0.01 * np.sign(run.inputs))

    def bounded(radius):
        return identify_runs(
            pendulum({"rate": None}, energy_bound=(radius * np.eye(2)).tolist()), [run]
        ).model

    model = bounded(np.sqrt(2 * 50) * 0.01)
    (spread,) = model.uncertainty.spreads
    offset = np.array([[1, 0, 0], TRUTH]) - model.coefficients
    assert (
        0.5
        < np.linalg.norm(np.linalg.inv(spread.directions) @ offset @ np.linalg.inv(spread.weights), 2)
        <= 1
    )
    with pytest.raises(InputError, match=r"energy_bound: no model .* times as large"):
        bounded(0.01)
    with pytest.raises(InputError, match="derivative_noise: would go unused"):
        identify_runs(pendulum(omega={"derivative_noise": 0.01}, energy_bound=[[1], [1]]), [run])
    with pytest.raises(InputError, match="no derivative_column"):
        identify_runs(pendulum(energy_bound=[[1], [1]]), simulate())


def test_wrong_bounds_name_the_rows_and_the_smallest_bound():
    runs = changed(derivative_runs(300, 0.01), 0, "derivatives", (41, 1), 1.0)
    with pytest.raises(InputError, match=r"at fault: samples at row 42\b") as error:
        identify_runs(pendulum(omega={"derivative_noise": 0.01}), runs)
    smallest = float(re.search(r"derivative_noise = ([\d.]*\d)", str(error.value))[1])
    identify_runs(pendulum(omega={"derivative_noise": smallest}), runs)
    with pytest.raises(InputError, match="no model agrees"):
        identify_runs(pendulum(omega={"derivative_noise": 0.98 * smallest}), runs)
    assert holds(identify_runs(pendulum(omega={"derivative_noise": 0.01}, glitches="drop"), runs), TRUTH)


def test_understated_state_noise_is_refused():
    runs, theta = simulate(0.01), {"noise": 0.01}
    with pytest.raises(InputError, match=r"states\.omega: no model agrees") as error:
        identify_runs(pendulum(theta, {"noise": 0.005}), runs)
    smallest = float(re.search(r"noise = ([\d.]*\d)", str(error.value))[1])
    assert smallest < 0.0105
    identify_runs(pendulum(theta, {"noise": smallest}), runs)
    with pytest.raises(InputError, match=r"states\.theta: the logs disagree with theta' = omega"):
        identify_runs(pendulum({"noise": 0.005}, theta), runs)


def test_a_state_without_a_bound_is_exact_only_if_the_logs_agree():
    problem = pendulum({"rate": None}, {"derivative_noise": 0.01})
    runs = derivative_runs(100, 0.01)
    assert any(
        "No error bound is given for theta" in text for text in identify_runs(problem, runs).model.assumptions
    )
    with pytest.raises(InputError, match="of which theta has none"):
        identify_runs(problem, changed(runs, 0, "derivatives", (7, 0), 1e-5))


def test_noise_that_drowns_the_terms_is_refused():
    with pytest.raises(InputError, match="do not confine the coefficients"):
        identify_runs(pendulum({"noise": 3.0}, {"noise": 3.0}), simulate())


def test_the_drift_stays_in_the_model_unless_every_term_vanishes():
    runs, holding = derivative_runs(100, 0.01), -TRUTH[1] * np.sin(0.5) / TRUTH[2]

    def model(theta, **u):
        problem = pendulum({"equilibrium": theta, "range": (-1, theta + 1)}, {"derivative_noise": 0.01}, u)
        return identify_runs(problem, runs).model

    solved = model(0.5)
    true_drift = abs(TRUTH @ [0, np.sin(0.5), solved.input_equilibrium[0]])
    assert 0 < true_drift <= drift_bound(solved)[1] < 0.01 and solved.drift == "lasting"
    assert 0 < drift_bound(model(0.5, equilibrium=holding))[1] < 0.01
    assert (model(0.0).drift, model(np.pi).drift) == ("removed", "slight")
    beside = model(0.5, equilibrium=holding + 0.01)
    assert beside([0.5, 0], [holding + 0.01])[1] == pytest.approx(0.01 * TRUTH[2], rel=0.05)


def test_estimates_are_declared_and_noise_is_estimated_only_for_deployment():
    runs = simulate(0.01, disturbance=0.1)
    result = identify_runs(pendulum(uncertainty="estimate"), runs)
    assert any("estimate" in text for text in result.model.assumptions)
    assert 0.05 < result.model.uncertainty.disturbance[1] < 0.2
    assert not result.model.uncertainty.noise.any()
    deployed = pendulum({"noise": 0.02}, uncertainty="estimate", deployment={"period": 0.01})
    noise = identify_runs(deployed, runs).model.uncertainty.noise
    assert noise[0] == 0.02 and 0.01 <= noise[1] < 0.02
    assert holds(identify_runs(pendulum(uncertainty="estimate"), simulate(0.01)), TRUTH)


def test_many_correlated_terms():
    random = np.random.default_rng(0)
    state, control = random.uniform(1, 3, (2, 2000))
    derivative = state**2 - 2 * state + control**3 - 8 + random.uniform(-0.01, 0.01, 2000)
    entry = {"range": (1, 3), "equilibrium": 2, "library": ["poly(3)", "1"], "derivative_noise": 0.01}
    problem = parse_problem({"states": {"x": entry}, "inputs": {"u": {"equilibrium": 2}}})
    model = identify_runs(problem, [Run(state[:, None], control[:, None], None, derivative[:, None])]).model
    truth = [{"x": -2, "x**2": 1, "u**3": 1, "1": -8}.get(term.text, 0) for term in model.terms]
    generators = np.vstack([spread.weights for spread in model.uncertainty.spreads])
    assert np.abs(np.linalg.solve(generators.T, truth - model.coefficients[0])).max() <= 1
    terms = model.term_values(NUMPY, state[None], control[None])
    assert np.abs(generators @ terms).sum(axis=0).max() < 0.01


@pytest.mark.parametrize(("size", "count"), [(1, 5), (2, 30), (5, 200), (8, 3000)])
def test_linear_programs_against_highs(size, count):
    random = np.random.default_rng(size)
    normals, directions = random.normal(size=(count, size)), random.normal(size=(5, size))
    offsets = random.uniform(0, 1, count) + normals @ random.uniform(-0.9, 0.9, size)
    optima = [-linprog(-direction, normals, offsets, bounds=(-1, 1)).fun for direction in directions]
    excess = maximise(directions, normals, offsets).bounds - optima
    assert np.all((excess > -1e-13) & (excess < 1e-7))
    opposed = np.vstack([normals, -normals[:1]]), np.append(offsets, -offsets[0] - 0.01)
    assert np.all(maximise(directions, *opposed).bounds == -np.inf)


@pytest.mark.parametrize(
    "text",
    [
        *(f"{f}(x)" for f in TERM_FUNCTIONS),
        "x*y",
        "x**3 - y",
        "y/x",
        "x**1.5",
        "-sin(x*y)",
        "max(x, y)",
        "min(x*y, 1)",
        "clip(x, -1, y)",
    ],
)
def test_interpolants_enclose_every_path(text):
    random, term = np.random.default_rng(0), parse_term(text, ["x", "y"])
    start = random.uniform(-3, 3, (2, 3000))
    end = start + random.normal(size=start.shape) * 10 ** random.uniform(-3, 0.5, 3000)
    error = 10 ** random.uniform(-7, 0, start.shape)
    with np.errstate(all="ignore"):
        interpolant = term.evaluate(INTERPOLANTS, named_interpolants("xy", Interpolant(start, end, error)))
    known = np.isfinite(interpolant.start + interpolant.end + interpolant.error)
    assert known.mean() > (0.2 if "asin" in text else 0.3)  # It is defined on a third of the starts.
    for share in np.linspace(0, 1, 21):
        x, y = start + share * (end - start) + error * random.choice([-1, 1], start.shape)
        line = interpolant.start + share * (interpolant.end - interpolant.start)
        stray = np.abs(term.evaluate(NUMPY, {"x": x, "y": y}) - line)
        assert not np.any((stray > interpolant.error + 1e-11 * (1 + np.abs(line)))[known])
