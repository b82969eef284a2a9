"""Keeps the force that is left at the equilibrium in the model, and judges what it means for the loop."""

from dataclasses import replace

import numpy as np

from ddneural.algebra import NUMPY, Array
from ddneural.identification.model_set.contradiction import rounded_up
from ddneural.problem import Problem
from ddneural.problem.validation import SettingError
from ddneural.system.equations import undefined_power
from ddneural.system.model import Model

_SLIGHT = 2e-5
"""The share of the ranges and limits by which a slight drift moves the rest: that of 3.1416 for π."""
_WORTH_A_NOTE = 1e-10  # below this share, only the rounding of doubles is left
_STEP = 1e-6


def with_drift(problem: Problem, model: Model) -> Model:
    """The model as it was typed or printed. Only the kind of claim hangs on what is decided here."""
    from ddneural.proof.rest.drift import drift_bound

    drift = drift_bound(model)
    for k in (k for k, row in enumerate(model.equation_rows) if not np.isfinite(drift[row])):
        cause = "at the equilibrium it is undefined for some parameters within their intervals; narrow them"
        raise SettingError(("model", "equations", k), undefined_power(model) or cause)
    if problem.tracked:
        return model
    if not drift.any():
        return replace(model, drift="removed")
    move = _move(problem, model, drift)
    pushed = problem.deployment or model.frictions or model.bounds.disturbed
    notes = [] if move < _WORTH_A_NOTE else [_note(model, drift)]
    return replace(
        model,
        drift="slight" if move <= _SLIGHT and not pushed else "lasting",
        assumptions=(*model.assumptions, *notes),
    )


def _move(problem: Problem, model: Model, drift: Array) -> float:
    """To first order, the share of the ranges and limits by which the state and the input of rest move."""
    rest = np.concatenate([model.state_equilibrium, model.input_equilibrium])[:, None]
    steps = np.diag(_STEP * np.ptp(model.signal_box(problem.ranges, problem.limits), axis=1) / 2)
    n = len(model.states)
    ahead, behind = (
        model.term_values(NUMPY, points[:n], points[n:], model.middle(NUMPY))
        for points in (rest + steps, rest - steps)
    )
    slopes = model.coefficients @ (ahead - behind) / (2 * _STEP)
    sizes = np.linalg.norm(slopes, axis=1)
    if not (np.isfinite(sizes).all() and sizes.all()):
        return np.inf
    left, singular, right = np.linalg.svd(slopes / sizes[:, None], full_matrices=False)
    return float(np.max(np.abs(right.T / np.maximum(singular, 1e-100) @ left.T) @ (drift / sizes)))


def _note(model: Model, drift: Array) -> str:
    amounts = ", ".join(
        f"{rounded_up(size):g} in {model.row_name(i)}" for i, size in enumerate(drift) if size
    )
    return (
        f"The plant need not rest exactly at the equilibrium: up to {amounts} is left there. The proof "
        "counts that on top of every other force, and the final error holds its effect."
    )
