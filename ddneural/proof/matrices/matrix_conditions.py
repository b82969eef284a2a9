"""A proof by matrix inequalities, in place of the boundary, decrease and local conditions."""

from dataclasses import replace

import numpy as np

from ddneural.algebra import ROUND_UP, Array
from ddneural.budget import Budget
from ddneural.problem import Problem
from ddneural.proof.certificate import MatrixProof, Witness
from ddneural.proof.conditions import arithmetic_error
from ddneural.proof.energy.gains import LoopGains, uncovered_timing
from ddneural.proof.inequalities.claim import Answer
from ddneural.proof.inequalities.graph import Graph
from ddneural.proof.matrices.balls import Ball, positive_definite
from ddneural.proof.matrices.cells import MOST_CUTS, Cover, Domain
from ddneural.proof.matrices.linear_laws import linear_law_of
from ddneural.proof.matrices.plant_matrix import PlantMatrix
from ddneural.proof.matrices.quadratic_form import LoopForms, Signals
from ddneural.proof.native.program import value_bounds
from ddneural.system.design import Design
from ddneural.system.model import Model
from ddneural.system.networks import Saturation

_MOST_CELLS = 4_000_000
_ROOM = 1 + 1e-4  # between a rounded inverse and what is then proved of it
_exactly = Ball.exactly


def uncovered(problem: Problem, model: Model) -> str | None:
    """What of this problem the proof cannot cover."""
    if gap := uncovered_timing(problem, model):
        return gap
    unlimited = len(model.states) + np.flatnonzero(~np.isfinite(problem.limits).all(axis=1))
    if len(unlimited) and np.isin(unlimited, PlantMatrix(model).nonlinear).any():
        return "an input that has no limits and enters nonlinearly"
    return None


def signals_of(design: Design, plant: PlantMatrix, gains: LoopGains | None = None) -> Signals:
    """For a design whose controller is a linear law. `gains` are the loop's, if they are at hand."""
    law = linear_law_of(design.controller, design.centre)
    assert law is not None
    rounding = arithmetic_error(design) if design.loop.timing.deployed else np.zeros(0)
    return Signals(design, law, gains or LoopGains.of(design.problem, design.model), plant.pushes, rounding)


def variable_ranges(design: Design, reach: Array) -> Array:
    """Rows (low, high) for the variables of a `PlantMatrix`, while |x − x*| ≤ `reach`."""
    pushes = np.nextafter(design.problem.limits - design.model.input_equilibrium[:, None], (-np.inf, np.inf))
    return np.vstack([np.outer(reach, (-1, 1)), pushes, np.tile((-1.0, 1.0), (design.model.unknowns, 1))])


@np.errstate(all="ignore")
def check_matrices(design: Design, witness: Witness, budget: Budget, most_cells: int = _MOST_CELLS) -> Answer:
    """Without a proof, the answer's reason is a whole clause."""
    proof, controller, lyapunov = witness.matrices, design.controller, design.lyapunov
    assert proof is not None
    if gap := uncovered(design.problem, design.model):
        return _refusal(f"matrix inequalities do not cover {gap}")
    centred = np.array_equal(design.centre, design.model.state_equilibrium)
    if not (centred and design.is_quadratic and linear_law_of(controller, design.centre)):
        return _refusal("matrix inequalities need a saturated linear law and a quadratic V about the rest")
    plant = PlantMatrix(design.model)
    signals = signals_of(design, plant)
    root = _exactly(lyapunov.network.linear) * _exactly(lyapunov.scaling.gain)
    cost = root.mT @ root
    if flaw := (
        _shape_flaw(proof, plant, signals)
        or _saturation_flaw(signals.law.saturation, signals.limited, proof)
        or _level_flaw(design, witness, proof, cost)
    ):
        return _refusal(flaw)
    if (domain := _domain(design, proof, cost, witness.guard_level)) is None:
        return _refusal("the boundary condition fails: the set is not shown to lie inside the ranges")
    reach = domain.ranges[: len(design.centre), 1]
    if flaw := _start_flaw(signals, witness, proof, reach) or _estimate_flaw(signals, witness, cost):
        return _refusal(flaw)
    forms = LoopForms(_exactly, signals, proof, root, signals.law.gain)
    conditions = {"the decrease condition": forms.running()}
    if design.loop.timing.longest_delay > 0:
        conditions["the bound on V before the first update"] = forms.starting()
    cover, cells = Cover(plant, domain), 0
    for name, form in conditions.items():
        answer = cover.search(form, proof.balances, budget, most_cells)
        cells += answer.boxes
        if not answer.proved:
            reason = f"the matrix inequality for {name} is undecided: {answer.reason}"
            return replace(answer, reason=reason, boxes=cells)
    return Answer("proved", boxes=cells)


