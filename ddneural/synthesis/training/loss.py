"""The default loss: the most volume for {V ≤ 1}, with V falling inside it and above 1 on the faces.

A *point* is a column: an offset from the equilibrium, then what is unknown about the loop, each in [−1, 1].
"""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.linalg import solve_continuous_lyapunov
from torch import Tensor

from ddneural.algebra import Algebra, Array, Value
from ddneural.proof import premises
from ddneural.synthesis import lqr
from ddneural.system.design import Design
from ddneural.system.held_loop import Draws, HeldLoop, Start, Step, memory_widths
from ddneural.system.networks import Network
from ddneural.system.sensing import Sensing, any_input, longest_delay

Auxiliaries = dict[str, torch.Tensor]
"""Logarithms of "margin", the decay rate over the pace; if needed, of the levels "inner" and "start", of
"settled", the most that V is where W ≤ inner, and of "alpha"."""

# Each is the share of the volume, roughly, that is traded for a factor of e in something else.
_FOR_MARGIN_A_STATE = 0.02
_FOR_TYPICAL_DECAY = 0.2
_FOR_LQR_COST = 0.05
_FOR_INNER_SET = 0.1


@dataclass(frozen=True)
class Readings:
    """For each point: its violation, its excess of V', log V, V'/V over the pace, and the input."""

    violation: torch.Tensor
    excess: torch.Tensor
    height: torch.Tensor
    rate: torch.Tensor
    control: torch.Tensor


