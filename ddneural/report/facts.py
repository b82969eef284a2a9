"""A result in plain words, for the report and the command line."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ddneural.algebra import Array
from ddneural.proof.methods import method_of
from ddneural.result import Result, controller_label
from ddneural.sims.initial_states import safety_filter
from ddneural.sims.performance.guarantee import rounded as rounded
from ddneural.system.estimator import estimator_of
from ddneural.system.timing import timing_of

if TYPE_CHECKING:
    from ddneural.sims import Comparison

FURTHER_HELP = (
    "Check the equations, the equilibrium and any warnings first. "
    "To find which demand is too much, leave out any [deployment], then any error bounds, and run again."
)
_AS_LARGE = 0.95  # of a volume; both are estimates from samples


@dataclass(frozen=True)
class KeyFigure:
    label: str
    value: str
    note: str


def key_figures(result: Result) -> list[KeyFigure]:
    """The few numbers that sum up a certified result."""
    certificate, baseline = result.certificate, result.baseline
    volume, box = certificate.volume, float(np.prod(np.ptp(result.problem.ranges, axis=1)))
    figures = [KeyFigure("Certified volume", f"{volume:.4g}", f"{_percent(volume / box)} of the ranges")]
    if baseline is not None and baseline.certificate.certified:
        theirs = baseline.certificate.volume
        note = f"{_percent(theirs / box)} of the ranges, by {lqr_lyapunov(baseline)}"
        figures.append(KeyFigure("LQR's volume", f"{theirs:.4g}", note))
    elif baseline is not None:
        figures.append(KeyFigure("LQR's volume", "none", "no proof was found"))
    assert result.design is not None and certificate.witness is not None
    loop = result.design.loop
    if (seconds := certificate.manoeuvre_seconds) is not None:
        figures.append(KeyFigure("Manoeuvre", f"{seconds:.6g} s", "from start into the certified set"))
    if certificate.decay_rate > 0:
        note = method_of(result.design, certificate.witness).meaning_of_decay()
        figures.append(KeyFigure("Decay rate", f"{rounded(certificate.decay_rate, 3, up=False):g} /s", note))
    if certificate.inner_level > 0 and volume > 0:
        share = _percent(certificate.inner_volume / volume)
        figures.append(KeyFigure("Inner volume", f"{certificate.inner_volume:.3g}", f"{share} of the set"))
    if updates := loop.estimator.warm_up:
        note = f"{updates * loop.timing.period:.6g} s of the observer, before the controller may act"
        figures.append(KeyFigure("Warm-up", f"{updates} update{'s' * (updates != 1)}", note))
    if period := result.slowest_period:
        rate = f"{rounded(1 / period, 3, up=True):g} Hz"
        figures.append(KeyFigure("Slowest control rate", rate, "by a separate proof, for a set of its own"))
    return figures


def controller_name(result: Result) -> str:
    if result.problem.controller:
        return "your controller"
    return "the linear law" if _is_linear(result) else "the neural controller"


def linear_law(result: Result) -> str:
    """Says so if the controller has no hidden layer; else empty."""
    subject = "filter's backup" if safety_filter(result) else "controller"
    return f"The {subject} is only a saturated linear law, with no hidden layer." * _is_linear(result)


def _is_linear(result: Result) -> bool:
    return controller_label(result) == "linear"


def reach(result: Result) -> Array | None:
    """Rows (low, high) for each state in the certified set; None where the figure shows as much."""
    if result.design is None or not result.certificate.certified or len(result.model.states) <= 2:
        return None
    from ddneural.proof.region import Region

    return Region(result.design, result.certificate.level).reach()


def estimate_errors(result: Result) -> str:
    """What is proved of the observer's estimate; empty without an observer."""
    estimator = estimator_of(result.model)
    pairs = zip(result.model.states, estimator.error, strict=True)
    errors = ", ".join(f"{name} ±{rounded(error, 3, up=True):g}" for name, error in pairs)
    return f"After the warm-up, the observer's error is within: {errors}." * bool(estimator.warm_up)


def lqr_lyapunov(baseline: Result) -> str:
    trained = baseline.design is not None and baseline.design.lyapunov.network.layers
    return "a briefly trained V" if trained else "one quadratic V"


