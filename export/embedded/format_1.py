"""What format 1 wrote differently, so that its folders can still be compared with their exports.

The ONNX metadata and the C header follow the claims, so they need nothing of their own here.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ddneural.export.embedded.onnx_file import FLOAT, OnnxGraph

_CLAIMS = (
    *("status", "reason", "failed_at", "scope", "states", "inputs", "level", "inner_level", "volume"),
    *("volume_error", "inner_volume", "decay_rate", "final_error", "ranges", "limits", "equilibrium"),
    *("wrapped_angles", "deployment", "slowest_period", "float32_error", "lqr_volume", "assumptions"),
    "warnings",
)


def claims_of_format_1(claims: Mapping[str, Any]) -> dict[str, Any]:
    """Those keys of today's certificate.json that format 1 had, whatever has been added since."""
    kept = {"format_version": 1} | {key: claims[key] for key in _CLAIMS if key in claims}
    if timing := claims["deployment"]:
        kept["deployment"] = {key: timing[key] for key in ("period", "delay")}
    return kept


class OnnxGraphOfFormat1(OnnxGraph):
    """With IsNaN, And and Gather, on which OpenCV fails."""

    def test(self, probe: str) -> str:
        return self.node("IsNaN", probe)

    def choose(self, test: str, value: str, fallback: str) -> str:
        return self.node("Where", test, fallback, value)

    def pick(self, vector: str, index: int) -> str:
        return self.node("Gather", vector, self.constant([index], np.int64), axis=1)

    def both(self, first: str, second: str) -> str:
        return self.node("Cast", self.node("And", first, second), to=FLOAT)
