"""Proposes the proof for the user's own law with memory: where it takes over, and how far it is cut off."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy.linalg import solve_discrete_lyapunov

from ddneural.algebra import Array
from ddneural.budget import Budget
from ddneural.proof.gains.analysis import Analysis
from ddneural.proof.gains.hand_over import HandOver
from ddneural.proof.gains.invariance import Zone
from ddneural.proof.gains.law_forms import OwnForm
from ddneural.proof.gains.part import GainProof
from ddneural.proof.gains.responses import NoProof
from ddneural.proof.matrices.spans import around_zero
from ddneural.synthesis.tracking.entry_search import largest, least_entries
from ddneural.synthesis.tracking.hand_over_set import tube
from ddneural.synthesis.tracking.linearisation import gain_proof
from ddneural.synthesis.tracking.rests import Rests
from ddneural.synthesis.tracking.trials import fast_forces
from ddneural.system.networks import Lyapunov
from ddneural.system.own_law import OwnLaw

_PASSED = (1.0, 0.9, 0.75, 0.6, 0.45, 0.3, 0.15, 0.0)
_STEPS = "changes of the set points"
_COARSER = 1.2  # the final error that a larger set may cost


def proposed_proof(
    rests: Rests, law: OwnLaw, budget: Budget, widen: bool = True
) -> tuple[Lyapunov, GainProof]:
    """Raises `NoProof` if the loop's bounds cannot be found even from about rest."""
    problem, model, n = rests.problem, rests.model, len(rests.model.states)
    form, proof = OwnForm(problem, model, law), gain_proof(rests, ())
    analysis = Analysis(problem, model, form, proof, budget)

    def final_error(spread: Array, passed: Array) -> float:
        hand_over = HandOver(np.linalg.cholesky(spread).astype(float), around_zero(np.zeros(n)), np.ones(1))
        errors = [
            analysis.final_errors(loop, loop.bounds(budget), hand_over)
            for loop in (analysis.invariance(cell, form, hand_over, passed) for cell in analysis.cells)
        ]
        return float((np.array(errors) / rests.sizes).max())

    def error_or_infinity(spread: Array, passed: Array) -> float:
        with suppress(NoProof):
            return final_error(spread, passed)
        return np.inf

    shape, slewed = _shape(analysis, form, rests.sizes), np.isfinite(problem.slews)
    options = [
        np.array([np.where(slewed, slew, 1.0), np.full(len(slewed), limit)])
        for slew in (_PASSED if slewed.any() else (1.0,))
        for limit in _PASSED
    ]
    for least in (entry.spread for entry in least_entries(replace(rests, held=()))):
        errors = [error_or_infinity(least, passed) for passed in options]
        if np.isfinite(min(errors)):
            break
    else:
        try:
            final_error(least, options[0])
        except NoProof as failure:
            raise NoProof(f"{failure}{_saturation(analysis, form, rests)}") from None
    allowed = _COARSER * min(errors) + 1e-5
    options = [passed for passed, error in zip(options, errors, strict=True) if error <= allowed]
    best, size = options[0], 0.0
    for passed in options[:: len(options) // 6 + 1] if widen else ():

        def holds(tried: float, passed: Array = passed) -> bool:
            return error_or_infinity(least + tried**2 * shape, passed) <= allowed

        if holds(first := max(1.05 * size, 1e-3)):
            best, size = passed, max(largest(holds, first, 1.0, 6), first)
    return tube(problem, form.rests, np.zeros(0), least + (0.995 * size) ** 2 * shape), replace(
        proof, passed=best
    )


def _from_rest(analysis: Analysis, form: OwnForm) -> Zone:
    n = len(analysis.noise)
    nowhere = HandOver(np.zeros((n, n)), around_zero(np.zeros(n)), np.ones(1))
    return analysis.invariance(0, form, nowhere, analysis.proof.passed).zones[0]


def _saturation(analysis: Analysis, form: OwnForm, rests: Rests) -> str:
    """What makes the linear loop ask for more than an input has, if anything does."""
    errors, loop, responses = _from_rest(analysis, form)
    sizes = {
        _STEPS: ("demand", form.roaming.demand.size[0]),
        "the sensors' noise": ("reading", errors.noise),
        "the bias": ("bias", errors.bias + errors.drifting),
        "friction and disturbances": ("rate", sum(fast_forces(errors).values())),
    }
    peak = responses.peak[loop.signals["command"]]
    parts = {cause: peak[:, loop.errors[block]] @ size for cause, (block, size) in sizes.items()}
    room = np.abs(rests.problem.limits - rests.model.input_equilibrium[:, None]).min(axis=1)
    asked = np.sum(list(parts.values()), axis=0)
    if not (asked / room)[k := int(np.argmax(asked / room))] > 1:
        return ""
    cause = max(parts, key=lambda name: parts[name][k])
    return (
        f"; your law can ask {rests.model.inputs[k]} for {asked[k] / room[k]:.2g} times the room within its "
        f"limits, {parts[cause][k] / asked[k]:.0%} of that for {cause}, and the proof bears little saturation"
        + "; a filter on the set point in controller.memory lessens that"
        * (cause == _STEPS)
    )


def _shape(analysis: Analysis, form: OwnForm, sizes: Array) -> Array:
    """The starts from which the linear loop moves its states and its inputs alike; it reaches one range."""
    n, loop = len(analysis.noise), _from_rest(analysis, form).loop
    rows = np.vstack([loop.c.middle[loop.signals[name]] for name in ("error", "command")]) / sizes[:, None]
    shape = np.linalg.inv(solve_discrete_lyapunov(loop.a.middle.T, rows.T @ rows, method="bilinear")[:n, :n])
    return np.asarray((shape + shape.T) / 2 / (np.diag(shape) / sizes[:n] ** 2).max())
