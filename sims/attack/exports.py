"""A result's ONNX files, on one state a row."""

from collections.abc import Callable
from functools import cached_property, partial
from pathlib import Path

import numpy as np

from ddneural.algebra import Array
from ddneural.export.embedded.metadata import output_error
from ddneural.result import Result
from ddneural.sims.closed_loop.loop_settings import controller_of
from ddneural.sims.initial_states import certified_design, may_take_over
from ddneural.sims.integrate import Mask
from ddneural.sims.runtimes import onnx_certified_set


class Exports:
    """Without a `folder`, the stored design stands in for them."""

    def __init__(self, result: Result, folder: Path | None) -> None:
        self.result, self.folder, self._design = result, folder, certified_design(result)
        self.inside: Callable[[Array, Array], Mask] = (
            partial(may_take_over, result) if folder is None else onnx_certified_set(folder, result.problem)
        )

    @cached_property
    def control(self) -> Callable[[Array], Array]:
        """Of a controller without memory."""
        return controller_of(self._design, self.folder)

    def unrounded_control(self, states: Array) -> Array:
        """The stored weights' answer, wherever the export is within its float32 bound of that."""
        exported = self.control(states)
        exact = np.clip(self._design.controller(states), *self.result.problem.limits.T)
        return np.where(np.abs(exported - exact) <= self._rounding, exact, exported)

    @cached_property
    def _rounding(self) -> Array:
        return output_error(self._design)
