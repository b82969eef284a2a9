"""A result's ONNX files, on one state a row."""

from functools import cached_property
from pathlib import Path

import numpy as np

from ddneural.algebra import Array
from ddneural.export.embedded.metadata import output_error
from ddneural.result import Result
from ddneural.sims.initial_states import certified_design
from ddneural.sims.runtimes import onnx_certified_set, onnx_controller


class Exports:
    def __init__(self, result: Result, folder: Path) -> None:
        self.result, self.folder, self._design = result, folder, certified_design(result)
        self.control = onnx_controller(folder, result.problem)
        self.inside = onnx_certified_set(folder, result.problem)

    def unrounded_control(self, states: Array) -> Array:
        """The stored weights' answer, wherever the export is within its float32 bound of that."""
        exported = self.control(states)
        exact = np.clip(self._design.controller(states), *self.result.problem.limits.T)
        return np.where(np.abs(exported - exact) <= self._rounding, exact, exported)

    @cached_property
    def _rounding(self) -> Array:
        return output_error(self._design)
