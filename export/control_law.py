"""The controller as every export computes it."""

from typing import Protocol

import numpy as np

from ddneural.algebra import Array, Value
from ddneural.proof.rounding.policies import ClippingAlgebra, ClippingNumpy, exported_command
from ddneural.system.networks import Controller
from ddneural.system.policy import Policy


class ExportAlgebra(ClippingAlgebra, Protocol):
    def finite_or(self, value: Value, fallback: Array) -> Value:
        """Each component, or its fallback if it is NaN or infinite."""


class NumpyExport(ClippingNumpy):
    def finite_or(self, value: Value, fallback: Array) -> Value:
        return np.where(np.isfinite(value), value, fallback[:, None])


def resting_input(controller: Controller | Policy, limits: Array) -> Array:
    resting = controller.equilibrium if isinstance(controller, Policy) else controller.saturation.equilibrium
    held: Array = np.clip(resting, limits[:, 0], limits[:, 1])
    return held


def defined_command(algebra: ExportAlgebra, controller: Controller | Policy, state: Value) -> Value:
    """u before its last clip. Beyond the ranges a law may overflow or have no value, and then gives u*."""
    if not isinstance(controller, Policy):
        return controller.evaluate(algebra, state)
    command = exported_command(algebra, controller, state)
    return algebra.finite_or(command, resting_input(controller, controller.limits))


def float64_control(algebra: ExportAlgebra, controller: Controller | Policy, state: Value) -> Value:
    """A trained controller's tanh keeps it within the limits in float64, so only a policy is clipped."""
    command = defined_command(algebra, controller, state)
    return algebra.clip(command, controller.limits) if isinstance(controller, Policy) else command
