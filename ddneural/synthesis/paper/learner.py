"""The paper's two networks and its losses."""

import math
from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from ddneural.algebra import NUMPY, Array, Weights
from ddneural.budget import Budget
from ddneural.problem import Problem
from ddneural.problem.paper_settings import PaperSettings
from ddneural.synthesis.paper.falsifiers import Domain
from ddneural.synthesis.tensors import TorchAlgebra
from ddneural.system.design import Design
from ddneural.system.model import Model
from ddneural.system.networks import Controller, Lyapunov, Network, Saturation, Scaling

_LAYERS = (80,)
_PRETRAINING_STEPS = 400
_PRETRAINING_RATE = 0.02
_MARGIN_SHARE = 0.02
# The networks see numbers near 1. The plant may subtract large, nearly equal ones.
_SINGLE, _DOUBLE = TorchAlgebra(torch.float32), TorchAlgebra(torch.float64)


class Candidate:
    """V = N_V(z) − N_V(0) and u = saturation(N_u(z) − N_u(0)), with α and ε, while they are trained."""

    def __init__(self, problem: Problem, model: Model, settings: PaperSettings, domain: Domain) -> None:
        self.settings, n, m = settings, len(model.states), len(model.inputs)
        scaling = Scaling.of_ranges(model.state_equilibrium, problem.ranges)
        span = model.input_span if settings.input_scale is None else np.full(m, settings.input_scale)
        saturation = Saturation.of_limits(model.input_equilibrium, problem.limits, span)
        control = _network((n, *_widths(problem.synthesis.controller_layers), m), domain)
        value = _network((n, *_widths(problem.synthesis.lyapunov_layers), 1), domain)
        self._design = Design(
            problem, model, Controller(scaling, control, saturation), Lyapunov(scaling, value, "plain")
        )
        self._unscaled = Scaling(np.zeros(n), np.ones(n))

        pace, alpha = _scales(self._design, domain.uniform(2000).double().numpy(), settings.pretraining_scale)
        # The paper's robust loss is twice the bound on V'.
        self._rate_factor = 2.0 if model.bounds.spreads else 1.0
        self._decrease_weight = settings.decrease_weight or settings.positivity_weight / pace
        self._margin_pace = 1.0 if settings.margin else pace
        margin = settings.margin or _MARGIN_SHARE * settings.pretraining_scale
        self._log_margin = torch.tensor(math.log(margin), requires_grad=settings.margin_reward is not None)
        self._log_alpha = torch.tensor(math.log(settings.alpha or alpha), requires_grad=True)
        self._optimiser = torch.optim.Adam(
            [*_weights(value), self._log_alpha, self._log_margin], lr=settings.learning_rate, fused=True
        )
        self._optimiser.add_param_group(
            {
                "params": _weights(control),
                "lr": settings.controller_learning_rate or settings.learning_rate,
                "weight_decay": settings.controller_weight_decay,
            }
        )

    def design(self) -> Design:
        """The weights as they are now, copied."""
        controller, lyapunov = _controller(self._design), self._design.lyapunov
        return replace(
            self._design,
            controller=replace(controller, network=_copied(controller.network)),
            lyapunov=replace(lyapunov, network=_copied(lyapunov.network, level=True)),
            alpha=math.exp(self._log_alpha.item()),
        )

    def pretrain(self, domain: Domain, budget: Budget) -> None:
        """Fit V to β ‖z‖²."""
        optimiser = torch.optim.Adam(
            _weights(self._design.lyapunov.network), lr=_PRETRAINING_RATE, fused=True
        )
        for step in range(_PRETRAINING_STEPS):
            if budget.spent:
                return
            optimiser.param_groups[0]["lr"] = _PRETRAINING_RATE * min(
                1.0, 3 * (1 - step / _PRETRAINING_STEPS)
            )
            z = domain.uniform(self.settings.batch_size)
            error = self._lyapunov_of_z().evaluate(_SINGLE, z) - self.settings.pretraining_scale * (
                z * z
            ).sum(dim=0)
            _descend(optimiser, error.square().mean())

    def train(self, z: Tensor) -> None:
        """One step of Adam on γ₁ L_PD + γ₂ L_ND − λ log ε."""
        positivity, decrease = self._shortfalls(z, 1.0)
        loss = positivity.relu().mean() + decrease.relu().mean()
        _descend(self._optimiser, loss - (self.settings.margin_reward or 0.0) * self._log_margin)

    def violation(self, z: Tensor, margin_share: float = 1.0) -> Tensor:
        """The larger of the two losses before its ReLU, over ‖z‖², so that it has a slope everywhere."""
        return torch.maximum(*self._shortfalls(z, margin_share)) / (z * z).sum(dim=0)

    def _lyapunov_of_z(self) -> Lyapunov:
        return Lyapunov(self._unscaled, _levelled(self._design.lyapunov.network), "plain")

    def _shortfalls(self, z: Tensor, margin_share: float) -> tuple[Tensor, Tensor]:
        """γ₁ (ε ‖z‖² − V) and γ₂ (V' + ε ‖z‖²)."""
        design, controller = self._design, _controller(self._design)
        value, slope = self._lyapunov_of_z().with_gradient(_SINGLE, z)
        command, _ = controller.network.evaluate(_SINGLE, z)
        gain = _DOUBLE.column(controller.scaling.gain)
        state = _DOUBLE.column(controller.scaling.centre) + z / gain
        control = controller.saturation.deviation(_DOUBLE, command.double())
        control = control + _DOUBLE.column(controller.saturation.equilibrium)
        robust = replace(design, alpha=self._log_alpha.exp())
        rate = robust.worst_rate(_DOUBLE, state, slope * gain, control, disturbed=False).float()
        if (decay_rate := design.problem.synthesis.decay_rate) is not None:
            rate = rate + decay_rate * value
        floor = margin_share * self._log_margin.exp() * (z * z).sum(dim=0)
        decrease = self._rate_factor * rate + self._margin_pace * floor
        return self.settings.positivity_weight * (floor - value), self._decrease_weight * decrease


