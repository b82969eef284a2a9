"""Angles that can cross the cut of their wrap while every reading stays within the ranges.

The observer's window then holds a jump of a whole turn, which is no motion of the plant. The exports either
take the jump out, for an angle that is `followed`, or give no estimate, so that the warm-up starts anew.
"""

from dataclasses import replace

import numpy as np

from ddneural.algebra import Array
from ddneural.problem import Problem
from ddneural.proof.angle_windows import TURN, acting_terms, aperiodic_term, wrap_rounding
from ddneural.system.model import Model
from ddneural.system.observer import Observer
from ddneural.system.timing import Timing, timing_of


def timing_with(problem: Problem, model: Model, observer: Observer) -> Timing:
    """The loop's timing under an observer that need not be the model's yet."""
    return replace(timing_of(problem, model), predicts=observer.predicts)


def measured_angles(problem: Problem, observer: Observer) -> list[int]:
    return [i for i, state in enumerate(problem.states.values()) if state.angle and i in observer.measured]


def largest_steps(problem: Problem, model: Model, observer: Observer) -> Array:
    """How far a reading of each angle can be from the one before, but for whole turns."""
    timing = timing_with(problem, model, observer)
    return observer.residuals.speeds * (timing.period + timing.jitter) + 2 * _reading_error(problem, model)


def crossing_angles(problem: Problem, model: Model, observer: Observer) -> list[int]:
    """Those whose next reading, or whose estimate, can lie past the gap between the ends of the range."""
    ahead = timing_with(problem, model, observer).lead * observer.residuals.speeds
    reach = np.maximum(largest_steps(problem, model, observer), ahead + observer.error)
    spans = np.ptp(problem.ranges, axis=1) + 2 * _reading_error(problem, model) + reach
    return [i for i in measured_angles(problem, observer) if spans[i] >= TURN]


def is_cyclic(model: Model, angle: int) -> bool:
    """Whether the plant moves alike at every value of this state, as a rotor does and a pendulum does not."""
    return not any(model.states[angle] in term.names for term in acting_terms(model))


def can_follow(model: Model, observer: Observer, angle: int) -> bool:
    """Then what the observer misses does not depend on the angle, and keeps its bounds beyond the range."""
    return is_cyclic(model, angle) and not observer.dynamics[:, angle].any()


def window_ranges(problem: Problem, model: Model, observer: Observer) -> Array:
    """Where the state is during a window. A followed angle counts on from the turn of its newest reading."""
    ahead = timing_with(problem, model, observer).lead * observer.residuals.speeds
    travel = (observer.warm_up + 1) * largest_steps(problem, model, observer) + ahead
    followed = np.isin(np.arange(len(travel)), observer.followed)
    return problem.ranges + np.outer(np.where(followed, travel, 0.0), (-1.0, 1.0))


def aliasing_flaw(problem: Problem, model: Model) -> str | None:
    """Why the readings of an angle would not tell a crossing of the cut from a motion within the range."""
    if (observer := model.observer) is None:
        return None
    steps = largest_steps(problem, model, observer)
    for i in crossing_angles(problem, model, observer):
        if not steps[i] < TURN / 2 and not aperiodic_term(model, model.states[i]):
            return (
                f"the reading of {model.states[i]} can change by {steps[i]:.3g} rad between two updates, "
                "which is half a turn or more, so the observer cannot tell which way it went; shorten "
                "deployment.period, or narrow the range of its speed"
            )
    return None


def _reading_error(problem: Problem, model: Model) -> Array:
    return np.asarray(model.bounds.noise + wrap_rounding(np.abs(problem.ranges).max(axis=1)))
