"""What a result claims, as the plain data of certificate.json."""

from collections.abc import Iterable
from dataclasses import asdict
from typing import Any

import numpy as np

from ddneural.algebra import Array
from ddneural.export.embedded.format_1 import claims_of_format_1
from ddneural.export.embedded.metadata import output_error
from ddneural.export.ports import Ports
from ddneural.export.stored.storage import FORMAT_VERSION
from ddneural.export.stored.values import plain
from ddneural.export.wrapping import aperiodic_term
from ddneural.problem import Problem, State
from ddneural.proof.angle_windows import TURN, window_starts
from ddneural.result import Result


def summary(result: Result, version: int = FORMAT_VERSION) -> dict[str, Any]:
    """The claims, as a folder of that format version states them."""
    problem, model, certificate = result.problem, result.model, result.certificate
    witness, baseline, windows = certificate.witness, result.baseline, window_starts(problem, model)
    claims = {
        "format_version": version,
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
        "final_error": _by_name(model.states, certificate.final_error),
        "ranges": _by_name(model.states, problem.ranges),
        "limits": {name: entry.limits for name, entry in problem.inputs.items()},
        "equilibrium": _by_name(
            model.states + model.inputs, np.concatenate([model.state_equilibrium, model.input_equilibrium])
        ),
        "wrapped_angles": {name: (start, start + TURN) for name, start in windows.items()},
        "periodic_angles": [name for name in windows if not aperiodic_term(model, name)],
        "signals": _signals(problem),
        "deployment": problem.deployment.model_dump() if problem.deployment else None,
        "slowest_period": result.slowest_period,
        "float32_error": _by_name(model.inputs, output_error(result.design) if result.design else None),
        "lqr_volume": baseline.certificate.volume if baseline else None,
        "assumptions": certificate.assumptions,
        "warnings": result.warnings,
        "logs": [asdict(log) for log in result.logs],
    }
    if version >= 3:
        claims["extrapolated"] = result.extrapolated
        claims["final_input_error"] = _by_name(model.inputs, certificate.final_input_error)
        claims["manoeuvre_seconds"] = certificate.manoeuvre_seconds
    claims |= Ports.of(result).claims
    return claims_of_format_1(plain(claims)) if version == 1 else dict(plain(claims))


def _signals(problem: Problem) -> dict[str, Any]:
    """How each signal comes from its column of the logs. A state that is not measured has no column."""
    return {
        name: {
            "column": None if isinstance(signal, State) and not signal.measured else signal.column or name,
            "scale": signal.scale,
            "offset": signal.offset,
        }
        for name, signal in (*problem.states.items(), *problem.inputs.items())
    }


def _by_name(names: Iterable[str], values: Array | None) -> dict[str, Any] | None:
    return None if values is None else dict(zip(names, values, strict=True))
