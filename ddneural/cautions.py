"""What a user must hear before the word "certified": the ways in which a true proof can still mislead."""

from collections.abc import Sequence
from dataclasses import replace

from ddneural.result import Result
from ddneural.runs import Run

_NEVER_ENGAGES = (
    "The exported controller can never engage: the observer's error is so large that no estimate shows the "
    'state to be in the certified set, so certified_set.onnx never says "inside".'
)


def with_cautions(result: Result, runs: Sequence[Run]) -> Result:
    """The result with those warnings first that limit what its certificate is worth."""
    witness = result.certificate.witness
    if witness is None or result.model.observer is None or witness.estimate_level > 0:
        return result
    return replace(result, warnings=(_NEVER_ENGAGES, *result.warnings))
