"""Adam in the eigenbasis of the gradients' covariance.

The networks have a few hundred weights and a badly conditioned loss, so a full preconditioner is cheap
and reaches in a few thousand steps what plain Adam does not reach in a hundred thousand.
"""

import math

import numpy as np
from scipy.linalg import eigh

from ddneural.algebra import Value

_MOMENTUM, _SQUARE_MOMENTUM = 0.9, 0.99
# The learning rate rises while the optimiser's averages fill, and falls to a hundredth as the round ends.
_WARM_UP, _LAST_FACTOR, _COOLING = 60, 0.01, 1.6


def rate_factor(step: int, steps: int) -> float:
    """Of the learning rate, at this step of a round."""
    return min(1.0, (step + 1) / _WARM_UP, _LAST_FACTOR + _COOLING * (1.0 - step / steps))


class RotatedAdam:
    """Changes `weights` in place."""

    def __init__(self, weights: Value) -> None:
        count = len(weights)
        self.weights, self.steps = weights, 0
        self._refresh = max(40, count // 8)
        self._basis = np.eye(count, dtype=weights.dtype)
        self._covariance = np.zeros_like(self._basis)
        self._recent: list[Value] = []
        self._mean, self._square = np.zeros_like(weights), np.zeros_like(weights)
        self._usual_size = 0.0

    def step(self, gradient: Value, learning_rate: float) -> None:
        size = math.sqrt(gradient @ gradient)
        if not 0.0 < size < math.inf:
            return
        # One outlying batch must not dominate the running averages.
        allowed = min(size, 3.0 * self._usual_size) if self.steps else size
        self._usual_size += (allowed - self._usual_size) * (0.1 if self.steps else 1.0)
        gradient = gradient * (allowed / size)
        self.steps += 1
        self._recent.append(gradient)
        along = gradient @ self._basis
        self._mean += (1 - _MOMENTUM) * (along - self._mean)
        self._square += (1 - _SQUARE_MOMENTUM) * (along * along - self._square)
        spread = np.sqrt(self._square / (1 - _SQUARE_MOMENTUM**self.steps)) + 1e-5 * self._usual_size
        self.weights -= learning_rate * (self._basis @ (self._mean / spread).clip(-2.0, 2.0))
        if len(self._recent) >= self._refresh:
            self._turn()

    def _turn(self) -> None:
        recent, self._recent = np.stack(self._recent), []
        self._covariance += 0.3 * (recent.T @ recent / len(recent) - self._covariance)
        scaled = self._covariance / self._covariance.diagonal().mean()
        try:
            _, basis = eigh(scaled + 1e-7 * np.eye(len(scaled), dtype=scaled.dtype), driver="evd")
        except (np.linalg.LinAlgError, ValueError):
            return
        change = basis.T @ self._basis
        self._mean, self._square, self._basis = change @ self._mean, change**2 @ self._square, basis
