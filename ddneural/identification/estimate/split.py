"""With set points: what the model misses, as a slow bias of the inputs and a fast rest.

Integral action removes a bias, and an error of a parameter too, but only because they barely change. So the
fit alone must reproduce the logs here, and its intervals stand in for no force.
"""

from dataclasses import dataclass

import numpy as np

from ddneural.algebra import Array
from ddneural.budget import Budget
from ddneural.identification.estimate.held_out_choice import (
    NOISE_MARGIN,
    SET_ASIDE,
    Estimate,
    Rough,
    held_out,
    largest_noise,
    scored,
    spread_out,
    widened,
)
from ddneural.identification.estimate.price import IntegralPrice, forces_of_inputs, holding_inputs
from ddneural.identification.estimate.trace import Trace
from ddneural.identification.estimate.trial import Bounds, Trial
from ddneural.problem import Problem
from ddneural.system.bias_states import with_bias_states
from ddneural.system.model import Model

_PIECE = 15_000  # the bias may start anew in each piece, so they are long
_FIRST_DRIFT = 100  # steps in which the bias is first taken to drift by its own size
_LEAST_BIAS = 0.01  # of the input that is worth the largest residual
_FIRST_SHARE = 0.3  # of the largest residual, for the bias and for the rest alike
_ROUNDS = 2
_WIDEST = 1000.0  # times the first guess
_BEYOND = SET_ASIDE / 2  # the share of the samples at which each one bound may fail


@dataclass(frozen=True, eq=False)
class _Search:
    """Bounds have the drift of each bias below the forces, and its size below the sensors' errors.

    `seconds` is how long a piece of the logs lasts. The logs cannot show that a bias is slower than that.
    """

    price: IntegralPrice
    seconds: float
    least: Bounds
    most: Bounds

    def credible(self, bounds: Bounds) -> Bounds:
        slow = np.arange(len(bounds.noise)) >= len(self.price.sizes)
        return Bounds(np.maximum(bounds.forces, slow * bounds.noise / self.seconds), bounds.noise)

    def cost(self, bounds: Bounds) -> float:
        return float(np.nan_to_num(self.price(*self.credible(bounds)), nan=np.inf))

    def improved(self, trial: Trial, bounds: Bounds) -> Bounds:
        """The cheapest for the loop that suits the present `bounds`."""
        here, cost = np.concatenate(bounds), self.cost(bounds)
        rises = [self.cost(Bounds(*np.split(here + move, 2))) - cost for move in np.diag(0.01 * here)]
        costs = Bounds(*np.split(rises / np.where(here > 0, 0.01 * here, 1.0), 2))
        found = trial.cheapest(bounds, costs, self.least, self.most.at_least(self.least.times(2, 2)), _BEYOND)
        return found if np.isfinite(found).all() else bounds


def split_bounds(
    problem: Problem, model: Model, line: Trace, rough: Rough, loads: Array, budget: Budget
) -> Estimate:
    """`loads` are constant forces that the fit hides, which a bias must be able to stand for."""
    n, m = len(model.states), len(model.inputs)
    gains, weights = forces_of_inputs(problem, model), 1 / np.where(rough.forces > 0, rough.forces, np.inf)
    matched = np.linalg.lstsq(gains * weights[:, None], loads * weights, rcond=None)[0]
    worth = 1 / np.linalg.norm(gains * weights[:, None], axis=0).clip(min=1 / model.input_span)
    # An equation for a hidden actuator has no residual of its own, so the others show what a bias is worth.
    holding = np.abs(holding_inputs(problem, model)) @ rough.forces
    worth = np.maximum(worth, np.minimum(holding, model.input_span))
    step, seconds = line.usual_step(model), max(piece.duration for piece in line.pieces(_PIECE))
    least_bias = np.maximum(np.abs(matched), _LEAST_BIAS * worth)
    least = Bounds(np.append(rough.least, least_bias / seconds), np.append(rough.jitter, least_bias))
    size = _FIRST_SHARE * worth
    first = Bounds(
        np.append(_FIRST_SHARE * rough.forces, size / (_FIRST_DRIFT * step)), np.append(rough.jitter, size)
    )
    chosen = first = first.at_least(least)
    most_noise = np.append(largest_noise(problem, rough.jitter), _WIDEST * worth)
    price = IntegralPrice(problem, model, step, *first)
    search = _Search(price, seconds, least, Bounds(_WIDEST * first.forces, most_noise))
    problem, model = with_bias_states(problem, model, list(range(m)))
    line = line.with_zeros(m)
    (excerpt, unseen), pieces = held_out(line), line.pieces(_PIECE)

    budget.begin("identifying: splitting the errors into a slow bias and a fast rest")
    trial = Trial(problem, model, excerpt, first)
    for _ in range(_ROUNDS):
        chosen = search.credible(search.improved(trial, chosen))

    budget.begin("identifying: testing the error bounds")
    margin = np.append(rough.margin, np.full(m, rough.margin.max()))
    scores = scored(problem, model, unseen, chosen.times(margin, NOISE_MARGIN))
    whole = Trial(problem, model, Trace.joined(spread_out(pieces, _PIECE)), chosen)
    chosen = search.improved(whole, chosen)
    bounds, tested, set_aside = widened(problem, model, pieces, chosen, search.cost)
    forces, noise = search.credible(bounds.times(margin, NOISE_MARGIN))
    return Estimate(
        rough.lasting(forces[:n]) + np.abs(loads - gains @ matched),
        noise[:n],
        np.zeros(0),
        len(scores),
        sum(scores),
        bounds.beyond(chosen),
        tested,
        set_aside,
        bias=noise[n:],
        bias_rate=forces[n:],
    )
