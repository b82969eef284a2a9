"""The process in which dReal runs: it has no time limit, holds the interpreter and can crash.

Requests come pickled on standard input and replies go pickled to standard output, one for one.
"""

import ctypes
import operator
import os
import pickle
import signal
import sys
from collections.abc import Sequence
from typing import Any

import dreal

from ddneural.prover.dreal_formula import Step, Translator, Undefined, most_used_coordinates

_RELATIONS = {"<": operator.lt, "<=": operator.le, "=": operator.eq, ">=": operator.ge}
_PR_SET_PDEATHSIG = 1

Bounds = Sequence[Sequence[float]]
Constraints = Sequence[tuple[int, str]]


def solve(steps: Sequence[Step], constraints: Constraints, box: Bounds, precision: float) -> tuple[str, Any]:
    """("unsat", None), or ("delta-sat", the middle of dReal's box)."""
    translator = Translator(box, most_used_coordinates(steps, box))
    forms = translator.forms(steps)
    formulas = [_RELATIONS[relation](translator.expression(forms[at]), 0.0) for at, relation in constraints]
    config = dreal.Config()
    config.precision = precision
    context = dreal.Context()
    context.config = config
    for variable, low, high in translator.ranges:
        context.DeclareVariable(variable)
        context.SetInterval(variable, low, high)
    for formula in formulas:
        context.Assert(formula)
    model = context.CheckSat()
    return ("unsat", None) if model is None else ("delta-sat", translator.point(model))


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
    reply: tuple[str, Any] = ("ready", None)
    while True:
        pickle.dump(reply, replies)
        replies.flush()
        try:
            action, *arguments = pickle.load(sys.stdin.buffer)
        except EOFError:
            return
        try:
            reply = solve(*arguments) if action == "solve" else enclose(*arguments)
        except Undefined:
            reply = ("undefined", None)


if __name__ == "__main__":
    main()
