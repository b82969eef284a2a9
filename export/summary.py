"""What a result claims, as the plain data of certificate.json and of the exports' metadata."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from ddneural.algebra import Array
from ddneural.certificate import Result
from ddneural.design import Design
from ddneural.export.routines import rounded_inward
from ddneural.export.storage import FORMAT_VERSION, plain
from ddneural.export.wrapping import TURN, Wrap, reported_ranges
from ddneural.prover.float32 import float32_error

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
)


def summary(result: Result) -> dict[str, Any]:
    problem, model, certificate = result.problem, result.model, result.certificate
    witness, baseline, wrap = certificate.witness, result.baseline, Wrap.of(problem, model)
    windows = zip(model.states, wrap.wrapped, wrap.start, strict=True)
    claims = {
        "format_version": FORMAT_VERSION,
        "status": certificate.status,
        **({} if witness else {"reason": certificate.reason}),
        **({} if witness else {"failed_at": _by_name(model.states, certificate.failed_at)}),
        "scope": certificate.scope,
        "states": model.states,
        "inputs": model.inputs,
        "level": certificate.level,
        "inner_level": certificate.inner_level,
        "volume": certificate.volume,
        "volume_error": certificate.volume_error,
        "inner_volume": certificate.inner_volume,
        "decay_rate": certificate.decay_rate,
        "final_error": _by_name(model.states, witness.final_error if witness else None),
        "ranges": _by_name(model.states, problem.ranges),
        "limits": {name: entry.limits for name, entry in problem.inputs.items()},
        "equilibrium": _by_name(
            model.states + model.inputs, np.concatenate([model.state_equilibrium, model.input_equilibrium])
        ),
        "wrapped_angles": {name: (start, start + TURN) for name, wrapped, start in windows if wrapped},
        "deployment": problem.deployment.model_dump() if problem.deployment else None,
        "slowest_period": result.slowest_period,
        "float32_error": _by_name(model.inputs, output_error(result.design) if result.design else None),
        "lqr_volume": baseline.certificate.volume if baseline else None,
        "assumptions": certificate.assumptions,
        "warnings": result.warnings,
    }
    return dict(plain(claims))


def metadata(result: Result) -> dict[str, Any]:
    claims = summary(result)
    return {key: claims[key] for key in _METADATA}


def headline(result: Result) -> str:
    """One sentence for the top of an export. It holds none of the user's text."""
    if result.certificate.certified:
        return f"Certified, scope {result.certificate.scope}; certificate.json says for which states."
    return "NOT CERTIFIED: nothing is proved about this controller."


def output_error(design: Design) -> Array:
    """The float32 error bound, rounded up to float32 so that every machine arrives at the same number."""
    error = float32_error(design.controller, reported_ranges(design.problem, design.model))
    return np.where(np.isfinite(error), rounded_inward(np.column_stack([error, error]))[:, 0], np.inf)


def _by_name(names: Iterable[str], values: Array | None) -> dict[str, Any] | None:
    return None if values is None else dict(zip(names, values, strict=True))
