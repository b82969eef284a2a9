"""When the controller reads the plant, and when the plant feels the answer. Each kind answers for itself."""

import math
from dataclasses import dataclass
from fractions import Fraction
from typing import ClassVar

from ddneural.algebra import ROUND_UP
from ddneural.problem import Problem
from ddneural.system.model import Model
from ddneural.time_base import TimeBase, time_base_of


@dataclass(frozen=True)
class Holds:
    """A hold lasts `period` ± `spread`, and `depth` inputs are known when it starts.

    The sample that gives one more is taken within `slip` seconds of the share `sample` of the hold. The
    first update takes effect `wait` ± `wait_spread` after the first sample.
    """

    period: float
    spread: float = 0.0
    depth: int = 0
    sample: float = 0.0
    slip: float = 0.0
    wait: float = 0.0
    wait_spread: float = 0.0


@dataclass(frozen=True)
class Timing:
    """Samples are `period` ± `jitter` apart, and each input is felt `delay` ± `jitter` plus its lag later.

    All are in seconds. `step` is that of a discrete-time plant, and else zero. If an observer `predicts`,
    the controller is given the state at the instant at which its input will be felt.
    """

    lags: tuple[float, ...]
    period: float = 0.0
    delay: float = 0.0
    jitter: float = 0.0
    step: float = 0.0
    predicts: bool = False

    deployed: ClassVar[bool] = True
    """Whether the claim is about the float32 exports, sampled and held."""

    @property
    def time_base(self) -> TimeBase:
        return time_base_of(self.step)

    @property
    def interval(self) -> float:
        """The usual seconds from one update to the next; zero for a controller that acts at every instant."""
        return self.period

    @property
    def mean_age(self) -> float:
        """Of the sample behind the input that the plant feels, but for the lags."""
        return self.delay + self.period / 2

    @property
    def longest_delay(self) -> float:
        """The most seconds from a sample until the plant feels its input."""
        more = self.jitter + max(self.lags)
        return (self.delay + more) * ROUND_UP if more else self.delay

    @property
    def lead(self) -> float:
        """The seconds by which an estimate is ahead of its sample."""
        return (self.delay + self.lags[0]) * self.predicts

    @property
    def oldest_sample(self) -> float:
        """The input that the plant feels is for its state of at most this many seconds ago."""
        return (self.period + (0.0 if self.lead else self.jitter) + self._staleness) * ROUND_UP

    @property
    def longest_hold(self) -> float:
        """The most seconds for which one update's input acts."""
        return (self.period + self.jitter + self._delay_spread) * ROUND_UP

    @property
    def staleness_gain(self) -> float:
        """In seconds. A signal's change since its sample has at most this times the L2 norm of its rate.

        A fixed delay costs its length, and by Wirtinger's inequality a hold costs only 2 / π of its own.
        """
        spread, hold = self._delay_spread, self.longest_hold
        if self.step or (spread and not spread < self.shortest_interval):
            return max(self.oldest_sample - self.step, 0.0) * ROUND_UP
        parts = self._staleness - spread + 2 / math.pi * hold + math.sqrt(hold * spread)
        return min(self.oldest_sample, parts * (1 + 1e-12))

    @property
    def shortest_interval(self) -> float:
        """The fewest seconds between two samples, but for one rounding."""
        return self.period - self.jitter

    @property
    def acts_at_once(self) -> bool:
        """Whether an input is felt from the very instant for which it was computed."""
        return not self._staleness

    @property
    def can_predict(self) -> bool:
        """Whether all inputs are felt at one known time after their sample."""
        return False

    @property
    def holds(self) -> Holds | None:
        """None where the timing is not known well enough to tell one hold from the next."""
        return None

    @property
    def holds_parameters(self) -> bool:
        """Whether a proof may take the parameters as constant from one update to the next."""
        return self.acts_at_once

    def assumptions(self, noisy: bool) -> list[str]:
        period, delay = self._bounds()
        return [
            f"The state is sampled {period}, within the noise bounds; each input takes effect {delay} "
            "after its sample and is held until the next one does.",
            "The state is in the certified set at the first sample. Until the first update takes effect, "
            "the input may be anything within the limits.",
        ]

    def clause(self, own_controller: bool) -> str:
        """What the claim's sentence says of this timing; it starts with a comma."""
        period, delay = self._bounds()
        return (
            f", with {'your' if own_controller else 'the'} controller running in float32 "
            f"{period.removeprefix('at least ')} and acting {delay.replace('at most', 'up to')} late"
            + ", plus the inputs' lag"
            * any(self.lags)
        )

    def not_claimed(self) -> list[str]:
        return ["Anything about the plant between its steps."] * bool(self.step)

    @property
    def _staleness(self) -> float:
        return 0.0 if self.lead else self.longest_delay

    @property
    def _delay_spread(self) -> float:
        """By how much the delay of one input can vary."""
        return self.jitter + min(self.jitter, self.delay)

    @property
    def _one_wait(self) -> bool:
        return len(set(self.lags)) == 1 and self.delay + self.lags[0] > 0

    def _bounds(self) -> tuple[str, str]:
        jitter = f" ± {self.jitter:g}" if self.jitter else ""
        return f"every {self.period:g}{jitter} s", f"{self.delay:g}{jitter} s"


