"""The steps of the job as plain functions. Each imports what is heavy only when it is called."""

from ddneural.api.arguments import load_problem
from ddneural.api.experimenting import experiment
from ddneural.api.folders import load, save
from ddneural.api.identifying import identify, inspect
from ddneural.api.packages import package
from ddneural.api.synthesizing import synthesize
from ddneural.api.verifying import verify
from ddneural.api.viewing import plots, simulate

__all__ = [
    "experiment",
    "identify",
    "inspect",
    "load",
    "load_problem",
    "package",
    "plots",
    "save",
    "simulate",
    "synthesize",
    "verify",
]
