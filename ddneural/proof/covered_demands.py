"""What a problem asks beyond a region about its equilibrium. None of it is dropped in silence."""

from collections.abc import Collection, Sequence
from typing import Protocol

import numpy as np

from ddneural.problem import Problem
from ddneural.proof.certificate import Witness
from ddneural.system.design import Design

LAW = "a controller with memory"
"""Stands beside the problem's keys if `Design.law` is what runs."""


class Covering(Protocol):
    @property
    def design(self) -> Design: ...

    @property
    def witness(self) -> Witness: ...

    def proves(self) -> Collection[str]: ...

    def bears(self) -> Collection[str]: ...


def uncovered_key(design: Design, witness: Witness, methods: Sequence[Covering]) -> str | None:
    """Each demand must be proved by a method that is asked it, and borne by the others that are."""
    asked = [_asked(method.design, method.witness) for method in methods]
    for key in _asked(design, witness):
        if not any(key in method.proves() and key in own for method, own in zip(methods, asked, strict=True)):
            return f"this proof does not cover {key}"
    for method, own in zip(methods, asked, strict=True):
        for key in (key for key in own if key not in {*method.proves(), *method.bears()}):
            beside = next((other for other in own if other in method.proves()), "this kind of loop")
            return f"no proof covers {key} together with {beside}"
    return None


def _asked(design: Design, witness: Witness) -> list[str]:
    # A manoeuvre is only allowed, for the sake of `start`. A tolerance is compared with the final errors.
    keys = [key for key in design.problem.demands if key not in ("synthesis.manoeuvre", "tolerance")]
    claimed = {
        "bias": design.model.bounds.bias,
        LAW: design.law,
        "final_input_error": witness.final_input_error,
        "manoeuvre_seconds": witness.manoeuvre_seconds,
    }
    return keys + [key for key, value in claimed.items() if value is not None]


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
