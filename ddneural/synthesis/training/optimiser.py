"""Adam in the eigenbasis of the gradients' covariance.

The networks have a few hundred weights and a badly conditioned loss, so a full preconditioner is cheap
and reaches in a few thousand steps what plain Adam does not reach in a hundred thousand.
"""

import torch

_MOMENTUM, _MEMORY = 0.9, 0.99


class RotatedAdam:
    def __init__(self, weights: torch.Tensor) -> None:
        count = len(weights)
        self.weights, self.steps = weights, 0
        self._refresh = max(40, count // 8)
        self._basis = torch.eye(count, dtype=weights.dtype)
        self._covariance = torch.zeros(count, count, dtype=weights.dtype)
        self._recent: list[torch.Tensor] = []
        self._mean, self._square = torch.zeros_like(weights), torch.zeros_like(weights)
        self._usual_size = 0.0

    @torch.no_grad()
    def step(self, gradient: torch.Tensor, rate: float) -> None:
        size = float(gradient.norm())
        if not 0.0 < size < float("inf"):
            return
        # One freak batch must not swamp the running averages.
        allowed = min(size, 3.0 * self._usual_size) if self.steps else size
        self._usual_size += (allowed - self._usual_size) * (0.1 if self.steps else 1.0)
        gradient = gradient * (allowed / size)
        self.steps += 1
        self._recent.append(gradient)
        self._mean.lerp_(gradient, 1 - _MOMENTUM)
        along, trend = torch.stack([gradient, self._mean]) @ self._basis
        self._square.lerp_(along * along, 1 - _MEMORY)
        spread = (self._square / (1 - _MEMORY**self.steps)).sqrt_() + 1e-5 * self._usual_size
        self.weights -= rate * (self._basis @ (trend / spread).clamp_(-2.0, 2.0))
        if len(self._recent) >= self._refresh:
            self._turn()

    def _turn(self) -> None:
        recent, self._recent = torch.stack(self._recent), []
        self._covariance.lerp_(recent.T @ recent / len(recent), 0.3)
        scale = self._covariance.diagonal().mean()
        try:
            _, basis = torch.linalg.eigh(self._covariance / scale + 1e-7 * torch.eye(len(self._basis)))
        except torch.linalg.LinAlgError:  # type: ignore[attr-defined]
            return
        self._square = (basis.T @ self._basis).square() @ self._square
        self._basis = basis
