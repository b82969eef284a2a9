"""Proposes the sharper final error of a proved result, and gives the verdict on the problem's tolerances."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ddneural.algebra import NUMPY, Array
from ddneural.budget import Budget
from ddneural.problem import Problem
from ddneural.proof.certificate import Certificate, Witness
from ddneural.proof.chain import check_method
from ddneural.proof.covered_demands import tolerance_flaw, uncovered_key
from ddneural.proof.final_error.responses import SLACK
from ddneural.proof.final_error.settling import Settling
from ddneural.proof.final_error.shrinking import final_errors
from ddneural.proof.methods import methods_of
from ddneural.proof.methods.by_sums import can_turn, known_widths
from ddneural.proof.native.branch_and_bound import NativeBackend
from ddneural.proof.region import Region, round_frame
from ddneural.system.design import Design

_WIDTH_MARGINS = (1.03, 1.3, np.inf)  # over the sampled widths of the inner set; the last needs no proof
_MARGIN = 1.002  # so that another machine's rounding proves the same figures
_MOST_STATES, _MOST_BOXES = 6, 200_000  # for claims about the inner set, which are proved by boxes
_GRACE = 3.0  # seconds, after a time limit has run out

_REMEDIES = {
    "noise": ("the sensors' noise", "use finer sensors, or state less noise if they have less"),
    "disturbance": ("the disturbance", "raise that signal's weight, or use set_points against a steady load"),
    "model": ("the model's uncertainty", "narrow the parameters' intervals, or log more"),
    "friction": ("friction", "raise that signal's weight, so that the controller pushes harder"),
    "float32": ("float32 arithmetic", "choose an origin nearer to the equilibrium"),
    "timing": ("the uncertain timing", "state deployment.jitter, or shorten it or the period"),
    "nonlinearity": ("what a linear loop leaves out", "lessen the other errors, or check the equilibrium"),
}


def sharpened(design: Design, certificate: Certificate, budget: Budget) -> Certificate:
    """With final errors from sums of impulse responses, if those can be proved for this kind of loop."""
    witness = certificate.witness
    if witness is None or witness.final_input_error is not None or design.law is not None:
        return certificate
    if witness.final_error is None and "tolerance" not in design.problem.demands:
        return certificate
    budget = Budget(_GRACE) if budget.spent else budget
    budget.report("bounding the final error")
    n, m = len(design.model.states), len(design.model.inputs)
    blank = Settling(witness.final_error, np.eye(n), np.zeros(n), {})
    if uncovered_key(design, trial := _with(witness, blank, np.zeros(n + m)), methods_of(design, trial)):
        return certificate
    for settling, bounds in _proposals(design, witness, blank, budget):
        method = methods_of(design, trial := _with(witness, settling, bounds))[-1]
        backend = NativeBackend(max_boxes=_MOST_BOXES)
        if np.isfinite(bounds).all() and not method.flaw():
            verdict = check_method(method, backend, budget)
            if verdict.proved:
                return replace(certificate, witness=trial, checked=certificate.checked | verdict.checked)
    return certificate


@np.errstate(all="ignore")
def tolerance_excess(design: Design, certificate: Certificate) -> float:
    """The largest sharpened final error over its tolerance; 1 if all are met, so that those are alike."""
    problem = design.problem
    if certificate.witness is None or not tolerance_flaw(problem, certificate.witness):
        return 1.0
    witness = sharpened(design, certificate, Budget()).witness or certificate.witness
    return float(np.fmax.reduce(_errors(problem, witness) / problem.tolerances, initial=1.0))


def within_tolerances(problem: Problem, certificate: Certificate) -> Certificate:
    """The same, or no certificate, with the best final error that was proved and what causes most of it."""
    witness = certificate.witness
    if witness is None or not (flaw := tolerance_flaw(problem, witness)):
        return certificate
    errors, advice = _errors(problem, witness), "raise the tolerance"
    signal = int(np.argmax(~(errors <= problem.tolerances)))
    shares: dict[str, Array] = next((part.shares for part in witness.parts if hasattr(part, "shares")), {})
    if shares and errors[signal] < np.inf:
        cause = max(shares, key=lambda name: shares[name][signal])
        words, remedy = _REMEDIES.get(cause, (cause, "lessen that"))
        flaw += f"; {shares[cause][signal] / errors[signal]:.0%} of that is from {words}"
        advice = f"{remedy}, or {advice}"
    return Certificate(certificate.scope, reason=f"{flaw}; {advice}", boxes=certificate.boxes)


def without_tolerances(design: Design) -> Design:
    """For the proof of a region. Its final error is sharpened, and held against them, afterwards."""
    if "tolerance" not in design.problem.demands:
        return design
    return replace(design, problem=design.problem.without("tolerance"))


def _errors(problem: Problem, witness: Witness) -> Array:
    parts = (witness.final_error, problem.states), (witness.final_input_error, problem.inputs)
    return np.concatenate([np.full(len(names), np.inf) if part is None else part for part, names in parts])


def _with(witness: Witness, settling: Settling, bounds: Array) -> Witness:
    states, inputs = np.split(bounds, [len(settling.directions)])
    return replace(witness, final_error=states, final_input_error=inputs, parts=(*witness.parts, settling))


def _proposals(
    design: Design, witness: Witness, blank: Settling, budget: Budget
) -> Iterator[tuple[Settling, Array]]:
    if (reach := blank.inner_reach) is None:
        yield blank, np.zeros(len(design.problem.tolerances))
        return
    directions, level = feedback_directions(design, witness), witness.inner_level
    known = 1.001 * known_widths(design, level or witness.guard_level, reach, directions)
    searched = bool(witness.stages) and len(reach) <= _MOST_STATES
    widths = inner_widths(design, level, directions) if searched else known
    turning = _turning_points(design, level) if searched and can_turn(design) else None
    swings = np.abs(design.problem.limits.T - design.model.input_equilibrium).max(axis=0) * SLACK**2
    for margin in _WIDTH_MARGINS:
        along, nearer = (
            np.fmin(margin * widths, known),
            None if turning is None else np.fmin(margin * turning, reach),
        )
        states = reach if nearer is None else nearer
        found = final_errors(design, states, directions, along, budget)
        bounds = np.fmin(_MARGIN * found.bounds, np.concatenate([states, swings]))
        yield Settling(reach, directions, along, found.shares, nearer), bounds


def _turning_points(design: Design, level: float) -> Array:
    """A position is farthest from rest where its speed is zero. For other states there is no such figure."""
    names, unit = list(design.problem.states), np.eye(len(design.centre))
    found = np.full(len(names), np.inf)
    for i, state in enumerate(design.problem.states.values()):
        if state.rate in names:
            speed, slip = unit[names.index(state.rate)], design.model.bounds.disturbance[i]
            found[i] = max(_reach(design, level, sign * unit[i], sign * speed, slip) for sign in (-1, 1))
    return found


def feedback_directions(design: Design, witness: Witness) -> Array:
    """Those of the feedback come first. The others are at right angles to them where the set is a ball."""
    frame, n = round_frame(design), len(design.centre)
    shares = (
        np.random.default_rng(0).standard_normal((n, 50 * n)) * np.sqrt(witness.inner_level / n + 1e-12) / 2
    )
    ahead, behind = (design.centre[:, None] + sign * frame @ shares for sign in (1, -1))
    change = design.controller.deviation(NUMPY, ahead) - design.controller.deviation(NUMPY, behind)
    gain = np.linalg.lstsq(shares.T, np.nan_to_num(change.T))[0].T
    return np.asarray(completed(gain) @ np.linalg.inv(frame))


def completed(gain: Array) -> Array:
    """Unit rows: those of the gain that are clearly independent, and then others at right angles to them."""
    from scipy.linalg import null_space, qr

    gain = gain / (np.linalg.norm(gain, axis=1, keepdims=True) + 1e-300)
    _, triangle, order = qr(gain.T, pivoting=True)
    feedback = gain[order[: (np.abs(np.diag(triangle)) > 0.1).sum()]]
    return np.vstack([feedback, null_space(feedback).T if len(feedback) else np.eye(gain.shape[1])])


def inner_widths(design: Design, level: float, directions: Array) -> Array:
    """About how far {V ≤ level} reaches along each direction."""
    return np.array(
        [max(_reach(design, level, side, 0 * row, 1.0) for side in (row, -row)) for row in directions]
    )


def _reach(design: Design, level: float, row: Array, speed: Array, slip: float) -> float:
    """About the most of `row` (x − x*) with V ≤ level and `speed` x ≥ −`slip`, from the farthest sample."""
    from scipy.optimize import minimize

    frame, centre = round_frame(design) * np.sqrt(level), design.centre
    states = np.vstack([centre, Region(design, level, most_boxes=200).sample(500, np.random.default_rng(0))])
    farthest = states[np.argmax(np.where(states @ speed >= -slip, states @ row, -np.inf))]
    slope, scale = row @ frame / np.linalg.norm(row @ frame), np.linalg.norm(speed @ frame) or 1.0

    def room(z: Array) -> list[float]:
        state = centre + frame @ z
        return [1 - float(design.lyapunov(state)) / level, float(speed @ state + slip) / scale]

    start = np.linalg.solve(frame, farthest - centre)
    found = minimize(lambda z: -slope @ z, start, constraints={"type": "ineq", "fun": room})
    best = centre + frame @ found.x if found.success else farthest
    return float(np.max((np.array([best, farthest]) - design.specification.goal) @ row))
