"""The errors of the fitted parameters as generators, or as a force where that spares the proof."""

from dataclasses import dataclass

import numpy as np

from ddneural.algebra import Array
from ddneural.identification.equations.form import stated
from ddneural.identification.model_set.lump_constraints import LumpBounds
from ddneural.identification.parameters.fit import Fit
from ddneural.identification.parameters.weak_form import weak_rows
from ddneural.system.model import Model

DEVIATIONS = 3.0
_FOLDED = 0.25  # of each force: the most that it grows to spare the proof a variable
_FOLDED_BESIDE_SET_POINTS = 0.05  # integral action removes what a parameter does, and not what a force does
_POINTS = 2000


@dataclass(frozen=True, eq=False)
class FitErrors:
    """Columns of changes of the fitted parameters, of which so many of the first are `kept` as generators.

    By equation, the others do so much `within` the ranges, and so much `at_rest`. `unseen` is the part that
    they do not do along the logs, where the estimated force has it already.
    """

    directions: Array
    kept: int
    unseen: Array
    within: Array
    at_rest: Array


def fit_errors(fit: Fit, model: Model, biases: Array, forces: Array) -> FitErrors:
    """`biases` has a column for each group of the fit's equations. `forces` is about what each one misses."""
    most, nothing = fit.form.most_generators, np.zeros(len(forces))
    if not fit.names:
        return FitErrors(np.zeros((0, 0)), 0, nothing, nothing, nothing)
    if most is None:
        parts = [_turned(fit, model, _independent(fit, names), forces)[0] for _, names in fit.groups]
        directions = np.hstack([*parts, biases])
        return FitErrors(directions, directions.shape[1], nothing, nothing, nothing)
    every = np.column_stack([_independent(fit, fit.names), biases.sum(axis=1)])
    directions, turn, effects = _turned(fit, model, every, forces)

    def unseen(kept: int) -> Array:
        reach = np.linalg.norm(effects[kept:], axis=0)
        beyond = np.maximum(reach[:, :_POINTS].max(axis=1) - reach[:, _POINTS + 1 :].max(axis=1), 0)
        # Along the logs the bias hides a force, so none of it is in the estimated one.
        biased = np.abs(np.tensordot(turn[-1, kept:], effects[kept:, :, :_POINTS], 1)).max(axis=1)
        return np.asarray(beyond + biased)

    def cheap(kept: int) -> bool:
        if fit.form.problem.tracked:
            within = np.linalg.norm(effects[kept:, :, :_POINTS], axis=0).max(axis=1)
            return bool((within <= _FOLDED_BESIDE_SET_POINTS * forces).all())
        return bool((unseen(kept) <= _FOLDED * forces).all())

    kept = next(filter(cheap, range(most)), most)
    reach = np.linalg.norm(effects[kept:], axis=0)
    return FitErrors(directions, kept, unseen(kept), reach[:, : _POINTS + 1].max(axis=1), reach[:, _POINTS])


def noise_growth(fit: Fit, directions: Array) -> Array:
    """How many times more of each direction the stated noise can give to a library's least squares."""
    problem, samples, growth = fit.form.problem, fit.samples, np.zeros(directions.shape[1])
    noise, derivative_noise = stated(problem, "noise"), stated(problem, "derivative_noise")
    if not (fit.form.terms and (noise.any() or derivative_noise.any())):
        return growth
    bounds = LumpBounds(problem, fit.form.motion(fit.values), samples)
    for equation, lumps in zip(fit.regressions, fit.form.lumps.equations, strict=True):
        rows, i = equation.rows, equation.state
        doubt = bounds.constraints([lump for lump in lumps if lump.product], np.arange(len(samples))).doubt
        error = np.abs(equation.coefficients) @ doubt
        if rows.window is None:
            allowance = error[rows.first] + derivative_noise[i]
        else:
            error = np.where(samples.steps > 0, np.maximum(error[1:], error[:-1]), 0.0)
            allowance = weak_rows(samples, samples.clock, error[None], rows.window).terms[0]
            # The weights rise to 2 / T and fall again.
            allowance += 4 * noise[i] / (samples.clock[rows.last] - samples.clock[rows.first])
        usable, own = np.isfinite(allowance), directions[[fit.names.index(name) for name in equation.names]]
        growth += np.abs(np.linalg.pinv(rows.terms[:, usable].T @ own)) @ allowance[usable] * own.any(axis=0)
    return growth


def _independent(fit: Fit, names: list[str]) -> Array:
    """The errors of these parameters, in columns that are uncorrelated."""
    own = [fit.names.index(name) for name in names]
    covariance = fit.covariance[np.ix_(own, own)]
    errors = np.sqrt(np.diag(covariance)) + np.finfo(float).tiny ** 0.25
    variances, axes = np.linalg.eigh(covariance / np.outer(errors, errors))
    directions = np.zeros((len(fit.names), len(own)))
    directions[own] = DEVIATIONS * errors[:, None] * axes * np.sqrt(variances.clip(min=0))
    return directions


def _turned(fit: Fit, model: Model, directions: Array, forces: Array) -> tuple[Array, Array, Array]:
    """The directions, turned so that the first few do nearly all that can be done within the ranges.

    That makes them the same in any units and about any origin. Then the turn, and each one's effect on each
    equation: within the ranges, at rest, and along the logs.
    """
    problem, samples, motion = fit.form.problem, fit.samples, fit.form.motion(fit.values)
    usable = np.flatnonzero(samples.kept)
    rest = np.concatenate([model.state_equilibrium, model.input_equilibrium])[:, None]
    visited = samples.signals(usable[:: -(-len(usable) // _POINTS)])
    points = np.hstack([model.points_within(problem.ranges, problem.limits, _POINTS), rest, visited])
    rates = motion.at(points)

    def imbalance(change: Array) -> Array:
        return motion.imbalance(points, rates, dict(zip(fit.names, change, strict=True)))

    effects = np.array([imbalance(1e-2 * d) - imbalance(-1e-2 * d) for d in directions.T]) / 2e-2
    effects = np.nan_to_num(effects, posinf=0.0, neginf=0.0)
    shares = effects[..., :_POINTS] / np.where(forces > 0, forces, 1.0)[:, None]
    if problem.tracked:
        # Integral action removes a constant, so it is the error of the slopes that the proof must cut up.
        sizes = np.nanstd(motion.imbalance(points, 0 * rates, {})[:, :_POINTS], axis=1, keepdims=True)
        shares = (effects[..., :_POINTS] - effects[..., [_POINTS]]) / np.where(sizes > 0, sizes, 1.0)
    shares = shares.reshape(len(effects), -1)
    turn = np.linalg.eigh(shares @ shares.T)[1][:, ::-1]
    return directions @ turn, turn, np.tensordot(turn.T, effects, 1)
