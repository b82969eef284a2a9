"""The recipe that training follows: its rounds, and the special cases that the kind of loop calls for.

The numbers were found by trial. A comment gives the reason for a number's direction, not for its digits.
"""

from dataclasses import dataclass, replace

from ddneural.proof.premises import has_persistent_errors
from ddneural.synthesis.given_controller import box_price
from ddneural.synthesis.training.choice_of_condition import condition_for
from ddneural.synthesis.training.plan import MANY_STATES, Plan
from ddneural.system.design import Design


@dataclass(frozen=True)
class Round:
    """A run of optimiser steps. Each pair holds an early value and a late one."""

    steps: int
    learning_rate: float
    temperature: tuple[float, float]
    """Of the soft maximum over violations. A high one spreads the gradient over more points."""
    smoothing: float = 0.0
    """The weight on the networks' roughness, which sets what the proof will cost."""
    penalty: float = 1.0
    """The weight on violations."""
    most_decay: float = 1.0
    """The highest decay rate of V that is asked for, over that of the linearised loop's slowest mode."""
    ridge_points: tuple[float, float] = (0.25, 0.8)
    """The fraction of hard points that follow ridges of the violation. With fewer, a region grows faster."""
    cost_weight: tuple[float, float] = (0.0, 0.0)
    """The weight on the logarithm of the transients' cost."""


SLOW_DECAY = 0.004
"""A relative decay rate that is nearly zero, for plants whose inputs can barely overcome their drift."""
SHORTEST_ROUND, LONGEST_ROUND = 200, 4000
"""A shorter round would be mostly warm-up, and a longer one would go on too long without a proof."""
_FEW_RIDGE_POINTS = (0.0, 0.25)

# An ellipsoid and a linear law have few weights, so they bear a high learning rate and need few steps.
ELLIPSOID = Round(steps=300, learning_rate=0.03, temperature=(0.1, 0.03), penalty=2.0)
_RETRY_LEARNING_RATES, _COOL_TEMPERATURE = (0.01, 0.003), (0.05, 0.015)
SLOW_ELLIPSOID = Round(steps=400, learning_rate=0.02, temperature=(0.05, 0.02), most_decay=SLOW_DECAY)
# This is long enough to take on the rest of the errors, which are scaled up a little at each step.
ELLIPSOID_WITH_ERRORS = Round(steps=600, learning_rate=0.02, temperature=(0.05, 0.02), penalty=2.0)

# Rounds with hidden layers. The first starts hot so that the region can move, and later ones refine it.
_GROWTH = Round(steps=1000, learning_rate=0.01, temperature=(0.04, 0.015), smoothing=0.003)
_LATER_TEMPERATURE, _LENGTHENING = (0.015, 0.01), 1.2
_HOT_FIRST_TEMPERATURE, _HOT_LATER_TEMPERATURE = (0.04, 0.04), (0.04, 0.015)
_LONG_STEPS = 2000
_SMOOTHING_A_STATE = 2.5

# No proof follows this round, so its faults do not matter and no hard point needs to follow a ridge.
WITHOUT_DELAY = Round(
    steps=6000, learning_rate=0.02, temperature=(0.04, 0.03), smoothing=0.0075, ridge_points=(0.0, 0.0)
)
# These two keep the shape that was found without the delay. The bound before the first update limits the
# level then, and a hot maximum would keep further from that bound than it must.
ADDING_DELAY = Round(
    steps=2000, learning_rate=0.006, temperature=(0.02, 0.01), smoothing=0.005, ridge_points=_FEW_RIDGE_POINTS
)
_AFTER_DELAY = Round(steps=2000, learning_rate=0.003, temperature=(0.01, 0.007), smoothing=0.005)

# A repair removes one known fault, and should change little else.
REPAIR = Round(steps=SHORTEST_ROUND, learning_rate=0.003, temperature=_LATER_TEMPERATURE, penalty=3.0)
# A V that suits another controller of the same loop is nearly right, so one round does.
ADAPTATION = Round(steps=600, learning_rate=0.015, temperature=(0.04, 0.01), smoothing=0.003)
# Under another timing the errors must be taken on again from the start, which takes longer.
ADAPTATION_TO_TIMING = replace(ADAPTATION, steps=2000)

