"""Scores closed loops as they run, and keeps a thinned copy of their trajectories."""

import numpy as np

from ddneural.algebra import Array
from ddneural.proof.final_error.settling import Settling
from ddneural.result import Result
from ddneural.sims.closed_loop.loop import Loop
from ddneural.sims.integrate import Mask, Rows

BAND = 0.02
WIDE_BAND = 0.1  # settling into a wider one says little
_KEPT_GROWTH = 1.01
_WIDENINGS = np.array([1, 2, 4, 8, 16, np.inf])


def inner_reach(result: Result) -> Array | float:
    """How far each state may be from rest once the descent is over; the final error holds only in the end."""
    witness = result.certificate.witness
    settling = witness and witness.part(Settling)
    reaches = (settling.inner_reach if settling else None, result.certificate.final_error)
    return next((reach for reach in reaches if reach is not None), 0.0)


class Recorder:
    """The band of settling is `BAND` of `scale`, or twice what the errors move the `resting` loops.

    Friction or a dead band can stop a loop further out, so wider bands are watched as well, for `widen_for`.
    None grows beyond the certified inner set, so an unstable loop cannot widen it at will.
    """

    def __init__(self, result: Result, weights: tuple[Array, Array], scale: Array, resting: Mask) -> None:
        self._model, self._weights, self._resting = result.model, weights, resting
        self._narrowest, self._chosen = BAND * scale, 0
        self._widest = np.maximum(self._narrowest, inner_reach(result))
        self._entered, self._excess = np.zeros((2, len(_WIDENINGS), len(resting)))
        self._integrals, self._rates = np.zeros((2, 2, len(resting)))
        self._time, self._held = 0.0, False
        self._kept: list[tuple[float, Array, Array]] = []

    @property
    def band(self) -> Array:
        return np.asarray(self._bands()[self._chosen])

    @property
    def settling_time(self) -> Array:
        return np.asarray(self._entered[self._chosen])

    @property
    def cost(self) -> Array:
        """∫ xᵀ Q x + uᵀ R u dt, about the equilibrium."""
        return np.asarray(self._integrals.sum(axis=0))

    @property
    def effort(self) -> Array:
        """∫ uᵀ R u dt."""
        return np.asarray(self._integrals[1])

    def observe(self, loop: Loop) -> None:
        errors = loop.state - self._model.state_equilibrium, loop.control - self._model.input_equilibrium
        errors = np.where(loop.running[:, None], errors[0], 0.0), errors[1]
        rates = np.array(
            [(e @ weight * e).sum(axis=1) for e, weight in zip(errors, self._weights, strict=True)]
        )
        mean, step = (rates + self._rates) / 2, loop.time - self._time
        if self._held:
            mean[1] = self._rates[1]
        self._integrals += step * mean

        distance = np.abs(errors[0])
        self._narrowest = np.clip(2 * distance[self._resting].max(axis=0), self._narrowest, self._widest)
        excess = (distance / self._bands()[:, None]).max(axis=2) - 1
        entered = (self._excess > 0) & (excess <= 0)
        self._entered[entered] += step * self._excess[entered] / (self._excess - excess)[entered]
        self._entered[excess > 0] = loop.time
        self._time, self._held, self._rates, self._excess = loop.time, loop.held, rates, excess
        if not self._kept or loop.time > _KEPT_GROWTH * self._kept[-1][0]:
            self._keep(loop)

    def settled(self, loop: Loop) -> Mask:
        """In range, and within the band for the last third of the time."""
        return np.asarray(self._settled(loop)[self._chosen])

    def widen_for(self, loop: Loop, rows: Rows) -> None:
        """Take the narrowest band in which as many of these loops have settled as in the widest."""
        self._chosen = int(self._settled(loop)[:, rows].sum(axis=1).argmax())

    def traces(self, loop: Loop) -> tuple[Array, Array, Array]:
        """The time, and the states and inputs as [loop, time, component], up to now."""
        if loop.time > self._kept[-1][0]:
            self._keep(loop)
        time, states, inputs = zip(*self._kept, strict=True)
        return np.array(time), np.stack(states, axis=1), np.stack(inputs, axis=1)

    def _bands(self) -> Array:
        return np.asarray(np.minimum(np.outer(_WIDENINGS, self._narrowest), self._widest))

    def _settled(self, loop: Loop) -> Mask:
        return loop.running & (self._excess <= 0) & (self._entered <= 2 / 3 * loop.time)

    def _keep(self, loop: Loop) -> None:
        running = loop.running[:, None]
        self._kept.append(
            (loop.time, np.where(running, loop.state, np.nan), np.where(running, loop.control, np.nan))
        )
