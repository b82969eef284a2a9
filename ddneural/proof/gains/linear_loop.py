"""The sampled loop as next z = A z + G w, and the signals y = C z + D w that bound the errors w."""

from dataclasses import dataclass

import numpy as np

from ddneural.algebra import Array
from ddneural.proof.gains.hand_over import HandOver
from ddneural.proof.gains.law_forms import LawForm
from ddneural.proof.gains.responses import NoProof, Start
from ddneural.proof.gains.sampled_plant import SampledPlant
from ddneural.proof.matrices.balls import Ball
from ddneural.proof.matrices.spans import Blocks, around_zero, joined

MOST_STATES = 400
"""Of the plant, the memory and the inputs on their way together. A ball's sums may be only so long."""


@dataclass(frozen=True, eq=False)
class LinearLoop:
    """The `states` are the first of the `signals`. All are offsets from the rest that the law reckons from.

    | State or signal | Is |
    |---|---|
    | error, inner | The plant's state at a sample, and the law's memory |
    | last, past | The last actions, which the slew starts from, and those that the plant may still feel |
    | reading, command | What the law is given, and what it asks for |
    | step, slewed, action | The command less the last actions; after the slew; after the limits |
    | felt, others | An input that is felt in this period, with the bias; any others that can be |
    | changes | The others less the first |
    | tube, rate | The state during this period, once its motion is added; its linear rate at the sample |
    | lead, shift | The rest's held states less the goals; their change at this update |
    | miss | The readings of the pinned states less their targets |

    The `errors` are named for the signal that they add to. Beside those, the `demand` drives the law, `bias`
    and `drifting` add to the inputs, the `offset` adds to the rate, and `push` to the next z. `tilt` is
    that of `SampledPlant`.
    """

    states: Blocks
    signals: Blocks
    errors: Blocks
    a: Ball
    g: Ball
    c: Ball
    d: Ball

    @classmethod
    def of(
        cls, form: LawForm, plant: SampledPlant, dynamics: Array, rest_slopes: Array, passed: Array
    ) -> "LinearLoop":
        (n, held), m, size = (len(dynamics), len(form.lead)), passed.shape[1], len(form.start)
        slewed = bool(np.isfinite(form.problem.slews).any())
        states = Blocks(error=n, inner=size, last=m * slewed, past=m * plant.depth)
        if states.size > MOST_STATES:
            raise NoProof(f"the loop has more than {MOST_STATES} states, with those for its delay")
        demands = form.roaming.demand.middle.shape[1]
        errors = Blocks(
            demand=demands,
            bias=m,
            drifting=m,
            offset=n,
            reading=n,
            command=m,
            slewed=m,
            action=m,
            rate=n,
            tilt=n + m,
            push=states.size,
        )
        # Each signal is a matrix over (z, w).
        every = Ball.exactly(np.eye(states.size + errors.size))
        z, w = every[: states.size], {name: every[states.size :][part] for name, part in errors.items()}
        y = {name: z[part] for name, part in states.items()}
        bias = w["bias"] + w["drifting"]
        y["reading"] = y["error"] + w["reading"]
        arguments = joined(y["reading"], y["inner"], w["demand"], axis=0)
        y["command"] = form.linear[:m, :-m] @ arguments + w["command"]
        y["step"] = y["command"] - y["last"] if slewed else y["command"]
        y["slewed"] = y["command"] + _diagonal(passed[0] - 1) @ y["step"] + w["slewed"]
        y["action"] = _diagonal(passed[1]) @ y["slewed"] + w["action"]
        inner = form.linear[m:] @ joined(arguments, y["action"], axis=0) + w["push"][states["inner"]]
        y["lead"] = Ball.exactly(form.lead) @ y["inner"]
        y["shift"] = w["demand"][:held] + Ball.exactly(form.lead) @ (inner - y["inner"])
        moved = Ball.exactly(rest_slopes) @ y["shift"] if held else every[: n + m] * Ball.exactly(0.0)

        by_age = joined(y["action"], y["past"], axis=0)
        ages = [schedule.age * m + k for k, schedule in enumerate(plant.schedules)]
        others = [[other * m + k for other in schedule.others] for k, schedule in enumerate(plant.schedules)]
        widest = max(map(len, others))
        rows = [
            (own + [age] * widest)[j] for j in range(widest) for own, age in zip(others, ages, strict=True)
        ]
        y["felt"], y["changes"] = by_age[ages] + bias, by_age[rows] - by_age[ages * widest]
        y["others"] = by_age[rows] + bias[list(range(m)) * widest]
        y["tube"], y["rate"] = (
            y["error"],
            Ball.exactly(dynamics) @ joined(y["error"], y["felt"], axis=0) + w["offset"],
        )
        targets = -y["lead"] if held else w["demand"]
        y["miss"] = y["reading"][list(form.pinned)] - targets

        error = (
            plant.end @ y["error"] + plant.forced @ joined(w["rate"] + w["offset"], bias, axis=0) - moved[:n]
        )
        error = error + plant.tilted @ w["tilt"]
        for age, gain in plant.felt.items():
            error = error + gain @ by_age[age * m : (age + 1) * m]
        earlier = joined(y["action"][: m * slewed], by_age[: m * plant.depth], axis=0)
        earlier = earlier - moved[n:][list(range(m)) * (slewed + plant.depth)]
        push = w["push"]
        following = joined(error + push[:n], inner, earlier + push[states["inner"].stop :], axis=0)
        signals, rows_of = Blocks(**{name: len(y[name].middle) for name in y}), joined(*y.values(), axis=0)
        return cls(
            states,
            signals,
            errors,
            *(part[:, side] for part in (following, rows_of) for side in np.s_[: states.size, states.size :]),
        )

    @property
    def slow(self) -> slice:
        """The errors whose change from one update to the next is bounded."""
        return slice(self.errors["drifting"].start, self.errors["offset"].stop)

    def start(self, form: LawForm, hand_over: HandOver, noise: Array, any_input: Ball) -> Start:
        """`any_input` holds the offset of every input within the limits, from any first rest.

        Such inputs are felt during the early updates. Bounds on `felt` that held them would hold for ever.
        """
        n, m = len(noise), len(any_input.middle)
        depth = (self.states["past"].stop - self.states["past"].start) // m
        sources = Blocks(error=n, noise=n, held=m, spare=m, past=m * depth)
        error, first_noise, held, spare, past = (
            Ball.exactly(np.eye(sources.size)[part]) for part in sources.values()
        )
        inner = Ball.exactly(form.start) @ joined(error + first_noise, held, axis=0)
        last = (held + spare)[: self.states["last"].stop - self.states["last"].start]
        generators = joined(error, inner, last, past, axis=0)
        box = joined(hand_over.misfit, around_zero(noise), form.held, form.spare, *[any_input] * depth)
        exempt = np.r_[self.signals["felt"], self.signals["others"], self.signals["changes"]].tolist()
        return Start(generators[:, :n] @ Ball.exactly(hand_over.frame), generators, box, depth, tuple(exempt))


def _diagonal(values: Array) -> Ball:
    return Ball(np.diag(values), np.diag(2.0**-52 * np.abs(values)))
