"""How a model predicts the samples that its fit did not see."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ddneural.algebra import Array
from ddneural.identification.prediction.likelihood import Likelihood, Point
from ddneural.identification.samples import Indices, Samples

_POINTS = 400
_BLOCKS = 20
_MUCH_CLOSER = 0.9
_USELESS = 1.5  # times the error of assuming no change; chance alone does not reach that
_CLEARLY = 2.5  # standard errors


@dataclass(frozen=True, eq=False)
class Trace:
    """One measured state: its readings, their predictions, and the readings from which those started."""

    time: Array
    piece: Indices
    logged: Array
    predicted: Array
    earlier: Array

    @property
    def error(self) -> float:
        return float(np.sqrt(np.mean((self.predicted - self.logged) ** 2)))

    @property
    def trivial_error(self) -> float:
        return float(np.sqrt(np.mean((self.earlier - self.logged) ** 2)))


@dataclass(frozen=True, eq=False)
class Prediction:
    """Held-out readings, predicted `horizon` seconds ahead from the earlier ones and the inputs.

    The trivial predictor says that nothing changes in that time. `surprise` is the negative log-likelihood
    of each of the samples `index`, given all before it.
    """

    horizon: float
    traces: dict[str, Trace]
    index: Indices
    surprise: Array

    @property
    def share(self) -> float:
        """The error over the trivial predictor's, as a mean over the states."""
        shares = [trace.error / trace.trivial_error for trace in self.traces.values() if trace.trivial_error]
        return float(np.mean(shares)) if shares else math.inf

    def beats(self, other: "Prediction") -> bool:
        """Whether this model predicts clearly better, both the next sample and at the horizon.

        Neither would do alone. Far ahead, the inputs of a closed loop give the readings away. And where a
        model lacks a lag or a sensor's filter, wild parameters and a large force predict the next one best.
        """
        return self.share < _MUCH_CLOSER * other.share and self.is_surer_than(other)

    def is_surer_than(self, other: "Prediction") -> bool:
        """Whether this model finds each next sample likelier, beyond chance."""
        _, own, others = np.intersect1d(self.index, other.index, return_indices=True)
        if len(own) < _BLOCKS:
            return False
        gains = other.surprise[others] - self.surprise[own]
        blocks = np.array([block.mean() for block in np.array_split(gains, _BLOCKS)])
        return bool(blocks.mean() > _CLEARLY * blocks.std(ddof=1) / math.sqrt(_BLOCKS))

    def worse_than_none(self, samples: Samples, least: float) -> str | None:
        """The end of a sentence, if so, and if it misses by `least` of a signal's standard deviation."""
        for name, trace in self.traces.items() if self.share > _USELESS else ():
            spread = samples.states[samples.names.index(name)].std()
            if trace.error > max(_USELESS * trace.trivial_error, least * spread):
                return (
                    f"predicts the logs worse than no model: {self.horizon:.3g} s ahead it misses {name} by "
                    f"{trace.error:.3g} rms, where assuming no change misses by {trace.trivial_error:.3g}"
                )
        return None

    def to_json(self) -> dict[str, Any]:
        states = {name: {"rms": t.error, "trivial_rms": t.trivial_error} for name, t in self.traces.items()}
        return {"horizon": self.horizon, "samples": len(self.index), "states": states}

    def plot_data(self) -> dict[str, Any]:
        keys = ("time", "piece", "logged", "predicted")
        return {name: {key: getattr(t, key).tolist() for key in keys} for name, t in self.traces.items()}


def predict_held_out(samples: Samples, likelihood: Likelihood, point: Point) -> Prediction:
    """`likelihood` counts the held-out readings."""
    predictor, counted = likelihood.predictor, likelihood.counted
    excerpt, index = predictor.excerpt, np.arange(len(likelihood.restarts))
    age = index - np.maximum.accumulate(np.where(likelihood.restarts, index, 0))
    judged = np.flatnonzero(counted.any(axis=0))
    # Beyond its time constant an unstable mode ruins any prediction, the true model's most of all.
    foreseeable = 1 / max(predictor.plant.growth * excerpt.usual_step, 1e-9)
    steps = max(1, int(min(excerpt.horizon, np.median(age[judged]) / 2, foreseeable)))
    piece = np.cumsum(likelihood.restarts | np.append(False, np.diff(excerpt.held_out)))
    # A prediction starts once the predictor has settled, where the runs are long enough for that.
    ends = judged[age[judged] >= min(2 * steps + 5, max(np.median(age[judged]), steps))]
    stride = math.ceil(len(ends) / _POINTS)
    ends = np.unique([k for own in counted[:, ends] for k in ends[own][::stride]])
    values, levels, inputs, restarts = likelihood.arguments(point)
    start = predictor.filtered(values, levels, inputs, restarts)[:, ends - steps]
    ahead, traces = predictor.ahead(values, levels, inputs, start, ends - steps, steps), {}
    for own, i in zip(counted[:, ends], predictor.plant.measured, strict=True):
        at, predicted, logged = ends[own], ahead[i, own], excerpt.states[i]
        if len(at) and np.isfinite(np.sum(predicted**2)):
            time = samples.clock[excerpt.index[at]]
            traces[samples.names[i]] = Trace(time, piece[at], logged[at], predicted, logged[at - steps])
    surprise = np.where(counted, likelihood.innovations(point).surprise, 0.0).sum(axis=0)
    return Prediction(steps * excerpt.usual_step, traces, excerpt.index[judged], surprise[judged])
