"""The linearised plant and its LQR: the start of training, and the baseline to beat."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from ddneural.algebra import NUMPY, Array, on_rows
from ddneural.problem import Problem
from ddneural.proof.inequalities.graph import Graph, Node
from ddneural.proof.matrices.norms import norms_at
from ddneural.proof.native.program import value_bounds
from ddneural.proof.premises import friction_is_affine
from ddneural.synthesis.sampled_lqr import SampledSystem
from ddneural.system.design import Design, PendingInputs
from ddneural.system.flow import Integration
from ddneural.system.model import Model
from ddneural.system.networks import Controller, Lyapunov, Network, Saturation, Scaling
from ddneural.system.policy import Policy
from ddneural.system.timing import Holds, timing_of

_MOST_HALVINGS = 4
_MOST_PENDING = 4
"""Each input on its way is one more side of every box in a proof step by step."""


def _terms_and_rest(model: Model) -> tuple[list[Node], dict[Node, Node]]:
    graph = Graph()
    rest = np.concatenate([model.state_equilibrium, model.input_equilibrium])
    variables = graph.variables(len(rest))
    state, control = np.split(variables, [len(model.states)])
    terms = list(model.term_values(graph, state, control, model.middle(graph)))
    return terms, dict(zip(variables, graph.column(rest), strict=True))


def has_norm_at_rest(model: Model) -> bool:
    return bool(norms_at(*_terms_and_rest(model)))


def term_slopes(model: Model) -> Array:
    """∂Z/∂(x, u) at the equilibrium, one row a term; midway between the sides of a kink, NaN at a pole."""
    terms, point = _terms_and_rest(model)
    graph = terms[0].graph
    kinks = [*graph.kinks(terms, point), *norms_at(terms, point)]
    terms = graph.substitute(terms, dict.fromkeys(kinks, graph.number(0.0)))
    slopes = [node for v in point for node in graph.substitute(graph.derivatives(terms, v), point)]
    return np.reshape(value_bounds(slopes).mean(axis=1), (len(point), len(terms))).T


def linearise(model: Model) -> tuple[Array, Array]:
    """(A, B) of x' at the equilibrium, in the user's units, without friction."""
    used = model.coefficients.any(axis=0)
    slopes = model.coefficients[:, used] @ term_slopes(model)[used]
    slopes = inverse_mass(model) @ slopes if model.mass else slopes
    return slopes[:, : len(model.states)], slopes[:, len(model.states) :]


def linearised_loop(
    problem: Problem, model: Model, controller: Controller | Policy, state: Array
) -> tuple[Array, Array, Array]:
    """(A, B, K) at this state, by differences that straddle a kink."""
    control, (x, u) = controller(state), (1e-5 * np.diag(size) for size in scales(problem, model))
    slope = partial(on_rows, model.derivative)
    a = (slope(state + x, control) - slope(state - x, control)).T / np.diag(2 * x)
    b = (slope(state, control + u) - slope(state, control - u)).T / np.diag(2 * u)
    return a, b, (controller(state - x) - controller(state + x)).T / np.diag(2 * x)


def inverse_mass(model: Model) -> Array:
    """M⁻¹ at the equilibrium."""
    rest, n = (model.state_equilibrium[:, None], model.input_equilibrium[:, None]), len(model.states)
    mass = model.sides(NUMPY, *rest, model.middle(NUMPY))[1]
    return np.eye(n) if mass is None else np.asarray(mass.solve(np.eye(n), n))


def closed_loop_poles(problem: Problem, model: Model) -> Array:
    """Under LQR in continuous time. Raises `LinAlgError` when there is none."""
    a, b = linearise(model)
    return np.asarray(np.linalg.eigvals(a - b @ _continuous_lqr(problem, model, 0.0)[0]))


def scales(problem: Problem, model: Model) -> tuple[Array, Array]:
    """The natural size of each state and each input."""
    half = np.diff(problem.limits, axis=1)[:, 0] / 2
    free = np.where(model.input_span > 0, model.input_span, 1.0)
    return 1.0 / Scaling.of_ranges(problem.equilibrium, problem.ranges).gain, np.where(
        np.isfinite(half), half, free
    )


def cost_weights(problem: Problem, model: Model) -> tuple[Array, Array]:
    """(Q, R): the user's weights, and Bryson's rule for the signals that have none."""
    given = problem.synthesis.state_weights or {}, problem.synthesis.input_weights or {}
    q, r = (
        np.diag([weights.get(name, size**-2.0) for name, size in zip(names, sizes, strict=True)])
        for weights, names, sizes in zip(
            given, (model.states, model.inputs), scales(problem, model), strict=True
        )
    )
    return q, r


def is_long_wait(problem: Problem, model: Model) -> bool:
    """Whether too many inputs are on their way for a proof step by step."""
    holds = timing_of(problem, model).holds
    return holds is not None and holds.depth > 1 and holds.depth * len(model.inputs) > _MOST_PENDING


def first_integration(model: Model, holds: Holds) -> Integration:
    """With pieces no longer than the plant's shortest time constant. Over longer ones, p is far off."""
    turns = np.abs(np.linalg.eigvals(np.nan_to_num(linearise(model)[0]))).max() * holds.period
    return Integration(min(math.ceil(math.log2(max(turns, 1.0))), _MOST_HALVINGS))


