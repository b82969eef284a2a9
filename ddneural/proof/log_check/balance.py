"""Step by step: how far each state moved, how far the model moves it, and how far the two may differ."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ddneural.algebra import NUMPY, Array
from ddneural.problem import Problem
from ddneural.proof.log_check.hidden_states import likeliest_path
from ddneural.proof.log_check.plants import ROUNDING, Mass, ParameterFreedom, Plants
from ddneural.proof.log_check.timeline import Indices, Mask, Timeline
from ddneural.system.model import Model

_MARGIN = 1.25  # on slopes of the model that are taken from two points
_SIMPSON = (1 / 6, 4 / 6, 1 / 6)
_WITNESS = 2.0  # least squares leave larger peaks than the best path of the hidden states would


class Balance:
    """Tables have a row for each state and a column for each instant, or for the step that starts there.

    `error` bounds each state's distance from the truth at the instants, and `lag` is the part of it that is
    no sensor's noise. Over a step, M x' is `moved` / `steps` by the logs and `modelled` by the model, in the
    units of that row's equation. They may be `pushed` apart, and `doubt` more by the errors of the states
    and by the motion between samples. The inputs' bias may add `biased`. Hidden states
    multiply all that by `slack`.
    """

    def __init__(self, problem: Problem, model: Model, line: Timeline) -> None:
        self.model, self.line, bounds = model, line, model.uncertainty
        self.biases = model.bias_bound(problem)
        settings = list(problem.states.values())
        self.linked = line.linked.copy()
        self.steps = np.where(self.linked, model.step or np.diff(line.time, append=0.0), 0.0)
        self.noise = np.array([state.noise or 0.0 for state in settings])
        self.roughness = np.array([self._rough_noise(i) for i in range(len(settings))])
        if model.equation_rows and not problem.bounds_the_logs:
            self.noise = self.roughness
        noise = self.noise[:, None] * np.ones(len(line.time))
        self.disturbance = (bounds.disturbance if bounds else np.zeros(len(settings)))[:, None]
        self.forces = bounds.forces if bounds and bounds.forces is not None else np.zeros(len(settings))
        inertial = np.isin(np.arange(len(settings)), [entry.row for entry in model.mass])[:, None]
        self.pushed = self.forces[:, None] + np.where(inertial, 0.0, self.disturbance)
        self.states, self.lag, self.slack = line.states.copy(), np.zeros_like(noise), 1.0
        if problem.hidden_states:
            hidden = [i for i, state in enumerate(settings) if not state.measured]
            rough = np.where(self.noise > 0, self.noise, self.roughness)
            path, levels = likeliest_path(problem, model, line, rough)
            self.states[hidden], noise[hidden], self.slack = path[hidden], 0.0, _WITNESS
            self.pushed = np.maximum(self.pushed, levels[:, None])
        for position, state in enumerate(() if problem.hidden_states else settings):
            if state.rate and not problem.states[state.rate].measured:
                i = model.states.index(state.rate)
                noise[i] = self._derive_velocity(i, position, state.noise)
        following = np.roll(self.states, -1, axis=1)
        self.change, self.start = following - self.states, Plants(model, (self.states, line.inputs))
        present = self.linked & np.isfinite(self.change + line.inputs.sum(axis=0)).all(axis=0)
        self.undefined = present & ~np.isfinite(self.start.slope).all(axis=0)
        if model.step is None:
            self._integrate(following, noise, inertial)
        self.error = noise + self.lag + ROUNDING * np.abs(self.states)

    def _integrate(self, following: Array, noise: Array, inertial: Mask) -> None:
        line, model = self.line, self.model
        middle = Plants(model, ((self.states + following) / 2, (line.inputs + line.ending) / 2))
        self.points = start, _, end = self.start, middle, Plants(model, (following, line.ending))
        self.slopes = [point.slope for point in self.points]
        mass, slope = (
            Mass.mean([p.mass for p in self.points], _SIMPSON),
            np.tensordot(_SIMPSON, self.slopes, 1),
        )
        self.mass, self.moved, self.modelled = mass, mass.times(self.change), mass.times(slope)
        self.parameters = ParameterFreedom(self.points, _SIMPSON, self.change / self.steps)
        self.wander = self.disturbance + middle.mass.response(self.forces)
        biased_rates, self.biased = middle.bias_effect(self.biases)
        blur = np.maximum(noise + self.lag, np.roll(noise + self.lag, -1, axis=1))
        stray = self._stray(0.0)
        rate_gains, force_gains = self._gains(blur + stray)
        for _ in range(2):
            slipping, friction = middle.friction(self._loose(self.points, blur + stray))
            unknown = np.einsum("jik,jk->ik", rate_gains, blur + stray) + slipping + self.parameters.rates
            unknown += biased_rates
            stray = self._stray(unknown)
        self.doubt = np.einsum("jik,jk->ik", force_gains, blur + stray) + _MARGIN * friction
        self.doubt += np.abs(mass.times(slope - (start.slope + end.slope) / 2)) + self.parameters.rest
        if model.mass:
            # Summing by parts, the states' errors count wherever M changes; so does a true x' that strays.
            later = Mass({key: np.roll(entry, -1) for key, entry in start.mass.entries.items()})
            shifts = (blur + stray) / self.steps
            errors = shifts + unknown + self.wander
            jumps = np.where(np.roll(self.linked, -1), end.mass.apart(later, shifts), 0.0)
            self.doubt += _MARGIN * (start.mass.apart(mass, errors) + end.mass.apart(mass, errors) + jumps)
            self.doubt += inertial * self.reach(self.disturbance * np.ones_like(blur))
        self.lag += np.where(line.logged | ~line.logged.any(axis=1, keepdims=True), 0.0, stray)
        self.linked &= np.isfinite(self.doubt + self.modelled + self.moved).all(axis=0)

    def reach(self, errors: Array) -> Array:
        """What errors of the states' changes, at each instant, can do to the equations."""
        more = np.nan_to_num(self.parameters.mass_reach(errors))
        return self.start.mass.reach(errors) + np.maximum(more, np.roll(more, 1, axis=1))

    def at_instants(self, rates: Array, noise: Array) -> tuple[Array, Array, Array]:
        """M x' for `rates`, which are within `noise`; M x' by the model; and how far they may be apart."""
        start = self.start
        freedom = ParameterFreedom([start], [1.0], rates)
        errors = noise + self.disturbance + ROUNDING * np.abs(rates)
        allowed = start.mass.reach(errors) + freedom.mass_reach(errors) + freedom.rest
        allowed = np.maximum(allowed + self.forces[:, None], self.pushed) + np.abs(freedom.linear).sum(axis=0)
        allowed += _MARGIN * start.friction(self._loose([start], self.error))[1]
        allowed += start.bias_effect(self.biases)[1]
        for j, error in enumerate(self.error):
            allowed += _MARGIN * np.max(
                [np.abs(start.mass.times(c)) for c in start.changes(j, error)], axis=0
            )
        terms = self.model.shifted_terms(NUMPY, *start.point)
        allowed += [start.coefficient_freedom(i, terms) for i in range(len(allowed))]
        return start.mass.times(rates), start.mass.times(start.slope), self.slack * allowed

    @cached_property
    def terms(self) -> Array:
        """The means of the library's terms over each step."""
        values = [self.model.shifted_terms(NUMPY, *plants.point) for plants in self.points]
        return np.tensordot(_SIMPSON, values, 1)

    @cached_property
    def driven(self) -> Array:
        """What the inputs add to M x' by the model, by being away from their equilibrium."""
        plants = self.start if self.model.step else self.points[1]
        resting = self.model.input_equilibrium[:, None] * np.ones_like(plants.point[1])
        return plants.mass.times(plants.slope - Plants(self.model, (plants.point[0], resting)).slope)

    def _stray(self, unknown: Array | float) -> Array:
        """A signal whose slope varies by v between samples T apart stays within v T / 4 of the line."""
        stray = np.zeros_like(self.states)
        highest = np.where(self.linked, np.max(self.slopes, axis=0) + unknown, np.nan)
        lowest = np.min(self.slopes, axis=0) - unknown
        for i, logged in enumerate(self.line.logged):
            variation, span = highest[i] - lowest[i], self.steps
            if logged.any() and not logged.all():
                own = np.flatnonzero(logged)
                before = np.cumsum(logged) - 1
                variation = np.maximum.reduceat(highest[i], own) - np.minimum.reduceat(lowest[i], own)
                variation = np.where(before < 0, np.nan, variation[before])
                span = np.add.reduceat(self.steps, own)[before]
            # The variation is that of one model of the set, so it is doubled.
            stray[i] = 2 * (variation + self.wander[i]) * span / 4
        return stray

    def _gains(self, errors: Array) -> tuple[Array, Array]:
        """gains[j, i] bounds |∂x'_i/∂x_j| within `errors` of the middle of each step; then that of M x'."""
        errors = errors + 1e-7 * np.nanmax(np.abs(self.states), axis=1, keepdims=True, initial=1e-100)
        middle, rates, forces = self.points[1], [], []
        for j, error in enumerate(errors):
            changes = [_MARGIN * change / error for change in middle.changes(j, error)]
            rates.append(np.abs(changes).max(axis=0))
            if self.model.mass:
                forces.append(np.abs([middle.mass.times(change) for change in changes]).max(axis=0))
        gains = np.array(rates)
        return gains, np.array(forces) if forces else gains

    def _loose(self, points: Sequence[Plants], errors: Array) -> Array:
        """For each sign(), where its argument may be zero, so that it may take any value from −1 to 1."""
        arguments = np.array([plants.arguments for plants in points])
        doubt = _MARGIN * points[len(points) // 2].argument_doubt(errors)
        return np.asarray((arguments.min(axis=0) <= doubt) & (arguments.max(axis=0) >= -doubt))

    def _rough_noise(self, i: int) -> float:
        """A fourth difference is nearly all noise, and at most 16 times as large."""
        own, stretch = np.flatnonzero(self.line.logged[i]), np.cumsum(~np.roll(self.linked, 1))
        if len(own) < 5 or not self.linked[own[:-1]].any():
            return 0.0
        time, rough = self.line.time[own], self.line.states[i, own]
        step = float(np.median(np.diff(time)[self.linked[own[:-1]]]))
        for order in range(1, 5):
            rough = np.diff(rough) * order * step / (time[order:] - time[:-order])
        rough = np.abs(rough[stretch[own[4:]] == stretch[own[:-4]]])
        # The steps of a discrete-time plant need not be smooth at all.
        return float(np.quantile(rough, 0.99)) / 8 if len(rough) and self.model.step is None else 0.0

    def _derive_velocity(self, i: int, position: int, noise: float | None) -> Array:
        """Fill in a velocity by differences, and its `lag`. Returns what the position's noise does to it."""
        time, values, index = self.line.time, self.line.states[position], np.arange(len(self.steps))
        own = np.flatnonzero(self.line.logged[position])
        stretch = np.cumsum(~np.roll(self.linked, 1))
        if len(own) < 2 or not self.linked.any():
            return np.zeros(len(time))
        step = float(np.median(np.diff(time[own])[self.linked[own[:-1]]]))
        noise = self.roughness[position] if noise is None else noise

        def difference(reach: int) -> tuple[Indices, Indices]:
            first = np.maximum(own.searchsorted(index, "right") - reach - self.line.logged[position], 0)
            last = own.searchsorted(index) + reach - 1 + self.line.logged[position]
            first = np.maximum(first, stretch[own].searchsorted(stretch)).clip(max=len(own) - 1)
            last = np.minimum(last, stretch[own].searchsorted(stretch, "right") - 1).clip(min=0)
            ends = own[first], own[last]
            usable = (ends[0] <= index) & (index <= ends[1]) & (ends[0] < ends[1])
            self.states[i] = np.where(
                usable, np.diff(values[[*ends]], axis=0)[0] / (time[ends[1]] - time[ends[0]]), np.nan
            )
            return ends

        def acceleration() -> Array:
            # Velocities that are still to be derived count as zero here.
            plants = Plants(self.model, (np.nan_to_num(self.states), self.line.inputs))
            fitted = np.abs(plants.slope) + ParameterFreedom([plants], [1.0], plants.slope).rates
            fitted += plants.bias_effect(self.biases)[0]
            pushed = self.disturbance + plants.mass.response(self.forces)
            return np.asarray(np.nan_to_num(2 * fitted[i]) + np.nan_to_num(pushed[i]))

        difference(1)
        reach = int(np.clip(np.nan_to_num(np.sqrt(2 * noise / acceleration().mean()) / step, nan=1), 1, 200))
        first, last = difference(reach)
        nearby = np.maximum.reduceat(
            np.append(acceleration(), 0.0), np.column_stack([first, last + 1]).ravel()
        )[::2]
        before, after = time - time[first], time[last] - time
        self.lag[i] = nearby * (before**2 + after**2) / 2 / (before + after) + self.disturbance[position]
        return np.asarray(2 * noise / (before + after))