def _refusal(reason: str) -> Answer:
    return Answer("undecided", reason=reason)


def _shape_flaw(proof: MatrixProof, plant: PlantMatrix, signals: Signals) -> str | None:
    design, limited = signals.design, len(signals.limited)
    n, m = len(design.model.states), len(design.model.inputs)
    positive = (
        (proof.rate, ()),
        (proof.slopes, (limited,)),
        (proof.rooms, (limited,)),
        (proof.sector_weights, (2, limited)),
        (proof.balances, plant.entries.shape),
        (proof.budgets, (sum(signals.bounded),)),
        (proof.staleness_weights, (len(signals.rounding),)),
        (np.zeros(0) if proof.observer_weights is None else proof.observer_weights, signals.gains.past.shape),
        (proof.start_budgets, ((m + plant.pushes) * (design.loop.timing.longest_delay > 0),)),
    )
    if (np.shape(proof.fallback), np.shape(proof.start_rate)) != ((limited, n), ()) or not all(
        np.shape(values) == shape and np.all(values > 0) for values, shape in positive
    ):
        return "the matrix inequality does not have a positive multiplier for each of the loop's signals"
    if len(proof.cut) > MOST_CUTS or list(proof.cut) != sorted(set(proof.cut) & set(plant.nonlinear)):
        return f"the variables to cut are not up to {MOST_CUTS} of the nonlinear ones, in their order"
    return None


def _saturation_flaw(saturation: Saturation, limited: list[int], proof: MatrixProof) -> str | None:
    """|σ(y)| ≥ min(c |y|, ρ) if that holds near 0 and at c |y| = ρ, as σ rises and σ(y) / y has one peak."""
    if not limited:
        return None
    graph, count = Graph(), len(limited)
    unit = Saturation(
        np.zeros(count), np.ones(count), saturation.bias[limited], (True,) * count, saturation.clipped
    )
    slopes, rooms = graph.column(proof.slopes), graph.column(proof.rooms)
    knees = rooms * graph.apply("reciprocal", slopes)
    steepness = graph.apply("tanh_slope", graph.column(np.zeros(count) if unit.clipped else unit.bias))
    margins = [
        steepness - slopes,
        unit.deviation(graph, knees) - rooms,
        -unit.deviation(graph, -knees) - rooms,
    ]
    if not (value_bounds(list(np.concatenate(margins)))[:, 0] > 0).all():
        return "the saturation does not stay within the sector that the matrix inequality counts on"
    return None


def _level_flaw(design: Design, witness: Witness, proof: MatrixProof, cost: Ball) -> str | None:
    guard, inner = witness.guard_level, witness.inner_level
    if not positive_definite(cost[None]).all():
        return "V is not positive definite"
    if not _each_within(cost, guard, proof.fallback, proof.rooms):
        return "the set asks more of an input than its saturation gives"
    spare = _exactly(proof.rate) - _exactly(witness.decay_rate)
    if not (-spare).is_negative():
        return "the matrix inequality does not give the decay rate"
    if not (_exactly(proof.rate) * _exactly(design.loop.timing.step) - _exactly(1.0)).is_negative():
        return "the matrix inequality asks V to fall by more than all of it in one step"
    if len(proof.budgets) and not (_exactly(proof.budgets).sum(0) - spare * _exactly(inner)).is_negative():
        return "the errors can hold V above the inner level"
    errors, last = witness.final_error, inner or proof.rest_level
    if design.model.drift == "slight" and not 0 < last < witness.level:
        return "the force that is left at the equilibrium needs a level at which V stops falling"
    if errors is not None and not _each_within(cost, last, np.eye(len(errors)), errors):
        return "the final error does not cover the inner set"
    return None


