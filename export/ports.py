"""Which functions a result exports. Every writer works from this list, and asks nothing more of the loop."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from ddneural.export.embedded.routines import Float32Function
from ddneural.export.functions.certified_set import (
    CertifiedSetFunction,
    FilterSetFunction,
    HandOverFunction,
    LyapunovFunction,
)
from ddneural.export.functions.controller import ControllerFunction
from ddneural.export.functions.law import LawFunction, law_claims
from ddneural.export.functions.model import ModelFunction
from ddneural.export.functions.observer import ObserverFunction
from ddneural.export.functions.safety_filter import FilterFunction
from ddneural.export.interface import Float64Function, required_design
from ddneural.proof.filtering.part import filter_of
from ddneural.result import Result


@dataclass(frozen=True)
class Ports:
    """Each function of `float64` has a CasADi file. Each of `float32` has an ONNX file and a part of the C.

    `claims` is what the model and the ports add to certificate.json, even if there is no controller.
    """

    float64: Sequence[Float64Function]
    float32: Sequence[Float32Function]
    claims: dict[str, Any]

    @classmethod
    def of(cls, result: Result, uncertified: bool = False) -> "Ports":
        """Without a proof there is only the model, unless `uncertified` asks for the last candidate too."""
        model, certified = ModelFunction(result), result.certificate.certified
        observers = [ObserverFunction(result)] if result.model.observer else []
        claims = {key: value for part in (model, *observers) for key, value in part.claims.items()}
        claims |= law_claims(result.problem)
        if result.design is None or not (certified or uncertified):
            return cls([model] if result.model.terms else [], [], claims)
        controller, test = _controller_and_test(result)
        tests = [test] if certified else []
        filters = [FilterFunction(result)] if isinstance(test, FilterSetFunction) else []
        return cls(
            [model, controller, LyapunovFunction(result), *observers, *filters],
            [controller, *tests, *observers, *filters],
            claims,
        )


def controller_of(result: Result) -> ControllerFunction | LawFunction:
    return _controller_and_test(result)[0]


def _controller_and_test(result: Result) -> tuple[ControllerFunction | LawFunction, CertifiedSetFunction]:
    if law := required_design(result).law:
        return LawFunction(result, law), HandOverFunction(result, law)
    safety_filter = filter_of(result.design, result.certificate.witness)
    test = FilterSetFunction(result, safety_filter) if safety_filter else CertifiedSetFunction(result)
    return ControllerFunction(result, test), test