def _controller(design: Design) -> Controller:
    assert isinstance(design.controller, Controller)  # the problem refuses this recipe for a given one
    return design.controller


def _scales(design: Design, z: Array, pretraining_scale: float) -> tuple[float, float]:
    """The plant's pace in 1/s, and the α that balances the two halves of Young's bound for V = β ‖z‖²."""
    model, scaling, saturation = design.model, _controller(design).scaling, _controller(design).saturation
    gain = scaling.gain[:, None]
    command = np.resize(np.roll(z, 1, axis=1), (len(model.inputs), z.shape[1]))
    control = saturation.equilibrium[:, None] + saturation.deviation(NUMPY, command)
    state = scaling.centre[:, None] + z / gain
    terms = model.shifted_terms(NUMPY, state, control)
    pace = _typical(gain * model.derivative(NUMPY, state, control)) / _typical(z)
    spreads = model.bounds.spreads
    if not spreads:
        return pace, 1.0
    along = np.vstack([spread.directions.T for spread in spreads]) @ (2 * pretraining_scale * z * gain)
    return pace, _typical(np.vstack([spread.weights for spread in spreads]) @ terms) / _typical(along)


def _typical(vectors: Array) -> float:
    lengths = np.linalg.norm(vectors, axis=0)
    usable = lengths[np.isfinite(lengths) & (lengths > 0)]
    return float(np.median(usable)) if len(usable) else 1.0


def _descend(optimiser: torch.optim.Optimizer, loss: Tensor) -> None:
    optimiser.zero_grad()
    if loss.isfinite():
        loss.backward()  # type: ignore[no-untyped-call]
        optimiser.step()


def _widths(layers: tuple[int, ...] | None) -> tuple[int, ...]:
    return _LAYERS if layers is None else layers


def _network(sizes: tuple[int, ...], domain: Domain) -> Network:
    def draw(fan_in: int, *shape: int) -> Tensor:
        return ((2 * domain.random(*shape) - 1) / math.sqrt(fan_in)).requires_grad_()

    layers = tuple((draw(a, b, a), draw(a, b)) for a, b in pairwise(sizes[:-1]))
    output = draw(sizes[-2], sizes[-1], sizes[-2])
    if not layers:
        return Network(output, (), torch.zeros(sizes[-1], 0))
    return Network(torch.zeros(sizes[-1], sizes[0]), layers, output)


def _weights(network: Network) -> list[Tensor]:
    weights = [network.linear, *(weight for layer in network.layers for weight in layer), network.output]
    return [weight for weight in weights if weight.requires_grad]


def _levelled(network: Network) -> Network:
    """The network with the nearest output weights that give it no slope at z = 0.

    Any V > 0 is level there, but training outside a ball leaves a tilt that fails the local condition.
    """
    slopes = torch.eye(network.linear.shape[1], dtype=network.output.dtype)
    for weight, bias in network.layers:
        slopes = (1 - torch.tanh(bias)[:, None] ** 2) * (weight @ slopes)
    tilt = torch.linalg.solve_ex(slopes.T @ slopes, (network.output @ slopes).T).result
    return replace(network, output=network.output - (slopes @ tilt).T)


def _converted(network: Network, convert: Callable[[Tensor], Weights]) -> Network:
    layers = tuple((convert(weight), convert(bias)) for weight, bias in network.layers)
    return Network(convert(network.linear), layers, convert(network.output))


def _copied(network: Network, level: bool = False) -> Network:
    copy = _converted(network, lambda weight: weight.detach().double())
    return _converted(_levelled(copy) if level else copy, Tensor.numpy)
