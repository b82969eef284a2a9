"""The loss as a list of terms: the most volume for {V ≤ 1}, with V falling in it and above 1 on the faces.

To add a term, write a function of a `Batch` and list it in `loss_terms`. It is recorded once and then
replayed, so it must not branch on a value.
"""

from collections.abc import Callable
from functools import cached_property, partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_continuous_lyapunov
from scipy.special import expit

from ddneural.algebra import Array, Value
from ddneural.synthesis import lqr
from ddneural.synthesis.level_search.demanded_levels import start_states
from ddneural.synthesis.recording.traced import TRACING, defined, fixed, opaque
from ddneural.synthesis.training.aim import Aim
from ddneural.synthesis.training.candidate import Levels
from ddneural.synthesis.training.decrease import TINY
from ddneural.synthesis.training.recipe import Recipe
from ddneural.synthesis.training.violations import Readings
from ddneural.system.design import Design
from ddneural.system.networks import Lyapunov, Network

SOFT_MAXIMUM_BIAS = 4
"""A soft maximum lies about so many temperatures above the true one, since some fifty points are near it."""
_LEAST_EXPONENT = -60.0
"""Lower ones could lead to subnormal numbers in single precision, which are slow."""
_LEVEL_CUT = (-0.2, 0.6)
"""How far the worst violation may move the level, in log V, at which the volume is counted."""
# The slopes, in log V, of the sigmoids that count points. Fewer lie in the inner set, so its edge is softer.
_REGION_EDGE, _INNER_EDGE = 12.0, 6.0
# These are added to the counted fractions, so that an empty set has a finite logarithm.
_LEAST_REGION, _LEAST_DRAWN_IN, _LEAST_INNER = 1e-4, 1e-3, 1e-6
_DRAWN_IN_POWER = 1.5
"""Points that are drawn in by a factor u^1.5 fall in a set of relative width ρ with chance ρ^(1/1.5)."""
_STEEPNESS = 10.0
"""An excess counts in full up to about a tenth, and logarithmically beyond that."""
_FINAL_ERROR = 0.36
"""A measured state should end within this fraction of its reach in the region."""
_ALL_ERRORS = 0.999
# A reach is a weighted 8-norm over the points near a level, each moved along its ray by up to 2 in log V.
_REACH_NORM, _REACH_FOCUS, _FURTHEST_MOVE, _LEAST_POWER = 8, 4.0, 2.0, 1e-30
# The shortfall of decay is a softplus of this sharpness. The clip keeps its exponential finite.
_SHORTFALL_SHARPNESS, _DERIVATIVE_CLIP = 3.0, (-20.0, 1.0)
_LEAST_SLOPE = 0.3
"""Of V's root at the equilibrium, in coordinates in which the region is about the unit ball."""
# These keep the gradient of a norm finite where weights are zero, as those of a new layer's output are.
_HIDDEN_FLOOR, _OUTPUT_FLOOR = 1e-8, 1e-6
# The start is kept a little below the level, in log V, since a proof reaches a little less than training.
_START_WEIGHT, _START_CLEARANCE, _START_SOFTNESS, _START_POINTS = 2.0, 0.1, 0.03, 64
_ANCHOR_RADIUS = 0.05
"""So near the equilibrium, as a fraction of the region, the controller is about linear."""


class Settings(NamedTuple):
    """What changes from step to step: the scale of the errors, and two settings of the round."""

    error_scale: Value
    temperature: Value
    penalty: Value


class Anchors(NamedTuple):
    """Offsets near the equilibrium, LQR's inputs there, and a weight for each input.

    The weighted squared distance from those inputs is, to second order, the relative extra LQR cost.
    """

    offsets: Array
    inputs: Array
    weights: Array

    @classmethod
    def of(cls, design: Design, aim: Aim, shape: Array) -> "Anchors":
        """For a region that is about the image of the unit ball under `shape`."""
        problem, model = design.problem, design.model
        (a, b), gain, sizes = lqr.linearise(model), aim.gain, lqr.scales(problem, model)[0]
        starts = shape / sizes[:, None]
        visits = solve_continuous_lyapunov((a - b @ gain) * sizes / sizes[:, None], -starts @ starts.T)
        spread, axes = np.linalg.eigh(visits)
        directions = sizes[:, None] * axes * np.sqrt(np.maximum(spread, 0.0))
        shrink = _ANCHOR_RADIUS / np.linalg.norm(np.linalg.solve(shape, directions), axis=0).max()
        weights = np.sqrt(aim.input_weights / np.trace(aim.cost_to_go @ shape @ shape.T)) / shrink
        inputs = model.input_equilibrium[:, None] - shrink * gain @ directions
        return cls(shrink * directions, inputs, weights[:, None])


