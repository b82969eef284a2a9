"""What an observer can miss near an ellipsoid, by enclosures that need no search in any dimension."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from ddneural.algebra import Array
from ddneural.proof.energy.gains import LoopGains
from ddneural.proof.inequalities.graph import Graph
from ddneural.proof.matrices.balls import Ball
from ddneural.proof.matrices.enclosed import Enclosed
from ddneural.proof.matrices.spans import between, ends, joined, of_rows
from ddneural.proof.observer.cut import window_ranges
from ddneural.proof.observer.observer_conditions import choice_size, excess
from ddneural.proof.observer.observer_error import error_bound
from ddneural.system.design import Design
from ddneural.system.observer import Observer

_SLACK = 1 + 1e-7  # outweighs the rounding of sums and products of positive numbers
_PASSES, _WORTH_A_PASS = 30, 0.99


class ObserverWindow:
    """Bounds over the window behind an estimate, during which the inputs were anywhere within their limits.

    The state was then within the ranges. It cannot have been further from where it is than its speeds allow,
    and in that smaller box the speeds are lower again. So every pass leaves true bounds.
    """

    def __init__(self, design: Design, observer: Observer, gains: LoopGains) -> None:
        problem, model, graph = design.problem, design.model, Graph()
        self._design, self._observer, self._gains, n = design, observer, gains, len(model.states)
        self._ranges = window_ranges(problem, model, observer)
        self._others = np.vstack([problem.limits, np.tile((-1.0, 1.0), (choice_size(design), 1))])
        state, control, choice = np.split(graph.variables(n + len(self._others)), [n, n + len(model.inputs)])
        outputs = [
            excess(graph, design, observer, state, control, choice, i, sign, speed)
            for speed in (False, True)
            for sign in (-1.0, 1.0)
            for i in range(n)
        ]
        self._rates = Enclosed(graph, outputs, n + len(self._others))

    @property
    def noise(self) -> tuple[Array, Array]:
        """The part of the error that no force causes is this frame times a vector within these widths."""
        return self._observer.local.frame, self._error_in_frame[0]

    @np.errstate(all="ignore")
    def past_energy(self, reach: Array) -> Array:
        """`gains.past`, if the state is within `reach` from the first estimate to its update."""
        forces = self._narrowed(reach, None)
        return np.asarray((self._gains.past_seconds * forces**2).sum(axis=0) * _SLACK)

    @np.errstate(all="ignore")
    def estimate_gap(self, cost: Ball, reach: Array) -> float:
        """A bound on √V of the error of any estimate within `reach`."""
        frame, (constant, by_age) = self._observer.local.frame, self._error_in_frame
        widths = (constant + np.einsum("kij,kj->i", by_age, self._narrowed(reach, frame))) * _SLACK
        turned = Ball.exactly(frame).mT @ cost @ Ball.exactly(frame)
        return float(np.sqrt(widths @ turned.size @ widths) * _SLACK)

    def _narrowed(self, reach: Array, frame: Array | None) -> Array:
        """[span of ages, equation]: bounds on |w|. With a `frame`, `reach` is that of an estimate."""
        spans = np.diff(self._gains.age + self._gains.past_ages, prepend=0.0)[:, None] * _SLACK
        sizes = np.full((len(spans), len(reach)), np.inf)
        for _ in range(_PASSES):
            (forces, speeds), errors = self._within(sizes), 0.0
            if frame is not None:
                constant, by_age = self._error_in_frame
                errors = np.abs(frame) @ (constant + np.einsum("kij,kj->i", by_age, forces))
                errors = np.fmin(errors, self._observer.error)
            last, sizes = sizes, np.fmin(sizes, (reach + errors + np.cumsum(spans * speeds, axis=0)) * _SLACK)
            if not (sizes < _WORTH_A_PASS * last).any():
                break
        return forces

    def _within(self, sizes: Array) -> tuple[Array, Array]:
        """Bounds on |w| and on |x'|, for each row of bounds on |x − x*|. A speed may be NaN."""
        centre = self._design.model.state_equilibrium
        low = np.maximum(np.nextafter(centre - sizes, -np.inf), self._ranges[:, 0])
        high = np.minimum(np.nextafter(centre + sizes, np.inf), self._ranges[:, 1])
        highest = ends(self._rates.over(joined(between(low, high), of_rows(self._others))))[1]
        forces, speeds = highest.reshape(len(sizes), 2, 2, -1).max(axis=2).swapaxes(0, 1)
        return np.fmin(forces, self._observer.residuals.forces), speeds

    @cached_property
    def _error_in_frame(self) -> tuple[Array, Array]:
        """What no force causes, and [span of ages, coordinate, equation]: what each force does."""
        observer, ages = self._observer, self._gains.past_ages
        bound = error_bound(self._design.problem, self._design.model, observer, observer.local.coordinates)
        spans = np.searchsorted(ages, bound.ages) == np.arange(len(ages))[:, None]
        calm = replace(observer.residuals, forces=0 * observer.residuals.forces)
        return bound(calm), np.tensordot(spans.astype(float), bound.by_age, 1) * _SLACK
