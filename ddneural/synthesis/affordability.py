"""Whether a proof by boxes, whose cost multiplies with each state, fits the work that is planned."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ddneural.problem import Problem
from ddneural.proof.certificate import Stage
from ddneural.synthesis import lqr
from ddneural.synthesis.level_search.box_axes import search_frames
from ddneural.synthesis.level_search.levels import LevelSampler
from ddneural.synthesis.level_search.proof_cost import Refuted, decrease_boxes
from ddneural.synthesis.level_search.worst_points import NoProposal
from ddneural.synthesis.training.plan import Plan
from ddneural.system.model import Model
from ddneural.system.timing import timing_of

ALWAYS_AFFORDABLE = 6
"""Up to so many states, training keeps its own proofs within the plan."""
# A whole proof over the estimate, which is for LQR's outermost band. Networks have taken 1,000 to 3,000.
_LINEAR_LAW, _NETWORKS = 5, 300
_A_DAY = 86_400


def box_obstacle(problem: Problem, model: Model) -> str | None:
    """What rules out a proof by boxes, however few the states are."""
    if lqr.has_norm_at_rest(model):
        return "boxes cannot enclose the root of a sum of squares that vanishes at the equilibrium"
    if timing_of(problem, model).step and lqr.is_long_wait(problem, model):
        return "in discrete time, each input on its way would be one more side of every box"
    return None


@dataclass(frozen=True)
class BoxCost:
    """`boxes` is what the easiest proof takes: of LQR, with no errors, on one band of levels."""

    problem: Problem
    boxes: float
    obstacle: str | None = None

    @classmethod
    def of(cls, problem: Problem, model: Model) -> "BoxCost":
        if obstacle := box_obstacle(problem, model):
            return cls(problem, math.inf, obstacle)
        if len(model.states) <= ALWAYS_AFFORDABLE:
            return cls(problem, 0.0)
        instant = problem.model_copy(update={"deployment": None})
        try:
            design = lqr.continuous_design(instant, replace(model.smooth(), step=None))
            sampler = LevelSampler(design, np.random.default_rng(0))
            top, frame = sampler.face_level(), search_frames(design, sampler.face_level())[0]
        except (np.linalg.LinAlgError, NoProposal):
            return cls(problem, 0.0)
        for level in top * 0.25 ** np.arange(20):
            try:
                return cls(
                    problem, decrease_boxes(design, frame, level, Stage(level / 4), 0.0, sampler.exact)
                )
            except Refuted:
                continue
        return cls(problem, 0.0)

    @property
    def allows_linear_law(self) -> bool:
        return _LINEAR_LAW * self.boxes <= Plan.of(self.problem).boxes

    @property
    def allows_networks(self) -> bool:
        return _NETWORKS * self.boxes <= Plan.of(self.problem).boxes

    def excess(self, networks: bool) -> str:
        """By how much a proof is beyond the plan, and the time limit that would let it be tried."""
        if self.obstacle:
            return self.obstacle
        needed, problem = (_NETWORKS if networks else _LINEAR_LAW) * self.boxes, self.problem
        a_second = problem.synthesis.model_copy(update={"time_limit": 1.0})
        seconds = needed / Plan.of(problem.model_copy(update={"synthesis": a_second})).boxes
        text = (
            f"with {len(problem.states)} states a proof by boxes would take {needed:.0e} of them or more, "
            f"and the plan allows {Plan.of(problem).boxes:.0e}"
        )
        if seconds > _A_DAY:
            return text
        return f"{text} (time_limit = {100 * math.ceil(seconds / 100)} would let it be tried)"