class Batch:
    """What the terms read: one step's points, the levels' logarithms, and the whitened networks, V last.

    The points come in groups of these `sizes`: hard, on the faces, in the region, drawn in, and the anchors.
    """

    def __init__(
        self,
        design: Design,
        readings: Readings,
        sizes: list[int],
        levels: Levels,
        networks: list[Network],
        settings: Settings,
        checks_faces: bool,
    ) -> None:
        self.readings, self.levels, self.networks, self.settings = readings, levels, networks, settings
        self.lyapunov = design.lyapunov
        self.n, ends, temperature = len(readings.offset), np.cumsum(sizes).tolist(), settings.temperature
        on_faces, self._in_region, self._drawn_in = (readings.log_v[a:b] for a, b in pairwise(ends[:4]))
        self.inside = slice(ends[1], ends[3])
        """The points in the region and those drawn in."""
        on_faces = on_faces if checks_faces else on_faces[:0]
        self.worst = soft_maximum(np.concatenate([readings.violation[: ends[3]], -on_faces]), temperature)
        """The soft maximum of the violations."""
        cut = (self.worst - SOFT_MAXIMUM_BIAS * temperature).clip(*_LEVEL_CUT)
        self.outer_level = (0.0 if levels.start is None else levels.start) - cut
        """The level that would be left if the violations were cut away."""
        self.inner_level = levels.inner if levels.settled is None else levels.settled
        self.log_volume = _log_fraction(self.outer_level - self._in_region, _REGION_EDGE, _LEAST_REGION)

    @cached_property
    def log_inner_volume(self) -> Value:
        drawn_in = _log_fraction(self.inner_level - self._drawn_in, _INNER_EDGE, _LEAST_DRAWN_IN)
        return _DRAWN_IN_POWER * self.n * drawn_in

    @cached_property
    def inner_fraction(self) -> Value:
        """The inner set's volume over the region's. A large inner set is better counted directly."""
        counted = _log_fraction(self.inner_level - self._in_region, _INNER_EDGE, _LEAST_INNER)
        return np.exp(np.maximum(self.log_inner_volume, counted) - self.log_volume)

    @cached_property
    def central_slopes(self) -> Value:
        """The singular values of the Jacobian of V's network at the equilibrium, the least one last."""
        network = self.networks[-1]
        arguments = [bias[:, None] for _, bias in network.layers]
        slopes = defined(network.pull_back(TRACING, arguments, np.eye(len(network.linear))), 0.0)
        # To first order a singular value does not depend on its vectors, so they need no gradient.
        axes = opaque(lambda matrix: np.linalg.svd(matrix)[2].T, slopes, slopes.shape)
        return np.sqrt(((slopes @ axes) ** 2).sum(0) + TINY)


class Term(NamedTuple):
    """A weight is about the fraction of the volume that is given up for one unit less of the measure."""

    weight: float
    measure: Callable[[Batch], Value]


def loss_terms(
    recipe: Recipe, design: Design, levels: Levels, anchors: Anchors, smoothing: float
) -> list[Term]:
    """The loss is the weighted sum of these. Those that do not apply have no weight, and are left out."""
    n, has_inner_set = recipe.states, levels.inner is not None
    start = design.specification.start
    start_weight = 0.0 if start is None else _START_WEIGHT
    terms = [
        # The log-volume gains n / 2 for each unit of log V, so a higher weight makes the penalty exact.
        Term(0.8 * (n + 1) + 1.2 * start_weight, lambda batch: batch.settings.penalty * batch.worst),
        # The worst point alone cannot tell whether a few points fail or half of them.
        Term(4.0, lambda batch: batch.settings.penalty * _failing_fraction(batch)),
        # The volume is the aim, and sets the unit of the other weights.
        Term(-1.0, lambda batch: batch.log_volume),
        # A region that misses the start is worth nothing, whatever its volume.
        Term(start_weight, lambda batch: start_outside(start, batch.lyapunov, batch.outer_level)),
        # A smaller inner set is a stronger claim.
        Term(0.1 * has_inner_set, lambda batch: batch.log_inner_volume),
        # The inner set is lost to the claim, and one that nearly fills the region leaves nothing to prove.
        Term(0.3 * has_inner_set, lambda batch: batch.inner_fraction),
        Term(2.0 * has_inner_set, lambda batch: batch.inner_fraction**2),
        # A small volume can still be long in one state, which the user would see as a large final error.
        Term(0.4 * recipe.limits_final_error, partial(_final_error, design)),
        # The proved decay is that of the worst point, but the typical one decides how soon the loop settles.
        Term(0.2, _decay_shortfall),
        # Volume alone would choose a gain that performs badly near the equilibrium.
        Term(recipe.lqr_cost_weight, partial(_extra_lqr_cost, anchors)),
        # A higher decay rate is a stronger claim, and leaves the prover more room in every state.
        Term(-0.02 * n, lambda batch: batch.levels.decay),
        # Where V is flat at the equilibrium, faults can lie in valleys that are too narrow to sample.
        Term(0.3 * (smoothing > 0), _flatness),
        # Smooth networks are proved with larger boxes.
        Term(smoothing, _roughness),
    ]
    return [term for term in terms if term.weight]


