"""What the exports say of themselves."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ddneural.algebra import Array
from ddneural.export.embedded.routines import rounded_inward
from ddneural.proof.angle_windows import reported_ranges
from ddneural.proof.float32 import float32_error
from ddneural.result import Result
from ddneural.system.design import Design

_METADATA = (
    "status",
    "scope",
    "states",
    "inputs",
    "ranges",
    "limits",
    "equilibrium",
    "wrapped_angles",
    "deployment",
    "level",
    "periodic_angles",
    "signals",
    "step",
    "sensors",
    "warm_up",
    "estimate_ahead",
    "estimate_error",
    "estimate_level",
    "set_points",
    "slew",
)


def metadata(claims: Mapping[str, Any]) -> dict[str, Any]:
    return {key: claims[key] for key in _METADATA if key in claims}


def headline(result: Result) -> str:
    """One sentence for the top of an export. It holds none of the user's text."""
    if result.certificate.certified:
        return f"Certified, scope {result.certificate.scope}; certificate.json says for which states."
    return "NOT CERTIFIED: nothing is proved about this controller."


def output_error(design: Design) -> Array:
    """The float32 error bound, rounded up to float32 so that every machine arrives at the same number."""
    error = float32_error(design.controller, reported_ranges(design.problem, design.model))
    return np.where(np.isfinite(error), rounded_inward(np.column_stack([error, error]))[:, 0], np.inf)
