"""A result in plain words, for the report and the command line."""

import decimal
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ddneural.result import Result

if TYPE_CHECKING:
    from ddneural.sims import Comparison

FURTHER_HELP = (
    "Check the equations, the equilibrium and any warnings first. "
    "To find which demand is too much, leave out any [deployment], then any error bounds, and run again."
)
LQR_CAVEAT = "LQR's volume is only what one V proves; LQR may well work from more states."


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
        trained = baseline.design is not None and baseline.design.lyapunov.network.layers
        note = (
            f"{_percent(theirs / box)} of the ranges, by "
            f"{'a briefly trained' if trained else 'one quadratic'} V"
        )
        figures.append(KeyFigure("LQR's volume", f"{theirs:.4g}", note))
    elif baseline is not None:
        figures.append(KeyFigure("LQR's volume", "none", "no proof was found"))
    figures.append(
        KeyFigure(
            "Decay rate", f"{rounded(certificate.decay_rate, 3, up=False):g} /s", "V falls at least this fast"
        )
    )
    if certificate.inner_level > 0 and volume > 0:
        share = _percent(certificate.inner_volume / volume)
        figures.append(KeyFigure("Inner volume", f"{certificate.inner_volume:.3g}", f"{share} of the set"))
    if period := result.slowest_period:
        rate = f"{rounded(1 / period, 3, up=True):g} Hz"
        figures.append(KeyFigure("Slowest control rate", rate, "by a separate proof, for a set of its own"))
    return figures


def lqr_settling(comparison: "Comparison") -> str:
    """From how much of the certified set LQR settles in simulation. Needs starts in that set."""
    settled = comparison.lqr.settled[comparison.certified_starts]
    return (
        f"In simulation, LQR settles from {settled.sum()} of {len(settled)} starts "
        f"in the certified set ({settled.mean():.0%})."
    )


def lqr_performance(comparison: "Comparison") -> str:
    """LQR's settling time and cost beside the neural controller's; empty if no start lets both settle."""
    ours, theirs = comparison.neural, comparison.lqr
    if theirs.settling_time is None:
        return ""
    return (
        f"Where both settle, LQR takes {theirs.settling_time:.3g} s at a cost of {theirs.cost:.3g}, "
        f"and the neural controller {ours.settling_time:.3g} s at a cost of {ours.cost:.3g}."
    )


def claim(result: Result) -> str:
    """What a certified result proves, in one sentence."""
    problem, logged = result.problem, _rests_on_logs(result)
    if result.model.uncertainty is None:
        subject = "the identified model" if logged else "the given model"
    elif logged:
        subject = "every plant that agrees with the logs and the error bounds"
    else:
        subject = "every plant within the stated intervals and error bounds"
    if (deployment := problem.deployment) is not None:
        period, delay = f"{deployment.period:g}", f"up to {deployment.delay:g}"
        if deployment.jitter is not None:
            spread = f" ± {deployment.jitter:g}" if deployment.jitter else ""
            period, delay = period + spread, f"{deployment.delay:g}{spread}"
        elif problem.step is not None:
            delay = f"{deployment.delay:g}"
        subject += f", with the controller running in float32 every {period} s and acting {delay} s late"
    if problem.step is not None:
        subject += f", at its steps of {problem.step:g} s"
    end = "converges to the equilibrium"
    if result.certificate.inner_level > 0:
        end = "ends up in the small inner set around the equilibrium and remains there"
    return (
        f"For {subject}, every trajectory that starts in the certified set stays within the ranges and {end}."
    )


def not_claimed(result: Result) -> list[str]:
    problem = result.problem
    gaps = ["Anything about a start outside the certified set."]
    if not _rests_on_logs(result):
        gaps.append("That the real plant obeys the given equations, within any stated intervals and bounds.")
    elif result.model.uncertainty is None:
        gaps.append(
            "That the real plant behaves like the identified model. To cover the error of the fit, "
            'give error bounds or set uncertainty = "estimate" in [model].'
        )
    else:
        gaps.append("That the error bounds hold on the real plant, above all where the logs did not go.")
    if problem.deployment is None:
        gaps.append("That this set holds under sampling, delay or rounding. Add [deployment] to cover them.")
    if result.certificate.inner_level > 0:
        gaps.append("Convergence to the equilibrium itself: the errors can keep the state moving near it.")
    gaps.append("The volumes and everything simulated on this page, which are estimates from samples.")
    return gaps


def equation(result: Result, state: int) -> str:
    """The right-hand side of one state's equation. With a mass matrix, it holds the other derivatives."""
    model, force = result.model, _force(result, state)
    row = {entry.column: entry.term.text for entry in model.mass if entry.row == state}
    if not row:
        return force
    own = row.pop(state, None)
    rest = force + "".join(f" − ({factor}) · {model.states[j]}′" for j, factor in row.items())
    return f"whatever makes {rest} = 0" if own is None else f"({rest}) / ({own})"


def _force(result: Result, state: int) -> str:
    parts = []
    for term, value in zip(result.model.terms, result.model.coefficients[state], strict=True):
        factor = f"({term.text})" if term.expression.kind in ("+", "-", "negate") else term.text
        size = f"{abs(value):.5g}"
        product = size if factor == "1" else factor if abs(value) == 1 else f"{size} · {factor}"
        if value:
            parts.append(f"{'−' if value < 0 else '+'} {product}")
    return " ".join(parts).removeprefix("+ ") or "0"


def rounded(value: float, digits: int, up: bool) -> float:
    """Round in the direction in which a proved bound stays true."""
    context = decimal.Context(digits, decimal.ROUND_CEILING if up else decimal.ROUND_FLOOR)
    return float(context.create_decimal(repr(float(value))))


def _rests_on_logs(result: Result) -> bool:
    return bool(result.logs) or result.problem.needs_logs


def _percent(share: float) -> str:
    return f"{share:.0%}" if share >= 0.1 else f"{100 * share:.2g}%"
