"""From trajectory logs to a certified neural controller.

Names are imported on first use, so that `import ddneural` and the command line start at once.
"""

import importlib
from typing import TYPE_CHECKING

from ddneural.errors import DdneuralError, InputError

if TYPE_CHECKING:
    from ddneural.api import (
        experiment,
        identify,
        inspect,
        load,
        load_problem,
        package,
        plots,
        save,
        simulate,
        synthesize,
        verify,
    )
    from ddneural.problem import Problem
    from ddneural.proof.certificate import Certificate
    from ddneural.result import Result, Verification

__all__ = [
    "Certificate",
    "DdneuralError",
    "InputError",
    "Problem",
    "Result",
    "Verification",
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

_HOMES = {
    "Certificate": "proof.certificate",
    "Problem": "problem",
    "Result": "result",
    "Verification": "result",
}


def __getattr__(name: str) -> object:
    if name not in __all__:
        raise AttributeError(f"module 'ddneural' has no attribute {name!r}")
    return getattr(importlib.import_module(f"ddneural.{_HOMES.get(name, 'api')}"), name)


def __dir__() -> list[str]:
    return __all__
