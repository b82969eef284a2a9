"""The paper's loop: search for counterexamples, train on them, and ask the prover when none is left."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ddneural.algebra import Array
from ddneural.budget import Budget
from ddneural.errors import InputError
from ddneural.problem import Problem
from ddneural.problem.paper_settings import PaperSettings
from ddneural.proof.certificate import Certificate
from ddneural.proof.chain import state_at, whole_box_claims
from ddneural.proof.dreal.backend import DrealBackend
from ddneural.proof.inequalities.claim import Backend
from ddneural.proof.native.branch_and_bound import NativeBackend
from ddneural.synthesis.level_search.certify import best_of, certify
from ddneural.synthesis.paper.falsifiers import Domain, find_counterexamples
from ddneural.synthesis.paper.learner import Candidate
from ddneural.synthesis.tensors import one_thread
from ddneural.system.design import Design
from ddneural.system.model import Model
from ddneural.system.networks import Scaling

_STARTS = 5
_STARTS_ONCE_CERTIFIED = 3
_PATIENCE = 10
_REFUSALS = 4
_KEPT_COUNTEREXAMPLES = 15_000


def train_paper(
    problem: Problem, model: Model, budget: Budget, backend: Backend
) -> tuple[Design, Certificate]:
    """The first certified candidate that meets the paper's conditions on the whole box.

    If none does before the rounds or the time run out, the one with the largest certified region.
    """
    settings = problem.synthesis.paper or PaperSettings()
    _check(problem, settings)
    if settings.precision is not None and isinstance(backend, DrealBackend):
        backend = replace(backend, precision=settings.precision)
    with one_thread():
        return _Loop(problem, model, settings, budget, backend).run()


def _check(problem: Problem, settings: PaperSettings) -> None:
    layers = problem.synthesis.lyapunov_layers
    conflicts = {
        "paper.precision": (
            settings.precision is not None and problem.synthesis.backend != "dreal",
            'is dReal\'s δ, so it needs backend = "dreal"',
        ),
        "paper.alpha": (
            settings.alpha is not None and not problem.has_error_bounds,
            "belongs to the robust loss, and the problem has no error bounds",
        ),
        "paper.input_scale": (
            settings.input_scale is not None and bool(np.isfinite(problem.limits).all()),
            "is the scale of an input without limits, and every input has limits",
        ),
        "lyapunov_layers": (
            layers is not None and min(layers, default=0) <= len(problem.states),
            "the paper's V needs hidden layers, each with more neurons than there are states",
        ),
    }
    for key, (broken, cause) in conflicts.items():
        if broken:
            raise InputError(f"{problem.source or 'the problem'}: synthesis.{key}: {cause}")


class _Loop:
    def __init__(
        self, problem: Problem, model: Model, settings: PaperSettings, budget: Budget, backend: Backend
    ) -> None:
        self.problem, self.model, self.settings = problem, model, settings
        self.budget, self.backend = budget, backend
        self.scaling = Scaling.of_ranges(model.state_equilibrium, problem.ranges)
        low, high = (self._normalised(ends) for ends in problem.ranges.T)
        self.domain = Domain(
            low, high, settings.radius, torch.Generator().manual_seed(problem.synthesis.seed)
        )
        self.seeds = self.domain.uniform(settings.batches * settings.batch_size)
        self.rounds = 0
        self._start_afresh()
        self.best = self.candidate.design(), Certificate(problem.scope)

    def run(self) -> tuple[Design, Certificate]:
        # Smaller steps take longer to show headway.
        slowness = max(1.0, PaperSettings().learning_rate / self.settings.learning_rate)
        for start in range(1, _STARTS + 1):
            if self._attempt(patience=round(_PATIENCE * slowness * start)):
                return self.best
            if self.budget.spent or self.rounds == self.settings.rounds:
                break
            if self.best[1].certified and start >= _STARTS_ONCE_CERTIFIED:
                break
            self._start_afresh()
        design, certificate = self.best
        if certificate.certified:
            return self.best
        cause = (
            self.budget.cause if self.budget.spent else f"the paper's recipe ended after {self.rounds} rounds"
        )
        last = f" (last candidate: {certificate.reason})" if certificate.reason else ""
        return design, replace(certificate, reason=f"{cause} without a proof{last}")

    def _start_afresh(self) -> None:
        self.domain = replace(self.domain, radius=self.settings.radius)
        self.candidate = Candidate(self.problem, self.model, self.settings, self.domain)
        self.counterexamples = self.seeds[:, :0]

    def _attempt(self, patience: int) -> bool:
        """Train one pair of networks until it is done, or has made no headway for `patience` rounds."""
        self.budget.report("paper's recipe: pre-training V")
        self.candidate.pretrain(self.domain, self.budget)
        mildest, idle, refusals = math.inf, 0, 0
        while idle < patience and self.rounds < self.settings.rounds:
            self.rounds += 1
            self._train()
            broken, severity = self._search()
            if self.budget.spent:
                return False
            self.budget.report(f"paper's recipe: round {self.rounds}, {broken} counterexamples")
            mildest, idle = (severity, 0) if severity < 0.9 * mildest else (mildest, idle + 1)
            if not broken and self._holds_on_the_box():
                if self._certify():
                    return True
                if (refusals := refusals + 1) == _REFUSALS:
                    return False
                # What is wrong now lies inside the ball.
                self.domain = replace(self.domain, radius=self.domain.radius / 2)
                mildest = math.inf
        self._certify()  # a sublevel set may be provable although the whole box is not
        return False

    def _search(self) -> tuple[int, float]:
        """How many of the points found break a condition, not only its margin, and by how much in all."""
        found = find_counterexamples(self.candidate.violation, self.domain, self.settings, self.budget)
        self._remember(found)
        breaches = self.candidate.violation(found, margin_share=0.0).detach().relu()
        return int(breaches.count_nonzero()), float(breaches.sum())

    def _train(self) -> None:
        training_set = torch.cat([self.seeds, self.counterexamples], dim=1)
        for _ in range(self.settings.epochs):
            order = torch.randperm(training_set.shape[1], generator=self.domain.generator)
            for batch in training_set[:, order].split(self.settings.batch_size, dim=1):  # type: ignore[no-untyped-call]
                if self.budget.spent:
                    return
                self.candidate.train(batch)

    def _holds_on_the_box(self) -> bool:
        for claim in whole_box_claims(self.candidate.design(), self.domain.radius):
            answer = self.backend(claim, self.budget)
            if answer.point is not None:
                self._learn_from(state_at(claim, answer.point))
            if not answer.proved:
                return False
        return True

    def _certify(self) -> bool:
        design = self.candidate.design()
        synthesis, backend = self.problem.synthesis, self.backend
        if isinstance(backend, DrealBackend):
            # As in the paper, dReal stays outside the ball: its boxes multiply as V nears zero.
            backend = NativeBackend(cluster=synthesis.cluster)
        certificate = certify(design, self.budget, backend, synthesis.decay_rate)
        if certificate.failed_at is not None:
            self._learn_from(certificate.failed_at)
        self.best = best_of([self.best, (design, certificate)])
        return certificate.certified

    def _learn_from(self, state: Array) -> None:
        points = self.domain.around(self._normalised(state), self.settings.batch_size)
        self._remember(points[:, self.candidate.violation(points) > 0])

    def _remember(self, points: Tensor) -> None:
        self.counterexamples = torch.cat([self.counterexamples, points], dim=1)[:, -_KEPT_COUNTEREXAMPLES:]

    def _normalised(self, state: Array) -> Tensor:
        return torch.tensor((state - self.scaling.centre) * self.scaling.gain, dtype=torch.float32)[:, None]
