"""The part of the recipe that says how much training and proving a problem gets, in steps and boxes."""

from dataclasses import dataclass

from ddneural.problem import Problem

# What two modest cores do in a second, with room to spare. These turn a time limit into a plan.
_STEPS_A_SECOND, _BOXES_A_SECOND = 350, 250_000
# The fractions of a time limit. Proofs are quick up to three states, so training gets more of it there.
_TRAINING_FEW_STATES, _TRAINING_MANY_STATES, _PROVING = 0.8, 0.4, 0.4
# How many times as long a step and a box take in a sampled loop. With known timing, a step spans a hold.
_SAMPLED_STEP, _HELD_STEP, _SAMPLED_BOX = 2, 4, 4
MANY_STATES = 4
"""From so many states on, regions are often thin and a proof takes longer than a round of training."""


@dataclass(frozen=True)
class Plan:
    """Rounds go on, up to `steps` in all, until `patience` of them have added less than `least_gain`.

    `least_gain` is relative to the best volume so far, and `boxes` is the allowance for one proof.
    """

    steps: int = 12_000
    boxes: float = 1e8
    least_gain: float = 0.04
    patience: int = 1

    @classmethod
    def of(cls, problem: Problem) -> "Plan":
        n = len(problem.states)
        if (seconds := problem.synthesis.time_limit) is not None:
            return _within(seconds, problem)
        if problem.deployment:  # The region of a sampled loop keeps growing for longer.
            return cls(steps=14_000, least_gain=0.02, patience=2)
        if problem.controller is not None:
            # V alone is quick to train. In a plane, the region of a typed law never grows after a stall.
            patience = 1 if n <= 2 and problem.controller.onnx is None else 2
            return cls(steps=5000 if n <= 2 else 12_000, least_gain=0.02, patience=patience)
        if n > MANY_STATES:  # Each box takes longer, and the region grows less steadily.
            return cls(steps=19_000, boxes=1.2e7, patience=3)
        if n == MANY_STATES:
            return cls(steps=14_000)
        # In discrete time a region may fill the ranges, and its last few per cent come slowly.
        return cls() if problem.step is None else cls(steps=30_000, least_gain=0.02, patience=2)


def _within(seconds: float, problem: Problem) -> Plan:
    """The user has granted this time, so even a small gain is worth another round."""
    step_cost = box_cost = 1
    if deployment := problem.deployment:
        step_cost, box_cost = _SAMPLED_STEP if deployment.jitter is None else _HELD_STEP, _SAMPLED_BOX
    training = _TRAINING_FEW_STATES if len(problem.states) < MANY_STATES else _TRAINING_MANY_STATES
    steps = int(training * seconds * _STEPS_A_SECOND / step_cost)
    return Plan(steps, _PROVING * seconds * _BOXES_A_SECOND / box_cost, least_gain=0.01, patience=2)
