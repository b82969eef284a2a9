"""The process in which dReal runs: it has no time limit, holds the interpreter and can crash.

Requests come pickled on standard input and replies go pickled to standard output, one for one.
"""

import ctypes
import math
import operator
import os
import pickle
import signal
import sys
from collections.abc import Sequence
from typing import Any

import dreal

from ddneural.proof.dreal.centred_forms import Centred, centred_forms, span
from ddneural.proof.dreal.formula import Step, Translator, Undefined, exact, finite, most_used_coordinates

_RELATIONS = {"<": operator.lt, "<=": operator.le, "=": operator.eq, ">=": operator.ge}
_PR_SET_PDEATHSIG = 1

Bounds = Sequence[Sequence[float]]
Constraints = Sequence[tuple[int, str]]


def solve(steps: Sequence[Step], constraints: Constraints, box: Bounds, precision: float) -> tuple[str, Any]:
    """("unsat", None), or ("delta-sat", the middle of dReal's box)."""
    translator = Translator(box, most_used_coordinates(steps, box))
    forms = translator.forms(steps)
    formulas = [_RELATIONS[relation](translator.expression(forms[at]), 0.0) for at, relation in constraints]
    model = _check(translator.ranges, formulas, precision)
    return ("unsat", None) if model is None else ("delta-sat", translator.point(model))


def solve_centred(
    steps: Sequence[Step], constraints: Constraints, box: Bounds, precision: float
) -> tuple[str, Any]:
    """`solve` for quadratics that every solution of the constraints satisfies too.

    With "delta-sat" come dReal's point and, for each variable, how much cutting it may help.
    """
    variables = [dreal.Variable(f"t{i}") for i in range(len(box))]
    relations, forms, formulas = dict(constraints), [], []
    for place, form in enumerate(centred_forms(steps, box)):
        forms.append(form)
        # To leave a constraint out only adds solutions.
        if form is not None and (relation := relations.get(place)) in ("<=", ">="):
            formulas.append(_relaxed(form, 1.0 if relation == "<=" else -1.0, variables))
            if form.range.lb() > 0.0 if relation == "<=" else form.range.ub() < 0.0:
                break  # dReal will need no more than this one
    model = _check([(variable, -1.0, 1.0) for variable in variables], formulas, precision)
    if model is None:
        return "unsat", None
    point = [
        (low + high) / 2 + (high - low) / 2 * model[variable].mid()
        for variable, (low, high) in zip(variables, box, strict=True)
    ]
    bent = [forms[at] for kind, places, *_ in steps[: len(forms)] if kind != "sum" for at in places]
    gains = [sum(f.terms[i,].mag() for f in bent if f and (i,) in f.terms) for i in range(len(box))]
    return "delta-sat", (point, gains)


def _relaxed(form: Centred, sign: float, variables: Sequence[Any]) -> Any:
    """A formula that sign · value ≤ 0 implies. It is scaled to order one, so that δ means the same anywhere.

    Its terms are distinct and its numbers are doubles, which leaves dReal nothing to fold.
    """
    scale = exact(sign / max(form.range.mag(), 1e-300))
    constant, total = scale * form.rest, dreal.Expression(0.0)
    for monomial, coefficient in form.terms.items():
        scaled = finite(scale * coefficient)
        middle = scaled.mid() if monomial else 0.0
        constant = constant + (scaled - middle) * span(monomial)
        total = total + middle * math.prod((variables[i] for i in monomial), start=dreal.Expression(1.0))
    return total + finite(constant).lb() <= 0.0


def _check(ranges: Sequence[tuple[Any, float, float]], formulas: Sequence[Any], precision: float) -> Any:
    config = dreal.Config()
    config.precision = precision
    context = dreal.Context()
    context.config = config
    for variable, low, high in ranges:
        context.DeclareVariable(variable)
        context.SetInterval(variable, low, high)
    for formula in formulas:
        context.Assert(formula)
    return context.CheckSat()


def enclose(steps: Sequence[Step], constraints: Constraints, point: Sequence[float]) -> tuple[str, Any]:
    """("enclosed", the bounds of each constraint's expression at the point)."""
    forms = Translator([(value, value) for value in point], {}).forms(steps)
    return "enclosed", [(forms[at].constant.lb(), forms[at].constant.ub()) for at, _ in constraints]


def main() -> None:
    if sys.platform == "linux":
        # Otherwise a parent that is killed would leave dReal searching for hours.
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # whatever dReal prints stays out of the replies
    actions: dict[str, Any] = {"solve": solve, "solve_centred": solve_centred, "enclose": enclose}
    reply: tuple[str, Any] = ("ready", None)
    while True:
        pickle.dump(reply, replies)
        replies.flush()
        try:
            action, *arguments = pickle.load(sys.stdin.buffer)
        except EOFError:
            return
        try:
            reply = actions[action](*arguments)
        except Undefined:
            reply = ("undefined", None)


if __name__ == "__main__":
    main()
