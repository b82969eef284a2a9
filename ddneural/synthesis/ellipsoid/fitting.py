"""Grows an ellipsoid, with its law and multipliers, against the matrix inequality at its worst points."""

from typing import NamedTuple

import numpy as np
import torch
from torch.nn.functional import softplus

from ddneural.algebra import Array
from ddneural.budget import Budget
from ddneural.proof.matrices.matrix_conditions import signals_of
from ddneural.proof.matrices.plant_matrix import PlantMatrix
from ddneural.proof.matrices.quadratic_form import Form
from ddneural.synthesis import lqr
from ddneural.synthesis.ellipsoid.demands import Demands
from ddneural.synthesis.ellipsoid.descent import Descent
from ddneural.synthesis.ellipsoid.plant_samples import PlantSamples
from ddneural.synthesis.ellipsoid.unknowns import Guess, Unknowns, lift
from ddneural.system.design import Design

_HARD_POINTS, _GROUPS, _GROUP_SIZE = 48, 16, 48
_STRICTNESS = 30.0
# What a cell will leave unknown of an entry of J, as a share of how far that entry is from its value at rest.
_CELL_ERROR = 0.005
_PAST_STEP = 0.1
_LITTLE_ROOM = 0.1


class Rates(NamedTuple):
    """In 1/s: the loop's own, the least for the matrix inequality, and the one that is to be claimed."""

    slowest_decay: float
    least: float
    claimed: float