class Continuous(Timing):
    """The controller acts at every instant, on the state of that instant."""

    deployed = False
    _when = "continuously"

    @property
    def holds_parameters(self) -> bool:
        return False

    def assumptions(self, noisy: bool) -> list[str]:
        sensing = "within the noise bounds" if noisy else "exactly"
        return [
            f"The controller sees the whole state {sensing} and acts {self._when}, with no delay or rounding."
        ]

    def clause(self, own_controller: bool) -> str:
        return ", under your controller" * own_controller

    def not_claimed(self) -> list[str]:
        sampling = "That this set holds under sampling, delay or rounding. Add [deployment] to cover them."
        return [sampling, *super().not_claimed()]


class EveryStep(Continuous):
    """The controller acts at every step of a discrete-time plant, on the state of that step."""

    _when = "at every step"

    @property
    def interval(self) -> float:
        return self.step

    @property
    def holds(self) -> Holds | None:
        return Holds(self.step)


class Stale(Timing):
    """`period` and `delay` are only upper bounds, so a sample's age counts as an error."""

    @property
    def shortest_interval(self) -> float:
        return 0.0

    @property
    def _delay_spread(self) -> float:
        return self.delay

    def _bounds(self) -> tuple[str, str]:
        return f"at least every {self.period:g} s", f"at most {self.delay:g} s"


class Held(Timing):
    """The timing is known to within the jitter, so one hold can be told from the next."""

    @property
    def can_predict(self) -> bool:
        return not self.jitter and self._one_wait

    @property
    def holds_parameters(self) -> bool:
        return True

    @property
    def holds(self) -> Holds | None:
        if len(set(self.lags)) > 1:
            return None
        if self.lead:
            return Holds(self.period, wait=self.lead, wait_spread=self.lead * 2.0**-52)
        h, j, delay, lag = map(Fraction, (self.period, self.jitter, self.delay, self.lags[0]))
        least, most = max(delay - j, Fraction(0)) + lag, delay + j + lag
        wait, spread = float((least + most) / 2), j + most - least
        if spread >= h:
            return None
        # A sample must not come after the hold in which it counts, but may come before it.
        depth = math.ceil(wait / h - 1e-9) if delay or lag else 0
        while depth > 1 and depth * (h + j) - least > h - spread:
            depth -= 1
        sample = min(max(float(depth - Fraction(wait) / h), 0.0), 1.0)
        offsets = depth * (h - j) - most, depth * (h + j) - least
        slip = max(
            abs(offset - Fraction(sample) * (h + side)) for offset in offsets for side in (spread, -spread)
        )
        wait_spread = max(most - Fraction(wait), Fraction(wait) - least)
        if depth > 1:  # the samples that are taken before the first update, at a rounded share of the wait
            slip += wait_spread + h * Fraction(1, 10**12)
        return Holds(float(h), _up(spread), depth, sample, _up(slip), wait, _up(wait_spread))


@dataclass(frozen=True)
class Discrete(Timing):
    """The period and the delay are whole steps of a discrete-time plant."""

    states_jitter: bool = False
    """Whether the problem says `jitter = 0`. That changes no proof, but stored assumptions depend on it."""

    @property
    def mean_age(self) -> float:
        return self.delay + (self.period - self.step) / 2

    @property
    def can_predict(self) -> bool:
        return self._one_wait

    @property
    def holds_parameters(self) -> bool:
        return self.states_jitter or self.acts_at_once

    @property
    def holds(self) -> Holds | None:
        if len(set(self.lags)) > 1:
            return None
        if self.lead:
            return Holds(self.period, wait=self.lead)
        period, delay = round(self.period / self.step), round((self.delay + self.lags[0]) / self.step)
        depth = -(-delay // period)
        return Holds(period * self.step, 0.0, depth, depth - delay / period, 0.0, delay * self.step)


def timing_of(problem: Problem, model: Model) -> Timing:
    lags, step, deployment = tuple(model.lag.tolist()), model.step or 0.0, problem.deployment
    if deployment is None:  # a lag is refused by the premises
        return (EveryStep if step else Continuous)((0.0,) * len(lags), step=step)
    period, delay, jitter = deployment.period, deployment.delay, deployment.jitter
    predicts = model.observer is not None and model.observer.predicts
    if step:
        return Discrete(lags, period, delay, 0.0, step, predicts, jitter is not None)
    return (Stale if jitter is None else Held)(lags, period, delay, jitter or 0.0, 0.0, predicts)


def _up(value: Fraction) -> float:
    return float(value) if float(value) >= value else math.nextafter(float(value), math.inf)