# The cost first pulls hard, so that the controller finds another shape, and then lets the volume come back.
FOR_COST = Round(
    steps=1000, learning_rate=0.025, temperature=(0.025, 0.01), smoothing=0.003, cost_weight=(5.0, 0.7)
)
FOR_MUCH_COST = replace(FOR_COST, steps=3000, cost_weight=(10.0, 2.0))
# This one wins back volume that such a round has lost.
AFTER_COST = replace(FOR_COST, learning_rate=0.01, temperature=_LATER_TEMPERATURE, cost_weight=(1.0, 0.4))

# The hidden units of the controller and of V.
_WIDE, _NARROW, _NARROWEST = (16, 32), (12, 24), (8, 16)
_LQR_COST, _HELD_GAIN = 0.05, 4.0
_BANDS, _FEW_BANDS = 4, 2
_MANY_REPAIRS, _REPAIRED_BELOW = 4, 0.93


@dataclass(frozen=True)
class Recipe:
    """Each field after `states` is a special case, and its default switches that case off.

    benchmarks/ablations.py measures what each of them gains.
    """

    states: int
    plan: Plan = Plan()  # noqa: RUF009 (it is frozen)

    retries_ellipsoid: bool = False
    """From a very thin start, a high learning rate can make the loop unstable for good. Try lower ones."""
    slow_ellipsoid: bool = False
    """If the ellipsoid decays slowly, try one that is asked for almost no decay; it may be far larger."""
    cool_ellipsoid: bool = False
    """Under persistent errors many points nearly fail, and a hot maximum shrinks the set to avoid them."""
    refits_with_errors: bool = False
    """The first fit may end before all persistent errors are taken on, so a failed proof earns another."""
    raises_penalty: bool = False
    """A violation's cost is bounded, so a large ellipsoid that fails could beat a small one that holds."""

    narrow_layers: bool = False
    """The boxes of a proof multiply with each state, so each box must be cheaper."""
    pretrains_without_delay: bool = False
    """The time before the first update costs a small region most of its room, so it would hardly grow."""
    long_first_round: bool = False
    """A region of many states is still growing fast after a usual round."""
    hot_rounds: bool = False
    """A thin region grows faster when more points than the very worst shape the gradient."""
    slow_first_round: bool = False
    """Try the first round again with almost no decay, with which a discrete loop may fill its ranges."""
    searches_valleys: bool = False
    """A large region of many states bends, so that samples of it miss the faults on its low levels."""
    few_ridge_points: bool = False
    """Many hard points would gather on the ridge of a delayed start, and their sum would shrink the set."""

    more_smoothing: bool = False
    """The weight on roughness grows with the states, as the cost of a proof does."""
    holds_gain: bool = False
    """The gain near rest was chosen for a settling time or a tolerance, so volume must not pull it away."""
    limits_final_error: bool = False
    """Noise or a disturbance keeps the state from rest, so the loss weighs how near it comes."""

    forecasts_proofs: bool = False
    """Estimate a proof's result and cost from samples, and postpone it if it is long or gains little."""
    postpones_all_proofs: bool = False
    """A sampled loop's proof has costly claims that the estimate omits, so one result does until the end."""
    few_bands: bool = False
    """Each band of levels of a large delayed loop is a long proof, and only shrinks the inner set."""
    repairs_repeatedly: bool = False
    """Before a delayed first update, a slightly lower level costs much volume, so shallow faults count."""

    @classmethod
    def of(cls, design: Design) -> "Recipe":
        """For the loop of this design, whatever its weights."""
        problem, n, plan = design.problem, len(design.problem.states), Plan.of(design.problem)
        many, deployed, discrete = n >= MANY_STATES, design.loop.timing.deployed, problem.step is not None
        persistent, delayed_step = has_persistent_errors(design), condition_for(design).steps_through_delay
        stores = design.storage is not None  # Such a loop trains much as an instant one does.
        pretrains = many and bool(design.pending and design.trained_controller)
        errors, settings = design.model.bounds, problem.synthesis
        pushed_or_noisy = bool(errors.disturbed or errors.noise.any())
        steered = bool(settings.settling_time or ("tolerance" in problem.demands and settings.state_weights))
        if stores and many and problem.synthesis.time_limit is None:  # Its steps and its proofs are cheap.
            plan = replace(plan, steps=2 * plan.steps)
        return cls(
            n,
            replace(plan, boxes=plan.boxes / box_price(design.controller)),
            retries_ellipsoid=True,
            slow_ellipsoid=not persistent,
            cool_ellipsoid=persistent,
            refits_with_errors=persistent,
            raises_penalty=pushed_or_noisy,
            narrow_layers=many,
            pretrains_without_delay=pretrains,
            long_first_round=many and (deployed or not persistent),
            hot_rounds=many and (stores or not deployed),
            slow_first_round=discrete and not many and not persistent,
            searches_valleys=many and not persistent,
            few_ridge_points=delayed_step,
            more_smoothing=n > MANY_STATES or (many and deployed),
            holds_gain=steered,
            limits_final_error=pushed_or_noisy and not steered,
            forecasts_proofs=many,
            postpones_all_proofs=many and deployed,
            few_bands=pretrains,
            repairs_repeatedly=pretrains,
        )

    @property
    def ellipsoid_rounds(self) -> list[Round]:
        """Each but the first is for when the one before it has diverged."""
        first = self._with_ridge_points(ELLIPSOID)
        if self.cool_ellipsoid:
            first = replace(first, temperature=_COOL_TEMPERATURE)
        retries = _RETRY_LEARNING_RATES if self.retries_ellipsoid else ()
        return [first, *(replace(first, learning_rate=lower) for lower in retries)]

    @property
    def widths(self) -> tuple[int, int]:
        """Of the hidden layer of the controller and of V, where the problem gives none."""
        if not self.narrow_layers:
            return _WIDE
        return _NARROW if self.states == MANY_STATES else _NARROWEST

    @property
    def first_round(self) -> Round:
        """With hidden layers."""
        longest = max(SHORTEST_ROUND, self.plan.steps)
        if self.pretrains_without_delay:
            return replace(_AFTER_DELAY, steps=min(_AFTER_DELAY.steps, longest))
        first = _GROWTH
        if self.hot_rounds:
            first = replace(first, temperature=_HOT_FIRST_TEMPERATURE)
        if self.more_smoothing:
            growth = _SMOOTHING_A_STATE ** (self.states - MANY_STATES + 1)
            first = replace(first, smoothing=first.smoothing * growth)
        steps = _LONG_STEPS if self.long_first_round else first.steps
        return self._with_ridge_points(replace(first, steps=min(steps, longest)))

    def round_after(self, last: Round, steps_left: int) -> Round:
        lengthening = _LENGTHENING
        temperature = _HOT_LATER_TEMPERATURE if self.hot_rounds else _LATER_TEMPERATURE
        if self.pretrains_without_delay:
            lengthening, temperature = 1.0, _AFTER_DELAY.temperature
        steps = max(SHORTEST_ROUND, min(int(last.steps * lengthening), LONGEST_ROUND, steps_left))
        return replace(last, steps=steps, temperature=temperature)

    @property
    def lqr_cost_weight(self) -> float:
        return _HELD_GAIN if self.holds_gain else _LQR_COST

    def most_bands(self, design: Design) -> int:
        """The bands of levels that a proof of this design may have."""
        return _FEW_BANDS if self.few_bands and design.lyapunov.network.layers else _BANDS

    @property
    def repairs(self) -> tuple[int, float]:
        """How often the last proof may be followed by a repair, and the V below which a fault stops it."""
        return (_MANY_REPAIRS, _REPAIRED_BELOW) if self.repairs_repeatedly else (1, 0.0)

    def _with_ridge_points(self, usual: Round) -> Round:
        return replace(usual, ridge_points=_FEW_RIDGE_POINTS) if self.few_ridge_points else usual