class Fit:
    """Starts from a design with a linear law and a quadratic V. If that is `fixed`, only its level moves."""

    def __init__(self, start: Design, plant: PlantMatrix, rates: Rates, fixed: bool) -> None:
        self.start, self._rates, self._fixed = start, rates, fixed
        self.signals, self._rng = (
            signals_of(start, plant),
            np.random.default_rng(start.problem.synthesis.seed),
        )
        self.room = np.abs(start.problem.ranges - start.centre[:, None]).min(axis=1)
        gain = self.signals.law.gain.middle
        frame = np.linalg.inv(start.lyapunov.network.linear * start.lyapunov.scaling.gain)
        demands = [
            *np.linalg.norm(frame, axis=1) / self.room,
            *np.linalg.norm(gain @ frame, axis=1)[self.signals.limited],
        ]
        frame /= max(demands)
        self.samples = PlantSamples(start, plant, frame, lqr.scales(start.problem, start.model)[1])
        self._points = self.samples.draw(_HARD_POINTS, self._rng)
        frame *= 0.3
        self._unknowns = Unknowns(
            self.signals, self.samples, frame, gain, rates.least, rates.slowest_decay, fixed
        )
        self._demands = Demands(start)
        self._descent = Descent(self._unknowns.start)
        self._resting = self.samples.at(lift(frame), np.zeros((1, len(self.samples.cut))))[0]

    @property
    def guess(self) -> Guess:
        return self._unknowns.guess(lift(self._descent.position))

    def improve(self, softness: float, evaluations: int, budget: Budget) -> float:
        """One round. Returns its gain, which is 0.01 when the set grows by 1% in each direction."""
        self._find_hard_points()
        self._demands.follow(self.guess.design(self.start))
        self.signals = signals_of(self.guess.design(self.start), self.samples.plant, self.signals.gains)
        self._follow_past()

        def loss(position: Array) -> tuple[float, Array]:
            vector = lift(position).requires_grad_()
            try:
                value = self._loss(self._unknowns.guess(vector), softness)
                (gradient,) = torch.autograd.grad(value, vector)
            except torch.linalg.LinAlgError:  # type: ignore[attr-defined]
                return np.inf, position
            return (value.item() if gradient.isfinite().all() else np.inf), gradient.numpy()

        return self._descent.run(loss, evaluations, budget)

    def _follow_past(self) -> None:
        """The energy that an observer holds at the start, as a power of each state's reach."""
        reach = np.linalg.norm(self.guess.frame.numpy(), axis=1)
        energy, *wider = (
            self.signals.past_energy(reach * np.exp(step)) for step in (0.0, *_PAST_STEP * np.eye(len(reach)))
        )
        self._past = lift(reach), lift(energy), lift(np.log(np.array(wider) / energy).T / _PAST_STEP)

    def _loss(self, guess: Guess, softness: float) -> torch.Tensor:
        proof, n = guess.proof, len(self.room)
        beyond = (torch.linalg.norm(guess.frame, dim=1) / lift(self.room)).log()
        loss = (
            -torch.linalg.slogdet(guess.frame)[1] / n
            + 2 * softness * softplus((beyond + 1e-3) / softness).sum()
        )
        excess = self._eigenvalues(guess, self._points).flatten() / softness
        loss = loss + _STRICTNESS * softness * softplus(excess.logsumexp(0))
        # A steep law gains next to nothing, and amplifies noise and delay.
        loss = loss + 5e-4 * ((guess.gain @ guess.frame) ** 2).sum(dim=1).mean() * (not self._fixed)
        top = lift(1.0)
        if proof.observer_weights is not None:
            reach, energy, powers = self._past
            growth = (powers @ (torch.linalg.norm(guess.frame, dim=1) / reach).log()).exp()
            top = top - (energy * growth / proof.observer_weights).sum()
        factor, rise = guess.start_up(self.start.loop.timing.longest_delay)
        # Below a small room the logarithm goes on as a line, so that a set with none yet has a slope.
        log_level = (top - rise).clamp(min=_LITTLE_ROOM).log() - (1 - (top - rise) / _LITTLE_ROOM).relu()
        log_level = log_level - factor.log()
        loss = loss - 0.5 * log_level + self._demands.loss(guess.frame, 1 - log_level.exp(), softness)
        if len(proof.budgets):
            inner = (proof.budgets.sum() / (proof.rate - self._rates.claimed) + 1e-4).log() - log_level
            loss = loss + 0.02 * inner + 0.3 * softplus(inner) + 0.5 * softplus(inner + 0.5, 10)
        return torch.as_tensor(loss)

    def _eigenvalues(self, guess: Guess, points: Array) -> torch.Tensor:
        """Of each form at each point, in units in which the set, the decay and each multiplier are 1."""
        centres, errors = self.samples.at(guess.frame, points)
        if self.samples.cut:
            errors = errors + _CELL_ERROR * ((centres - self._resting) ** 2 + 1e-20).sqrt()
        n, values = len(self.room), []
        for form in guess.forms(self.signals):
            units = torch.block_diag(
                guess.frame / self._rates.slowest_decay**0.5, (-form.constant.diagonal()[n:]).rsqrt().diag()
            )  # type: ignore[no-untyped-call]
            scaled = Form(units.T @ form.constant @ units, units.T @ form.left, form.right @ units)
            matrices = scaled.upper_bound(centres, errors, guess.proof.balances)
            values.append(torch.linalg.eigvalsh(matrices.nan_to_num(1e3, 1e3, 1e3)))
        return torch.cat(values, dim=1)

    def _find_hard_points(self) -> Array:
        """Keep the worst of the old points, add the worst of some fresh groups, and let those climb."""
        guess, samples, rng = self.guess, self.samples, self._rng

        def heights(points: Array) -> Array:
            return self._eigenvalues(guess, points).amax(dim=1).numpy()

        old = heights(self._points)
        if not samples.cut:
            return old
        fresh = samples.draw(_GROUPS * _GROUP_SIZE, rng)
        fresh = fresh[heights(fresh).reshape(_GROUPS, -1).argmax(axis=1) + _GROUP_SIZE * np.arange(_GROUPS)]
        for step in (0.3, 0.15, 0.08):
            moves = step * rng.standard_normal((_GROUPS, 8, fresh.shape[1])) * (np.arange(8) > 0)[:, None]
            trials = samples.confined((fresh[:, None] + moves).reshape(-1, fresh.shape[1]))
            fresh = trials[heights(trials).reshape(_GROUPS, -1).argmax(axis=1) + 8 * np.arange(_GROUPS)]
        self._points = np.vstack([self._points[np.argsort(-old)[:_HARD_POINTS]], fresh])
        return heights(self._points)