def _start_flaw(signals: Signals, witness: Witness, proof: MatrixProof, reach: Array) -> str | None:
    """U must be below the guard level at the first update, with all that the observer holds by then."""
    delay, guard = signals.design.loop.timing.longest_delay, _exactly(witness.guard_level)
    if not (delay > 0 or len(signals.gains.past)):
        return None
    # U' ≤ a U + b lifts U by (a · level + b) ∫ exp(a t), and Simpson's rule overestimates that integral.
    graph, level = Graph(), _exactly(witness.level)
    exponents = graph.column([0.0, 0.5, 1.0]) * graph.number(proof.start_rate) * graph.number(delay)
    mean = value_bounds([graph.sum((1, 4, 1), graph.apply("exp", exponents))])[0, 1] / 6 * ROUND_UP
    growth = _exactly(proof.start_rate) * level + _exactly(proof.start_budgets).sum(0)
    highest = level + _exactly(delay) * _exactly(mean) * growth
    if proof.observer_weights is not None:
        past = signals.past_energy(reach)
        highest = highest + (_exactly(past) / _exactly(proof.observer_weights)).sum(0)
    if not (proof.start_rate >= 0 and (highest - guard).is_negative()):
        return "the levels leave no room for the time before the first update"
    return None


def _estimate_flaw(signals: Signals, witness: Witness, cost: Ball) -> str | None:
    """√V of a state is at most that of its estimate and that of the error together."""
    level, window = witness.estimate_level, signals.window
    if window is None or not level > 0:
        return None
    reach = np.sqrt(np.diag(np.linalg.inv(cost.middle)) * level * _ROOM)
    fits = (np.sqrt(level) + window.estimate_gap(cost, reach)) ** 2 * ROUND_UP < witness.level
    if not (fits and _each_within(cost, level, np.eye(len(reach)), reach)):
        return "an estimate that passes the test for the certified set may be of a state outside it"
    return None


def _domain(design: Design, proof: MatrixProof, cost: Ball, level: float) -> Domain | None:
    """Rounded arithmetic proposes how far {V ≤ level} reaches, and `_within` confirms it."""
    spread, axes = np.linalg.inv(cost.middle) * level * _ROOM, np.eye(len(cost.middle))
    reach, round_ = np.sqrt(np.diag(spread)), [k for k in proof.cut if k < len(axes)]
    try:
        shape = np.linalg.cholesky(spread[np.ix_(round_, round_)]).astype(float)
    except np.linalg.LinAlgError:
        return None
    room = np.nextafter((design.problem.ranges - design.centre[:, None]) * (-1, 1), 0).min(axis=1)
    if (
        (reach < room).all()
        and _each_within(cost, level, axes, reach)
        and _within(cost, level, axes[round_], shape)
    ):
        return Domain(variable_ranges(design, reach), proof.cut, shape)
    return None


def _each_within(cost: Ball, level: float, rows: Array, bounds: Array) -> bool:
    pairs = zip(rows, bounds, strict=True)
    return all(bound > 0 and _within(cost, level, row[None], np.array([[bound]])) for row, bound in pairs)


def _within(cost: Ball, level: float, rows: Array, shape: Array) -> bool:
    """Whether eᵀP e ≤ level puts R e in S · unit ball. It does if [[P / level, Rᵀ], [R, S Sᵀ]] ≻ 0."""
    first, second = map(_exactly, np.split(np.eye(sum(rows.shape)), [rows.shape[1]]))
    across, corner = second.mT @ _exactly(rows) @ first, second.mT @ _exactly(shape)
    matrix = first.mT @ (cost / _exactly(level)) @ first + across + across.mT + corner @ corner.mT
    return bool(positive_definite(matrix[None]).all())