class Objective:
    """`share` is how much of the model's and the sensors' errors training has taken on so far."""

    def __init__(self, start: Design, pace: float, shape: Array, algebra: Algebra) -> None:
        model = start.model
        self.algebra, self.pace, self.n = algebra, pace, len(model.states)
        self.centre = algebra.column(start.centre)
        self.sensing: Sensing | HeldLoop = Sensing(np.zeros(self.n))
        self.start: HeldLoop | None = None
        """The loop before its first update, if it is proved step by step and has a delay."""
        self._bounded = model.step is None
        self.persistent = premises.has_persistent_errors(start)
        self.converges = premises.converges_exactly(start)
        self.share = 0.02 if model.uncertainty or self.persistent else 1.0
        anchors, inputs, weights = _lqr_anchors(start, shape)
        self.anchors, self._anchor_inputs = (
            algebra.matmul(a, torch.eye(self.n, dtype=self.centre.dtype)) for a in (anchors, inputs)
        )
        self._anchor_weights = algebra.column(weights)

    def read(
        self, design: Design, auxiliaries: Auxiliaries, points: torch.Tensor, anchored: bool = False
    ) -> Readings:
        """With `anchored`, the last points are the anchors, which are seen without error."""
        algebra, states = self.algebra, points[: self.n] + self.centre
        unknowns, gradient, memory = points[self.n + design.memory_size :], None, None
        if isinstance(self.sensing, Sensing):
            value, gradient = design.lyapunov.with_gradient(algebra, states)
        else:
            value = design.lyapunov.evaluate(algebra, states)
        value = value + 1e-12
        level = height = value.log()
        if design.memory is not None:  # η is drawn in proportion to the state's distance
            sizes = 1.5 * (value.detach().sqrt() + 0.02) * points[self.n : self.n + design.memory_size]
            memory = torch.linalg.solve(design.memory.weight.detach(), sizes)
            widths = algebra.column(memory_widths(design))
            memory = memory.clamp(-widths, widths)
            value = design.held_value(algebra, states, memory) + 1e-12
            level = value.log()
        depth, felt = -level, torch.full_like(level, self.share)
        if self.persistent:
            above = level - auxiliaries["inner"]
            if self.converges:
                # Well inside the inner set, it is the noise-free loop that has to converge.
                felt, above = felt * (above > -0.3), torch.where(above > -0.3, above, 1.0)
            depth = torch.minimum(depth, above)
        if anchored:
            felt[-self.n :] = 0.0
        if isinstance(self.sensing, Sensing):
            rate, control, other = self._rate(design, auxiliaries, states, gradient, value, unknowns, felt)
        else:
            rate, control, other = self._step(
                design, auxiliaries, states, memory, value, height, unknowns * felt
            )
            if self.persistent and not self.converges:  # no step may leave the inner set either
                rise = (rate / value * self.sensing.timing.period).nan_to_num(0.0).relu()
                depth = torch.minimum(-level, above + rise)
        rate, margin = rate / (value * self.pace), auxiliaries["margin"].exp()
        excess = ((rate + margin) * (0.45 / (margin.detach() + 0.05))).nan_to_num(10.0)
        # A point is in order when V falls there or it lies outside. The asinh keeps a large excess below the
        # depth of a point far inside, which must be mended: pushing it out would collapse the region.
        violation = torch.minimum(0.1 * (10.0 * excess).asinh(), depth)
        return Readings(
            violation if other is None else torch.maximum(violation, other), excess, height, rate, control
        )

    def _rate(
        self,
        design: Design,
        auxiliaries: Auxiliaries,
        states: Tensor,
        gradient: Value,
        value: Tensor,
        unknowns: Tensor,
        felt: Tensor,
    ) -> tuple[Tensor, Tensor, Tensor | None]:
        """V', the input, and the violation before the first update."""
        algebra, model, sensing = self.algebra, design.model, self.sensing
        assert isinstance(sensing, Sensing)
        rest, sensed = algebra.column(model.input_equilibrium), unknowns[: sensing.unknowns]
        choice = self.share * unknowns[sensing.unknowns :] if model.unknowns else None
        control = rest + sensing.deviation(
            algebra, model, design.controller, states, sensed, felt if len(sensed) else None
        )
        rate = design.worst_rate(algebra, states, gradient, control, choice=choice, share=self.share)
        if (deployment := design.problem.deployment) is None or "start" not in auxiliaries:
            return rate, control, None
        # Before the first update, no input may lift V from the starting level to 1.
        push = any_input(algebra, model, design.problem.limits, sensed[-len(control) :])
        rise = design.worst_rate(algebra, states, gradient, rest + push, choice=choice) / value
        overshoot = (
            self.share * longest_delay(deployment, model) * rise.nan_to_num(0.0) + auxiliaries["start"]
        )
        return rate, control, torch.minimum(2.0 * torch.minimum(overshoot, value.log() + 1.0), -value.log())

    def _step(
        self,
        design: Design,
        auxiliaries: Auxiliaries,
        states: Tensor,
        memory: Value,
        value: Tensor,
        height: Tensor,
        unknowns: Tensor,
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The change of W over a step's duration, the input, and the violation of the ranges or of the
        start.
        """
        assert isinstance(self.sensing, HeldLoop)
        step, period = (
            Step(self.sensing, self.algebra, design, states, memory, Draws(unknowns)),
            self.sensing.timing.period,
        )
        rate = value * (step.following() / value + 1e-6).log() / period
        leaving = 0.1 * (step.excursion(torch.maximum) * (10.0 / min(period * self.pace, 0.1)) + 0.3).asinh()
        violation = torch.minimum(leaving.nan_to_num(1.0), -value.log())
        if "settled" in auxiliaries:
            unsettled = torch.minimum(
                height - auxiliaries["settled"], 2.0 * (auxiliaries["inner"] - value.log())
            )
            violation = torch.maximum(violation, unsettled)
        if self.start is not None:
            start = Start(self.start, self.algebra, design, states, Draws(unknowns))
            # A point just inside stands for the edge beside it, so that the starting level feels its fault.
            inside = auxiliaries["start"] - height
            overshoot = start.following().log() + 0.4 * inside.clamp(max=0.4)
            overshoot = torch.maximum(1.5 * overshoot, 4.0 * start.excursion(torch.maximum)).nan_to_num(1.0)
            violation = torch.maximum(violation, torch.minimum(overshoot, 6.0 * inside))
        return rate, step.control if memory is None else step.control - memory[: len(step.control)], violation

    def loss(
        self,
        readings: Readings,
        sizes: list[int],
        auxiliaries: Auxiliaries,
        softness: float,
        strictness: float,
    ) -> tuple[torch.Tensor, float]:
        """The loss and the soft maximum of the violations.

        The points come in groups of these sizes: hard, on the faces, in the region, further in, anchors.
        """
        n, (_, on_faces, in_region, further_in, _) = self.n, torch.split(readings.height, sizes)
        on_faces = on_faces if self._bounded else on_faces[:0]
        violations = torch.cat([readings.violation[:-n], -on_faces, on_faces.new_zeros(1)])
        worst = softness * torch.logsumexp(violations / softness, 0)
        inside = slice(sum(sizes[:2]), -n)
        # The volume counts at the level that would be left if the violations were cut away.
        edge = auxiliaries.get("start", 0.0) - (worst - 4 * softness).clamp(-0.2, 0.6)
        log_volume = _soft_share(edge - in_region, 12.0).add(1e-4).log()
        loss = (
            strictness * (0.8 * (n + 1) * worst + 4.0 * self._spoilt(readings, inside, auxiliaries))
            - log_volume
        )
        counted = readings.height[inside].detach() < 0
        if self.persistent:
            counted &= readings.height[inside].detach() > auxiliaries["inner"].detach()
            # Samples drawn in by a factor u^1.5 fall in a set of relative width ρ with chance ρ^(2/3).
            inner = auxiliaries.get("settled", auxiliaries["inner"])
            log_inner = 1.5 * n * _soft_share(inner - further_in, 6.0).add(1e-3).log()
            filled = _soft_share(inner - in_region, 6.0).add(1e-6).log()
            portion = (torch.maximum(log_inner, filled) - log_volume).exp()
            loss = loss + _FOR_INNER_SET * log_inner + 0.3 * portion + 2.0 * portion.square()
        lag = torch.nn.functional.softplus(readings.rate[inside].nan_to_num(0.0).clamp(max=1.0) + 1.0, 3.0)
        extra_cost = ((readings.control[:, -n:] - self._anchor_inputs) * self._anchor_weights).square().sum()
        loss = loss + _FOR_TYPICAL_DECAY * (lag * counted).mean() + _FOR_LQR_COST * extra_cost.log1p()
        return loss - _FOR_MARGIN_A_STATE * n * auxiliaries["margin"], float(worst.detach())

    def _spoilt(self, readings: Readings, inside: slice, auxiliaries: Auxiliaries) -> torch.Tensor:
        """How much of the region fails: the worst point alone cannot tell a speck from a half."""
        height, spoilt = readings.height[inside], readings.excess[inside].relu()
        if self.persistent:
            spoilt = torch.minimum(spoilt, (height - auxiliaries["inner"]).relu())
        within = torch.sigmoid(-12.0 * height)
        return ((10.0 * spoilt).log1p() * within).sum() / (within.sum().detach() + 1)


def _soft_share(margins: torch.Tensor, sharpness: float) -> torch.Tensor:
    """The share of the margins that are positive, smoothed so that it has a gradient."""
    return torch.sigmoid(sharpness * margins).mean()


def roughness(
    networks: list[Network], central_slopes: torch.Tensor, auxiliaries: Auxiliaries
) -> torch.Tensor:
    """The logarithm of the prover's third-order error over the margin, which sets the size of its boxes.

    The margin is a share of V, so it is thinnest along the valleys where V is flat.
    """
    total = torch.ones(())
    for network in networks:
        if network.layers:
            slopes = (network.layers[0][0].square().sum(1) + 1e-8).sqrt()
            bends = slopes**3
            for weight, _ in network.layers[1:]:
                slopes = (weight.square() @ slopes.square() + 1e-8).sqrt()
                bends = weight.abs() @ bends + slopes**3
            total = total + ((network.output.square().sum(0) + 1e-6).sqrt() * bends).sum()
    return total.log() - auxiliaries["margin"] + central_slopes.pow(-2).mean().log()


def central_slopes(network: Network, algebra: Algebra) -> torch.Tensor:
    """The singular values of the network's Jacobian at the equilibrium, the least one last."""
    arguments = [bias[:, None] for _, bias in network.layers]
    slopes = network.pull_back(algebra, arguments, torch.eye(len(network.linear), dtype=network.linear.dtype))
    values: torch.Tensor = torch.linalg.svdvals(slopes.nan_to_num(0.0)) + 1e-6
    return values


def flatness(central_slopes: torch.Tensor) -> torch.Tensor:
    """Grows as V flattens at the equilibrium, where faults could hide in valleys too narrow to sample."""
    return torch.log(0.3 / central_slopes[-1]).relu().square()


def _lqr_anchors(design: Design, shape: Array) -> tuple[Array, Array, Array]:
    """Offsets near the equilibrium, LQR's inputs there, and a weight for each input.

    The weighted squared distance from those inputs is, to second order, the relative extra LQR cost.
    """
    problem, model = design.problem, design.model
    (a, b), (gain, riccati) = lqr.linearise(model), lqr.lqr(problem, model)
    sizes, effort = lqr.scales(problem, model)[0], np.diag(lqr.cost_weights(problem, model)[1])
    starts = shape / sizes[:, None]
    visits = solve_continuous_lyapunov((a - b @ gain) * sizes / sizes[:, None], -starts @ starts.T)
    spread, axes = np.linalg.eigh(visits)
    directions = sizes[:, None] * axes * np.sqrt(np.maximum(spread, 0.0))
    shrink = 0.05 / np.linalg.norm(np.linalg.solve(shape, directions), axis=0).max()
    weights = np.sqrt(effort / np.trace(riccati[: len(a), : len(a)] @ shape @ shape.T)) / shrink
    return shrink * directions, model.input_equilibrium[:, None] - shrink * gain @ directions, weights
