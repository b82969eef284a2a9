"""How much training and proving a problem gets, in counts of steps and boxes."""

from dataclasses import dataclass, replace

from ddneural.problem import Problem
from ddneural.synthesis.given_controller import box_price
from ddneural.system.policy import Policy

# What two modest cores do in a second, with room to spare. These turn a time limit into a plan.
_STEPS_A_SECOND, _BOXES_A_SECOND = 350, 250_000


@dataclass(frozen=True)
class Plan:
    """Rounds go on, up to `steps` in all, until `patience` of them have added less than `worthwhile`."""

    steps: int
    boxes: float
    worthwhile: float
    patience: int

    @classmethod
    def of(cls, problem: Problem) -> "Plan":
        deployment, n = problem.deployment, len(problem.states)
        if (seconds := problem.synthesis.time_limit) is not None:
            # A sampled loop trains more slowly, most of all where each step follows a whole hold.
            slowness = 1 if deployment is None else 2 if deployment.jitter is None else 4
            steps = (0.8 if n <= 3 else 0.4) * seconds * _STEPS_A_SECOND / slowness
            return cls(int(steps), 0.4 * seconds * _BOXES_A_SECOND / (4 if deployment else 1), 0.01, 2)
        if deployment:  # its region keeps growing for longer
            return cls(14_000, 1e8, 0.02, 2)
        if problem.controller is not None:  # V alone is quick to train
            plain = n <= 2 and problem.controller.onnx is None  # a law's region stalls for good
            return cls(5000 if n <= 2 else 12_000, 1e8, 0.02, 1 if plain else 2)
        if n >= 4:
            return cls(14_000, 1e8 if n == 4 else 1.2e7, 0.04, 1 if n == 4 else 2)
        # In discrete time a set may fill the ranges.
        return cls(12_000, 1e8, 0.04, 1) if problem.step is None else cls(30_000, 1e8, 0.02, 2)

    def given(self, policy: Policy | None) -> "Plan":
        return replace(self, boxes=self.boxes / box_price(policy))