def lqr_caveat(result: Result) -> str:
    """What LQR's figure does not say; empty if there is none."""
    if (baseline := result.baseline) is None:
        return ""
    if not baseline.certificate.certified:
        return "No proof was found for LQR; it may well work all the same."
    return f"LQR's volume is only what {lqr_lyapunov(baseline)} proves; LQR may well work from more states."


def lqr_verdict(result: Result, comparison: "Comparison | None" = None) -> str:
    """Says so where LQR is as good as a certified controller, by proof or in simulation; else empty."""
    name, baseline = controller_name(result), result.baseline
    proved = baseline is not None and baseline.certificate.volume >= _AS_LARGE * result.certificate.volume
    if result.certificate.manoeuvre_seconds is not None:  # the volume leaves out what the manoeuvre adds
        return ""
    simulated = comparison is not None and _lqr_keeps_up(comparison)
    if proved and simulated:
        return f"On this plant LQR is as good as {name}, in its proved volume and in simulation."
    if proved:
        return f"In proved volume, LQR is as good as {name}."
    return f"In simulation LQR is as good as {name}, whose gain is the larger proved set." * simulated


def _lqr_keeps_up(comparison: "Comparison") -> bool:
    """It settles from as many starts, in the certified set and elsewhere, and at most 5% later or dearer."""
    ours, theirs = comparison.neural, comparison.lqr
    groups = comparison.certified_starts, ~comparison.certified_starts
    pairs = (ours.settling_time, theirs.settling_time), (ours.cost, theirs.cost)
    return all(theirs.settled[group].sum() >= ours.settled[group].sum() for group in groups) and all(
        own is not None and lqr is not None and lqr <= 1.05 * own for own, lqr in pairs
    )


def lqr_settling(comparison: "Comparison") -> str:
    """From how much of the certified set LQR settles in simulation. Needs starts in that set."""
    settled = comparison.lqr.settled[comparison.certified_starts]
    return (
        f"In simulation, LQR settles from {settled.sum()} of {len(settled)} starts "
        f"in the certified set ({settled.mean():.0%})."
    )


def lqr_performance(result: Result, comparison: "Comparison") -> str:
    """LQR's settling time and cost beside the controller's; empty if no start lets both settle."""
    ours, theirs = comparison.neural, comparison.lqr
    if theirs.settling_time is None:
        return ""
    return (
        f"Where both settle, LQR takes {theirs.settling_time:.3g} s at a cost of {theirs.cost:.3g}, "
        f"and {controller_name(result)} {ours.settling_time:.3g} s at a cost of {ours.cost:.3g}."
    )


def claim(result: Result) -> str:
    """What a certified result proves, in one sentence."""
    problem, logged = result.problem, _rests_on_logs(result)
    if _is_exact(result):
        subject = f"the {model_name(result)}"
    elif logged:
        subject = "every plant that agrees with the logs and the error bounds"
    else:
        subject = "every plant within the stated intervals and error bounds"
    timing, estimator = timing_of(problem, result.model), estimator_of(result.model)
    subject += timing.clause(problem.controller is not None) + estimator.clause()
    subject += f", at its steps of {timing.step:g} s" * bool(timing.step)
    start = "starts in the certified set" + " after the warm-up" * bool(estimator.warm_up)
    kept = "ranges and the constraints" if problem.constraints else "ranges"
    sentences = [f"For {subject}, every trajectory that {start} stays within the {kept}{_ending(result)}."]
    if (seconds := result.certificate.manoeuvre_seconds) is not None:
        sentences.append(
            f"One from the box “start” stays within them too, and is in that set after {seconds:g} s."
        )
    elif problem.start is not None:
        sentences.append("The set holds the box “start”.")
    return " ".join(sentences)


def _ending(result: Result) -> str:
    certificate, design = result.certificate, result.design
    if safety_filter(result):
        return " for ever, whatever commands are proposed to the safety filter"
    if result.problem.tracked:
        return (
            ", whatever set points are asked for and whenever. Once they stay constant, it comes within the "
            "final error of its true rest and remains there"
        )
    if certificate.inner_level > 0:
        beside = design is not None and (design.centre != result.model.state_equilibrium).any()
        place = "the state at which the loop rests" if beside else "the equilibrium"
        return (
            f", ends up in the inner set around {place}, and comes within the final error of the equilibrium"
        )
    if certificate.final_error is None:
        return " and converges to the equilibrium"
    converges = design and design.law is None and certificate.witness and not certificate.witness.matrices
    end = "converges to a state of rest" if converges else "ends"
    return f" and {end} within the final error of the equilibrium"


