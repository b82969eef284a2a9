"""What the user asks for: the problem's schema, and the file that states it."""

from ddneural.problem.schema import Problem, Scope, parse_problem
from ddneural.problem.tables import (
    Data,
    Deployment,
    Guess,
    Input,
    Interval,
    ModelSettings,
    Signal,
    State,
    Synthesis,
    TimeUnit,
)

__all__ = [
    "Data",
    "Deployment",
    "Guess",
    "Input",
    "Interval",
    "ModelSettings",
    "Problem",
    "Scope",
    "Signal",
    "State",
    "Synthesis",
    "TimeUnit",
    "parse_problem",
]
