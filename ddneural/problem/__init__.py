"""What the user asks for: the problem's schema, and the file that states it."""

from ddneural.problem.schema import (
    Data,
    Deployment,
    Guess,
    Input,
    Interval,
    ModelSettings,
    Problem,
    Scope,
    Signal,
    State,
    Synthesis,
    TimeUnit,
    parse_problem,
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