def _log_fraction(margins: Value, sharpness: float, least: float) -> Value:
    """The logarithm of the fraction of positive margins, smoothed so that it has a gradient."""
    return np.log(expit(sharpness * margins).mean() + least)


def _failing_fraction(batch: Batch) -> Value:
    """The mean over the region of a compressed excess of V'."""
    log_v, excess = batch.readings.log_v[batch.inside], batch.readings.excess[batch.inside].clip(min=0.0)
    if batch.levels.inner is not None:
        excess = np.minimum(excess, (log_v - batch.levels.inner).clip(min=0.0))
    within = expit(-_REGION_EDGE * log_v)
    return (np.log1p(_STEEPNESS * excess) * within).sum() / (fixed(within.sum()) + 1)


def soft_maximum(values: Value, temperature: Value) -> Value:
    """Of these values and zero."""
    values = np.concatenate([values, np.zeros(1)])
    top = opaque(np.max, values, ())
    return top + temperature * np.log(np.exp(((values - top) / temperature).clip(min=_LEAST_EXPONENT)).sum())


def start_outside(start: Array | None, lyapunov: Lyapunov, level: Value) -> Value:
    """How far the start's states lie above a level, both in log V; about zero if none does."""
    assert start is not None
    states = start_states(start, _START_POINTS * len(start), np.random.default_rng(0))
    log_v = np.log(lyapunov.evaluate(TRACING, np.unique(states, axis=0).T) + TINY)
    return soft_maximum(log_v - level + _START_CLEARANCE, _START_SOFTNESS)


def _final_error(design: Design, batch: Batch) -> Value:
    """By how much the measured states reach too far in the inner set. It waits until all errors are borne."""
    measured = np.array([float(state.measured) for state in design.problem.states.values()])

    def log_reaches(level: Value) -> Value:
        above = batch.readings.log_v[batch.inside] - level
        weights = np.exp(-_REACH_FOCUS * fixed(above) ** 2) + TINY
        scaled = batch.readings.offset[:, batch.inside] * design.lyapunov.scaling.gain[:, None]
        moved = scaled * np.exp(-0.5 * above.clip(-_FURTHEST_MOVE, _FURTHEST_MOVE))
        return np.log((moved**_REACH_NORM * weights).sum(1) / weights.sum() + _LEAST_POWER) / _REACH_NORM

    ratios = log_reaches(batch.inner_level) - log_reaches(batch.outer_level)
    excess = (ratios - np.log(_FINAL_ERROR)).clip(min=0.0)
    return (batch.settings.error_scale > _ALL_ERRORS) * np.log1p(
        ((_STEEPNESS * excess) ** 2 * measured).sum()
    )


def _decay_shortfall(batch: Batch) -> Value:
    """The mean by which V falls more slowly than the slowest mode decays, where it has to fall."""
    log_v = batch.readings.log_v[batch.inside]
    counted = log_v < 0.0
    if batch.levels.inner is not None:
        counted = counted * (log_v > batch.levels.inner)
    derivative = defined(batch.readings.relative_derivative[batch.inside], 0.0).clip(*_DERIVATIVE_CLIP)
    shortfall = np.log1p(np.exp(_SHORTFALL_SHARPNESS * (derivative + 1.0))) / _SHORTFALL_SHARPNESS
    return (shortfall * counted).mean()


def _extra_lqr_cost(anchors: Anchors, batch: Batch) -> Value:
    """The logarithm of the quadratic cost near the equilibrium over LQR's."""
    return np.log1p((((batch.readings.control[:, -batch.n :] - anchors.inputs) * anchors.weights) ** 2).sum())


def _flatness(batch: Batch) -> Value:
    return np.log(_LEAST_SLOPE / batch.central_slopes[-1]).clip(min=0.0) ** 2


def _roughness(batch: Batch) -> Value:
    """The logarithm of the prover's third-order error over the decrease, which sets the size of its boxes.

    The decrease is in proportion to V, so it is least along the directions in which V is flat.
    """
    return np.log(curvature(batch.networks)) - batch.levels.decay + np.log((batch.central_slopes**-2).mean())


def curvature(networks: list[Network]) -> Value:
    """One, plus about the third derivatives of these whitened networks."""
    total = 1.0
    for network in networks:
        if network.layers:
            slopes = np.sqrt((network.layers[0][0] ** 2).sum(1) + _HIDDEN_FLOOR)
            bends = slopes**3
            for weight, _ in network.layers[1:]:
                slopes = np.sqrt(weight**2 @ slopes**2 + _HIDDEN_FLOOR)
                bends = abs(weight) @ bends + slopes**3
            total = total + (np.sqrt((network.output**2).sum(0) + _OUTPUT_FLOOR) * bends).sum()
    return total