def v_must_fall(result: Result) -> bool:
    """False where V only marks a set: with set points, and for a safety filter."""
    return result.design is not None and not (result.problem.tracked or safety_filter(result))


def to_check(result: Result) -> list[str]:
    """The few assumptions that only the user can make sure of."""
    problem, model = result.problem, result.model
    timing, estimator = timing_of(problem, model), estimator_of(model)
    if _is_exact(result):
        checks = [f"Your plant behaves exactly like the {model_name(result)}."]
    elif problem.has_stated_bounds or not _rests_on_logs(result):
        checks = ["Your plant keeps to the bounds and intervals that you stated."]
    else:
        checks = [
            "The error bounds are only estimated. Check them on a fresh log, with ddneural verify --log."
        ]
    if biases := ", ".join(
        f"{u} ±{b:.3g}" for u, b in zip(model.inputs, model.bias_bound(problem), strict=True) if b
    ):
        rates = ", ".join(f"{u} {r:.3g}" for u, r in zip(model.inputs, model.bias_rate, strict=True) if r)
        drifts = f", drifts by at most {rates} a second" * bool(rates)
        checks.append(f"The bias is within {biases}{drifts}, and steps only once the loop has settled.")
    checks.append(timing.assumptions(noisy=bool(estimator.reading_noise.any()))[0])
    when = f", after {estimator.warm_up} updates of the observer within the ranges" * bool(estimator.warm_up)
    memory = ", and with zero memory" * bool(problem.memory_keys)
    checks += ["Every command goes through the filter."] * bool(safety_filter(result))
    return [*checks, f"The controller takes over only where certified_set.onnx says “inside”{when}{memory}."]


def not_claimed(result: Result) -> list[str]:
    problem = result.problem
    gaps = ["Anything about a start outside the certified set."]
    if not _rests_on_logs(result):
        gaps.append("That the real plant obeys the given equations, within any stated intervals and bounds.")
    elif _is_exact(result):
        gaps.append(
            "That the real plant behaves like the identified model. To cover the error of the fit, "
            'give error bounds or set uncertainty = "estimate" in [model].'
        )
    else:
        gaps.append("That the error bounds hold on the real plant, above all where the logs did not go.")
    gaps += timing_of(problem, result.model).not_claimed() + estimator_of(result.model).not_claimed()
    if safety_filter(result):
        gaps.append("That the state comes to rest, or that any command is passed unchanged.")
    elif problem.tracked:
        gaps.append("How soon a set point is reached, and by how much it is overshot.")
    elif result.certificate.inner_level > 0:
        gaps.append(f"Convergence to the equilibrium itself: {_what_keeps_it_off(result)}.")
    gaps.append("The volumes, the reach and everything simulated on this page, which are estimates.")
    return gaps


def _what_keeps_it_off(result: Result) -> str:
    causes = []
    if result.certificate.scope != "nominal":
        causes.append("the errors can keep the state moving near it")
    elif result.model.drift != "removed":
        causes.append("the plant need not rest exactly there")
    if result.model.frictions:
        causes.append("friction can hold the state beside it")
    if result.design is not None and (result.design.centre != result.model.state_equilibrium).any():
        causes.append("your controller rests beside it")
    return "; ".join(causes) or "the proof ends at the inner set"


def equation(result: Result, state: int) -> str:
    """The right-hand side of one state's equation, for a model from a library."""
    parts = []
    for term, value in zip(result.model.terms, result.model.coefficients[state], strict=True):
        factor = f"({term.text})" if term.expression.kind in ("+", "-", "negate") else term.text
        size = f"{abs(value):.5g}"
        product = size if factor == "1" else factor if abs(value) == 1 else f"{size} · {factor}"
        if value:
            parts.append(f"{'−' if value < 0 else '+'} {product}")
    return " ".join(parts).removeprefix("+ ") or "0"


def model_name(result: Result) -> str:
    return "identified model" if _rests_on_logs(result) else "given model"


def _is_exact(result: Result) -> bool:
    return result.model.uncertainty is None


def _rests_on_logs(result: Result) -> bool:
    return bool(result.logs) or result.problem.needs_logs


def _percent(share: float) -> str:
    return f"{share:.0%}" if share >= 0.1 else f"{100 * share:.2g}%"
