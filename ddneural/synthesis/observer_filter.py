"""Adds a Kalman filter to the observer of a proved loop, if the loop can be proved again at little loss.

A window that keeps the error small far from rest is short, and so passes much noise. The filter removes that
near rest. Its pull adds to the proved error, so the loop must have room for it.
"""

import contextlib
from dataclasses import replace

import numpy as np

from ddneural.algebra import Array
from ddneural.budget import Budget
from ddneural.proof.angle_windows import window_flaw
from ddneural.proof.certificate import Witness
from ddneural.proof.final_error.shrinking import final_errors
from ddneural.proof.inequalities.claim import Backend
from ddneural.proof.observer.observer_error import error_bound
from ddneural.synthesis.final_error import feedback_directions, inner_widths, sharpened, tolerance_excess
from ddneural.synthesis.level_search.certify import Attempt, can_engage, certify
from ddneural.synthesis.observer_kalman import kalman_filter
from ddneural.system.design import Design
from ddneural.system.observer import Kalman, Observer

_SETS = (0.0, 0.25, 1.0)  # shares of the inner set: a filter for a larger one is faster, and bears more
_QUIETER = 2.0  # the least gain that is worth a second proof
_WIDTH_MARGIN, _WIDENINGS = 1.15, 4
_KEPT_VOLUME, _FEWEST_BOXES = 0.85, 1e6
_FINAL_ERROR_GROWTH = 3.0  # a filter that is best for white errors is not for the worst ones


def with_filter(attempt: Attempt, backend: Backend, budget: Budget) -> Attempt:
    """The same design if it has no observer, or if a filter would gain too little or cost too much."""
    design, certificate = attempt
    observer, witness, filtered = design.model.observer, certificate.witness, None
    if observer is None or witness is None or budget.spent or not design.model.bounds.noise.any():
        return attempt
    if witness.parts or witness.matrices or design.storage is not None:  # `certify` cannot make these again
        return attempt
    budget.report("designing the observer's Kalman filter")
    with contextlib.suppress(np.linalg.LinAlgError):
        filtered = _filtered(design, observer, witness, budget)
    if filtered is None or window_flaw(filtered.problem, filtered.model):
        return attempt
    # The new proof is given less decay than the old, and more work.
    rate, boxes = witness.decay_rate / 2, max(2 * certificate.boxes, _FEWEST_BOXES)
    after = (
        filtered,
        certify(filtered, budget.labelled("with the filter"), backend, rate, boxes, len(witness.stages)),
    )
    sharp = ((each, sharpened(each, proof, budget)) for each, proof in (after, attempt))
    return after if _as_good(*sharp) else attempt


def with_kalman(design: Design, observer: Observer, kalman: Kalman) -> Design:
    """`observer` has no filter yet. Its bounds grow by what the filter can pull."""
    problem, model, local = design.problem, design.model, observer.local
    filtered = replace(observer, kalman=kalman)
    before, after = (error_bound(problem, model, each, local.coordinates) for each in (observer, filtered))
    weights = local.bounds.weights.copy()
    weights[:, 0] += 1.002 * np.abs(after.constant - before.constant)
    local = replace(local, bounds=replace(local.bounds, weights=weights))
    error = 1.001 * error_bound(problem, model, filtered)(observer.residuals)
    return replace(design, model=replace(model, observer=replace(filtered, error=error, local=local)))


def _filtered(design: Design, observer: Observer, witness: Witness, budget: Budget) -> Design | None:
    """With the quietest filter whose pull is shown to end within widths that the inner set has room for."""
    if (reach := witness.final_error) is None:
        return None
    directions, m = feedback_directions(design, witness), len(design.model.inputs)
    start = reach, directions, inner_widths(design, witness.inner_level, directions)
    effects, errors = np.abs(directions[:m] @ observer.local.frame).sum(axis=0), observer.local.bounds.weights
    room = (np.sqrt(witness.level / witness.inner_level) - 1) * effects @ errors[:, 0]
    inputs = np.abs(design.controller(design.centre + np.diag(reach)) - design.model.input_equilibrium)
    for share in _SETS:
        kalman = kalman_filter(design, observer, share * np.concatenate([reach, inputs.max(axis=0)]))
        if not _is_quieter(design, observer, kalman, directions[:m]):
            break
        for _ in range(_WIDENINGS):
            gaps = final_errors(filtered := with_kalman(design, observer, kalman), *start, budget).gaps
            if (gaps <= kalman.widths).all():
                return filtered
            kalman = replace(kalman, widths=np.maximum(kalman.widths, _WIDTH_MARGIN * gaps))
            if not effects @ kalman.widths < room:
                break
    return None


def _is_quieter(design: Design, observer: Observer, kalman: Kalman, feedback: Array) -> bool:
    """Whether the newest readings' noise moves the feedback much less."""
    n, p = len(kalman.widths), len(observer.measured)
    noise = design.model.bounds.noise[list(observer.measured)]
    pull = observer.local.frame @ (kalman.gap[:, :p] + kalman.gap[:, -n:] @ kalman.update[:, :p])
    window, both = (np.linalg.norm(feedback @ (observer.gain[:, :p] + more) * noise) for more in (0.0, pull))
    return bool(_QUIETER * both < window)


def _as_good(after: Attempt, before: Attempt) -> bool:
    new, old = after[1], before[1]
    if new.final_error is None or old.final_error is None or can_engage(*before) > can_engage(*after):
        return False
    return bool(
        new.volume >= _KEPT_VOLUME * old.volume
        and (new.final_error <= _FINAL_ERROR_GROWTH * old.final_error).all()
        and tolerance_excess(*after) <= tolerance_excess(*before)
    )
