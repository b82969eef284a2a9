"""Integrators for many trajectories at once, one a row."""

from collections.abc import Callable

from ddneural.algebra import Array

Dynamics = Callable[[Array, Array], Array]
"""(states, inputs) to derivatives, one point a row."""


def advance(dynamics: Dynamics, state: Array, control: Array, duration: float, steps: int) -> Array:
    """The classical Runge-Kutta method, with the input held."""
    h = duration / steps
    for _ in range(steps):
        k1 = dynamics(state, control)
        k2 = dynamics(state + h / 2 * k1, control)
        k3 = dynamics(state + h / 2 * k2, control)
        k4 = dynamics(state + h * k3, control)
        state = state + h / 6 * (k1 + 2 * (k2 + k3) + k4)
    return state
