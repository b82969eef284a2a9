"""What a problem asks beyond a region about its equilibrium. None of it is dropped in silence."""

from collections.abc import Collection, Sequence
from typing import Protocol

import numpy as np

from ddneural.problem import Problem
from ddneural.proof.certificate import Witness
from ddneural.system.design import Design
from ddneural.system.memory import remembers

LAW = "a controller with memory"
"""Stands beside the problem's keys if `Design.law` is what runs."""


class Covering(Protocol):
    def proves(self) -> Collection[str]: ...

    def bears(self) -> Collection[str]: ...


def unproved_key(problem: Problem) -> str | None:
    """Why no witness could cover the problem. This is told before any training."""
    if "bias" in problem.demands and not remembers(problem):
        return (
            "a bias is proved only for a controller with memory; give a state set_points, such as "
            "[0, 0], for integral action, or state the force that the bias makes as a disturbance"
        )
    return None


def uncovered_key(design: Design, witness: Witness, methods: Sequence[Covering]) -> str | None:
    """Each demand must be proved by one of the methods, and must leave the claims of the others true."""
    # A manoeuvre is only allowed, for the sake of `start`. A tolerance is compared with the final errors.
    asked = [key for key in design.problem.demands if key not in ("synthesis.manoeuvre", "tolerance")]
    claimed = {
        "bias": design.model.bounds.bias,
        LAW: design.law,
        "final_input_error": witness.final_input_error,
        "manoeuvre_seconds": witness.manoeuvre_seconds,
    }
    asked += [key for key, value in claimed.items() if value is not None]
    for key in asked:
        if not any(key in method.proves() for method in methods):
            return f"this proof does not cover {key}"
    for method in methods:
        for key in (key for key in asked if key not in {*method.proves(), *method.bears()}):
            beside = next((other for other in asked if other in method.proves()), "this kind of loop")
            return f"no proof covers {key} together with {beside}"
    return None


def tolerance_flaw(problem: Problem, witness: Witness) -> str | None:
    """The first signal whose proved final error exceeds its tolerance."""
    n, m = len(problem.states), len(problem.inputs)
    # With no final error and no further part, the claim is convergence to the equilibrium itself.
    unstated = np.full(n, np.inf if witness.parts else 0.0)
    errors = np.concatenate(
        [
            unstated if witness.final_error is None else witness.final_error,
            np.full(m, np.inf) if witness.final_input_error is None else witness.final_input_error,
        ]
    )
    for name, error, most in zip((*problem.states, *problem.inputs), errors, problem.tolerances, strict=True):
        if not error <= most:
            return f"the final error of {name} is proved only within {error:.3g}; its tolerance is {most:g}"
    return None
