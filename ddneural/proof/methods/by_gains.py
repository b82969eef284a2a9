"""A loop with memory, proved by sums of the impulse responses of its linear part."""

import math

import numpy as np

from ddneural.algebra import Array
from ddneural.budget import Budget
from ddneural.problem import Problem
from ddneural.proof.certificate import Witness
from ddneural.proof.covered_demands import LAW
from ddneural.proof.demands import DEMANDS, start_claims, start_flaw
from ddneural.proof.gains.analysis import Analysis
from ddneural.proof.gains.hand_over import HandOver
from ddneural.proof.gains.law_forms import LawForm, OwnForm, TrackerForm
from ddneural.proof.gains.part import GainProof
from ddneural.proof.gains.responses import NoProof
from ddneural.proof.gains.resting_plant import constant_count
from ddneural.proof.inequalities.claim import Answer, Claim
from ddneural.proof.methods.method import Method
from ddneural.proof.observer.observer_conditions import observer_claims
from ddneural.proof.premises import invertible
from ddneural.system.design import Design
from ddneural.system.memory import MEMORY_KEYS
from ddneural.system.model import Model
from ddneural.system.own_law import OwnLaw
from ddneural.system.timing import Stale, timing_of
from ddneural.system.tracker import Tracker

MOST_CELLS = 64


def form_of(design: Design) -> LawForm:
    law = design.law
    if isinstance(law, Tracker):
        return TrackerForm(design.problem, law)
    if isinstance(law, OwnLaw):
        return OwnForm(design.problem, design.model, law)
    raise NoProof("a proof by gains is for a controller with set points, a slew or memory")


@np.errstate(all="ignore")
def proved_bounds(design: Design, proof: GainProof, level: float, budget: Budget) -> tuple[Array, Array]:
    """The final errors and the reach. Raises `NoProof` unless the state is safe from the hand-over on."""
    form = form_of(design)
    if flaw := form.flaw():
        raise NoProof(flaw)
    if proof.rest_slopes.shape[2:] != (len(form.lead),) or (len(proof.edges) and not len(form.lead)):
        raise NoProof("the linear loop does not fit the controller")
    analysis = Analysis(design.problem, design.model, form, proof, budget)
    hand_over, errors, reaches = HandOver.of(form, design.lyapunov, level, analysis.noise), [], []
    for cell in analysis.cells:
        invariance = analysis.invariance(cell, form, hand_over, proof.passed)
        bounds = invariance.bounds(budget)
        errors.append(analysis.final_errors(invariance, bounds, hand_over))
        reaches.append(analysis.reach(invariance, bounds))
    return np.max(errors, axis=0), np.column_stack(
        [np.min(reaches, axis=(0, 2)), np.max(reaches, axis=(0, 2))]
    )


def memory_flaw(problem: Problem, model: Model) -> str | None:
    """Why no controller with memory could be proved for this problem."""
    timing = timing_of(problem, model)
    if isinstance(timing, Stale) or timing.predicts:
        return "a controller with memory needs a known period, and readings that are not predicted"
    if problem.tracked and model.drift == "removed":
        return "the model is shifted to rest at its equilibrium, but the set points lead to other rests"
    if problem.synthesis.decay_rate:
        return "no decay rate is proved for a controller with memory; ask for a settling_time instead"
    return None


class ByGains(Method):
    """V only says where the controller may take over."""

    by_boxes = False

    def builds_on(self, earlier: Witness) -> None:
        return None

    def proves(self) -> set[str]:
        return {LAW, *MEMORY_KEYS, *DEMANDS, "bias", "final_input_error"}

    def flaw(self) -> str | None:
        design, witness, proof = self.design, self.witness, self._proof
        n, m = len(design.model.states), len(design.model.inputs)
        if flaw := memory_flaw(design.problem, design.model) or start_flaw(design):
            return flaw
        if witness.decay_rate or witness.stages or witness.core or witness.stepping or witness.matrices:
            return "a proof by gains is mixed with parts of another proof"
        if (
            design.lyapunov.form != "squares"
            or not math.inf > witness.level > 0
            or not invertible(witness.frame)
        ):
            return "V is no sum of squares with a positive level, or the frame is singular"
        if witness.final_error is None or witness.final_input_error is None:
            return "the final errors are missing"
        cells = math.prod(proof.cuts)
        if (
            len(proof.cuts) != constant_count(design.model)
            or min(proof.cuts, default=1) < 1
            or cells > MOST_CELLS
        ):
            return "the cells do not cover the parameters"
        zones = len(proof.edges) + 1
        shapes = proof.dynamics.shape, proof.passed.shape, proof.reach.shape, proof.rest_slopes.shape[:2]
        if proof.edges.ndim != 1 or shapes != ((cells, zones, n, n + m), (2, m), (n + m, 2), (zones, n + m)):
            return "the linear loop does not fit the plant"
        return None

    def matrix_inequalities(self, budget: Budget) -> Answer:
        witness = self.witness
        assert witness.final_error is not None and witness.final_input_error is not None
        try:
            errors, reach = proved_bounds(self.design, self._proof, witness.level, budget)
        except NoProof as failure:
            return Answer("undecided", reason=str(failure))
        if not (errors <= np.concatenate([witness.final_error, witness.final_input_error])).all():
            return Answer("undecided", reason="the final errors are larger than the stated ones")
        if not ((self._proof.reach[:, 0] <= reach[:, 0]) & (reach[:, 1] <= self._proof.reach[:, 1])).all():
            return Answer("undecided", reason="the loop may go beyond its stated reach")
        return Answer("proved")

    def claims(self) -> list[Claim]:
        return start_claims(self.design, self.witness.level) + observer_claims(self.design, self.witness)

    def assumptions(self) -> list[str]:
        return [
            "The memory is zero at the hand-over. From then on each update is given the memory and the "
            "actions of the one before. The parameters are constant. An input that is felt before the first "
            "update takes effect changes only when an update would."
        ]

    def meaning_of_decay(self) -> str:
        return "V only marks where the controller may take over, and need not fall"

    @property
    def _proof(self) -> GainProof:
        proof = self.witness.part(GainProof)
        assert proof is not None
        return proof