def step_timing(problem: Problem, model: Model) -> Holds | None:
    """The timing, if the loop is to be proved step by step.

    A fast loop loses little when staleness counts as an error, while its step changes V too little to be
    proved cheaply.
    """
    timing = timing_of(problem, model)
    if (holds := timing.holds) is None or timing.step:
        return holds
    if (
        problem.synthesis.preset == "paper"
        or holds.spread > holds.period / 2
        or is_long_wait(problem, model)
        or not friction_is_affine(model)
    ):
        return None
    try:
        fastest = np.abs(closed_loop_poles(problem, model)).max()
    except np.linalg.LinAlgError:
        return None
    # A step's remainder acts as a further disturbance, which a loop with an observer can least afford.
    observed = model.observer is not None and timing.acts_at_once
    fast = 0.01 if len(model.states) <= 2 else 0.2 if observed else 0.06
    return holds if fastest * (holds.period + holds.wait * (holds.depth > 0)) > fast else None


def lqr(problem: Problem, model: Model, decay: float = 0.0) -> tuple[Array, Array]:
    """(K, P) for u = u* − K (x − x*), with every mode faster than `decay`, in the loop as it will be proved.

    Raises `LinAlgError` when there is no such K. With a delay, P is over the state and then over η.
    """
    if (timing := step_timing(problem, model)) is None:
        return _continuous_lqr(problem, model, decay)
    (a, b), (q, r), (x, u) = linearise(model), cost_weights(problem, model), scales(problem, model)
    system = SampledSystem(a * x / x[:, None], b * u / x[:, None], timing, model.time_base)
    if not np.isfinite(system.hold).all() or np.abs(system.hold).max() > 1e6:
        raise np.linalg.LinAlgError("the plant runs away within one period")
    gain, cost = system.best_gain(np.diag([*(np.diag(q) * x**2), *(np.diag(r) * u**2)]), decay)
    sizes = np.concatenate([x, np.tile(u, timing.depth)])
    return gain * u[:, None] / x, cost / np.outer(sizes, sizes)


def _continuous_lqr(problem: Problem, model: Model, decay: float) -> tuple[Array, Array]:
    """Solved in scaled units, where it is well conditioned."""
    from scipy.linalg import solve_continuous_are

    (a, b), (q, r), (x, u) = linearise(model), cost_weights(problem, model), scales(problem, model)
    a, b = a * x / x[:, None] + decay * np.eye(len(x)), b * u / x[:, None]
    q, r, speed = q * np.outer(x, x), r * np.outer(u, u), np.abs(np.hstack([a, b])).max()
    if not 0 < speed < np.inf:
        raise np.linalg.LinAlgError("the linearisation is zero or undefined")
    p = solve_continuous_are(a / speed, b / speed, q, r) / speed
    gain = np.linalg.solve(r, b.T @ p)
    if not np.linalg.eigvals(a - b @ gain).real.max() < 0:
        raise np.linalg.LinAlgError("no stabilising solution")
    return gain * u[:, None] / x, p / np.outer(x, x)


def slowest_decay(problem: Problem, model: Model, gain: Array) -> float:
    """The decay rate of the linearised loop's slowest mode, in 1/s."""
    a, b = linearise(model)
    if (timing := step_timing(problem, model)) is not None:
        return float(
            -np.log(max(SampledSystem(a, b, timing, model.time_base).radius(gain), 0.5)) / timing.period
        )
    return float(-np.linalg.eigvals(a - b @ gain).real.max())


def lqr_design(problem: Problem, model: Model, decay: float = 0.0, clipped: bool = False) -> Design:
    """LQR, clipped or through the neural controller's tanh, with V = (x − x*)ᵀ P (x − x*)."""
    return _design(problem, model, *lqr(problem, model, decay), clipped)


def continuous_design(problem: Problem, model: Model, decay: float = 0.0, clipped: bool = False) -> Design:
    """The same for a loop that is taken as fast, whatever its period."""
    return _design(problem, model, *_continuous_lqr(problem, model, decay), clipped)


def continuous_decay(problem: Problem, model: Model) -> float:
    """The decay rate of that loop's slowest mode, in 1/s."""
    return float(-closed_loop_poles(problem, model).real.max())


def _design(problem: Problem, model: Model, gain: Array, riccati: Array, clipped: bool) -> Design:
    scaling, (x, u) = Scaling.of_ranges(problem.equilibrium, problem.ranges), scales(problem, model)
    saturation = replace(Saturation.of_limits(model.input_equilibrium, problem.limits, u), clipped=clipped)
    slope = saturation.span * (1.0 if clipped else 1.0 - np.tanh(saturation.bias) ** 2)
    law = Network(-gain * x / slope[:, None], (), np.zeros((len(u), 0)))
    return quadratic_design(
        problem, model, Controller(scaling, law, saturation), riccati, problem.equilibrium
    )


def quadratic_design(
    problem: Problem, model: Model, controller: Controller | Policy, cost: Array, centre: Array
) -> Design:
    """With the quadratic form `cost`, over the state about `centre` and then over η, as V and W."""
    scaling, n, pending = Scaling.of_ranges(centre, problem.ranges), len(centre), None
    root = np.linalg.cholesky(cost[:n, :n] * np.outer(1 / scaling.gain, 1 / scaling.gain)).T
    if len(cost) > n:
        shift = np.linalg.solve(cost[:n, :n], cost[:n, n:])
        pending = PendingInputs(shift, np.linalg.cholesky(cost[n:, n:] - cost[n:, :n] @ shift).T)
    return Design(
        problem, model, controller, Lyapunov(scaling, Network(root, (), np.zeros((n, 0)))), pending=pending
    )
